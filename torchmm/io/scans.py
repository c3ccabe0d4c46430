"""What a scan's file holds beside its projections: angles and, in Data Exchange, flats and darks."""

import math
import re
from dataclasses import replace

import numpy as np

from torchmm.io.reading import read
from torchmm.io.stored import FileError, Request, Stored, describe

EXCHANGE_PROJECTIONS = re.compile(r"/exchange(_?\d+)?/data")
COMPANIONS = {
    "flat": re.compile(r"data_white"),
    "dark": re.compile(r"data_dark"),
    "angles": re.compile(r"(theta|angles?)(_?(deg|rad)[a-z]*)?", re.I),
}


def is_exchange(scan: Stored) -> bool:
    return bool(EXCHANGE_PROJECTIONS.fullmatch(scan.key or ""))


def companion(scan: Stored, role: str) -> str | None:
    """The key of the array next to the projections that plays this role, if there is just one."""
    keys = [key for key in scan.siblings if COMPANIONS[role].fullmatch(key.rpartition("/")[2])]
    return keys[0] if len(keys) == 1 else None


def read_angles(request: Request, unit: str | None = None) -> Stored:
    """A list of angles, in degrees. `unit` overrules what the file says."""
    stored = read(replace(request, ndim=1))
    angles = np.atleast_1d(stored.values.squeeze()).astype(np.float64)
    if angles.ndim != 1:
        raise FileError(f"{request}: holds {describe(stored.values.shape)} values, not a list of angles")
    unit = (unit or stored.unit).lower()
    name = (stored.key or "").lower()
    if not unit and re.search(r"_rad(ian)?s?$", name):
        unit = "radians"
    if unit.startswith("rad"):
        stored.notes.append(f"{request}: converted from radians to degrees")
    elif not unit and name.startswith("/exchange") and len(angles) > 7 and np.abs(angles).max() <= 2.01 * math.pi:
        # The standard says degrees, but much software writes radians, and no scan turns by only six degrees.
        stored.notes.append(f"{request}: has no unit and stays within 2 pi; took it as radians (see --angle-unit)")
        unit = "radians"
    return replace(stored, values=np.degrees(angles) if unit.startswith("rad") else angles, unit="degrees")
