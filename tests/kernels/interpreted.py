"""Run by test_triton.py under TRITON_INTERPRET=1, which must be set before Triton is loaded. Prints errors, in ulps."""

import functools
import json
from unittest import mock

import numpy as np
import torch

import torchmm as mm
from torchmm.operators.projection import _device
from torchmm.operators.projection._cone_geometry import Cone
from torchmm.operators.projection._geometry import Geometry
from torchmm.operators.projection._trial import BEAMS, discrepancy

AWKWARD = {
    "wide pixels": Geometry(3, 2, 14, 6.2, 3.3),
    "narrow pixels": Geometry(9, 12, 3, 0.8, 0.23),
    "missed": Geometry(3, 3, 4, 1e12, 1.0),
    "one pixel": Geometry(1, 1, 1, 0.0, 1.0),
    "source at the corner": Geometry(6, 6, 40, 19.5, 1.0, 4.3, 1.0),
    "bins of a right angle": Geometry(6, 5, 3, 0.9, 0.05, 0.3, 0.0),
    "several programs": Geometry(12, 13, 40, 17.1, 1.0, 30.0, 9.0),
    "tall shadows": Cone(Geometry(2, 1, 4, 1.3, 2.0, 5.0, 3.0), 3, -0.4, 9, 4.4),
    "two blocks of lanes": Cone(Geometry(1, 2, 2, 0.4, 0.9, 90.0, 0.0), 150, 2.0, 131, 60.3),
}
OPERATORS = {
    "Radon": lambda: mm.Radon((5, 5), np.arange(0, 180, 15)),
    "FanBeam": lambda: mm.FanBeam((5, 4), [10, 190, 75], 9, 3, center=4.2),
    "ConeBeam": lambda: mm.ConeBeam((3, 2, 3), [10, 100], 9, 3, (4, 3), tilt=5),
}


def through_the_operator(build):
    plain, launched = build(), build()
    x, y = (torch.rand(3, *shape) for shape in (plain.input_shape, plain.output_shape))
    with mock.patch.object(_device, "has_kernels", lambda like, geometry: True):
        found = launched(x), launched.T(y)
    assert any(isinstance(getattr(kept, "form", kept), _device.Launched) for kept in launched._cache.values())
    return max(float((a - b).abs().max() / b.max()) for a, b in zip(found, (plain(x), plain.T(y)), strict=True))


torch.manual_seed(0)
single, double, errors = torch.finfo(torch.float32).eps, torch.finfo(torch.float64).eps, {}
like = torch.empty(0, dtype=torch.float64)
for beam in BEAMS:
    errors[f"self-check of {beam}"] = _device.kernel_error(beam, torch.float32, like.device) / single
for name, geometry in AWKWARD.items():
    angles = np.array([45.0, 130.0] if isinstance(geometry, Cone) else [0.0, 45.0, 130.0, 270.0, 318.0])
    errors[name] = discrepancy(functools.partial(_device.Launched, like=like), geometry, like, [3], angles) / double
for name, build in OPERATORS.items():
    errors[name] = through_the_operator(build) / single
print(json.dumps(errors))
