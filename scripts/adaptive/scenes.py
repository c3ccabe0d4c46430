"""Scenes to train on, all drawn from formulas. Drawing is slow, so a stock is drawn once, and then cut and varied."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import ndimage, special

from experts import scenes
from experts.scenes import Shape, between, clouds
from scoreboard import problems


def galaxies(random: Generator, shape: Shape) -> np.ndarray:
    """Many small and faint, and a few large, as a picture of the sky shows them."""
    image, places = np.zeros(shape), np.moveaxis(np.indices(shape), 0, -1)
    for _ in range(int(np.prod(shape) / between(random, 60, 500))):
        size = min(0.5 * (1 + random.pareto(2)), 7)
        centre, reach = random.uniform(0, shape), 6 * size + 2
        window = tuple(slice(max(int(at - reach), 0), int(at + reach) + 1) for at in centre)
        turned = (places[window] - centre) @ np.linalg.qr(random.normal(size=(len(shape),) * 2))[0]
        radius = np.linalg.norm(turned * [1, between(random, 1, 3)] / size, axis=-1)
        image[window] += size**1.3 * random.lognormal(-1.8, 0.8) * np.exp(-(radius ** random.uniform(0.9, 2)))
    image *= np.exp(random.uniform(0, 0.3) * clouds(random, shape, 1))
    image = ndimage.gaussian_filter(image, random.uniform(0.3, 0.9))
    return np.tanh(image) if random.random() < 0.7 else image


def organelles(random: Generator, shape: Shape) -> np.ndarray:
    """Short rods, grains or fibres, crowded into cells that glow a little."""
    fine = ndimage.gaussian_filter(
        clouds(random, shape, random.uniform(0, 1), between(random, 1, 6)), between(random, 0.7, 2)
    )
    fine /= fine.std()
    parts = special.expit((fine - random.uniform(0.3, 1.8)) * between(random, 1.5, 6))
    parts = np.exp(-((fine / 0.3) ** 2)) if random.random() < 0.3 else parts
    cells = special.expit(
        (clouds(random, shape, 1.5 + len(shape) / 2) - random.uniform(-1, 0.8)) * between(random, 2, 20)
    )
    light = np.exp(random.uniform(0.1, 0.5) * clouds(random, shape, len(shape) / 2 + 0.3))
    return ndimage.gaussian_filter(cells * light * (parts + between(random, 0.03, 1)), random.uniform(0.3, 1))


def haze(random: Generator, shape: Shape) -> np.ndarray:
    """Structure at all scales above some smallest one."""
    field = clouds(random, shape, len(shape) / 2 + random.uniform(-0.3, 1.2), between(random, 1, 3))
    field = ndimage.gaussian_filter(field, between(random, 0.3, 3))
    return np.exp(between(random, 0.15, 1.2) * field / field.std())


def bricks(random: Generator, shape: Shape) -> np.ndarray:
    """Lines that repeat, along one or two directions."""
    places, image = np.moveaxis(np.indices(shape), 0, -1), np.zeros(shape)
    for direction in np.linalg.qr(random.normal(size=(2, 2)))[0][: random.integers(1, 3)]:
        pitch = between(random, 6, 40)
        along = (places @ direction + random.uniform(0, 2) * clouds(random, shape, 2.5)) % pitch - pitch / 2
        image = np.maximum(image, np.exp(-((along / between(random, 0.8, 3)) ** random.choice([2, 4]))))
    return (image + between(random, 0.1, 2)) * np.exp(0.1 * clouds(random, shape, 1))


def _of_scoreboard(family: str) -> Callable[[Generator, Shape], np.ndarray]:
    return lambda random, shape: problems.scene(family, shape, random)


_FILAMENTS, _CELLS, _STARS, _SHAPES = map(_of_scoreboard, ("filaments", "cells", "stars", "shapes"))
# For each kind: how many are in stock, and the chance that one is left as clean as its formula.
KINDS = {
    2: {
        _FILAMENTS: (60, 0.8),
        _CELLS: (60, 0.8),
        _STARS: (60, 0.8),
        _SHAPES: (70, 0.85),
        scenes.leaves: (50, 0.3),
        scenes.texture: (20, 0.3),
        scenes.filaments: (10, 0.2),
        scenes.blobs: (10, 0.1),
        scenes.stars: (10, 0.5),
        galaxies: (56, 0.2),
        organelles: (44, 0.2),
        haze: (24, 0.3),
        bricks: (8, 0.3),
    },
    3: {
        _FILAMENTS: (26, 0.75),
        _CELLS: (26, 0.75),
        _STARS: (26, 0.75),
        scenes.blobs: (8, 0.3),
        scenes.stars: (3, 0.5),
        organelles: (10, 0.3),
        haze: (4, 0.3),
    },
}
STOCK_SHAPE = {2: (144, 144), 3: (44, 94, 94)}


class Stock:
    def __init__(self, ndim: int, random: Generator) -> None:
        shape, self.random = STOCK_SHAPE[ndim], random
        self.scenes = [
            (kind(random, shape).astype("f4"), clean)
            for kind, (count, clean) in KINDS[ndim].items()
            for _ in range(count)
        ]
        grains = (ndimage.gaussian_filter(random.normal(size=shape), width) for width in (0.3, 0.5, 0.7, 1, 1.4, 2))
        self.grains = [(grain / grain.std()).astype("f4") for grain in grains]
        self.glows = [haze(random, shape).astype("f4") for _ in range(4)]

    def scene(self, shape: Shape) -> np.ndarray:
        """Nonnegative, with a peak of about 1."""
        image, clean = self.scenes[self.random.integers(len(self.scenes))]
        image = self._cut(image, shape)
        return _scaled(image if self.random.random() < clean else self._varied(_scaled(image)))

    def _varied(self, image: np.ndarray) -> np.ndarray:
        """Real things are mottled and grainy, lie on haze or on an even sky, and have a few very bright points."""
        random, shape = self.random, image.shape

        def chance(share: float) -> bool:
            return bool(random.random() < share)

        def any_of(images: list[np.ndarray]) -> np.ndarray:
            return self._cut(images[random.integers(len(images))], shape)

        if chance(0.15):
            image = image + between(random, 0.1, 1) * _scaled(any_of([each for each, _ in self.scenes]))
        if chance(0.08 * (len(shape) == 2)):
            image = random.uniform(1, 1.5) - np.tanh(image * between(random, 1, 5))
        if chance(0.55):
            image = image * np.exp(between(random, 0.02, 0.25) * any_of(self.grains))
        if chance(0.25):
            image = image + between(random, 0.02, 0.5) * _scaled(any_of(self.glows))
        if chance(0.5):
            image = image + between(random, 0.003, 0.03) * any_of(self.grains[:3])
        if chance(0.35):
            image = image - np.percentile(image.ravel()[::7], random.choice([2, 2, 50, random.uniform(2, 80)]))
        image = image.clip(0)
        if chance(0.2 * (len(shape) - 2)):  # a sample that is thinner than the stack
            depth = abs(np.linspace(-1, 1, shape[0], dtype="f4") - random.uniform(-0.3, 0.3))
            image = image * special.expit((random.uniform(0.15, 0.5) - depth) * 30)[:, None, None]
        if chance(0.15):
            image = image + between(random, 0.003, 0.3)
        if chance(0.04):
            image = 1 + random.choice([0, 0.03]) * image
        if chance(0.08):
            points, count = np.zeros(shape, "f4"), random.integers(1, 12)
            points[tuple(random.integers(0, shape, (count, len(shape))).T)] = between(random, 3, 1e4) ** random.random(
                count
            )
            image = image + ndimage.gaussian_filter(points, random.uniform(0.2, 0.9))
        return image

    def _cut(self, image: np.ndarray, shape: Shape) -> np.ndarray:
        random = self.random
        image = np.flip(image, np.flatnonzero(random.random(image.ndim) < 0.5))
        image = image.swapaxes(-1, -2) if random.random() < 0.5 else image
        if image.ndim == 3 and 2 * shape[0] <= len(image) and random.random() < 0.5:  # planes twice as far apart
            image = image[0::2] + image[1::2]
        corner = random.integers(np.subtract(image.shape, shape) + 1)
        return image[tuple(slice(at, at + n) for at, n in zip(corner, shape, strict=True))]


def _scaled(image: np.ndarray) -> np.ndarray:
    return (image / max(image.max(), 1e-12) + 1e-7).astype("f4")
