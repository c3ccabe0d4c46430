"""What phase retrieval needs from a NeXus or Data Exchange file: the beam's energy, and the way to the detector."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchmm.io import hdf5, nexus
from torchmm.io.calibration import convert
from torchmm.io.stored import optional

KILOELECTRONVOLTS = {"ev": 1e-3, "kev": 1.0, "mev": 1e3, "": 1.0}
ENERGIES = (r"/incident_energy$", r"/(monochromator|mono|dcm|beam)/energy$")
DISTANCES = (r"/propagation_distance$", r"/sample_detector_distance$", r"detector/distance$", r"/camera_distance$")


class Beamline(NamedTuple):
    energy: float | None  # keV
    propagation: float | None  # µm; a distance with no unit is not taken


def read_beamline(path: Path, frames: str) -> Beamline:
    """`frames` is the key of the scan's projections. Other entries of the file are other scans."""
    h5py = optional("h5py", "reading HDF5")
    with h5py.File(path, "r") as file:
        groups = [name for name in (frames.strip("/").partition("/")[0], "measurement") if name in file]
        groups = [name for name in groups if isinstance(file.get(name), h5py.Group)]
        items = {key: item for name in groups for key, item in nexus.walk(h5py, file[name], f"/{name}").items()}
        energies = (value * KILOELECTRONVOLTS.get(unit.lower(), 0) for value, unit in _numbers(items, ENERGIES))
        distances = (convert(value, unit, "µm") for value, unit in _numbers(items, DISTANCES) if unit)
        return Beamline(next(filter(None, energies), None), next(filter(None, distances), None))


def _numbers(items: dict[str, Any], patterns: tuple[str, ...]) -> list[tuple[float, str]]:
    """With their units. One for each frame counts as their median."""
    named = [item for pattern in patterns for key, item in items.items() if re.search(pattern, key)]
    numeric = [
        item for item in named if hasattr(item, "dtype") and item.dtype.kind in "iuf" and 0 < (item.size or 0) < 1e6
    ]
    found = [(float(np.median(item[()])), (hdf5.attribute(item, "units") or "").strip()) for item in numeric]
    return [(value, unit) for value, unit in found if 0 < value < np.inf]
