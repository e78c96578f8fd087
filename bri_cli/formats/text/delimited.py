"""Delimited text: CSV, TSV, space-separated tables, and PLINK's .rel."""

import logging
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.matrix import SLAB_BYTES, Entry, Hints, Labels, Matrix, Sink, Storage
from bri_cli.formats.text import cells, market, plink_ids
from bri_cli.formats.text.cells import SPACE
from bri_cli.formats.text.layout import Layout, find_layout, ragged
from bri_cli.formats.text.lines import Line, content_lines, is_gzip, repaired
from bri_cli.formats.text.numbers import parse
from bri_cli.formats.writers.text import from_text

log = logging.getLogger("bri")
_DELIMITERS = {",": "commas", "\t": "tabs", ";": "semicolons", SPACE: "spaces"}


class Text(Storage):
    sequential = True
    seconds_per_entry = 4e-7

    def __init__(self, path: str, hints: Hints, layout: Layout, without: int | None = None) -> None:
        """`without` is a column, counted from the start of the line, that is not among the numbers."""
        self.path, self.hints, self.layout, self.without = path, hints, layout, without
        self.shape = layout.shape[0], layout.shape[1] - (without is not None)
        self.dtype = np.dtype(complex if any(map(cells.is_complex, layout.numbers)) else float)
        self.decimal = hints.decimal or cells.find_decimal(layout.numbers, layout.delimiter, path)
        self.memory = 16 * (layout.longest + SLAB_BYTES)
        self.lower = layout.triangle  # only the lower triangle counts

    def lines(self) -> Iterator[Line]:
        return islice(content_lines(self.path, self.hints.encoding), self.layout.skip, None)

    def _cells(self, text: str) -> list[tuple[int, str]]:
        """The numeric cells, with their columns from 1."""
        found = list(enumerate(cells.split(text, self.layout.delimiter), 1))[self.layout.labels :]
        while found and not found[-1][1]:
            found.pop()
        return [(column, cell) for column, cell in found if column - 1 != self.without]

    def pointed(self, text: str) -> str:
        """With decimal points. The first mark that is seen holds for the whole file."""
        if self.decimal is None:
            self.decimal = "." if "." in text else "," if "," in text else None
        return text.replace(".", "?").replace(",", ".") if self.decimal == "," else text

    def _numeric_part(self, text: str) -> str:
        delimiter, labels = self.layout.delimiter, self.layout.labels
        if '"' in text or self.without is not None:
            found = cells.split(text, delimiter)
            if self.without is not None:
                del found[self.without : self.without + 1]
            joined = self.pointed("\x1f".join(found[labels:]).rstrip("\x1f"))
            return "?" if delimiter != SPACE and delimiter in joined else joined.replace("\x1f", delimiter)
        if labels:
            text = "".join(text.split(None if delimiter == SPACE else delimiter, labels)[labels:])
        text = text.rstrip(delimiter + " ")
        if delimiter != ",":
            return self.pointed(text)
        return text.replace(".", "?") if self.decimal == "," else text

    def _parse(self, batch: list[Line], width: int) -> Array:
        delimiter = None if self.layout.delimiter == SPACE else self.layout.delimiter
        values = parse([self._numeric_part(text) for _, text in batch], delimiter, self.dtype)
        if values is not None and values.shape == (len(batch), width):
            return values
        if len(batch) > 1:
            return np.concatenate([self._parse([line], width) for line in batch])
        number, text = batch[0]
        found = self._cells(text)
        for column, cell in found[:width]:
            if parse([self.pointed(cell)], "\x1f", self.dtype) is None:
                raise self.bad_cell(number, column, cell)
        extra = self.layout.labels + (self.without is not None)
        raise ragged(self.path, number, len(found) + extra, width + extra)

    def bad_cell(self, line: int, column: int, cell: str) -> InputError:
        what = f"holds {repaired(cell)[:40]!r}, not a finite number" if cell else "is empty"
        remedy = "correct it"
        if cells.is_number(cell) and re.search(r"[.,' \xa0\u202f]", cell):
            remedy = f"the decimal mark here is '{self.decimal or '.'}' (see --decimal), and digits must not be grouped"
        elif column == self.layout.labels + 1 or line == self.layout.sample[self.layout.skip].number:
            flag = self.hints.flag
            remedy += f", or if it belongs to labels give {flag}header-rows and {flag}label-columns"
        return InputError(f"line {line}, column {column} of {self.path} {what}; {remedy}.")

    def rows(self) -> Iterator[Array]:
        batch, characters, done = [], 0, 0
        for line in self.lines():
            batch.append(line)
            characters += len(line[1]) + 100
            if self.layout.triangle or characters >= SLAB_BYTES or done + len(batch) == self.shape[0]:
                yield self._parse(batch, done + 1 if self.layout.triangle else self.shape[1])
                batch, characters, done = [], 0, done + len(batch)

    def stream(self, sink: Sink) -> None:
        row = 0
        for values in self.rows():
            sink.write(row, 0, np.tril(values, row) if self.lower else values)
            row += len(values)

    def header_cells(self) -> list[list[str]]:
        """Each header row, as long as the rows of the body."""
        layout, wanted = self.layout, self.layout.headers
        lines = islice(content_lines(self.path, self.hints.encoding), layout.skip)
        rows = [
            cells.split(text, layout.delimiter)[: layout.sample[index].width]
            for index, (_, text) in enumerate(lines)
            if index in wanted
        ]
        return [[""] * (layout.labels + layout.shape[1] - len(row)) + row for row in rows]

    def labels(self) -> tuple[Labels | None, Labels | None]:
        layout, count = self.layout, self.layout.labels
        levels = [row[count:] for row in self.header_cells()]
        rows = (
            [cells.split(text[: 1024 * count], layout.delimiter)[:count] for _, text in self.lines()] if count else []
        )
        sides = [level for level in zip(*rows) if any(level)], levels
        odd = next((text for side in sides for level in side for text in level if repaired(text) != text), None)
        if odd:
            log.warning(
                "%s is not UTF-8, so its labels are read as Windows-1252, like %r; if that is wrong, give --encoding.",
                self.path, repaired(odd),
            )  # fmt: skip
        found = [[tuple(from_text(repaired(text)) for text in label) for label in zip(*side)] for side in sides]
        return found[0] or None, found[1] or None


def _open(path: str, hints: Hints, layout: Layout) -> Matrix:
    storage = Text(path, hints, layout)
    matrix = Matrix(storage, path, precision=cells.rounding(layout.numbers), labels=storage.labels)
    stem = re.sub(r"\.gz$", "", path, flags=re.IGNORECASE)
    if stem.lower().endswith(".rel") and hints.square:
        # PLINK's square0 layout fills the upper triangle with zeros.
        storage.lower = layout.triangle or not next(storage.rows())[0, 1:].any()
        matrix = plink_ids.with_ids(matrix, plink_ids.find(stem))
    elif layout.triangle:
        log.warning("%s holds a lower triangle, which is read as half of a symmetric matrix.", path)
    return replace(
        matrix, mirror="symmetric" if storage.lower else None, vector=not hints.square and layout.shape[1] == 1
    )


def entries(path: str, hints: Hints) -> list[Entry]:
    if market.is_market(path, hints):
        return market.entries(path, hints)
    layout = find_layout(path, hints)
    described = ["text", *["gzip"] * is_gzip(path), _DELIMITERS.get(layout.delimiter, layout.delimiter)]
    described += ["lower triangle"] if layout.triangle else []
    described += [f"{layout.skip} header row(s)", f"{layout.labels} label column(s)"]
    dtype = "complex128" if any(map(cells.is_complex, layout.numbers)) else "float64"
    return [
        Entry(os.path.basename(path), layout.shape, dtype, ", ".join(described), lambda: _open(path, hints, layout))
    ]
