"""Tomographic projectors: one geometry, written in plain torch, and the faster forms that tests hold to it."""

from ._projector import FanBeam, Radon

__all__ = ["FanBeam", "Radon"]
