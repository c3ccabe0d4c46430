"""Pictures drawn from formulas, in two or three dimensions. Each is nonnegative, and its bright parts are near 1."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator
from scipy import ndimage

Shape = tuple[int, ...]


def between(random: Generator, low: float, high: float) -> float:
    """Uniform in its logarithm."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def clouds(random: Generator, shape: Shape, slope: float, stretch: float = 1) -> np.ndarray:
    """Noise of unit variance whose spectrum falls as a power, drawn out along one direction."""
    waves = np.stack(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"), -1) @ _rotation(random, len(shape))
    waves[..., 0] *= stretch
    squares = (waves**2).sum(-1)
    spectrum = np.fft.fftn(random.normal(size=shape)) * (squares + 4e-4) ** (-slope / 2) * np.exp(-4 * squares)
    field = np.fft.ifftn(spectrum).real
    return (field - field.mean()) / field.std()


def leaves(random: Generator, shape: Shape) -> np.ndarray:
    """Dead leaves: shaded, textured ellipses and boxes of all sizes, each hiding those below."""
    image, contrast = np.full(shape, random.uniform(0.1, 0.7)), random.uniform(0.4, 1)
    grains = [clouds(random, shape, random.uniform(0.5, 1.6), between(random, 1, 4)) for _ in range(3)]
    count, grain = int(between(random, 40, 900)), between(random, 0.02, 0.25)
    radii = (between(random, 1.5, 4) * random.uniform(size=count) ** -0.7).clip(max=max(shape) / 2)
    radii[:4] = max(shape) * random.uniform(0.2, 0.7, 4)
    for window, offsets, depth in _bodies(random, shape, radii, boxes=0.4, thinnest=0.15):
        shade = 1 + offsets @ random.normal(0, 0.15, len(shape))
        shade += grain * random.exponential() * grains[random.integers(3)][window]
        paint = (0.45 + contrast * random.uniform(-0.45, 0.55)) * shade.clip(0)
        image[window] += (0.5 + depth / between(random, 1, 3)).clip(0, 1) * (paint - image[window])
    image *= np.exp(between(random, 0.02, 0.25) * clouds(random, shape, random.uniform(0.8, 1.5)))
    return ndimage.gaussian_filter(image, random.uniform(0.3, 0.7))


def filaments(random: Generator, shape: Shape) -> np.ndarray:
    image, length, wander = np.zeros(shape), 4 * max(shape), between(random, 0.02, 0.12)
    speckle = random.uniform(0, 0.5)
    for _ in range(int(between(random, 4, 40) / (len(shape) - 1))):
        heading = _rotation(random, len(shape))[0] + wander * random.normal(size=(length, len(shape))).cumsum(0) / 2
        path = (heading / np.linalg.norm(heading, axis=1, keepdims=True)).cumsum(0) / 3
        light = between(random, 0.3, 1) * np.exp(speckle * clouds(random, (length,), 0.8))
        _deposit(image, path - path[length // 2] + random.uniform(0, shape), light)
    return _normalised(ndimage.gaussian_filter(image, between(random, 0.5, 1.4)))


def blobs(random: Generator, shape: Shape) -> np.ndarray:
    """Nuclei, vesicles and galaxies, with sharp or soft rims."""
    image, softness = np.zeros(shape), between(random, 0.4, 3)
    grain = np.exp(random.uniform(0, 0.4) * clouds(random, shape, random.uniform(0.7, 1.5)))
    radii = between(random, 1.5, max(shape) / 8) * random.lognormal(0, 0.4, int(between(random, 5, 40)))
    for window, _, depth in _bodies(random, shape, radii, boxes=0, thinnest=0.5):
        image[window] += between(random, 0.15, 1) * (0.5 + 0.5 * np.tanh(depth / softness))
    return _normalised(ndimage.gaussian_filter(image * grain, 0.5))


def membranes(random: Generator, shape: Shape) -> np.ndarray:
    """The walls between cells, and a little light inside each."""
    count = max(int(np.prod(shape) / between(random, 12, 30) ** len(shape)), 4)
    places = np.stack([axis + 1.5 * clouds(random, shape, 2.5) for axis in np.indices(shape)], -1)
    distances = np.linalg.norm(places[..., None, :] - random.uniform(0, shape, (count, len(shape))), axis=-1)
    nearest = np.sort(distances, -1)
    walls = np.exp(-(((nearest[..., 1] - nearest[..., 0]) / between(random, 1.5, 4)) ** 2))
    inside = random.uniform(0, between(random, 0.02, 0.5), count)[distances.argmin(-1)]
    return _normalised(ndimage.gaussian_filter((walls + inside) * np.exp(0.25 * clouds(random, shape, 1.3)), 0.4))


def stars(random: Generator, shape: Shape) -> np.ndarray:
    """Or beads: many faint and a few bright."""
    image, count = np.zeros(shape), int(np.prod(shape) / between(random, 100, 800))
    _deposit(image, random.uniform(0, shape, (count, len(shape))), 1 + random.pareto(1.2, count).clip(max=100))
    return _normalised(ndimage.gaussian_filter(image, between(random, 0.5, 1.3)))


def texture(random: Generator, shape: Shape) -> np.ndarray:
    field = clouds(random, shape, random.uniform(0.9, 2), between(random, 1, 5))
    bent = (field, np.tanh(3 * field), 1 - 2 * abs(field))[random.integers(3)]
    return _normalised(ndimage.gaussian_filter(np.exp(between(random, 0.2, 0.8) * bent), 0.4))


def mixture(random: Generator, shape: Shape) -> np.ndarray:
    first, second = random.choice([filaments, blobs, stars, membranes, texture], 2, False, [0.3, 0.3, 0.2, 0.1, 0.1])
    return _normalised(first(random, shape) + between(random, 0.1, 1) * second(random, shape))


def _normalised(image: np.ndarray) -> np.ndarray:
    return image / (np.quantile(image, 0.995) or 1)


def _rotation(random: Generator, ndim: int) -> np.ndarray:
    return np.linalg.qr(random.normal(size=(ndim, ndim)))[0]


def _deposit(image: np.ndarray, points: np.ndarray, weights: np.ndarray) -> None:
    """Share each weight among the samples around its point."""
    for corner in np.ndindex((2,) * image.ndim):
        index = np.floor(points).astype(int) + corner
        inside = ((index >= 0) & (index < image.shape)).all(1)
        np.add.at(image, tuple(index[inside].T), (weights * (1 - abs(points - index)).prod(1))[inside])


def _bodies(
    random: Generator, shape: Shape, radii: np.ndarray, boxes: float, thinnest: float
) -> Iterator[tuple[tuple[slice, ...], np.ndarray, np.ndarray]]:
    """For each radius, a window; the offsets there from the centre, in radii; and the depth below the surface."""
    for radius in radii:
        centre, reach = random.uniform(0, shape), 1.8 * radius + 6
        window = tuple(
            slice(max(int(c - reach), 0), min(int(c + reach) + 1, n)) for c, n in zip(centre, shape, strict=True)
        )
        offsets = np.moveaxis(np.mgrid[window], 0, -1) - centre
        is_box, sides = random.uniform() < boxes, radius * thinnest ** random.uniform(size=len(shape))
        turned = offsets if is_box and random.uniform() < 0.3 else offsets @ _rotation(random, len(shape))
        if is_box:
            depth = (sides - abs(turned)).min(-1)
        else:
            level = np.linalg.norm(turned / sides, axis=-1)
            depth = (1 - level) * level / np.linalg.norm(turned / sides**2, axis=-1)
        yield window, offsets / radius, depth
