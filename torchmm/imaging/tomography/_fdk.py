"""Feldkamp, Davis and Kress's filtered backprojection for a cone beam."""

import math

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import grid_sample

from ...operators import ConeBeam
from ...operators._devices import cast_like
from ._fbp import response
from ._orbit import orbit_of, redundancy

_ENTRIES = 2**24  # of padded views at a time, or as many as the volume has, which each turn passes over


def fdk(lines: Tensor, projector: ConeBeam, filter: str | None = None) -> Tensor:
    """A volume from line integrals of the shape (..., *projector.output_shape), in their dtype and on their device.

    A sample is taken to go on unchanged past the detector's first and last rows, and to fade out past its sides.
    """
    lines = projector._as_output(lines)
    filtering, views = _Filtering(projector, lines), np.arange(lines.shape[-3])
    room = max(_ENTRIES // lines.shape[:-3].numel(), projector.input_shape.numel())
    step = max(room // (len(filtering.rows) * filtering.length), 1)
    sample = filtering.spectra(lines, views[:: math.ceil(len(views) / min(step, 16))])
    ramp = response(filter, filtering.length, sample.flatten(-3, -2))[..., None, :]
    volume = lines.new_zeros(*lines.shape[:-3], *projector.input_shape)
    for start in range(0, len(views), step):
        chosen = views[start : start + step]
        filtered = torch.fft.irfft(filtering.spectra(lines, chosen) * ramp, filtering.length)
        volume += filtering.backproject(filtered, chosen)
    return volume


class _Filtering:
    """Its detector is upright, as tall as the volume's shadow, and reaches equally far on both sides of the axis."""

    def __init__(self, projector: ConeBeam, like: Tensor) -> None:
        cone, fan, self.panel = projector._cone, projector._geometry, projector._panel
        self.grid, self.orbit = self.panel.upright(), orbit_of(projector._angles)
        grid, center = self.grid, self.grid.center
        # An axis that is far off the detector, or a source that grazes the volume, must not cost any amount of memory.
        low, high = np.clip(cone.reach, -grid.rows, 2 * grid.rows)
        rows = np.arange(math.floor(low), math.floor(high) + 1)
        axis = min(max(center.column, 0), grid.columns - 1)
        far = max(axis, grid.columns - 1 - axis)
        fade = far / 2 + 1
        columns = np.arange(math.floor(axis - far - fade), math.ceil(axis + far + fade) + 1)
        self.length, self.across = next_fast_len(2 * len(columns), real=True), columns - center.column

        inner_rows, inner_columns = rows.clip(0, grid.rows - 1), columns.clip(0, grid.columns - 1)
        self.rows, self.columns = (torch.from_numpy(one).to(like.device) for one in (inner_rows, inner_columns))
        fading = np.cos(np.pi / 2 * np.minimum(abs(columns - inner_columns) / fade, 1)) ** 2
        self.before = _like(self._cosines(inner_rows) * fading, like)
        # The adjoint brings the magnification's square, as FDK asks, and each ray's length through a voxel.
        self.after = _like(self._cosines(rows) * (fan.source_distance / grid.focus / fan.pixel_size**3), like)
        detector = (len(rows), len(columns)), (center.row - rows[0], center.column - columns[0])
        layout = fan.source_distance, fan.detector_distance, *detector, fan.pixel_size
        self.projector = ConeBeam(projector.input_shape, [0], *layout, elevation=cone.elevation)
        self.projector._set_angles(projector._angles)

    def spectra(self, lines: Tensor, views: np.ndarray) -> Tensor:
        chosen = lines.index_select(-3, torch.from_numpy(views).to(lines.device))
        padded = self._upright(chosen).index_select(-2, self.rows).index_select(-1, self.columns)
        panel = self.panel
        _, corners = panel.to_upright(np.array([[-0.5], [panel.rows - 0.5]]), np.array([-0.5, panel.columns - 0.5]))
        left, right = np.sort(corners, axis=None).reshape(2, 2).mean(1)
        weights = redundancy(self.orbit, views, self.across, left, right, panel.focus)
        weights *= np.deg2rad(self.orbit.shares[views, None])
        return torch.fft.rfft(padded * self.before * _like(weights[:, None], lines), self.length)

    def backproject(self, filtered: Tensor, views: np.ndarray) -> Tensor:
        return self.projector._subset(views).T(filtered[..., : len(self.across)] * self.after)

    def _cosines(self, rows: np.ndarray) -> np.ndarray:
        focus, along = self.grid.focus, rows[:, None] - self.grid.center.row
        return focus / np.sqrt(focus**2 + along**2 + self.across**2)

    def _upright(self, views: Tensor) -> Tensor:
        panel = self.panel
        if not panel.tilt:
            return views
        rows, columns = panel.from_upright(*self.grid.offsets())
        places = _like(np.stack([(2 * columns + 1) / panel.columns, (2 * rows + 1) / panel.rows], -1) - 1, views)
        turned = grid_sample(views.flatten(0, -3)[None], places[None], "bicubic", "border", align_corners=False)
        return turned.view(*views.shape[:-2], *rows.shape)


def _like(array: np.ndarray, like: Tensor) -> Tensor:
    return cast_like(torch.from_numpy(array), like)
