"""Scans of ellipses in closed form, which owe nothing to the projectors. An ellipse is (x, y, a, b, value), in bins."""

import numpy as np
from numpy.random import Generator

Ellipse = tuple[float, float, float, float, float]

BODY = [(0, 0, 27, 23, 0.02), (-11, 4, 6, 8, -0.012), (11, -6, 5, 4, 0.015), (0, 13, 3, 3, 0.02), (15, 8, 2, 2, -0.02)]


def lines(
    shapes: list[Ellipse],
    angles: np.ndarray,
    bins: int,
    center: float | None = None,
    shifts: np.ndarray | float = 0.0,
    fan: tuple[float, float] | None = None,
) -> np.ndarray:
    """Averaged over each bin."""
    center = (bins - 1) / 2 if center is None else center
    place = (np.arange(4 * bins) + 0.5) / 4 - 0.5 - center - np.reshape(shifts, (-1, 1))
    turn, total = np.radians(angles)[:, None], np.zeros((len(angles), 4 * bins))
    if fan:
        lean = np.arctan(place / sum(fan))
        place, turn = fan[0] * np.sin(lean), turn - lean
    cos, sin = np.cos(turn), np.sin(turn)
    for x, y, a, b, value in shapes:
        width = (a * cos) ** 2 + (b * sin) ** 2
        total += 2 * value * a * b * np.sqrt((width - (place - x * cos - y * sin) ** 2).clip(0)) / width
    return total.reshape(len(angles), bins, 4).mean(2)


def truth(shapes: list[Ellipse], side: int, pixel: float = 1) -> np.ndarray:
    axis, fine = ((np.arange(4 * side) + 0.5) / 4 - side / 2) * pixel, np.zeros((4 * side, 4 * side))
    for x, y, a, b, value in shapes:
        fine += value * (((axis - x) / a) ** 2 + ((-axis[:, None] - y) / b) ** 2 <= 1)
    return fine.reshape(side, 4, side, 4).mean((1, 3))


def radii(side: int) -> np.ndarray:
    return np.hypot(*(np.indices((side, side)) - (side - 1) / 2))


def error(image: np.ndarray, right: np.ndarray, within: float = np.inf) -> float:
    inside = radii(len(right)) < within
    return float(np.linalg.norm((np.asarray(image) - right)[inside]) / np.linalg.norm(right[inside]))


def scaled(shapes: list[Ellipse], by: float) -> list[Ellipse]:
    """With the same line integrals."""
    return [(by * x, by * y, by * a, by * b, value / by) for x, y, a, b, value in shapes]


def rock(bins: int, widths: float, random: Generator, is_round: bool = False, grains: float = 8) -> list[Ellipse]:
    """A sample so many detectors wide, with pores and inclusions all through it: `grains` to the area in view."""
    a = widths * bins / 2
    b, (x, y) = (a, (0, 0)) if is_round else (a * random.uniform(0.7, 1), random.uniform(-0.2, 0.2, 2) * (a - bins / 2))
    shapes: list[Ellipse] = [(x, y, a, b, level := 0.65 / a)]
    for _ in range(int(grains * widths**2 * 1.3)):
        (u, v), size = random.uniform(-1, 1, 2), bins * random.uniform(0.025, 0.08)
        own = x + a * u, y + b * v, size, size * random.uniform(0.6, 1), level * random.choice([-1, -0.5, 0.7, 1.2])
        is_clear = all(np.hypot(own[0] - other[0], own[1] - other[1]) > size + other[2] for other in shapes[1:])
        shapes += [own] * bool(is_clear and np.hypot(u, v) < 1 - size / b)
    return shapes


def padded_fbp(measured: np.ndarray, angles: np.ndarray, padding: int) -> np.ndarray:
    """The usual remedy for a local scan: each view goes on as it ends."""
    bins, padded = measured.shape[1], np.pad(measured, ((0, 0), (padding, padding)), "edge")
    length, axis = padded.shape[1], np.arange(bins) - (bins - 1) / 2
    filtered = np.fft.irfft(np.fft.rfft(padded) * np.fft.rfftfreq(length), length)
    places = (axis * np.cos(turn) - axis[:, None] * np.sin(turn) + (length - 1) / 2 for turn in np.radians(angles))
    views = (np.interp(place, np.arange(length), view) for place, view in zip(places, filtered, strict=True))
    return np.sum(list(views), 0) * np.pi / len(angles)


def hardened(lines: np.ndarray, strength: float = 1) -> np.ndarray:
    """The share of a beam of five energies that passes. `lines` are those of its mean attenuation."""
    shares, rates = np.array([0.15, 0.3, 0.27, 0.18, 0.1]), np.array([2.2, 1.15, 0.7, 0.5, 0.4]) ** strength
    return np.exp(-lines[..., None] * rates / (shares @ rates)) @ shares


def cupping(image: np.ndarray, radius: float) -> float:
    """How much darker a centred cylinder's middle is than its rim."""
    image, radius = np.asarray(image), radii(len(image)) / radius
    return float(1 - image[radius < 0.3].mean() / image[(radius > 0.75) & (radius < 0.88)].mean())


def balls(shapes: list[tuple[float, float, float, float]], angles: np.ndarray, rows: int, bins: int) -> np.ndarray:
    """The thickness of spheres (x, y, z, radius) in each parallel view, as (views, rows, bins)."""
    turn, height = np.radians(angles)[:, None, None], (np.arange(rows) - (rows - 1) / 2)[:, None]
    place = np.arange(bins) - (bins - 1) / 2
    squares = (r**2 - (height - z) ** 2 - (place - x * np.cos(turn) - y * np.sin(turn)) ** 2 for x, y, z, r in shapes)
    return np.sum([2 * np.sqrt(each.clip(0)) for each in squares], 0)


def propagated(
    thickness: np.ndarray, pixel: float, energy: float, distance: float, delta: float, beta: float
) -> np.ndarray:
    """The intensity of a plane wave, by Fresnel's integral. Lengths are in µm, and the energy is in keV."""
    wavelength, (rows, bins) = 1.23984e-3 / energy, thickness.shape[-2:]
    wave = np.exp(-2 * np.pi / wavelength * (beta + 1j * delta) * thickness)
    squares = np.fft.fftfreq(rows, pixel)[:, None] ** 2 + np.fft.fftfreq(bins, pixel) ** 2
    return np.abs(np.fft.ifft2(np.fft.fft2(wave) * np.exp(-1j * np.pi * wavelength * distance * squares))) ** 2
