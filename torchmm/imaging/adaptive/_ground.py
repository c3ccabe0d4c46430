"""The smooth ground on which bright points stand: an even sky, or a galaxy's light.

Undoing a blur rings, and only a lower bound stops it. On a bright ground zero is too far below, so each star would sit
in a black moat. Near such points the ground is therefore the bound.
"""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from .. import _policy as policy

_WINDOW = 4  # sides of a square as large as the PSF; a point and its moat fill less than half of that
_ROUGH = 0.25  # of the ground: a median deviation from it that shows a scene with structure, whose gaps may be dark
_SLOPE = 1.2  # from one cell to the next; at anything steeper the floor is that of the lower side
_CONTRAST = 1.5  # of the ground: a cell that much above it begins to ring, and one twice as much gets all of the floor
_KEPT = 0.95  # of the ground, so that its own noise is not cut off


def ground_under_points(rough: Tensor, axes: tuple[int, ...], psf_side: float) -> Tensor | None:
    """From a lightly deblurred image. It fades to zero away from the points, and is None if there are none."""
    planes = rough.reshape(-1, 1, *(rough.shape[axis] for axis in axes))
    pitch = policy.TILE_STRIDE // (1 + (psf_side < policy.TILE_STRIDE))  # of the cells, which lie alike in every tile
    window = (1, *[min(max(int(_WINDOW * psf_side / pitch) | 1, 5), 11)] * 2)
    cells = functional.avg_pool2d(planes, [min(pitch, n) for n in planes.shape[2:]], ceil_mode=True)[:, 0].cpu().numpy()
    ground = ndimage.median_filter(cells, window, mode="nearest")
    heights = ndimage.maximum_filter(cells - ground, window, mode="nearest")
    share = (np.divide(heights, _CONTRAST * ground, out=np.zeros_like(ground), where=ground > 0) - 1).clip(0, 1)
    if not share.any():
        return None
    roughness = ndimage.median_filter(np.abs(cells - ground), window, mode="nearest")
    lowest = ndimage.minimum_filter(ground, (1, 3, 3))
    level = np.minimum(_KEPT * np.minimum(ground, _SLOPE * lowest), 2 * (ground - roughness / _ROUGH))
    floor = torch.from_numpy(share * level.clip(0)).to(rough)
    floor = functional.interpolate(floor[:, None], scale_factor=float(pitch), mode="bilinear")
    return floor[..., : planes.shape[2], : planes.shape[3]].reshape(rough.shape).contiguous()
