"""The projectors as Triton kernels. Both directions gather, so nothing is atomic and every run adds in the same order.

Arrays are (pixels, lanes) and (rays, lanes). A lane is an image of a batch or, in a cone, a slice on one side and a
detector row on the other. Neighbouring threads take neighbouring lanes, which makes their reads adjacent.
A program fills ITEMS pixels or rays by LANES lanes. As in `_footprints`, lengths along the beam are over the source's
distance, which lets that be infinite.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

# Otherwise a kernel is built again for sizes that are 1, or multiples of 16.
_SIZES = ["views", "rows", "columns", "detectors", "slices", "levels", "taps", "axial_taps"]


@triton.jit
def _shadow(
    row: tensor, column: tensor, cos: tensor, sin: tensor, numbers: tensor, FAN: constexpr
) -> tuple[tensor, tensor, tensor, tensor]:
    """`Geometry.shadows`, and the height of a voxel's. The row and column count from the image's middle."""
    center, size = tl.load(numbers), tl.load(numbers + 1)
    x, y = column * size, -row * size
    if FAN:
        spread, gain = tl.load(numbers + 2), tl.load(numbers + 3)
        ray_x, ray_y = x * spread - sin, y * spread + cos
        nearness, facing = 1 / (1 + (y * cos - x * sin) * spread), tl.maximum(tl.abs(ray_x), tl.abs(ray_y))
        middle, height = (x * cos + y * sin) * gain * nearness + center, size * gain * nearness
        half_width, path = facing * height * nearness / 2, size * tl.sqrt(ray_x * ray_x + ray_y * ray_y) / facing
    else:
        facing = tl.maximum(tl.abs(cos), tl.abs(sin))
        middle, height, half_width, path = x * cos + y * sin + center, size, facing * size / 2, size / facing
    return middle - half_width, middle + half_width, path, height


@triton.jit
def _covered(low: tensor, high: tensor, index: tensor) -> tensor:
    """The part of a bin, or of a row, that lies between the two ends."""
    return tl.maximum(tl.minimum(high - index, 1) - tl.maximum(low - index, 0), 0)


@triton.jit
def _ends(level: tensor, height: tensor, numbers: tensor) -> tuple[tensor, tensor]:
    """The rows between which a slice's shadow falls."""
    center, bottom = tl.load(numbers + 5), tl.load(numbers + 6)
    return (bottom + level) * height + center, (bottom + (level + 1)) * height + center


@triton.jit
def _index(place: tensor, length: tensor) -> tensor:
    return tl.minimum(tl.maximum(place, 0), length).to(tl.int32)


@triton.jit
def _crossing(
    edge: tensor, cos: tensor, sin: tensor, by_rows: tensor, numbers: tensor
) -> tuple[tensor, tensor, tensor]:
    """Where the ray to a bin's edge crosses the middle line of pixels, how far it moves by the next, and its side."""
    across = (edge - tl.load(numbers)) / tl.load(numbers + 3)
    lean = across * tl.load(numbers + 2)
    for_column, for_row = cos + lean * sin, lean * cos - sin
    facing = tl.where(by_rows, for_column, for_row)
    inverse = 1 / tl.where(facing == 0, 1, facing)
    return across / tl.load(numbers + 1) * inverse, -tl.where(by_rows, for_row, for_column) * inverse, facing


@triton.jit(do_not_specialize=_SIZES)
def project(
    images: tensor, sinograms: tensor, angles: tensor, numbers: tensor,
    views: int, rows: int, columns: int, detectors: int, slices: int, levels: int, taps: int, axial_taps: int,
    FAN: constexpr, CONE: constexpr, ITEMS: constexpr, LANES: constexpr,
) -> None:  # fmt: skip
    """Each ray walks the rows or the columns, whichever it crosses more squarely, and weighs the pixels near it."""
    ray = tl.program_id(0) * ITEMS + tl.arange(0, ITEMS)[:, None]
    lane = tl.program_id(1) * LANES + tl.arange(0, LANES)[None, :]
    real = images.dtype.element_ty
    view, bin_ = tl.minimum(ray // detectors, views - 1), (ray % detectors).to(real)
    cos, sin = tl.load(angles + view), tl.load(angles + views + view)
    lean = (bin_ + 0.5 - tl.load(numbers)) / tl.load(numbers + 3) * tl.load(numbers + 2)
    by_rows = tl.abs(cos + lean * sin) >= tl.abs(lean * cos - sin)
    lines, length = tl.where(by_rows, rows, columns), tl.where(by_rows, columns, rows)
    middle_line, middle = (lines - 1).to(real) / 2, (length - 1).to(real) / 2
    start_a, slope_a, side_a = _crossing(bin_, cos, sin, by_rows, numbers)
    start_b, slope_b, side_b = _crossing(bin_ + 1, cos, sin, by_rows, numbers)
    # A shadow reaches the bin from this far outside its rays. A bin as wide as a right angle can take in a whole line.
    margin = tl.load(numbers + 4) * tl.maximum(tl.maximum(tl.abs(slope_a), tl.abs(slope_b)), 1)
    whole_line = side_a * side_b <= 0
    span = tl.abs(start_a - start_b) + tl.abs(slope_a - slope_b) * middle_line + 2 * margin
    candidates = tl.max(tl.where(whole_line, length, _index(span + 1, length)))

    total = tl.zeros((ITEMS, LANES), real)
    for line in range(tl.max(lines)):
        depth = line - middle_line
        nearer = tl.minimum(start_a + slope_a * depth, start_b + slope_b * depth)
        first = tl.where(whole_line, 0, _index(tl.ceil(nearer - margin + middle), length))
        for candidate in range(candidates):
            place = first + candidate
            along = place.to(real) - middle
            row, column = tl.where(by_rows, depth, along), tl.where(by_rows, along, depth)
            inside = (place < length) & (line < lines)
            low, high, path, height = _shadow(
                tl.where(inside, row, 0), tl.where(inside, column, 0), cos, sin, numbers, FAN
            )
            weight = _covered(low, high, bin_) * path
            pixel = tl.where(by_rows, line * columns + place, place * columns + line).to(tl.int64)
            inside &= weight > 0
            if CONE:
                lowest = _index((lane.to(real) - tl.load(numbers + 5)) / height - tl.load(numbers + 6), slices)
                for tap in range(axial_taps):
                    level = lowest + tap
                    below, above = _ends(level.to(real), height, numbers)
                    value = tl.load(images + pixel * slices + level, inside & (level < slices), 0)
                    total += value * (weight * _covered(below, above, lane.to(real)))
            else:
                total += tl.load(images + pixel * LANES + lane, inside, 0) * weight
    if CONE:
        tl.store(sinograms + ray.to(tl.int64) * levels + lane, total, (ray < views * detectors) & (lane < levels))
    else:
        tl.store(sinograms + ray.to(tl.int64) * LANES + lane, total, ray < views * detectors)


@triton.jit(do_not_specialize=_SIZES)
def backproject(
    images: tensor, sinograms: tensor, angles: tensor, numbers: tensor,
    views: int, rows: int, columns: int, detectors: int, slices: int, levels: int, taps: int, axial_taps: int,
    FAN: constexpr, CONE: constexpr, ITEMS: constexpr, LANES: constexpr,
) -> None:  # fmt: skip
    """Each pixel sums the bins under its shadows."""
    pixel = tl.program_id(0) * ITEMS + tl.arange(0, ITEMS)[:, None]
    lane = tl.program_id(1) * LANES + tl.arange(0, LANES)[None, :]
    real = images.dtype.element_ty
    row = tl.minimum(pixel // columns, rows - 1).to(real) - tl.cast(rows - 1, real) / 2
    column = (pixel % columns).to(real) - tl.cast(columns - 1, real) / 2

    total = tl.zeros((ITEMS, LANES), real)
    for view in range(views):
        cos, sin = tl.load(angles + view), tl.load(angles + views + view)
        low, high, path, height = _shadow(row, column, cos, sin, numbers, FAN)
        first = _index(low, detectors)
        if CONE:
            below, above = _ends(lane.to(real), height, numbers)
            lowest = _index(below, levels)
        for tap in range(taps):
            weight = _covered(low, high, (first + tap).to(real)) * path
            ray, inside = (view * detectors + first + tap).to(tl.int64), (first + tap < detectors) & (weight > 0)
            if CONE:
                for axial_tap in range(axial_taps):
                    level = lowest + axial_tap
                    value = tl.load(sinograms + ray * levels + level, inside & (level < levels), 0)
                    total += value * (weight * _covered(below, above, level.to(real)))
            else:
                total += tl.load(sinograms + ray * LANES + lane, inside, 0) * weight
    if CONE:
        tl.store(images + pixel.to(tl.int64) * slices + lane, total, (pixel < rows * columns) & (lane < slices))
    else:
        tl.store(images + pixel.to(tl.int64) * LANES + lane, total, pixel < rows * columns)
