"""Tomography: the scan, its geometry, a start, and `reconstruct`."""
