"""The numbers of delimited text, once its layout is known."""

import re
from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.errors import InputError
from bri_cli.formats.compression import decoder_memory
from bri_cli.formats.entry import Hints
from bri_cli.formats.storage import Sink, Storage
from bri_cli.formats.tables.kinds import is_missing, is_number
from bri_cli.formats.tables.model import Layout, Row, bad_cell, ragged
from bri_cli.formats.tables.oblong import PHENOTYPES
from bri_cli.formats.text.dialect import SPACE, split
from bri_cli.formats.text.lines import Line, repaired
from bri_cli.formats.text.numbers import parse, parse_rows
from bri_cli.slabs import SLAB_BYTES

_BATCH = SLAB_BYTES // 4  # characters
_BETWEEN = "\x1f"  # parts cells, and is in none
_UNPARSED = "?"  # makes the quick parser fail, so that the line is looked at cell by cell


class Lines(Protocol):
    """What a body needs of its text."""

    name: str
    hints: Hints
    head: list[Row]
    width: int
    delimiter: str
    decimal: str | None
    longest: int  # characters in a line

    @property
    def count(self) -> int: ...

    def content(self, skip: int = 0) -> Iterator[Line]: ...

    def pointed(self, text: str) -> str: ...


class Body(Storage):
    sequential = True
    seconds_per_entry = 1.5e-7

    def __init__(self, table: Lines, layout: Layout, dtype: DType) -> None:
        self.table = table
        self.layout = layout
        self.hints = table.hints
        self.delimiter = table.delimiter
        self.shape = (table.count - layout.skip, len(layout.numbers))
        self.dtype = dtype
        self.memory = 16 * (table.longest + SLAB_BYTES) + decoder_memory(table.name)
        self.width = len(layout.labels) + len(layout.numbers) if layout.triangle else table.width
        self._plain = list(layout.numbers) == list(range(self.width - len(layout.numbers), self.width))

    def _chosen_cells(self, text: str) -> str:
        """The slow way to a line's numbers, for quotes or for columns that do not simply follow the labels."""
        cells = split(text, self.delimiter)
        if self._plain:
            chosen = cells[self.layout.numbers[0] :]
        elif len(cells) < self.width or any(cells[self.width :]):
            return _UNPARSED
        else:
            chosen = [cells[j] for j in self.layout.numbers]

        joined = self.table.pointed(_BETWEEN.join(chosen).rstrip(_BETWEEN))
        if self.delimiter != SPACE and self.delimiter in joined:
            return _UNPARSED
        return joined.replace(_BETWEEN, self.delimiter)

    def _numeric_part(self, text: str) -> str:
        """Just the numbers of a line, with decimal points."""
        delimiter = self.delimiter
        labels = self.layout.numbers[0]
        quoted = re.match(r'"(?:[^"]|"")*"', text) if labels == 1 and '"' in text else None
        if quoted:  # a label in quotes need not slow the rest
            text = "x" + text[quoted.end() :]
        if '"' in text or not self._plain:
            return self._chosen_cells(text)

        if labels:
            text = "".join(text.split(None if delimiter == SPACE else delimiter, labels)[labels:])
        text = text.rstrip(delimiter + " ")
        if delimiter != ",":
            return self.table.pointed(text.lstrip(" "))
        return text.replace(".", _UNPARSED) if self.table.decimal == "," else text

    def _count_in(self, row: int) -> int:
        """How many numbers a row has."""
        if self.layout.triangle == "lower":
            return row + 1
        if self.layout.triangle == "upper":
            return self.shape[1] - row
        return self.shape[1]

    def _parse(self, batch: list[Line], row: int) -> Array:
        """Lines from this `row` on. A triangle comes a row at a time."""
        layout = self.layout
        delimiter = None if self.delimiter == SPACE else self.delimiter
        width = self._count_in(row)
        parts = [self._numeric_part(text) for _, text in batch]
        if layout.padded:
            parts[0] = parts[0].lstrip(self.delimiter + " ")

        values = parse_rows(parts, delimiter, width) if self.dtype.kind == "f" else None
        if values is None:
            values = parse(parts, delimiter, self.dtype)
        if values is not None and values.shape == (len(batch), width):
            return values

        if len(batch) > 1:
            return np.concatenate([self._parse([line], row) for line in batch])
        first = row if layout.padded else 0
        return self._parse_cells(*batch[0], layout.numbers[first:][:width])

    def _is_ragged(self, cells: list[str], columns: Sequence[int], expected: int) -> bool:
        may_end_early = self.hints.lenient and self.delimiter != SPACE and len(cells) > 1
        if len(cells) < expected and not may_end_early:
            return True
        if not self.layout.triangle:
            return any(cells[expected:])
        return not all(map(is_missing, cells[len(self.layout.labels) : columns[0]] + cells[expected:]))

    def _parse_cells(self, number: int, text: str, columns: Sequence[int]) -> Array:
        """A line that has missing cells, or a fault to name."""
        lenient = self.hints.lenient
        cells = split(text, self.delimiter)
        chosen = [cells[j] if j < len(cells) else "" for j in columns]
        spelled = ["nan" if lenient and is_missing(cell) else self.table.pointed(cell) for cell in chosen]

        values = parse([_BETWEEN.join(spelled)], _BETWEEN, self.dtype, finite=not lenient)
        if values is None:
            for column, cell, word in zip(columns, chosen, spelled):
                if column < len(cells) and parse([word], _BETWEEN, self.dtype, finite=not lenient) is None:
                    raise self._bad_cell(number, column, cell)

        expected = columns[-1] + 1 if self.layout.triangle else self.width
        if values is None or self._is_ragged(cells, columns, expected):
            count = max((j + 1 for j, cell in enumerate(cells) if cell), default=0)
            raise ragged(self.table.name, number, count, expected)
        return values

    def _remedy(self, cell: str) -> str:
        flag = self.hints.flag
        if is_number(cell) and re.search(r"[.,' \xa0\u202f]", cell):
            mark = self.table.decimal or "."
            return f"the decimal mark here is '{mark}' (see {flag}decimal), and digits must not be grouped"
        if not is_missing(cell):
            return "correct it"
        if flag == "--rhs-":
            return "fill in the missing value, or leave its row out with --match common"
        if self.hints.square:
            return "fill in the missing value, or leave its row out with --drop"
        return "fill in the missing value"

    def _bad_cell(self, line: int, column: int, cell: str) -> InputError:
        flag = self.hints.flag
        remedy = self._remedy(cell)
        is_at_an_edge = column == self.layout.numbers[0] or line == self.table.head[self.layout.skip].number
        if is_at_an_edge and not is_number(cell):
            remedy += f", or if it belongs to labels give {flag}header-rows and {flag}label-columns"
        return bad_cell(f"line {line}, column {column + 1} of {self.table.name}", repaired(cell), remedy)

    def _rows(self) -> Iterator[Array]:
        batch = []
        characters = 0
        done = 0
        for line in self.table.content(self.layout.skip):
            batch.append(line)
            characters += len(line[1]) + 100
            if self.layout.triangle or characters >= _BATCH or done + len(batch) == self.shape[0]:
                yield self._without_codes(self._parse(batch, done), batch)
                batch, characters, done = [], 0, done + len(batch)

    def _without_codes(self, values: Array, batch: list[Line]) -> Array:
        name = self.table.name
        if self.hints.rows is None or self.hints.missing.no_others or not PHENOTYPES.fullmatch(str(name)):
            return values
        coded = values == -9
        if not coded.any():
            return values
        if not self.hints.lenient:
            raise InputError(
                f"line {batch[coded.any(axis=1).argmax()][0]} of {name} holds -9, PLINK's code for a missing value; "
                "leave such rows out with --match common."
            )
        return np.where(coded, np.nan, values)

    def stream(self, sink: Sink) -> None:
        row = 0
        for values in self._rows() if self.shape[1] else ():
            sink.write(row, row if self.layout.triangle == "upper" else 0, values)
            row += len(values)
