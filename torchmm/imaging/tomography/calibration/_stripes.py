"""Whether the detector's gains are off, and by about how much: the prior for the solve that finds them.

A gain's error is the same in every view. So is a tube about the axis, but a tube shows on both sides of it.
"""

import numpy as np
from scipy.ndimage import (
    convolve1d,
    gaussian_filter1d,
    map_coordinates,
    maximum_filter1d,
    median_filter,
    minimum_filter1d,
    uniform_filter1d,
)

from ._readings import CHI_SQUARE_MEDIAN, Readings, quantile, view_blocks

_BLOCKS = 8
_FEWEST_COLUMNS = 40  # from which to judge stripes wider than a bin
_ROUGHNESS = np.array([1, -4, 6, -4, 1]) / np.sqrt(70)  # passes white noise whole, and no smooth profile
_SMOOTHING = np.array([1, 2, 1]) * np.sqrt(70 / 28)  # after which white noise's roughness has its size again
_ALIASED = 0.05  # of a sharp round object's profile: how unlike the bins may sample its two sides
_WALL = 0.25  # of a profile's second difference: how far pixels may miss it
_BETWEEN = 0.15  # bins; with the axis nearer a column's middle, a fibre could be in that column alone
_FEWEST_SAMPLES = 8
_SYMMETRIC = 0.6  # a correlation with the mirror image that chance does not give
_ALIKE = 1.5  # a ratio of sizes that chance gives
_SURE = 7.0  # standard errors, themselves estimated from few blocks


def column_scatter(lines: np.ndarray, broad: bool = False) -> float:
    """How far the mean of a column typically is from a smooth profile, for any reason.

    With `broad`, it is that of white errors that would scatter bands of columns as much.
    """
    width = max(1, lines.shape[1] // _FEWEST_COLUMNS) if broad else 1
    roughness = convolve1d(_binned(lines.mean(0), width), _ROUGHNESS, mode="mirror")
    return float(np.sqrt(width * np.median(roughness**2) / CHI_SQUARE_MEDIAN))


def stripe_spreads(readings: Readings, center: float) -> np.ndarray | None:
    """For each column, the likely size of its offset (in emission, of its gain's error). None if there are none."""
    blocks, noise = view_blocks(readings.lines, _BLOCKS), readings.variance.mean(0) / len(readings.lines)
    effect = np.ones_like(noise)
    if readings.mode == "emission":
        effect = uniform_filter1d(blocks.mean(0), 5, mode="mirror")
        if not effect.max() > 0:
            return None
        effect = effect.clip(effect.max() / 1000)
    seen = readings.known.sum(0) > 0

    common, width = 0.0, 1
    while width == 1 or len(seen) >= _FEWEST_COLUMNS * width:
        bands, errors, effects, shares = (_binned(values, width) for values in (blocks, noise / width, effect, seen))
        middle = (center - (width - 1) / 2) / width
        common = max(common, width * _common_variance(bands, errors, effects, shares, middle))
        width *= 2

    bends = convolve1d(blocks, [-0.5, 1, -0.5], mode="mirror")
    # In the mirror a slope at an end is a bend too, but only a stripe there bends the next column as well.
    bends[:, [0, -1]] = bends[:, [0, -1]].clip(*np.sort([0 * bends[:, [1, -2]], -2 * bends[:, [1, -2]]], 0))
    bend, error = bends.mean(0), np.sqrt(np.maximum(bends.var(0, ddof=1) / len(bends), noise))
    is_lone = seen & (np.abs(bend) > np.hypot(_SURE * error, 4 * np.sqrt(common) * effect))
    is_one_sided = is_unmirrored(bend, center, seen) | _is_beside_the_axis(bend, center, seen)
    lone = np.where(is_lone & is_one_sided, bend / effect, 0)
    if not common and not lone.any():
        return None
    # A step between columns is all that shows of a band of them, so the neighbours are suspect too.
    faintest = np.median((noise / effect**2)[effect >= effect.mean()])
    return np.sqrt(max(common, faintest) + maximum_filter1d(lone**2, 3))


def is_unmirrored(profile: np.ndarray, center: float, seen: np.ndarray) -> np.ndarray:
    """Where a profile has nothing of the same sign and even a third of the size on the other side of the axis.

    A column that is not `seen` distorts the profile near it, so there anything opposite counts, and counts double.
    """
    opposite = np.rint(2 * center - np.arange(len(profile))).astype(int)
    inside, opposite = (opposite >= 0) & (opposite < len(profile)), opposite.clip(0, len(profile) - 1)
    above, below = (maximum_filter1d(sign * profile, 3)[opposite] for sign in (1, -1))
    mirrored = np.where(profile > 0, above, below)
    is_patched = maximum_filter1d(~seen, 5)
    mirrored = np.where(is_patched | is_patched[opposite], 2 * maximum_filter1d(np.abs(profile), 5)[opposite], mirrored)
    return ~inside | (3 * mirrored < np.abs(profile))


def _is_beside_the_axis(bend: np.ndarray, center: float, seen: np.ndarray) -> np.ndarray:
    """Where the axis runs between two columns, a fibre on it bends both alike. A stripe bends them in opposite ways."""
    found, left = np.zeros(len(bend), bool), int(center)
    pair = slice(left, left + 2)
    if abs(center - left - 0.5) < _BETWEEN and seen[max(left - 2, 0) : left + 4].all():
        found[pair] = (bend[pair].prod() < 0) & (np.abs(bend[pair]) == np.abs(bend[pair]).max())
    return found


def believable(change: np.ndarray, center: float, seen: np.ndarray) -> np.ndarray:
    """A change of the offsets, with its symmetric part cut in each octave where it outweighs the rest.

    Gains have as much of the one as of the other, and what a round object lends them is all symmetric.
    """
    opposite = 2 * center - np.arange(len(change))
    paired = (opposite >= 0) & (opposite <= len(change) - 1)
    clear = minimum_filter1d(seen, 3)  # a missing column would make a round object's share look lopsided
    paired &= clear & clear[np.rint(opposite).astype(int).clip(0, len(seen) - 1)]
    even = np.where(paired, change + map_coordinates(change, [opposite], mode="nearest"), 0) / 2
    kept = odd = (change - even) * paired
    width = 1.0
    while width < len(change) / 8:
        rest = [gaussian_filter1d(part, width, mode="nearest") for part in (even, odd)]
        size = np.linalg.norm(even - rest[0])
        if size:
            kept = kept + (even - rest[0]) * min(1, _ALIKE * np.linalg.norm(odd - rest[1]) / size) ** 2
        (even, odd), width = rest, 2 * width
    return kept


def off_the_walls(
    offsets: np.ndarray, spreads: np.ndarray, profile: np.ndarray, is_relative: bool, center: float
) -> np.ndarray:
    """The offsets, less what they took over from the image where pixels cannot follow a round object's wall.

    `profile` is the image's mean view. Its error is symmetric, goes with its bends, and competes with `spreads`.
    """
    opposite = 2 * center - np.arange(len(offsets))
    bends = maximum_filter1d(np.abs(convolve1d(profile, [1, -2, 1], mode="nearest")), 3)
    bends = np.minimum(bends, map_coordinates(bends, [opposite], order=1))
    even, likely = (
        (values + map_coordinates(values, [opposite], order=order, mode="nearest")) / 2
        for values, order in ((offsets, 3), ((spreads * (profile if is_relative else 1)) ** 2 / 2, 1))
    )
    error = (_WALL * bends) ** 2
    return offsets - even * np.divide(error, error + likely, out=np.zeros_like(even), where=error > 0)


def rough_stripes(readings: Readings) -> np.ndarray:
    """The offsets of the columns that plainly stand out, for use before the axis is known."""
    blocks = view_blocks(readings.lines, _BLOCKS)
    heights = blocks - median_filter(blocks, (1, 7), mode="mirror")
    height = np.median(heights, axis=0)
    noise = readings.variance.mean(0) / len(readings.lines) + column_scatter(readings.lines) ** 2
    height = np.where(np.abs(height) > np.maximum(2 * heights.std(0), 4 * np.sqrt(noise)), height, 0)
    # If they are all that there is to see, they are the object: a fibre on the axis.
    rest = uniform_filter1d(blocks.mean(0) - height, 3)
    return height if np.ptp(rest) > max(_SURE * np.sqrt(noise.max()), height.max() / 10) else 0 * height


def _common_variance(
    blocks: np.ndarray, noise: np.ndarray, effect: np.ndarray, seen: np.ndarray, center: float
) -> float:
    """The variance that the columns' roughness shares over all views, if that is beyond doubt, and else 0."""
    rough = convolve1d(blocks, _ROUGHNESS, mode="mirror")
    mean = rough.mean(0) / effect
    errors = np.maximum(uniform_filter1d(rough.var(0, ddof=1), 3) / len(rough), noise) / effect**2
    telling = (seen > 0.5) & (effect > effect.max() / 10)
    whole = _excess_variance(mean[telling], errors[telling])
    opposite = 2 * center - np.arange(len(mean))
    paired = telling & (opposite >= 0) & (opposite <= len(mean) - 1)
    if not whole or paired.sum() < _FEWEST_SAMPLES:
        return whole

    def sides(profile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        smooth = convolve1d(profile, _SMOOTHING, mode="mirror")  # so that it can be interpolated
        return smooth[paired], map_coordinates(smooth, [opposite], mode="mirror")[paired]

    one, other = sides(mean / np.sqrt(errors + whole))
    limit = 2 * np.median(np.abs(one))  # a few strong features must not decide
    one, other = one.clip(-limit, limit), other.clip(-limit, limit)
    if one @ other <= _SYMMETRIC * np.linalg.norm(one) * np.linalg.norm(other):
        return whole
    # A round object is there, and may have gains on top. They alone show in the difference between the sides.
    one, other = sides(mean)
    aliased = (_ALIASED * maximum_filter1d(np.abs(one + other), 3)) ** 2
    calm = aliased <= np.median(aliased)  # away from its walls
    turning = np.var([np.subtract(*sides(block / effect)) for block in rough], 0, ddof=1) / (2 * len(rough))
    errors = np.maximum(errors[paired], uniform_filter1d(turning, 3)) + aliased
    return _excess_variance((one - other)[calm] / np.sqrt(2), errors[calm])


def _excess_variance(values: np.ndarray, errors: np.ndarray) -> float:
    """What must be added to the variances `errors` to explain a typical value; 0 unless that is beyond doubt."""

    # The logarithm of a median of n such squares, which are correlated, is off by about 3/√n, with long tails.
    squares = values**2 / CHI_SQUARE_MEDIAN
    if len(values) < _FEWEST_SAMPLES or quantile(squares / errors, 0.5) < np.exp(11 / np.sqrt(len(values))):
        return 0.0
    return float(quantile(squares - errors, 0.5))


def _binned(values: np.ndarray, width: int) -> np.ndarray:
    whole = values.shape[-1] // width
    return values[..., : whole * width].reshape(*values.shape[:-1], whole, width).mean(-1)
