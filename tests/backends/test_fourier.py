"""Planned transforms give NumPy's numbers, and torch takes over where there are none."""

import platform
import sys
from unittest import mock

import numpy as np
import pytest
import torch
from switches import assert_near, in_loops

from torchmm._backends.cpu import mkl
from torchmm._backends.fourier import images_of, spectrum_of


@pytest.mark.parametrize("planned", [True, False], ids=["planned", "torch"])
@pytest.mark.parametrize("batch", [(), (1,), (2, 3)])
@pytest.mark.parametrize("size", [(7,), (64,), (1, 9), (6, 1), (13, 10), (12, 15), (200, 180), (5, 6, 7), (2, 2, 2)])
def test_the_transform_and_its_inverse(size, batch, planned, dtype):
    images, axes = torch.rand(*size[::-1], *batch[::-1], dtype=dtype), range(-len(size), 0)
    images = images.permute(*reversed(range(images.ndim)))  # not contiguous
    before = images.clone()
    with in_loops(), mock.patch.object(mkl, "planned", mkl.planned if planned else lambda *_: None):
        spectrum = spectrum_of(images, size)
        assert_near(spectrum, torch.view_as_real(torch.tensor(np.fft.rfftn(images.double(), axes=axes))), 20, dtype)
        assert_near(images_of(spectrum, size) / np.prod(size), before, 20, dtype)
    assert torch.equal(images, before) and spectrum.dtype == dtype


@pytest.mark.skipif((sys.platform, platform.machine()) != ("linux", "x86_64"), reason="torch has no MKL to offer")
def test_plans_are_there_to_be_had():
    assert mkl.planned((8, 8), 1, 4, False, 1) is not None
