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
from bri_cli.formats.tables.columns import PHENOTYPES
from bri_cli.formats.tables.kinds import is_missing, is_number
from bri_cli.formats.tables.model import Layout, Row, bad_cell, ragged
from bri_cli.formats.text.dialect import SPACE, split
from bri_cli.formats.text.lines import Line, repaired
from bri_cli.formats.text.numbers import parse, parse_rows
from bri_cli.slabs import SLAB_BYTES

_BATCH = SLAB_BYTES // 4  # characters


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
        self.table, self.layout, self.hints, self.delimiter = table, layout, table.hints, table.delimiter
        self.shape, self.dtype = (table.count - layout.skip, len(layout.numbers)), dtype
        self.memory = 16 * (table.longest + SLAB_BYTES) + decoder_memory(table.name)
        self.width = len(layout.labels) + len(layout.numbers) if layout.triangle else table.width
        self._plain = list(layout.numbers) == list(range(self.width - len(layout.numbers), self.width))

    def _numeric_part(self, text: str) -> str:
        delimiter, labels, pointed = self.delimiter, self.layout.numbers[0], self.table.pointed
        if '"' in text and labels == 1 and (quoted := re.match(r'"(?:[^"]|"")*"', text)):
            text = "x" + text[quoted.end() :]
        if '"' in text or not self._plain:
            found = split(text, delimiter)
            if not self._plain and (len(found) < self.width or any(found[self.width :])):
                return "?"
            chosen = found[labels:] if self._plain else [found[j] for j in self.layout.numbers]
            joined = pointed("\x1f".join(chosen).rstrip("\x1f"))
            return "?" if delimiter != SPACE and delimiter in joined else joined.replace("\x1f", delimiter)
        if labels:
            text = "".join(text.split(None if delimiter == SPACE else delimiter, labels)[labels:])
        text = text.rstrip(delimiter + " ")
        if delimiter != ",":
            return pointed(text.lstrip(" "))
        return text.replace(".", "?") if self.table.decimal == "," else text

    def _parse(self, batch: list[Line], row: int) -> Array:
        """A triangle comes a row at a time."""
        layout, delimiter = self.layout, None if self.delimiter == SPACE else self.delimiter
        width = row + 1 if layout.triangle == "lower" else self.shape[1] - row * (layout.triangle == "upper")
        parts = [self._numeric_part(text) for _, text in batch]
        if layout.padded:
            parts[0] = parts[0].lstrip(self.delimiter + " ")
        values = parse_rows(parts, delimiter, width) if self.dtype.kind == "f" else None
        values = parse(parts, delimiter, self.dtype) if values is None else values
        if values is not None and values.shape == (len(batch), width):
            return values
        if len(batch) > 1:
            return np.concatenate([self._parse([line], row) for line in batch])
        return self._parse_cells(*batch[0], layout.numbers[row * layout.padded :][:width])

    def _parse_cells(self, number: int, text: str, columns: Sequence[int]) -> Array:
        """A line that has missing cells, or a fault to name."""
        layout, found, lenient = self.layout, split(text, self.delimiter), self.hints.lenient
        count = max((j + 1 for j, cell in enumerate(found) if cell), default=0)
        expected = columns[-1] + 1 if layout.triangle else self.width
        around = found[len(layout.labels) : columns[0]] + found[expected:] if layout.triangle else found[expected:]
        cut_short = len(found) < expected and not (lenient and self.delimiter != SPACE and len(found) > 1)
        chosen = [found[j] if j < len(found) else "" for j in columns]
        spelled = ["nan" if lenient and is_missing(cell) else self.table.pointed(cell) for cell in chosen]
        values = parse(["\x1f".join(spelled)], "\x1f", self.dtype, finite=not lenient)
        if values is None:
            for column, cell, word in zip(columns, chosen, spelled):
                if column < len(found) and parse([word], "\x1f", self.dtype, finite=not lenient) is None:
                    raise self._bad_cell(number, column, cell)
        if values is None or cut_short or not all(is_missing(x) if layout.triangle else not x for x in around):
            raise ragged(self.table.name, number, count, expected)
        return values

    def _bad_cell(self, line: int, column: int, cell: str) -> InputError:
        remedy, flag = "correct it", self.hints.flag
        if is_number(cell) and re.search(r"[.,' \xa0\u202f]", cell):
            mark = self.table.decimal or "."
            remedy = f"the decimal mark here is '{mark}' (see {flag}decimal), and digits must not be grouped"
        elif is_missing(cell):
            leave = "--match common" if flag == "--rhs-" else "--drop" if self.hints.square else ""
            remedy = "fill in the missing value" + (f", or leave its row out with {leave}" if leave else "")
        if not is_number(cell) and (
            column == self.layout.numbers[0] or line == self.table.head[self.layout.skip].number
        ):
            remedy += f", or if it belongs to labels give {flag}header-rows and {flag}label-columns"
        return bad_cell(f"line {line}, column {column + 1} of {self.table.name}", repaired(cell), remedy)

    def _rows(self) -> Iterator[Array]:
        batch, characters, done = [], 0, 0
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
            sink.write(row, row * (self.layout.triangle == "upper"), values)
            row += len(values)
