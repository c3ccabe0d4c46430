"""Text files as arrays: a table for a PSF or a picture, a list for angles or a signal."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from torchmm._memory import free_memory
from torchmm._messages import argument
from torchmm.io.lazy import BLOCK_VALUES
from torchmm.io.stored import Request, Stored, Unusable, only_key
from torchmm.io.table import Table, is_index, parse

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
BYTES_PER_PARSED_CHARACTER = 32
ANGLE_NAME = re.compile(r"angle|theta|θ|winkel|[aá]ngulo|angolo|tilt|rotation|omega|\bphi\b|deg|°|\brad", re.I)
INDEX_NAME = re.compile(r"|#|i|n|no\.?|nr\.?|id|idx|index|row|view|frame|projection|unnamed: 0", re.I)
RADIANS = re.compile(r"(?<![a-z])rad(ian)?s?(?![a-z])", re.I)


def _decode(raw: bytes) -> str:
    for mark, encoding in MARKS.items():
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    even, odd = raw[::2].count(0), raw[1::2].count(0)
    if abs(even - odd) > len(raw) / 4:
        return raw.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Digits are the same in every code page; a wrong guess can only garble the header.
        return raw.decode("cp1252", errors="replace")


def is_text(start: bytes) -> bool:
    return not re.search(r"[\0-\x08\x0e-\x19\x1b-\x1f]", _decode(start).rstrip("\0"))


def read(request: Request) -> Stored:
    """The table in a file; one column of it if the key names one, or if `request.ndim` asks for a list."""
    if request.path.stat().st_size * BYTES_PER_PARSED_CHARACTER > min(request.limit, request.room, free_memory()):
        raise Unusable("is too large to read as text; save it as .npy or TIFF, or raise " + argument("max_input_gib"))
    table = parse(_decode(request.path.read_bytes()), one_column=request.ndim == 1 and request.key is None)
    if request.ndim == 1 and request.key is None and _is_wrapped_list(table):
        table.rows, table.names = [[value] for row in table.rows for value in row], []
    for line, row in zip(table.lines, table.rows, strict=False):
        if len(row) != len(table.rows[0]):
            raise Unusable(
                f"line {line} has {len(row)} numbers but line {table.lines[0]} has {len(table.rows[0])};"
                " give every row the same length"
            )
    values, heading = np.array(table.rows), table.header
    if request.key is not None or request.ndim == 1:
        column = _column(table, request.key)
        values = values[:, column]
        heading = table.names[column] if len(table.names) > 1 else heading
    else:
        values = _without_labels(values, table)
    unit = "degrees" if re.search("deg|°", heading, re.I) else "radians" if RADIANS.search(heading) else ""
    return Stored(values, unit=unit, notes=table.notes)


def _is_wrapped_list(table: Table) -> bool:
    """Whether the rows are one list, on a single line or running on from line to line."""
    steps = np.diff([value for row in table.rows for value in row])
    return len(table.rows) == 1 or (not table.names[1:] and bool((steps > 0).all() or (steps < 0).all()))


def _column(table: Table, key: str | None) -> int:
    columns = [list(column) for column in zip(*table.rows, strict=True)]
    numbers = [str(i) for i in range(len(columns))]
    if key in numbers and key not in table.names:
        return int(key)
    labels = table.names if len(set(table.names)) == len(columns) and all(table.names) else numbers
    if key is None and len(columns) > 1:
        named = [i for i, name in enumerate(table.names) if ANGLE_NAME.search(name)]
        rest = [i for i in range(len(columns)) if i > 0 or not is_index(columns[0])]
        for candidates in (named, rest):
            if len(candidates) == 1:
                table.notes.append(f"read column {labels[candidates[0]]}; FILE:COLUMN picks another")
                return candidates[0]
    return labels.index(only_key(key, labels, "column"))


def _without_labels(values: np.ndarray, table: Table) -> np.ndarray:
    """The table less the row and column numbers that pandas and spreadsheets add."""
    if table.names[1:] and INDEX_NAME.fullmatch(table.names[0]) and is_index(list(values[:, 0])):
        table.notes.append("skipped its first column, which numbers the rows")
        return values[:, 1:]
    if not table.header and len(values) > 1 and values.shape[1] > 2 and is_index(list(values[0])):
        if (values[1:] % 1).any() and values[1:].max() < values[0, -1]:
            table.notes.append(f"skipped line {table.lines[0]}, which numbers the columns")
            return values[1:]
        if values.shape[1] > 4:
            raise Unusable(
                f"line {table.lines[0]} may number the columns or be data;"
                " delete it if it is a header, or put a title above it if it is not"
            )
    return values


def write(path: Path, image: Stored, settings: dict[str, Any]) -> None:
    values = image.values.squeeze() if image.values.ndim > 2 else image.values
    if values.ndim > 2:
        raise Unusable("text holds a list or a table, not a stack or channels; write .tif or .npy instead")
    digits = "%.9g" if values.dtype == np.float32 else "%.17g"
    delimiter = "," if path.suffix.lower() == ".csv" else "\t"
    values = values if values.ndim else values[None]
    rows = max(BLOCK_VALUES * len(values) // values.size, 1)
    with path.open("w", encoding="ascii") as file:
        file.write(f"# {json.dumps({'torchmm': settings})}\n")
        for start in range(0, len(values), rows):
            np.savetxt(file, np.asarray(values[start : start + rows]), fmt=digits, delimiter=delimiter)
