"""The intensity near the focus of a high-aperture lens, as a function of radius and of the focus's depth.

Richards and Wolf's integrals over the aperture, for unpolarised light and so for dyes of every orientation:

    intensity = |I0|² + 2 |I1|² + |I2|²,    Im = ∫ Am(θ) Jm(k r n sin θ) exp(i k path) √cos θ sin θ dθ

The amplitudes A hold Fresnel's factors for the step from the immersion medium into the sample (Török and others, 1995),
and path = depth · n' cos θ' - focus · n cos θ, where the primes mark the sample.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._messages import InputError

_MOST_TERMS = 2**26  # angles times radii


@dataclass(frozen=True)
class Objective:
    """A lens that looks at a point `depth` into the sample. Lengths are in micrometres."""

    na: float
    immersion_index: float
    sample_index: float
    depth: float

    @property
    def aperture(self) -> float:
        """The part of the numerical aperture that light from deep in the sample can fill."""
        return min(self.na, self.sample_index)

    def depth_of_focus(self, wavelength: float) -> float:
        """From the focus to the first dark point on the axis."""
        sine = self.aperture / self.immersion_index
        return wavelength * (1 + math.sqrt(1 - sine**2)) / (self.immersion_index * sine**2)

    def ray_foci(self) -> tuple[float, float]:
        """The nearest and farthest focus of the rays, leaving out the outermost, which carry little light."""
        sines = np.array([0, 0.9 * self.aperture])
        foci = self.depth * np.sqrt((self.immersion_index**2 - sines**2) / (self.sample_index**2 - sines**2))
        return float(foci.min()), float(foci.max())

    def intensity(self, wavelength: float, foci: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Of shape (foci, radii)."""
        k, outer, inner = 2 * math.pi / wavelength, self.immersion_index, self.sample_index
        angles, weights = self._quadrature(k, foci, radii)
        sin, cos = np.sin(angles), np.cos(angles)
        sin_in = outer * sin / inner
        cos_in = np.sqrt(1 - sin_in**2 + 0j)  # imaginary past the critical angle, where the wave dies away with depth
        across, along = (2 * outer * cos / (a * cos + b * cos_in) for a, b in ((outer, inner), (inner, outer)))
        amplitudes = (across + along * cos_in, math.sqrt(2) * along * sin_in, across - along * cos_in)
        waves = np.exp(1j * k * (self.depth * inner * cos_in - outer * np.outer(foci, cos))) * weights * cos**0.5 * sin
        phase = k * outer * np.outer(sin, radii)
        j0, j1 = special.j0(phase), special.j1(phase)
        j2 = np.divide(2 * j1, phase, out=np.ones_like(phase), where=phase > 0) - j0
        total = np.zeros((len(foci), len(radii)))
        for amplitude, bessel in zip(amplitudes, (j0, j1, j2), strict=True):
            for part in (np.real, np.imag):
                total += (np.ascontiguousarray(part(waves * amplitude)) @ bessel) ** 2
        return total

    def _quadrature(self, k: float, foci: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gauss's nodes and weights, enough for the fastest phase, on each side of the critical angle."""
        outer, inner = self.immersion_index, self.sample_index
        edge, critical = math.asin(self.na / outer), math.asin(self.aperture / outer)
        sag = self.depth * (inner - math.sqrt(inner**2 - self.aperture**2))
        turn = k * (radii.max() * self.na + np.abs(foci).max() * outer * (1 - math.cos(edge)) + sag)
        count = 32 + math.ceil(turn)
        if count * max(len(radii), len(foci)) > _MOST_TERMS or count > math.sqrt(_MOST_TERMS):
            raise InputError("this PSF spans too many wavelengths to compute; spacing and depth are in micrometres")
        nodes, weights = special.roots_legendre(count)
        nodes, ends = (nodes + 1) / 2, [0.0] + [edge] * (edge > critical)
        # Squaring the nodes smooths the square root that cos θ' has at the critical angle.
        angles = [critical + (end - critical) * nodes**2 for end in ends]
        return np.concatenate(angles), np.concatenate([abs(end - critical) * nodes * weights for end in ends])


def through_pinhole(intensity: np.ndarray, radii: np.ndarray, pinhole: float, count: int) -> np.ndarray:
    """The light inside a circle of radius `pinhole`, centred at each of the first `count` of the even `radii`."""
    rings = np.append(0, radii + radii[1] / 2)
    passed = np.empty((len(intensity), count))
    for start in range(0, count, 256):
        distances = radii[start : min(start + 256, count)]
        first, last = np.searchsorted(rings, [distances[0] - pinhole, distances[-1] + pinhole])
        first = max(first - 1, 0)
        areas = np.diff(_shared_area(rings[first : last + 1, None], pinhole, distances), axis=0)
        passed[:, start : start + len(distances)] = intensity[:, first : first + len(areas)] @ areas
    return passed.clip(0)


def _shared_area(one: np.ndarray, other: float, distance: np.ndarray) -> np.ndarray:
    """Of two discs with these radii."""
    kite = np.sqrt((((one + other) ** 2 - distance**2) * (distance**2 - (one - other) ** 2)).clip(0))
    lens = one**2 * np.arctan2(kite, distance**2 + one**2 - other**2) - kite / 2
    lens += other**2 * np.arctan2(kite, distance**2 + other**2 - one**2)
    return np.where(distance <= np.abs(one - other), math.pi * np.minimum(one, other) ** 2, lens)
