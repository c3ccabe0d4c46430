"""Channels that are alike share one choice of settings, and the others each get their own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..._messages import Finding, bad
from .._arrays import on_host
from .._result import ImagingResult, outcome
from ._floor import spread
from ._frames import Frames, one_or_each

# The ratios of level, contrast, noise, sparsity and PSF size within which channels share their settings.
_ALIKE = np.log([6, 6, 2.5, 2.5, 2.5])
_MOST = 2**18  # values of a channel that are looked at


def alike(frames: Frames, channels: list[int]) -> list[list[int]]:
    """The channels in groups. These depend on the data alone, so a call with the settings passed back has the same."""
    if len(channels) == 1:
        return [channels]
    traits = np.zeros((len(frames.data), len(_ALIKE)))
    traits[channels] = [_traits(frames, channel) for channel in channels]
    groups: list[list[int]] = []
    for channel in channels:
        home = next((g for g in groups if (np.ptp(traits[[*g, channel]], axis=0) <= _ALIKE).all()), None)
        if home is None:
            groups.append(home := [])
        home.append(channel)
    return groups


def _traits(frames: Frames, channel: int) -> np.ndarray:
    place: Any = (channel, *frames.thinned())
    image, data = frames.unsolved(place)
    rows = on_host(image).numpy().reshape(-1, image.shape[-1])
    mask = frames.seen(place)
    seen = np.ones(rows.shape, bool) if mask is None else mask.cpu().numpy().reshape(rows.shape)
    stride = -(-rows.size // _MOST)
    rows, seen = rows[::stride], seen[::stride]
    if not seen.any():
        return np.zeros(len(_ALIKE))
    scene = ndimage.median_filter(rows, (1, 3))[seen]  # without hot pixels
    scene = scene - np.median(scene)
    grain = (rows - ndimage.uniform_filter1d(rows, 3))[seen]
    contrast, noise = scene.std(), spread(grain) or np.abs(grain).mean()
    if not contrast or not noise:
        return np.zeros(len(_ALIKE))
    size = 1 / float(frames.kernels[channel].values.square().sum())
    level = abs(float(data.median())) + noise
    return np.log([level, contrast, noise, contrast / np.abs(scene).mean(), size])


def each_channel(name: str, value: Any, channels: int) -> list[Any]:
    """A setting that is one value, or one for each channel, as a list."""
    if not isinstance(value, list | tuple) and not (isinstance(value, np.ndarray | Tensor) and value.ndim):
        return [value] * channels
    values = list(value) if isinstance(value, list | tuple) else value.reshape(-1).tolist()
    if len(values) not in (1, channels):
        raise bad(name, f"has {len(values)} values, but the image has {channels} channel(s)")
    return values * (channels // len(values))


def merged(runs: Sequence[tuple[list[int], ImagingResult]], frames: Frames) -> ImagingResult:
    """One result from those of several groups, each of which solved the channels that are listed with it."""
    results, order = [result for _, result in runs], [channel for channels, _ in runs for channel in channels]
    # A channel that was not solved is given the first group's settings, so that all can be passed back.
    of_channel = [next((r for channels, r in runs if c in channels), results[0]) for c in range(len(frames.data))]
    whole = replace(results[0], notes=[*frames.notes], warnings=[*frames.warnings], **outcome(results, results[0].x))
    for name in ("prior", "weight", "eps", "gain"):
        setattr(whole, name, one_or_each([getattr(result, name) for result in of_channel]))
    whole.misfit = float(np.sqrt(np.mean([result.misfit**2 for channels, result in runs for _ in channels])))
    if frames.channel_axis is not None and whole.loss.shape == (len(order),):
        whole.loss = whole.loss[torch.tensor(order, device=whole.loss.device).argsort()]
    for name in ("notes", "warnings"):
        for text in dict.fromkeys(text for result in results for text in getattr(result, name)):
            channels = sorted(c for solved, result in runs if text in getattr(result, name) for c in solved)
            label = _label(channels) * (len(channels) < len(order))
            getattr(whole, name).append(text.after(label) if isinstance(text, Finding) else label + text)
    if any(isinstance(value, list | np.ndarray) for value in (whole.prior, whole.weight, whole.eps)):
        whole.notes.append("The channels have settings of their own.")
    return whole


def _label(channels: list[int]) -> str:
    listed = ", ".join(map(str, channels[:8])) + ", ..." * (len(channels) > 8)
    return f"Channel{'s' * (len(channels) > 1)} {listed}: "
