"""Cone-beam views of ellipsoids from their closed form, and the same ellipsoids on a grid. None of it uses torchmm."""

import numpy as np

# The middle (x, y, z), the semi-axes and the density, in units of half the volume's width.
HEAD = [
    ((0.0, 0.0, 0.0), (0.75, 0.6, 0.7), 1.0),
    ((0.3, 0.15, 0.25), (0.2, 0.25, 0.2), 0.8),
    ((-0.3, -0.2, -0.2), (0.25, 0.15, 0.3), -0.6),
    ((-0.1, 0.35, 0.0), (0.12, 0.12, 0.12), 1.0),
]
ROD = [
    ((0.05, 0.0, 0.0), (0.7, 0.6, 1e3), 1.0),
    ((0.3, 0.15, 0.0), (0.2, 0.2, 1e3), 0.8),
    ((-0.3, -0.2, 0.1), (0.2, 0.15, 0.2), -0.6),
]


def volume(shapes, shape, pixel_size=1.0, elevation=0.0, fine=3):
    z, y, x = ((np.arange(n * fine) + 0.5 - n * fine / 2) / fine / (shape[2] / 2) for n in shape)
    z, y = z[:, None, None] + elevation / (pixel_size * shape[2] / 2), -y[:, None]
    dense = sum(
        density * (((x - x0) / a) ** 2 + ((y - y0) / b) ** 2 + ((z - z0) / c) ** 2 <= 1)
        for (x0, y0, z0), (a, b, c), density in shapes
    )
    return dense.reshape(shape[0], fine, shape[1], fine, shape[2], fine).mean((1, 3, 5))


def views(shapes, radius, angles, source, behind, detectors, center=None, tilt=0.0, fine=2):
    """`radius` is half the volume's width, in bins. Each pixel is the mean of `fine` by `fine` rays."""
    center = [(n - 1) / 2 for n in detectors] if center is None else center
    row, column = ((np.arange(n * fine) + 0.5) / fine - 0.5 - c for n, c in zip(detectors, center, strict=True))
    turned = (column + 1j * row[:, None]) * np.exp(1j * np.deg2rad(tilt))
    result = []
    for turn in np.exp(1j * np.deg2rad(angles)):
        start, plan = -1j * source * turn, (turned.real + 1j * (source + behind)) * turn
        ray = np.stack([plan.real, plan.imag, turned.imag], -1)
        ray /= np.linalg.norm(ray, axis=-1, keepdims=True)
        total = 0
        for middle, axes, density in shapes:
            p, d = (np.array([start.real, start.imag, 0]) / radius - middle) / axes, ray / axes
            square = (d * d).sum(-1)
            total += density * 2 * radius * np.sqrt(((d @ p) ** 2 - square * (p @ p - 1)).clip(0)) / square
        result.append(total.reshape(detectors[0], fine, detectors[1], fine).mean((1, 3)))
    return np.stack(result)
