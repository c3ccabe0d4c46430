"""Draw the picture of docs/cone-beam.md, from the scan's folder and the TIFF that the page's command wrote."""

import json
import sys
from pathlib import Path

import numpy as np
import tifffile
import torch
from matplotlib.figure import Figure

import torchmm as mm
from torchmm.imaging.tomography._fdk import fdk
from torchmm.io.reading import read
from torchmm.io.stored import Request

AIR = 48500
HEIGHTS = 0.2, 0.7  # of the two slices, as shares of the volume's
WHITE = 0.45  # per cm


def filtered(folder: Path, settings: dict) -> np.ndarray:
    """FDK, on the geometry that the command found."""
    factor, views = settings["bin"], read(Request(folder, sideways=True)).values
    views = torch.nn.functional.avg_pool2d(torch.from_numpy(views.astype(np.float32)), factor)
    (count, side, _), pitch, found = views.shape, factor * settings["spacing"], settings["calibration"]
    source, behind = settings["source_distance"] / pitch, settings["detector_distance"] / pitch
    center = (side - 1) / 2, (settings["center"] + 0.5) / factor - 0.5
    angles, voxel = found["sense"] * np.arange(count) * 360 / count, source / (source + behind)
    cone = mm.ConeBeam((side,) * 3, angles, source, behind, (side, side), center, voxel, found["tilt"])
    return fdk(-torch.log(views / AIR), cone).numpy() / pitch


if __name__ == "__main__":
    ours, settings = tifffile.imread(sys.argv[2]), json.loads(tifffile.tiffcomment(sys.argv[2]))["torchmm"]
    figure = Figure((9, 6), dpi=100)
    figure.subplots_adjust(0, 0, 1, 1, 0.01, 0.01)
    for row, volume in zip(figure.subplots(2, 3), (filtered(Path(sys.argv[1]), settings), ours), strict=True):
        planes = [*(volume[int(height * len(volume))] for height in HEIGHTS), volume[:, volume.shape[1] // 2]]
        for axis, plane in zip(row, planes, strict=True):
            axis.imshow(plane, cmap="gray", vmin=0, vmax=WHITE)
            axis.set_axis_off()
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "cone.png")
