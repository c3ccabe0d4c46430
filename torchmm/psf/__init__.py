"""Point spread functions. Each sums to 1 and has its centre at index `size // 2`, as `Convolution` expects."""

from ._beads import from_beads
from ._microscope import microscope
from ._shapes import airy, disc, gaussian, moffat, motion

__all__ = ["airy", "disc", "from_beads", "gaussian", "microscope", "moffat", "motion"]
