"""Flats and darks: a stack of frames is averaged without its bad ones, and a flat for each view is kept as it is."""

from typing import Any

import torch
from torch import Tensor

from ..._checks import require_finite
from .._arguments import broadcast, counted, on_host, read_numbers

_ODD_FRAME = 4.0  # times as far from the median frame as the others are
_ODD_READING = 10.0  # likewise; about 7 standard deviations
_MOST_SLICES = 4


def read_frames(value: Any, name: str, data: Tensor, mask: Tensor | None, calibrates: bool, notes: list[str]) -> Tensor:
    """One frame of the detector, or one for each view; either broadcasts to the data."""
    frames = read_numbers(value, name).to(data)
    if not frames.numel():
        raise ValueError(f"{name} is empty: its shape is {tuple(frames.shape)}")
    if frames.ndim == data.ndim:
        broadcast(frames[0], name, data.shape[1:])
        if name == "flat" and len(frames) == len(data) > 1 and (not calibrates or _follows_views(frames, data)):
            require_finite(counted(frames.expand(data.shape), mask), name, "pass a mask that is false there")
            notes.append("The flat has a frame for each view, and is used view by view.")
            return frames.nan_to_num(0, 0, 0).expand(data.shape)
        frames = _sound_mean(frames, name, notes) if calibrates and len(frames) > 2 else frames.mean(0)
    frame = broadcast(frames, name, data.shape[1:])
    require_finite(counted(frame, None if mask is None else mask.any(0)), name, "pass a mask that is false there")
    return frame.nan_to_num(0, 0, 0)


def _follows_views(frames: Tensor, data: Tensor) -> bool:
    """Whether the frames belong to the views, and are not a stack of repeats that happens to be as long.

    Repeats differ by noise alone, which is as large between neighbours as overall, and which the data do not share.
    """
    frames = frames.expand(data.shape)
    if data.ndim == 3:
        frames, data = (values[:, :: 1 + values.shape[1] // _MOST_SLICES] for values in (frames, data))
    flat, seen = (on_host(values).log().nan_to_num(0, 0, 0).flatten(1) for values in (frames, data))
    steps, own = flat.diff(dim=0), seen.diff(dim=0)
    levels = flat.mean(1)
    drifts = levels.var() > 4 * steps.square().mean() / flat.shape[1]
    return bool(drifts or (steps * own).sum() >= steps.square().sum() / 2)


def _sound_mean(frames: Tensor, name: str, notes: list[str]) -> Tensor:
    """The mean, without frames (a closed shutter, the sample in the way) or readings (zingers) unlike the rest."""
    middle = frames.median(0).values
    distances = torch.stack([(frame - middle).abs().nan_to_num(0, 0, 0).mean() for frame in frames])
    usual = distances.sort().values[len(frames) // 2]
    sound = distances <= _ODD_FRAME * usual
    if usual == 0 and int(sound.sum()) < 2:
        return frames.mean(0)
    if not sound.all():
        notes.append(f"{int((~sound).sum())} of the {len(frames)} {name} frames are unlike the rest and were left out.")
        frames = frames[sound]
    # Noise grows with the root of the level; a dark's may be below one unit, so that most frames agree exactly.
    typical = middle.abs().nanmean()
    allowed = _ODD_READING * usual * (middle.abs() / typical).nan_to_num(1).sqrt().clamp(min=1)
    odd = (frames - middle).abs() > allowed.clamp(min=typical / 20)
    if not odd.any():
        return frames.mean(0)
    notes.append(f"{int(odd.sum())} reading(s) in the {name} frames are unlike the rest and were left out.")
    return frames.masked_fill(odd, 0).sum(0) / (~odd).sum(0).clamp(min=1)
