"""Flats and darks: a stack of frames is averaged without its bad ones, and a flat for each view is kept as it is."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._messages import bad
from ...io import lazy
from ...io.lazy import Lazy
from .._arrays import ever, finite_or_zero, held, on_host, open_array, open_map, read, require_finite
from .._problem import split_into
from .calibration._beam import beyond_noise
from .calibration._readings import CHI_SQUARE_MEDIAN

_HOST = torch.device("cpu")
_ODD_FRAME = 4.0  # times as far from the median frame as the others are
_ODD_READING = 10.0  # likewise; about 7 standard deviations
_MOST_SLICES = 4


def read_flats(
    value: Any, places: list[int] | None, data: Lazy, mask: Lazy | None, calibrates: bool, notes: list[str]
) -> Lazy:
    """As `read_frames`. `places` has, for each frame, the views that came before it: they are interpolated in time."""
    frames = open_array(value, "flat")
    if places is None or frames.ndim != data.ndim or len(places) != len(frames) or len(set(places)) < 2:
        return read_frames(value, "flat", data, mask, calibrates, notes)
    times, firsts, counts = np.unique(places, return_index=True, return_counts=True)
    sets = [frames[first : first + count] for first, count in zip(firsts, counts, strict=True)]
    means = np.concatenate([np.asarray(read_frames(each, "flat", data[:1], mask, calibrates, notes)) for each in sets])
    if counts.min() > 1:
        means = _steadied(means, sets, counts)
    if not np.ptp(means, axis=0).any():
        return Lazy.of(means[:1])
    notes.append(f"The {len(times)} sets of flats were interpolated over the time of the scan.")
    between = np.interp(np.arange(len(data)) + 0.5, times, np.arange(len(times)))
    earlier = np.minimum(between.astype(int), len(times) - 2)
    onward = (between - earlier).astype(means.dtype).reshape(-1, *[1] * (means.ndim - 1))

    def fetch(region: lazy.Region) -> np.ndarray:
        part, first = means[(slice(None), *region[1:])], earlier[region[0]]
        return part[first] + onward[region[0]] * np.diff(part, axis=0)[first]

    return held(Lazy((len(data), *means.shape[1:]), means.dtype, fetch))


def _steadied(means: np.ndarray, sets: list[Lazy], counts: np.ndarray) -> np.ndarray:
    """The sets' means, with only as much of a difference as their noise does not explain."""
    common = np.average(means, 0, counts)
    steps = np.stack([np.subtract(*np.asarray(each[:2], float)) for each in sets])
    noise = np.nan_to_num(np.median(steps**2, axis=(0, -1))) / (2 * CHI_SQUARE_MEDIAN)  # of one frame, in each row
    noise = np.multiply.outer(1 / counts - 1 / counts.sum(), noise)
    changes = np.vectorize(beyond_noise, signature="(n),(),()->(n)")(means - common, noise, 0)
    return (common + changes).astype(means.dtype)


def read_frames(value: Any, name: str, data: Lazy, mask: Lazy | None, calibrates: bool, notes: list[str]) -> Lazy:
    """One frame of the detector, or one for each view; either has the data's axes and broadcasts to them."""
    frames, advice = open_array(value, name).astype(data.dtype), "pass a mask that is false there"
    if not frames.size:
        raise bad(name, f"is empty: its shape is {frames.shape}")
    if frames.ndim == data.ndim:
        open_map(frames[0], name, data.shape[1:])
        if name == "flat" and len(frames) == len(data) > 1 and (not calibrates or _follows_views(frames, data)):
            require_finite(frames, name, mask, data.shape, advice)
            notes.append("The flat has a frame for each view, and is used view by view.")
            return held(frames.map(finite_or_zero))
        frames = Lazy.of(
            (_sound_mean(frames, name, notes) if calibrates and len(frames) > 2 else _mean(frames)).numpy()
        )
    frame = Lazy.of(np.asarray(open_map(frames, name, data.shape[1:])))[None]
    if not np.isfinite(frame).all():
        require_finite(frame, name, None if mask is None else ever(mask), (1, *data.shape[1:]), advice)
    return Lazy.of(finite_or_zero(np.asarray(frame)))


def _follows_views(frames: Lazy, data: Lazy) -> bool:
    """Whether the frames belong to the views, and are not a stack of repeats that happens to be as long.

    Repeats differ by noise alone, which is as large between neighbours as overall, and which the data do not share.
    """
    frames = frames.broadcast(data.shape)
    if data.ndim == 3:
        frames, data = (values[:, :: 1 + values.shape[1] // _MOST_SLICES] for values in (frames, data))
    flat, seen = (on_host(read(values, (), _HOST)).log().nan_to_num(0, 0, 0).flatten(1) for values in (frames, data))
    steps, own = flat.diff(dim=0), seen.diff(dim=0)
    levels = flat.mean(1)
    drifts = levels.var() > 4 * steps.square().mean() / flat.shape[1]
    return bool(drifts or (steps * own).sum() >= steps.square().sum() / 2)


def _sound_mean(frames: Lazy, name: str, notes: list[str]) -> Tensor:
    """The mean, without frames (a closed shutter, the sample in the way) or readings (zingers) unlike the rest."""
    sample = read(frames[:, :: 1 + frames.size // lazy.BLOCK_VALUES] if frames.ndim == 3 else frames, (), _HOST)
    middle = sample.median(0).values
    distances = torch.stack([(frame - middle).abs().nan_to_num(0, 0, 0).mean() for frame in sample])
    usual, typical = distances.sort().values[len(frames) // 2], middle.abs().nanmean()
    sound = distances <= _ODD_FRAME * usual
    if usual == 0 and int(sound.sum()) < 2:
        return _mean(frames)
    if not sound.all():
        notes.append(f"{int((~sound).sum())} of the {len(frames)} {name} frames are unlike the rest and were left out.")
    means, left_out = [], 0
    for band in _bands(frames):
        middle, band = band.median(0).values, band[sound]
        # Noise grows with the root of the level; a dark's may be below one unit, so that most frames agree exactly.
        allowed = _ODD_READING * usual * (middle.abs() / typical).nan_to_num(1).sqrt().clamp(min=1)
        odd = (band - middle).abs() > allowed.clamp(min=typical / 20)
        means.append(band.masked_fill(odd, 0).sum(0) / (~odd).sum(0).clamp(min=1))
        left_out += int(odd.sum())
    if left_out:
        notes.append(f"{left_out} reading(s) in the {name} frames are unlike the rest and were left out.")
    return torch.cat(means)


def _mean(frames: Lazy) -> Tensor:
    return torch.cat([band.mean(0) for band in _bands(frames)])


def _bands(frames: Lazy) -> Iterator[Tensor]:
    """All the frames, a few of the detector's rows at a time."""
    rows = frames.shape[1]
    bands = split_into(rows, max(1, lazy.BLOCK_VALUES * rows // frames.size))
    return (read(frames, (slice(None), band), _HOST) for band in bands)
