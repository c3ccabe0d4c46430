"""Draw the picture of docs/calibration.md from ToMoBAR's RealDataDend.mat, whose path is the argument."""

import sys
from pathlib import Path

import numpy as np
import scipy.io
from matplotlib.figure import Figure

import torchmm as mm

BINNING = 5


def draw(before: np.ndarray, after: np.ndarray) -> None:
    figure = Figure((8, 4), dpi=90)
    figure.subplots_adjust(0, 0, 1, 1, 0.01)
    margin = len(after) // 10
    for axis, image in zip(figure.subplots(1, 2), (before, after), strict=True):
        axis.imshow(image[margin:-margin, margin:-margin], cmap="gray", vmin=0, vmax=1.1 * np.quantile(after, 0.99))
        axis.set_axis_off()
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "rings.png")


if __name__ == "__main__":
    scan = scipy.io.loadmat(sys.argv[1])
    angles = np.degrees(scan["anglesRad"].ravel().astype(float))
    lines = scan["sinoRD"].T.reshape(len(angles), -1, BINNING).mean(2)
    settings = {"mode": "linear", "center": "auto"}
    draw(*(mm.reconstruct(lines, angles, calibrate=choice, **settings).x.numpy() for choice in (False, "auto")))
