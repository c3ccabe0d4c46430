"""Choosing a prior and its weight from the data, for deblurring and tomography alike. `choose` is the one door."""

from ._choose import Regularization, choose

__all__ = ["Regularization", "choose"]
