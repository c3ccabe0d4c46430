"""What a result says about itself, as the settings in its file, as flags, and as the caption of its report."""

import math
from typing import Any

import numpy as np

from torchmm.cli import console

MOST_LISTED = 64  # a longer array of corrections is recorded by its range
LISTS_VERSION = 2  # of the settings' format: in version 1 no chosen setting is a list


def plain(value: Any) -> Any:
    """As JSON can hold it."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return [plain(each) for each in value] if isinstance(value, list | tuple) else value


def as_flag(value: Any) -> str:
    if isinstance(value, list):
        return ",".join("auto" if each is None else str(each) for each in value)
    return str(value)


def findings(result: Any) -> dict[str, Any]:
    """The misfit and the calibration."""
    misfit = {"misfit": round(result.misfit, 3)} if math.isfinite(result.misfit) else {}
    return {**misfit, "calibration": {name: _brief(plain(value)) for name, value in result.calibration.items()}}


def caption(result: Any) -> list[str]:
    """Paragraphs for the foot of the report."""
    corrected = ", ".join(f"{name} {_shown(plain(value))}" for name, value in result.calibration.items())
    misfit = f"Misfit {result.misfit:.2f} (1 is noise alone). " * math.isfinite(result.misfit)
    warnings = [console.in_flags(f"Warning: {warning}") for warning in result.warnings]
    return [f"{misfit}Calibrated: {corrected or 'nothing'}.", *warnings]


def _brief(value: Any) -> Any:
    if isinstance(value, list) and (numbers := _numbers(value)).size > MOST_LISTED:
        return {"count": numbers.size, "least": float(np.nanmin(numbers)), "most": float(np.nanmax(numbers))}
    return value


def _shown(value: Any) -> str:
    numbers = _numbers(value)
    if numbers.size > 4:
        return f"{np.nanmin(numbers):.3g} to {np.nanmax(numbers):.3g}"
    return "/".join(f"{number:.6g}" for number in numbers)


def _numbers(value: Any) -> np.ndarray:
    if isinstance(value, list):
        return np.concatenate([np.zeros(0), *map(_numbers, value)])
    return np.array([value], float)
