"""The smooth ground on which bright points stand: an even sky, or a galaxy's light.

Undoing a blur rings, and only a lower bound stops it. On a bright ground zero is too far below, so each star would sit
in a black moat. Near such points the ground is therefore the bound.
"""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

_PITCH = 0.75  # of the side of a square as large as the PSF: a cell, of which a point and its moat fill a few
_WINDOW = (1, 5, 5)  # cells
_ROUGHNESS = 2  # median deviations from the ground are taken off it, so that none is left where the scene has structure
_CONTRAST = 0.5  # of the ground: a cell that much above it begins to ring, and one twice as much gets all of the floor
_KEPT = 0.95  # of the ground, so that its own noise is not cut off


def ground_under_points(rough: Tensor, axes: tuple[int, ...], psf_side: float) -> Tensor | None:
    """From a lightly deblurred image. It fades to zero away from the points, and is None if there are none."""
    planes, pitch = rough.reshape(-1, 1, *(rough.shape[axis] for axis in axes)), max(round(_PITCH * psf_side), 2)
    cells = functional.avg_pool2d(planes, [min(pitch, n) for n in planes.shape[2:]], ceil_mode=True)[:, 0].cpu().numpy()
    ground = ndimage.median_filter(cells, _WINDOW, mode="nearest")
    heights = ndimage.maximum_filter(cells - ground, _WINDOW, mode="nearest")
    share = (np.divide(heights, _CONTRAST * ground, out=np.zeros_like(ground), where=ground > 0) - 1).clip(0, 1)
    if not share.any():
        return None
    roughness = ndimage.median_filter(np.abs(cells - ground), _WINDOW, mode="nearest")
    # At a step the floor must be that of the lower side, while on a slope nothing need be given up.
    bends = sum(np.abs(ndimage.correlate1d(ground, [1, -2, 1], axis, mode="nearest")) for axis in (1, 2))
    floor = torch.from_numpy(_KEPT * share * (ground - _ROUGHNESS * roughness - bends).clip(0)).to(rough)
    floor = functional.interpolate(floor[:, None], scale_factor=float(pitch), mode="bilinear")
    return floor[..., : planes.shape[2], : planes.shape[3]].reshape(rough.shape).contiguous()
