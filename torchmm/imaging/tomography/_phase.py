"""Paganin's phase retrieval for one material: each view is divided by 1 + π λ z (δ/β) |f|² in its spectrum."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.fft import dctn, idctn

from ..._checks import positive_number
from ..._messages import argument, bad
from ...io.calibration import MICROMETRES, convert, split_unit, symbol
from ...io.lazy import BLOCK_VALUES, Lazy, Region, extent
from ._scanner import Scanner

_HC = 1.23984198e-3  # keV µm
_ENERGIES = 0.05, 1000.0  # keV
_REACH, _LEAST_REACH = 10, 16  # lengths, and rows: the filter's tail falls by e for each length
_NO_EFFECT = 0.3  # pixels


class Lengths(NamedTuple):
    """Over which the filter blurs, in the detector's pixels."""

    rows: float
    columns: float


def read_phase(given: dict[str, Any], own: dict[str, Any], scanner: Scanner, notes: list[str]) -> Lengths | None:
    """`given` has the call's arguments. `own` has the file's, a pixel's sides in µm, and the unit of the distance."""
    if given["delta_beta"] is None:
        for name in ("energy", "propagation"):
            if given[name] is not None:
                raise bad("delta_beta", "is needed for phase retrieval, which " + argument(name) + " is for")
        return None
    ratio = positive_number(given["delta_beta"], "delta_beta")
    if given["mode"] != "transmission":
        raise bad("delta_beta", "is only for " + argument("mode", "transmission") + f", not {given['mode']!r}")
    if given["energy"] is None and own.get("energy") is None:
        raise bad("energy", "is needed for phase retrieval: the beam's, in keV")
    energy = positive_number(own["energy"] if given["energy"] is None else given["energy"], "energy")
    if not _ENERGIES[0] <= energy <= _ENERGIES[1]:
        source = ", as the file has it" * (given["energy"] is None)
        raise bad("energy", f"must be in keV, from {_ENERGIES[0]:g} to {_ENERGIES[1]:g}, not {energy:g}{source}")
    if own.get("pixel") is None:
        raise bad("spacing", "is needed for phase retrieval: a bin's width, in µm or as '0.65um'")
    height, width = (side * scanner.binning for side in own["pixel"])
    distance = own.get("propagation") or (scanner.fan[1] * width if scanner.fan else 0)
    if given["propagation"] is not None:
        distance = _micrometres(given["propagation"], own["unit"])
    elif not distance:
        raise bad("propagation", f"is needed for phase retrieval: from the sample to the detector, in {own['unit']}")
    # A point source shortens the distance by its magnification, and then magnifies the fringes.
    length = math.sqrt(_HC / energy * distance * ratio / (4 * math.pi * scanner.resolved))
    used = f"δ/β = {ratio:g}, {energy:g} keV, {distance / 1000:g} mm to the detector and pixels of {width:g} µm"
    if length > width * scanner.bins:
        raise bad("propagation", f"cannot be right: {used} would blur over more than the whole detector")
    notes.append(f"The phase was retrieved for {used}".replace("δ/β", "delta/beta") + ".")
    if length < _NO_EFFECT * width:
        notes.append(
            "That changes next to nothing: check them, and that " + argument("propagation") + f" is in {own['unit']}."
        )
    return Lengths(length / height, length / width)


def _micrometres(value: Any, unit: str) -> float:
    if isinstance(value, str):
        number, named = split_unit(value)
        if not (length := symbol(named or unit) in MICROMETRES and convert(number, named or unit, "µm")):
            raise bad("propagation", f"must be a length above zero, such as '50mm', not {value!r}")
        return length
    return positive_number(value, "propagation") * MICROMETRES[unit]


def retrieved(data: Lazy, background: Lazy, blank: Lazy, mask: Lazy | None, lengths: Lengths) -> Lazy:
    """The data without their fringes. All are (views, rows, bins). The sample goes on as it is beyond the detector."""
    _, rows, bins = data.shape
    reach = math.ceil(_REACH * lengths.rows) + _LEAST_REACH

    def fetch(region: Region) -> np.ndarray:
        views, wanted = range(len(data))[region[0]], range(rows)[region[1]]
        band = slice(max(wanted[0] - reach, 0), min(wanted[-1] + 1 + reach, rows))
        down, across = (np.pi * np.arange(n) / n for n in (band.stop - band.start, bins))
        gain = (1 / (1 + (lengths.rows * down[:, None]) ** 2 + (lengths.columns * across) ** 2)).astype(data.dtype)
        inside = slice(None), slice(wanted[0] - band.start, wanted[-1] + 1 - band.start, wanted.step), region[2]

        def filtered(values: np.ndarray) -> np.ndarray:
            options = {"axes": (1, 2), "workers": torch.get_num_threads()}
            return idctn(dctn(values, **options) * gain, **options)

        result, step = np.empty(extent(region), data.dtype), max(1, BLOCK_VALUES // gain.size)
        for first in range(0, len(views), step):
            run = views[first : first + step]
            place = slice(run[0], run[-1] + 1, run.step), band
            dark, beam = np.asarray(background[place]), np.asarray(blank[place])
            ratio = (np.asarray(data[place]) - dark) / beam
            if mask is None:
                ratio = filtered(ratio)
            else:
                seen = np.asarray(mask[place])
                ratio = filtered(np.where(seen, ratio, 0)) / np.where(seen, filtered(seen.astype(data.dtype)), 1)
            result[first : first + step] = (dark + beam * ratio.clip(0))[inside]
        return result

    return Lazy(data.shape, data.dtype, fetch)
