"""What an image's file says about its camera, where the call does not."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._messages import argument
from ...io import camera, reading
from ...io.lazy import Lazy, mapped, tally
from ...io.stored import Request, Stored, blaming
from .._inputs import Inputs, is_word


def channel_axis(inputs: Inputs, image: Stored, is_volume: bool) -> Any:
    """The call's, or else a FITS cube's axis of colours or wavelengths, unless the PSF `is_volume`."""
    if inputs.call.channel_axis is not None or "fits" not in image.metadata or is_volume or image.axes:
        return inputs.call.channel_axis
    axes = camera.unblurred_axes(image.metadata["fits"], image.values.shape)
    if len(axes) > 1:  # only time points can be kept apart beside the channels
        image.axes = "".join("T" if axis in axes[:-1] else "Q" for axis in range(image.values.ndim))
    for axis in axes:
        flag = argument("channel_axis", "none")
        inputs.notes.append(f"took axis {axis} as colour, wavelength or time; " + flag + " blurs along it too")
    return axes[-1] if axes else None


def read_companions(inputs: Inputs, image: Stored, request: Request | None) -> Lazy | None:
    """Leave out the pixels that a FITS file's DQ extension flags, and return the variance from its ERR."""
    if "fits" not in image.metadata or request is None:
        return None
    call, notes = inputs.call, inputs.notes
    with blaming(request.path, "cannot be read"):
        found = camera.companions(request.path, image.metadata["fits"], image.values.shape)

    def extension(key: str) -> Stored:
        return reading.at_hand(reading.open_lazily(own := replace(request, key=key)), own)

    if found.flaws and (call.mask is None or is_word(call.mask, "finite")):
        good = camera.unflagged(extension(found.flaws))
        if (flagged := good.size - tally(good)) > good.size / 2:
            notes.append("ignored the DQ extension, which flags most of the pixels")
        elif flagged:
            notes.append(f"left out the {flagged} pixels that DQ flags; " + argument("mask", "none") + " keeps them")
            image.valid = good if image.valid is None else mapped(np.logical_and, image.valid, good)
    is_encoded = call.gamma is not None and not is_word(call.gamma, "auto", "none")
    if not found.errors or call.variance is not None or call.noise == "poisson" or is_encoded:
        return None
    variance = Lazy.of(extension(found.errors).filled(0)).map(lambda errors: np.square(errors, dtype=np.float64))
    if tally(variance.map(lambda part: part > 0)) < variance.size / 2:
        notes.append("ignored the ERR extension, which is mostly empty")
        return None
    notes.append("took the noise from the ERR extension; " + argument("variance", "none") + " ignores it")
    return variance


def encoding(inputs: Inputs, image: Stored, request: Request | None, is_linear: bool) -> dict[str, Any]:
    """`gamma` and `saturation`. `is_linear` says that other arguments take the data as light already."""
    call = inputs.call
    gamma, saturation = None if is_word(call.gamma, "auto", "none") else call.gamma, call.saturation
    if is_word(call.gamma, "auto") and not is_linear and request is not None:
        with blaming(request.path, "cannot be read"):
            gamma = camera.gamma(request.path)
        if gamma is not None:
            inputs.notes.append("the file is a photograph; " + argument("gamma", None) + " takes its values as linear")
    if saturation is None and inputs.may_correct("saturated") and "fits" in image.metadata:
        saturation = camera.saturation(image.metadata["fits"])
        if saturation and tally(image.values.map(lambda part: part >= saturation)) > image.values.size / 2:
            saturation = None  # the card is in other units than the values
    return {"gamma": gamma, "saturation": saturation}
