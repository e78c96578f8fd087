"""Results as delimited text whose numbers read back exactly."""

import csv
import re
from collections.abc import Iterable
from typing import TextIO

from bri_cli.blas import Array
from bri_cli.formats.matrix import Storage
from bri_cli.formats.writers.result import Result, slabs

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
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


def write_text(stream: TextIO, result: Result, values: Storage, delimiter: str) -> None:
    """Labelled as pandas does it: a header row a level, with empty cells above the row labels."""
    writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
    corner = [""] * (len(result.rows[0]) if result.rows else 0)
    for first, height, width in result.parts():
        if first:
            stream.write("\n")
        if result.columns:
            for level in zip(*result.columns[first : first + width]):
                writer.writerow([*corner, *map(as_text, level)])
        elif result.rows:  # without a header, numeric labels would read back as a column of numbers
            names = [result.name] if width == 1 else [f"{result.name}_{j}" for j in range(width)]
            writer.writerow([*corner, *names])
        for rows, slab in slabs(values, first, height, width):
            for i, row in enumerate(slab, first + rows.start):
                if result.rows:
                    writer.writerow([*map(as_text, result.rows[i]), *_numbers(row)])
                else:
                    stream.write(delimiter.join(_numbers(row)) + "\n")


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
