"""A user's leave to round products to TF32 reaches the closure, and not our arithmetic."""

import pytest
import torch
from stepping import closure_of
from torch.overrides import TorchFunctionMode

import torchmm as mm

PRODUCTS = {"matmul", "__matmul__", "mm", "mv", "addmv", "addmm", "bmm"}


class Products(TorchFunctionMode):
    """Notes the setting under which each matrix product runs."""

    def __init__(self):
        super().__init__()
        self.settings = set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if getattr(function, "__name__", "") in PRODUCTS:
            self.settings.add(torch.get_float32_matmul_precision())
        return function(*args, **(kwargs or {}))


@pytest.fixture(autouse=True)
def tf32_is_allowed():
    torch.set_float32_matmul_precision("high")
    yield
    setting = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    assert setting == "high"


@pytest.mark.parametrize("direction", ["auto", "bfgs", "truncated-newton"])
def test_terms_operators_and_directions_keep_all_digits(direction):
    terms = [mm.Poisson(torch.rand(50) + 5, torch.rand(50, 144), 1.0), mm.FieldOfExperts(0.1, 60)]
    with Products() as products:
        mm.minimize(torch.ones(12, 12), terms, bounds=(0, None), direction=direction, max_iter=3)
    assert products.settings == {"highest"}


def test_the_closure_has_the_users_setting_even_if_it_raises():
    x, seen = torch.ones(3, requires_grad=True), []

    def loss():
        seen.append((torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32))
        if len(seen) == 2:
            raise KeyboardInterrupt
        return (x - 2).square().sum()

    optimizer = mm.MM([x])
    with pytest.raises(KeyboardInterrupt):
        optimizer.step(closure_of(optimizer, loss))
    assert seen == [("high", True)] * 2 and torch.backends.cudnn.allow_tf32
