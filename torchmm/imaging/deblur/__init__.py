"""Deblurring: the PSF, the margin around the image, and `deconvolve`."""
