"""A TIFF series as a lazy array, which decodes only the strips or tiles that a region touches."""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from torchmm.io import gaps
from torchmm.io.lazy import Lazy, Region, extent
from torchmm.io.raw import raw_array
from torchmm.io.stored import Request, Unusable, optional


def series_values(series: Any, request: Request) -> Lazy:
    if series.transform is None and series.dataoffset is not None:
        dtype = series.dtype.newbyteorder(series.parent.byteorder)
        return raw_array(Path(series.keyframe.parent.filehandle.path), series.dataoffset, series.shape, dtype)
    lengths, own = ([length for length in shape if length != 1] for shape in (series.shape, series.keyframe.shaped))
    counts = lengths[: len(lengths) - len(own)]
    if series.transform is not None or counts + own != lengths or math.prod(counts) != len(series):
        request.admit(series.shape, series.dtype)
        return Lazy.of(series.asarray())
    if any(page is None for page in series):
        raise Unusable("is truncated or damaged (some of its planes are missing)")
    pages = [_page_values(page).squeeze() for page in series]
    return Lazy.grid(counts, pages[0], pages.__getitem__).reshape(series.shape)


def series_gaps(series: Any) -> Lazy | None:
    """False in the strips or tiles that a sparse file leaves out; None if it has them all."""
    pages = [] if series.dataoffset is not None else [page for page in series if page is not None]
    if all(all(page.dataoffsets) and all(page.databytecounts) for page in pages):
        return None

    def valid(page: Any) -> Lazy:
        shape, piece = page.keyframe.shaped, _piece(page.keyframe)
        present = np.flatnonzero(np.logical_and(page.dataoffsets, page.databytecounts))
        places = np.unravel_index(present, [-(-length // each) for length, each in zip(shape, piece, strict=True)])
        found = gaps.in_boxes(shape, np.transpose(places) * piece, piece)
        return Lazy.of(np.array(True)).broadcast(shape) if found is None else found

    parts = [valid(page) for page in pages]
    return Lazy.grid([len(parts)], parts[0], parts.__getitem__).reshape(series.shape)


def _piece(page: Any) -> tuple[int, ...]:
    """The shape of a strip or a tile, with the axes of `_page_values`."""
    tile = (page.tiledepth, page.tilelength, page.tilewidth)
    return (1, *(tile if page.is_tiled else (1, page.rowsperstrip, page.imagewidth)), page.shaped[-1])


def _page_values(page: Any) -> Lazy:
    """A page as (separate samples, depth, rows, columns, interleaved samples)."""
    like, path = page.keyframe, Path(page.parent.filehandle.path)
    offsets, lengths = np.array(page.dataoffsets), np.array(page.databytecounts)
    if like.is_final and (offsets[1:] == offsets[:-1] + lengths[:-1]).all():
        return raw_array(path, int(offsets[0]), like.shaped, like.dtype.newbyteorder(page.parent.byteorder))
    piece = _piece(like)
    counts = [-(-length // each) for length, each in zip(like.shaped, piece, strict=True)]
    decoder, tables = like.decode, {"jpegtables": page.jpegtables, "jpegheader": like.jpegheader}

    def decode(data: bytes, number: int) -> np.ndarray:
        try:
            return decoder(data, number, **tables)[0][None]
        except Exception as error:
            if "imagecodecs" in str(error) or isinstance(error, ImportError):
                optional("imagecodecs", f"its compression ({getattr(like.compression, 'name', like.compression)})")
            raise

    def fetch(region: Region) -> np.ndarray:
        values = np.full(extent(region), like.nodata, like.dtype)
        with path.open("rb") as file:
            for overlaps in itertools.product(*map(_overlaps, region, piece)):
                place, source, target = zip(*overlaps, strict=True)
                number = int(np.ravel_multi_index(place, counts))
                if offsets[number] and lengths[number]:  # a sparse file leaves out its blank tiles
                    file.seek(offsets[number])
                    values[target] = decode(file.read(lengths[number]), number)[source]
        return values

    return Lazy(tuple(like.shaped), like.dtype, fetch, math.prod(piece))


def _overlaps(wanted: slice, length: int) -> list[tuple[int, slice, slice]]:
    """For each piece of this length that holds some of `wanted`: its number, where in it, and where in the result."""
    found, done = [], 0
    while (start := wanted.start + done * wanted.step) < wanted.stop:
        number, first = divmod(start, length)
        stop = min(length, wanted.stop - number * length)
        count = len(range(first, stop, wanted.step))
        found.append((number, slice(first, stop, wanted.step), slice(done, done + count)))
        done += count
    return found
