"""Find the table of numbers in a text, however a person or a spreadsheet typed it."""

import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field
from itertools import zip_longest

from torchmm.io.stored import Unusable

EXPONENT = r"(?:[eEdD][+-]?\d+)?"
POINT_NUMBER = re.compile(rf"[+-]?(?:(?:\d+\.?\d*|\.\d+|\d{{1,3}}(?:,\d{{3}})+\.\d*){EXPONENT}|nan|inf|infinity)", re.I)
COMMA_NUMBER = re.compile(rf"[+-]?(?:\d+|\d{{1,3}}(?:\.\d{{3}})+),\d+{EXPONENT}")
MAYBE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
COMMENT = re.compile(r"(?:^|\s)(?:#(?![A-Z/]+[!?0]|N/A|#)|//)|^\s*(?:[%!]|```)")  # not a spreadsheet's #N/A or #DIV/0!
NEARLY_NUMBER = re.compile(r"[^\d\sa-zA-Z]{0,2}\d[\d.,]*[^\d\s]{0,2}[\d.,]*")
MISSING = re.compile(r"\?|n/?a|null|none|#.*", re.I)


@dataclass
class Table:
    """Rows of numbers, which may differ in length."""

    rows: list[list[float]]
    lines: list[int]  # where each row is in the file
    names: list[str]  # of the columns; empty without a header that fits them
    header: str  # all the text above the rows
    notes: list[str] = field(default_factory=list)


def parse(text: str, *, one_column: bool) -> Table:
    """The numbers in `text`. `one_column` says that a list is expected, which helps to judge commas."""
    lines, comments = _clean(text)
    separator, notes = _separator(lines, one_column)
    cells = {number: _split(line, separator) for number, line in lines.items()}
    cells = {number: row for number, row in cells.items() if any(row)}
    body = _without_thousands(_body(cells, separator))
    above = {**comments, **lines}
    above = {number: above[number] for number in sorted(above) if number < next(iter(body))}
    _require_one_decimal_mark(body, separator)
    rows = [[_value(cell) for cell in row if _is_number(cell)] for row in body.values()]
    first, last_above, names = body[min(body)], above[max(above)] if above else "", []
    for header in (_split(last_above, each) for each in (",", separator)[separator != " " :]):
        if len(header) == len(first):
            names = [name for name, cell in zip(header, first, strict=True) if _is_number(cell)]
            break
    if _is_data(last_above.split()) and max(above) in lines:
        notes.append(f"took line {max(above)}, {last_above.strip()[:40]!r}, as a header")
    return Table(rows, list(body), names, "\n".join(above.values()), notes)


def _clean(text: str) -> tuple[dict[int, str], dict[int, str]]:
    """Lines and comments by line number, in plain characters and without brackets."""
    text = re.sub(r"(?<=\d)[\u00a0\u2009\u202f'\u2019](?=\d{3}(?!\d))", "", text)  # groups of thousands
    text = re.sub(r"[\ufeff\u200b-\u200f\u2060\x1a\0]", "", text).replace("\u00ba", "\u00b0")
    text = re.sub(r"[\u2212\u2010-\u2013]", "-", unicodedata.normalize("NFKC", text))
    if "\n" not in text.strip():
        text = re.sub(r"\]\s*,?\s*\[", "\n", text)
    lines, comments = {}, {}
    for number, line in enumerate(text.splitlines(), start=1):
        line, *comment = COMMENT.split(line, maxsplit=1)
        if re.fullmatch(r"[\d\s.,;eE+\-\[\]]*", line):
            line = re.sub(r"[\[\]]", " ", line)
        if line.strip():
            lines[number] = line
        elif comment:
            comments[number] = comment[0]
    return lines, comments


def _bare(cell: str) -> str:
    cell = cell.strip(" \t\"'")
    return re.sub(r"(?<=\d) ?(°|deg)$", "", cell) if cell.endswith(("°", "deg")) else cell


def _is_number(cell: str) -> bool:
    return bool(POINT_NUMBER.fullmatch(cell) or COMMA_NUMBER.fullmatch(cell))


def _value(cell: str) -> float:
    return float(cell.replace(",", ".").lower().replace("d", "e"))


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = [cell.rstrip(",") for cell in re.sub(r"(?<=\d) (°|deg\b)", "", line).split()]
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [_bare(cell) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator(lines: dict[int, str], one_column: bool) -> tuple[str, list[str]]:
    """The separator that leaves the most lines as numbers, and a note if that took a guess."""

    sample = list(lines.values())[:: len(lines) // 100 + 1] + list(lines.values())[-10:]

    def fit(separator: str) -> float:
        rows = [[cell for cell in _split(line, separator) if cell] for line in sample]
        return sum(sum(map(_is_number, row)) / len(row) for row in rows if row and _is_data(row))

    whole = "".join(lines.values())
    best = max((each for each in ";\t| ," if each in whole or each == " "), key=fit)
    data = {number: line.strip() for number, line in lines.items() if _is_data(_split(line, best))}
    if best in " ," and "," in "".join(data.values()) and all(map(_is_number, data.values())):
        above = [line for number, line in lines.items() if number < min(data)]
        return _judge_commas(data, bool(above) and len(_split(above[-1], ",")) == 2, one_column)
    return best, []


def _judge_commas(data: dict[int, str], two_names: bool, one_column: bool) -> tuple[str, list[str]]:
    """The separator of lines such as 1,5, which read equally well as one number and as two."""
    pairs = [line.split(",") for line in data.values()]
    if any(len(pair) != 2 or re.match(r"0\d", pair[1]) for pair in pairs):
        return " ", []
    if all("." in line for line in data.values()):
        return ",", []
    if any("." in line for line in data.values()):
        return " ", []
    before, after = ([_value(pair[i]) for pair in pairs] for i in (0, 1))
    if not one_column:
        if not any(before) and not two_names:
            return " ", []
        return ",", ["took its commas to separate two columns; if they are decimal commas, write points"]
    if two_names and len(set(after)) > len(after) / 2:
        return ",", []
    if is_index(before) and len(set(after)) == len(after) > 1:
        raise Unusable(
            f"line {max(data)}: {data[max(data)]!r} may be one number with a decimal comma or two columns;"
            " write decimal points, or add a header line that names both columns"
        )
    return " ", []


def is_index(column: list[float]) -> bool:
    """Whether the numbers just count, from 0 or from 1."""
    return column[0] in (0, 1) and all(value == column[0] + i for i, value in enumerate(column))


def _is_data(row: list[str]) -> bool:
    return any(map(_is_number, row))


def _body(cells: dict[int, list[str]], separator: str) -> dict[int, list[str]]:
    """The rows under the header. They have their words, such as file names, in the same columns."""

    def words(row: list[str]) -> tuple[int, ...]:
        return tuple(i for i, cell in enumerate(row) if not _is_number(cell))

    patterns = Counter(words(row) for row in cells.values() if _is_data(row))
    if not patterns:
        raise Unusable("holds no numbers")
    # A long header may outnumber a short table, so rows of nothing but numbers win if they come last.
    last = [row for row in cells.values() if _is_data(row)][-1]
    usual = () if not words(last) else patterns.most_common(1)[0][0]
    if len(usual) > 2 and 2 * len(usual) > len(last) + 2:
        raise Unusable("holds no table of numbers")
    body: dict[int, list[str]] = {}
    first = next(number for number, row in cells.items() if _is_data(row) and words(row) == usual)
    above = max((number for number in cells if number < first), default=None)
    for number, row in cells.items():
        if _is_data(row) and words(row) == usual:
            body[number] = row
        elif body or (number == above and _is_damaged_row(row, cells[first], separator)):
            odd = min(set(words(row)) ^ set(usual), default=0)
            cell = row[odd] if odd < len(row) else ""
            found = f"{cell[:40]!r} is not a number" if cell else f"column {odd + 1} is empty"
            if _is_number(cell):
                found = f"{cell!r} is a number in a column of words"
            raise Unusable(f"line {number}: {found}; correct it, or start the line with # to skip it")
    return body


def _is_damaged_row(row: list[str], below: list[str], separator: str) -> bool:
    """Whether the line above the rows is a first row with a slip in it, rather than a header."""
    cells = [cell for cell, model in zip_longest(row, below, fillvalue="") if not model or _is_number(model)]
    if len(cells) > 1 and not cells[0] and all(map(str.isdigit, cells[1:])) and is_index(list(map(float, cells[1:]))):
        return False  # the header that pandas writes
    numbers = sum(map(_is_number, cells))
    if 2 * numbers > len(cells) or (2 * numbers == len(cells) and len(row) == len(below) and separator != " "):
        return True
    return any(cells) and all(MISSING.fullmatch(cell) or NEARLY_NUMBER.fullmatch(cell) for cell in cells if cell)


def _without_thousands(body: dict[int, list[str]]) -> dict[int, list[str]]:
    """A number with both marks, such as 1,234.5, shows which of them groups thousands in the whole table."""
    whole = " ".join(cell for row in body.values() for cell in row if _is_number(cell))
    if not (found := re.search(r"\d([.,])\d{3}(?!\1)[.,]", whole)):
        return body
    group = re.compile(rf"(?<=\d)[{found[1]}](?=\d{{3}}(?!\d))")
    return {number: [group.sub("", cell) for cell in row] for number, row in body.items()}


def _require_one_decimal_mark(body: dict[int, list[str]], separator: str) -> None:
    """Refuse a table in which a point or a comma may as well be grouping thousands."""
    numbers = [(line, cell) for line, row in body.items() for cell in row if _is_number(cell)]
    commas = [(line, cell) for line, cell in numbers if COMMA_NUMBER.fullmatch(cell)]
    points = [(line, cell) for line, cell in numbers if "." in cell and not COMMA_NUMBER.fullmatch(cell)]
    if commas and points:
        line, cell = min(commas, points, key=len)[0]
        raise Unusable(f"line {line}: {cell!r} differs from the other numbers in its decimal mark; use one throughout")
    marked = commas or (points if separator == ";" else [])
    if marked and len(marked) < len(numbers) and all(MAYBE_GROUPED.fullmatch(cell) for _, cell in marked):
        line, cell = marked[0]
        raise Unusable(
            f"line {line}: {cell!r} may be a decimal or a group of thousands;"
            " drop the mark from thousands, or write a fourth decimal"
        )
