"""Loops on either side of the ramp filter's transforms. Two vectors go through together, one after the other."""

import numpy as np

from .language import BLOCK, Row, Sums, arguments, at, indices, loop, plus


@loop(sums=2)
def scale_both(sums: Sums, start: int, stop: int, row: Row) -> None:
    """Totals the projector's part of the scaling, and the free variables."""
    share, metric, free, finest, coarse, first, second, scale, both = arguments(row)
    size = np.uint64(len(share))
    for block in range(start, stop, BLOCK):
        part = count = share.dtype.type(0)
        for i in indices(block, stop):
            inverse = at(free, i) / (share[i] * (finest - coarse) + coarse)
            part, count = plus(part, share[i] * inverse), plus(count, at(free, i))
            scale[i] = np.sqrt(inverse * metric[i])
        for i in indices(block, stop):
            both[i] = first[i] * scale[i]
        for i in indices(block, stop):
            both[size + i] = second[i] * scale[i]
        sums[0] += part
        sums[1] += count


@loop(sums=1)
def filter_first(sums: Sums, start: int, stop: int, row: Row) -> None:
    """Filters the first vector's spectra, and totals the second's energy under the filter."""
    spectra, projector, prior, parseval, projector_weight, prior_weight, filtered = arguments(row)
    for image in range(0, len(filtered), len(prior)):
        first, second = np.uint64(image), np.uint64(image + len(filtered))
        for block in range(start, stop, BLOCK):
            energy = spectra.dtype.type(0)
            for i in indices(block, stop):
                response = spectra.dtype.type(1) / (projector_weight * projector[i] + prior_weight * prior[i])
                energy = plus(energy, spectra[second + i] * parseval[i] * response * spectra[second + i])
                filtered[first + i] = spectra[first + i] * response
            sums[0] += energy
