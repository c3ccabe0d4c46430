"""Blur by a point spread function."""

from ._convolution import Convolution

__all__ = ["Convolution"]
