"""What a microscope's optics say of a stack: how far its haze reaches, and whether its samples lie close enough."""

import math
from collections.abc import Sequence
from typing import Any

from ..._memory import Budget
from ..._messages import Finding, argument
from .. import _policy as policy
from .._inputs import Inputs

_WIDEST = 96  # samples from the axis; light that has spread further is as even as a background
_COARSE, _FAR_TOO_COARSE = 2, 4  # times Nyquist's step, from which there is a note; and in depth, a warning
_CONFOCAL = 1.6  # times finer than a widefield's is the step of a confocal whose pinhole is about an Airy unit


def deep_size(
    usual: Sequence[int],
    lengths: Sequence[int],
    spacing: Sequence[float],
    optics: dict[str, Any],
    budget: Budget,
    notes: list[str],
) -> tuple[int, ...]:
    """Of a widefield PSF, which gives every plane the same light, and so must reach from each plane to every other.

    It is as wide as its cone of light, or as the memory allows; but never smaller than the `usual` one.
    """
    cone = (lengths[0] - 1) * spacing[0] * math.tan(_half_angle(optics))
    for widest in (_WIDEST, _WIDEST * 2 // 3, _WIDEST // 2, _WIDEST // 3):
        wanted = [lengths[0], *(min(math.ceil(cone / step), widest) for step in spacing[1:])]
        reaches = [min(max(reach, k // 2), n - 1) for reach, k, n in zip(wanted, usual, lengths, strict=True)]
        # The smallest tile is a few halos wide, and has its margin besides.
        unknowns = math.prod(min(n, 4 * reach + 24) + 2 * reach for n, reach in zip(lengths, reaches, strict=True))
        if 4 * policy.ARRAYS_IN_A_SOLVE * unknowns <= budget.room():
            notes += ["cut the PSF's cone of light short to save memory"] * (widest < min(_WIDEST, cone / spacing[-1]))
            return tuple(2 * reach + 1 for reach in reaches)
    notes.append("the PSF is not as deep as the stack, so haze will stay; more " + argument("memory") + " mends that")
    return tuple(usual)


def tell_of_sampling(inputs: Inputs, channels: list[dict[str, Any]], sizes: dict[str, float]) -> None:
    """The notes are heard before the work starts."""
    steps = [_nyquist_steps(optics) for optics in channels]
    across = max((size for letter, size in sizes.items() if letter != "Z"), default=0)
    if across > _COARSE * (finest := min(lateral for _, lateral in steps)):
        found = f"The pixels undersample the optics: {across:.3g} µm, where Nyquist's step is {finest:.2g}."
        inputs.notes.append(found + " Little can be sharpened across the field.")
    if sizes.get("Z", 0) > _COARSE * (finest := min(axial for axial, _ in steps)):
        found = f"The planes undersample the optics: {sizes['Z']:.3g} µm apart, where Nyquist's step is {finest:.2g}."
        if sizes["Z"] > _FAR_TOO_COARSE * finest:
            advice = "Light may be moved to the wrong planes; a " + argument("psf") + " of two axes deblurs each alone."
            inputs.warnings.append(Finding.of("undersampled", found, advice))
        inputs.notes.append(found)


def _half_angle(optics: dict[str, Any]) -> float:
    index = min(optics["immersion_index"], optics.get("sample_index", math.inf))
    return math.asin(min(optics["na"] / index, 0.95))


def _nyquist_steps(optics: dict[str, Any]) -> tuple[float, float]:
    """In depth and across, in micrometres."""
    wavelength = optics["wavelength"] / (_CONFOCAL if optics["mode"] == "confocal" else 1)
    axial = wavelength / (2 * optics["immersion_index"] * (1 - math.cos(_half_angle(optics))))
    return axial, wavelength / (4 * optics["na"])
