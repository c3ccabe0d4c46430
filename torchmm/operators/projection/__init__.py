"""Tomographic projectors: geometries written in plain torch, and the faster forms that tests hold to it."""

from ._cone import ConeBeam
from ._projector import FanBeam, Radon

__all__ = ["ConeBeam", "FanBeam", "Radon"]
