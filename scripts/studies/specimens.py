"""What microscopes and scanners look at. None of it is drawn by the code that the learned prior was trained with."""

import os
from pathlib import Path

import numpy as np
from scipy import ndimage, spatial
from skimage import transform

Shape = tuple[int, ...]


def filaments(shape: Shape, seed: int = 2) -> np.ndarray:
    """Gently bending threads, two pixels wide."""
    random, image = np.random.default_rng(seed), np.zeros(shape)
    number = max(4, round(image.size / (1200 if len(shape) == 2 else 5000)))
    places, headings = random.uniform(0, shape, (number, len(shape))), random.normal(size=(number, len(shape)))
    for _ in range(200):
        headings = headings / np.linalg.norm(headings, axis=1, keepdims=True) + 0.08 * random.normal(size=places.shape)
        places = places + headings / 2
        image[tuple(places[((places >= 0) & (places < shape)).all(1)].astype(int).T)] = 1
    image = ndimage.gaussian_filter(image, 0.7 if len(shape) == 2 else 0.9)
    return image / image.max()


def filaments_and_blobs(shape: Shape) -> np.ndarray:
    random, image = np.random.default_rng(3), np.zeros(shape)
    for _ in range(max(3, image.size // (3000 if len(shape) == 2 else 15000))):
        centre, radius = random.uniform(0, shape), random.uniform(2, 5)
        box = tuple(slice(max(0, int(c) - 5), min(n, int(c) + 7)) for c, n in zip(centre, shape, strict=True))
        squares = sum((axis - c) ** 2 for axis, c in zip(np.ogrid[box], centre, strict=True))
        image[box] += random.uniform(0.3, 1) * (squares < radius**2)
    image = filaments(shape) + ndimage.gaussian_filter(image, 0.9)
    return image / image.max()


def cells(shape: Shape) -> np.ndarray:
    """A tissue: bright membranes, dim cytoplasm and mottled nuclei."""
    random = np.random.default_rng(4)
    centres = random.uniform(0, shape, (max(4, int(np.prod(shape)) // 26 ** len(shape)), len(shape)))
    distances, owners = spatial.KDTree(centres).query(np.moveaxis(np.indices(shape), 0, -1), 2)
    nearest, second = np.moveaxis(distances, -1, 0)
    mottling = ndimage.gaussian_filter(random.normal(size=shape), 1.5)
    levels = random.uniform(0.4, 1, len(centres))[owners[..., 0]]
    image = np.exp(-((second - nearest) ** 2) / 3) + levels * (
        0.1 + (nearest < 6) * (0.6 + 0.1 * mottling / mottling.std())
    )
    image = ndimage.gaussian_filter(image, 0.6)
    return image / image.max()


def head(slices: int, size: int) -> np.ndarray:
    """Adjacent slices, one pixel thick, of ellipsoids in a skull. They lie off its middle, so no two are the same."""
    random, axis = np.random.default_rng(5), np.linspace(-1, 1, 2 * size)
    places = np.ix_(0.3 + (np.arange(2 * slices) - slices) / size, axis, axis)

    def inside(centre: np.ndarray, radii: np.ndarray) -> np.ndarray:
        return sum(((p - c) / r) ** 2 for p, c, r in zip(places, centre, radii, strict=True)) < 1

    outer = np.array([0.8, 0.92, 0.72])
    volume = inside(np.zeros(3), outer) - 0.6 * inside(np.zeros(3), outer - 0.06)
    for _ in range(14):
        centre = random.uniform([0.2, -0.5, -0.35], [0.4, 0.5, 0.35])
        volume += random.uniform(-0.15, 0.2) * inside(centre, random.uniform(0.04, 0.22, 3))
    return transform.downscale_local_mean(volume.clip(0), 2)


def tooth(size: int) -> np.ndarray:
    """A slice of a real tooth (TomoPy, Argonne National Laboratory), averaged down from a finer reconstruction."""
    import h5py

    with h5py.File(Path(os.environ["TORCHMM_DATA"]) / "ct_tooth" / "tooth.h5") as file:
        counts, flat, dark, angles = (
            file["exchange"][name][()] for name in ("data", "data_white", "data_dark", "theta")
        )
    lines = -np.log((counts - dark.mean(0)) / (flat - dark.mean(0)).mean(0)).mean(1)
    image = transform.iradon(lines[:, 296 - 200 : 296 + 201].T, angles, filter_name="hann")
    image = transform.resize(image, (size, size)).clip(0)
    return image / image.max()


DRAWN = {"filaments": filaments, "filaments and blobs": filaments_and_blobs, "cells": cells}
