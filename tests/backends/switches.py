"""Choosing between the two back ends, whatever a problem's size."""

import contextlib
import math
from unittest import mock

import torch

from torchmm import _backends


def in_loops():
    return mock.patch.object(_backends, "SMALLEST", 0)


def in_torch():
    return mock.patch.object(_backends, "SMALLEST", math.inf)


@contextlib.contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def assert_near(found, expected, ulps, dtype):
    """Within this many ulps of the largest expected entry."""
    found, expected = (torch.as_tensor(values).detach().double() for values in (found, expected))
    tolerance = ulps * torch.finfo(dtype).eps * float(expected.abs().max())
    torch.testing.assert_close(found, expected, rtol=0, atol=tolerance)
