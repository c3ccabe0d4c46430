"""Small inputs, simulated without the operators that invert them."""

import numpy as np
from scipy import ndimage, signal

from torchmm.cli import main

FIXED = {"prior": "tv", "weight": 0.02, "eps": 10, "gain": 1, "max_iter": 4, "calibrate": False}
FLAGS = "--prior tv --weight 0.02 --eps 10 --gain 1 --max-iter 4 --calibrate none"


def run(line):
    return main(line.split())


def counts(*shape, seed=0):
    mean = 100 + 80 * np.sin(np.indices(shape).sum(0) / 3)
    return np.random.default_rng(seed).poisson(mean).astype(np.uint16)


def blobs(shape, psf):
    random = np.random.default_rng(0)
    around = np.add(shape, psf.shape) - 1
    scene = 20 + 600.0 * (ndimage.gaussian_filter(random.normal(size=around), 2) > 0.04)
    return random.poisson(signal.fftconvolve(scene, np.asarray(psf), "valid")).astype(np.uint16)


def lines(views=24, slices=3, bins=24, center=None):
    """Through a disc that lies off the axis, over half a turn."""
    turn = np.radians(np.arange(views) * 180 / views)[:, None, None]
    places = np.arange(bins) - ((bins - 1) / 2 if center is None else center) - bins / 8 * np.cos(turn)
    return 2 * np.sqrt((bins**2 / 16 - places**2).clip(0)) / bins * np.linspace(1, 2, slices)[:, None]


def views(*shape, **options):
    """Under a flat of 10,000."""
    return np.random.default_rng(0).poisson(1e4 * np.exp(-lines(*shape, **options))).astype(np.uint16)


def distance(values, reference):
    return np.linalg.norm(np.asarray(values) - np.asarray(reference)) / np.linalg.norm(np.asarray(reference))
