"""Results as text whose numbers read back exactly."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import TextIO

import numpy as np
import orjson

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.storage import Storage
from bri_cli.formats.writers.result import Result, Writer, slabs

_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_QUOTED = re.compile(r'["\r\n]|^\s*(#|%|//)')
_SHOWN = 4  # rows and columns at each end of an abridged matrix


def as_text(label: str) -> str:
    """An apostrophe stops a spreadsheet from running a label as a formula."""
    return "'" + label if _FORMULA.match(label) and not _NUMBER.fullmatch(label) else label


def from_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and as_text(cell[1:]) == cell else cell


def _numbers(row: Array) -> Iterable[str]:
    if row.dtype.kind == "c":
        return (f"{value.real!r}{value.imag:+}j" for value in row.tolist())
    return map(repr, row.tolist())


def joined(values: Array, separator: str) -> str:
    """The shortest digits that read back as the same doubles."""
    if values.dtype.kind == "c":
        return separator.join(_numbers(values))
    text = orjson.dumps(np.ascontiguousarray(values, float), option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].decode()
    text = text.replace("null", "")  # NaN
    return text if separator == "," else text.replace(",", separator)


def _cells(labels: Iterable[str], delimiter: str) -> str:
    """Quotes also keep a label from starting a comment."""
    return delimiter.join(
        '"' + cell.replace('"', '""') + '"' if delimiter in cell or _QUOTED.search(cell) else cell
        for cell in map(as_text, labels)
    )


class Delimited(Writer):
    delimiter = ","

    def write(self, stream: TextIO, values: Storage) -> None:
        write_text(stream, self.result, values, self.delimiter)


class Tabbed(Delimited):
    delimiter = "\t"


class Rows(Writer):
    """A table whose `cells` come from the number and the values of each row."""

    def __init__(self, result: Result, path: str, header: list[str], cells: Callable[[int, Array], list[str]]) -> None:
        super().__init__(result)
        if not path.lower().endswith((".csv", ".tsv")):
            raise InputError(f"the predictions are a text table, so -o {path} must end in .csv or .tsv.")
        self.delimiter = "," if path.lower().endswith(".csv") else "\t"
        self.names = header
        self.cells = cells

    def write(self, stream: TextIO, values: Storage) -> None:
        stream.write(_cells(self.names, self.delimiter) + "\n")
        for rows, slab in slabs(values, 0, *self.result.shape):
            stream.writelines(
                _cells(self.cells(i, row), self.delimiter) + "\n" for i, row in enumerate(slab, rows.start)
            )


def write_text(stream: TextIO, result: Result, values: Storage, delimiter: str) -> None:
    """Labelled as pandas does it: a header row a level, with empty cells above the row labels."""
    corner = [""] * (len(result.rows[0]) if result.rows else 0)
    for first, height, width in result.parts():
        if first:
            stream.write("\n")
        if result.columns:
            for level in zip(*result.columns[first : first + width]):
                stream.write(_cells([*corner, *level], delimiter) + "\n")
        elif result.rows:  # without a header, numeric labels would read back as a column of numbers
            names = [result.name] if width == 1 else [f"{result.name}_{j}" for j in range(width)]
            stream.write(_cells([*corner, *names], delimiter) + "\n")
        for rows, slab in slabs(values, first, height, width):
            for i, row in enumerate(slab, first + rows.start):
                label = _cells(result.rows[i], delimiter) + delimiter if result.rows else ""
                stream.write(f"{label}{joined(row, delimiter)}\n")


def write_abridged(stream: TextIO, result: Result, values: Storage) -> None:
    """The corners of each part, for a terminal."""

    def ends(count: int) -> list[int | None]:
        if count <= 3 * _SHOWN:
            return list(range(count))
        return [*range(_SHOWN), None, *range(count - _SHOWN, count)]

    parts = list(result.parts())
    for index in ends(len(parts)):
        if index != 0:
            stream.write("\n")
        if index is None:
            stream.write("...\n")
            continue
        first, height, width = parts[index]
        for i in ends(height):
            if i is None:
                stream.write("...\n")
                continue
            _, row = next(slabs(values, first + i, 1, width))
            cells = list(_numbers(row[0]))
            stream.write(",".join("..." if j is None else cells[j] for j in ends(width)) + "\n")


def write_rows(stream: TextIO, rows: Iterable[Sequence[str | float]], delimiter: str) -> None:
    """Labels and numbers, in any order."""
    for row in rows:
        cells = (_cells([x], delimiter) if isinstance(x, str) else joined(np.array([x]), delimiter) for x in row)
        stream.write(delimiter.join(cells) + "\n")
