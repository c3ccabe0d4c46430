"""A lamp that flickers, which gives each plane of a stack a gain of its own.

The light in a plane follows the scene only as fast as the PSF lets it, and differently in each part of the field. What
all parts share, and what changes faster than that, is the lamp's.
"""

import itertools

import numpy as np
from scipy.linalg import convolution_matrix

from .._arrays import counted, on_host
from ._frames import Frames
from ._psf import Kernel

_FEWEST_PLANES, _MOST_PLANES, _MOST_VALUES, _PARTS = 8, 256, 2**21, 4  # the last along each side
_LEAST = 0.004  # a standard deviation of the gains that does no harm
_CERTAIN = 5  # the logarithm of the odds on a flicker
_OVER_ERROR = 3  # times the standard error of a plane's light, as the parts disagree on it


def plane_gains(frames: Frames, channel: int, kernel: Kernel) -> list[float] | None:
    """With a geometric mean of 1. None if the lamp was steady."""
    shape = frames.data.shape[1:]
    if len(shape) != 3 or shape[0] < _FEWEST_PLANES or min(shape[1:]) < _PARTS:
        return None
    light, profile = _light(frames, channel), on_host(kernel.values).sum((1, 2)).numpy()
    light = light[(light > 0).all(1)]
    if len(light) < _PARTS:
        return None
    runs = np.array_split(light, -(-shape[0] // _MOST_PLANES), 1)
    found = [_flicker(*_consensus(run), profile) for run in runs]
    logarithms = np.concatenate(found)
    return np.exp(logarithms - logarithms.mean()).round(5).tolist() if logarithms.any() else None


def _light(frames: Frames, channel: int) -> np.ndarray:
    """(parts, planes), from the middle of the field, and from the pixels that count in every plane."""
    planes, *sides = frames.data.shape[1:]
    most = max(int((_MOST_VALUES / planes) ** 0.5), _PARTS)
    place = (channel, slice(None), *(slice(max(n - most, 0) // 2, (n + most) // 2) for n in sides))
    data, seen = frames.read(frames.data, place), frames.seen(place)
    light = counted(data - frames.read(frames.background, place), None if seen is None else seen.all(0)).cpu()
    parts = itertools.chain.from_iterable(rows.tensor_split(_PARTS, 2) for rows in light.tensor_split(_PARTS, 1))
    return np.array([part.sum((1, 2)).numpy() for part in parts], float)


def _consensus(light: np.ndarray) -> tuple[np.ndarray, float]:
    """The parts' mean profile, in which those that agree count most; and its relative standard error."""
    light = light / light.mean(1, keepdims=True)
    bends = np.diff(np.log(light), 2)
    scatter = np.square(bends - np.median(bends, 0)).mean(1) / 6
    weights = 1 / (scatter + np.median(scatter) / 2 + _LEAST**2 / 1e4)
    return weights @ light / weights.sum(), float(weights.sum() ** -0.5)


def _flicker(light: np.ndarray, error: float, profile: np.ndarray) -> np.ndarray:
    """The gains' logarithms, by a Gaussian process: a blurred scene, white or wandering, plus white flicker."""
    blur = convolution_matrix(profile, len(light) + len(profile) - 1, "valid") / light[:, None]
    wandering = np.cumsum(blur[:, ::-1], 1)
    ones, best = np.ones(len(light)), dict[bool, tuple[float, np.ndarray]]()
    for white in (0.01, 1, 100):  # against the wandering part
        scene = white * blur @ blur.T + wandering @ wandering.T + 100 * np.outer(1 / light, 1 / light)
        powers, basis = np.linalg.eigh(scene)
        along, scales = basis.T @ (ones - 1 / light), np.geomspace(1e-9, 1e2, 34)[:, None, None]
        flickers = np.concatenate([[0], np.geomspace(_LEAST / 4, 0.5, 24)])[:, None] ** 2
        variances = scales * powers.clip(0) + flickers + error**2
        scores = -0.5 * (along**2 / variances + np.log(variances)).sum(-1)
        for flickers_at_all, own in ((False, scores[:, :1]), (True, scores)):
            scale, size = np.unravel_index(own.argmax(), own.shape)
            if flickers_at_all not in best or own.max() > best[flickers_at_all][0]:
                best[flickers_at_all] = float(own.max()), basis @ (flickers[size] / variances[scale, size] * along)
    odds, shares = best[True][0] - best[False][0], best[True][1]  # of each plane's light, that the flicker added
    is_sure = odds > _CERTAIN and shares.std() > max(_LEAST, _OVER_ERROR * error) and shares.max() < 1
    return -np.log1p(-shares) if is_sure else 0 * shares
