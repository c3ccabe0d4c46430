"""What the studies share: test pictures, the score, a count of operator products, and the table."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import torch
from scipy import ndimage
from skimage import color, data, transform

import torchmm as mm
from torchmm.imaging import phantoms


def picture(name: str, size: int) -> np.ndarray:
    """A grey square whose peak is 1."""
    if name == "shepp_logan":
        image = phantoms.shepp_logan(size).double().numpy()
    elif name == "stars":
        random, image = np.random.default_rng(0), np.zeros((size, size))
        number = size**2 // 150
        image[tuple(random.integers(size, size=(2, number)))] = 1 + random.pareto(1.5, number).clip(0, 50)
        image = ndimage.gaussian_filter(image, 0.7)
    elif name.startswith("galaxies"):
        row, column = map(int, name.split()[1:])
        image = color.rgb2gray(data.hubble_deep_field())[row : row + size, column : column + size]
        image = (image - 1.3 * np.median(image)).clip(0)
    else:
        image = getattr(data, name)()
        image = color.rgb2gray(image) if image.ndim == 3 else image.astype(float)
        image = transform.resize(image[: min(image.shape), : min(image.shape)], (size, size))
    return image / image.max()


def psnr(image: Any, truth: np.ndarray) -> float:
    image = image.cpu().numpy() if isinstance(image, torch.Tensor) else image
    return float(10 * np.log10(truth.max() ** 2 / np.mean((image - truth) ** 2)))


@contextlib.contextmanager
def counting(kind: type[mm.Operator]) -> Iterator[list[None]]:
    """A list that grows by one for each product with an operator of this kind, or with its adjoint."""
    products: list[None] = []

    def counted(product: Callable) -> Callable:
        def call(operator: mm.Operator, x: torch.Tensor) -> torch.Tensor:
            products.append(None)
            return product(operator, x)

        return call

    with mock.patch.multiple(kind, forward=counted(kind.forward), adjoint=counted(kind.adjoint)):
        yield products


def print_table(rows: Iterator[dict]) -> None:
    """In Markdown, a row as soon as it is known, and the means at the foot."""

    def line(cells: Any) -> None:
        texts = (cell if isinstance(cell, str) else "–" if np.isnan(cell) else f"{cell:.2f}" for cell in cells)
        print("|", " | ".join(texts), "|", flush=True)

    done: list[dict] = []
    for row in rows:
        if not done:
            line(row)
            line("---" for _ in row)
        line(row.values())
        done.append(row)
    columns = list(zip(*(row.values() for row in done), strict=True))
    line(["mean"] + ["" if isinstance(column[0], str) else np.nanmean(column) for column in columns[1:]])
    print()
