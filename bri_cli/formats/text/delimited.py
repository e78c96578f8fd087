"""The numbers and labels of delimited text, once its layout is known."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import accumulate

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.compression import decoder_memory
from bri_cli.formats.matrix import SLAB_BYTES, Labels, Matrix, Sink, Storage
from bri_cli.formats.text import cells
from bri_cli.formats.text.cells import SPACE
from bri_cli.formats.text.layout import Layout, flags, ragged
from bri_cli.formats.text.lines import Line, repaired
from bri_cli.formats.text.numbers import parse, parse_rows
from bri_cli.formats.text.suspicion import Suspicion
from bri_cli.formats.writers.text import from_text

log = logging.getLogger("bri")
_BATCH = SLAB_BYTES // 4  # characters
_PHENOTYPES = re.compile(r".*\.(phen|pheno|phe|qcovar|fam)(\.gz)?", re.IGNORECASE)  # in which −9 is missing


def _unmerged(labels: Labels) -> Labels:
    """A spreadsheet's merged cells leave an outer level blank until it changes."""
    if not labels or len(labels[0]) == 1 or not all(labels[0]) or not all(label[-1] for label in labels):
        return labels
    return list(accumulate(labels, lambda above, own: tuple(x or y for x, y in zip(own, above))))


class Text(Storage):
    sequential = True
    seconds_per_entry = 1.5e-7

    def __init__(self, layout: Layout) -> None:
        sample, some = layout.sample, layout.some_numbers
        self.layout, self.path, self.hints, self.delimiter = layout, sample.path, sample.hints, sample.delimiter
        self.shape, self.dtype = layout.shape, np.dtype(complex if any(map(cells.is_complex, some)) else float)
        self.decimal = self.hints.decimal or cells.find_decimal(some, self.delimiter, self.path)
        self.memory = 16 * (sample.longest + SLAB_BYTES) + decoder_memory(self.path)
        self.side = layout.triangle  # only this triangle counts
        self._plain, self._doubted = layout.is_plain, False

    def pointed(self, text: str) -> str:
        """With decimal points. The first mark that is seen holds for the whole file."""
        if self.decimal is None:
            self.decimal = "." if "." in text else "," if "," in text else None
        return text.replace(".", "?").replace(",", ".") if self.decimal == "," else text

    def _numeric_part(self, text: str) -> str:
        delimiter, labels = self.delimiter, self.layout.numbers[0]
        if '"' in text and labels == 1 and (quoted := re.match(r'"[^"]*"', text)):
            text = "x" + text[quoted.end() :]
        if '"' in text or not self._plain:
            found = cells.split(text, delimiter)
            if not self._plain and (len(found) < self.layout.width or any(found[self.layout.width :])):
                return "?"
            chosen = found[labels:] if self._plain else [found[j] for j in self.layout.numbers]
            joined = self.pointed("\x1f".join(chosen).rstrip("\x1f"))
            return "?" if delimiter != SPACE and delimiter in joined else joined.replace("\x1f", delimiter)
        if labels:
            text = "".join(text.split(None if delimiter == SPACE else delimiter, labels)[labels:])
        text = text.rstrip(delimiter + " ")
        if delimiter != ",":
            return self.pointed(text.lstrip(" "))
        return text.replace(".", "?") if self.decimal == "," else text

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
        layout, found = self.layout, cells.split(text, self.delimiter)
        count = max((j + 1 for j, cell in enumerate(found) if cell), default=0)
        expected = columns[-1] + 1 if layout.triangle else layout.width
        around = found[len(layout.labels) : columns[0]] + found[expected:] if layout.triangle else found[expected:]
        cut_short = len(found) < expected and not (self.hints.lenient and self.delimiter != SPACE and len(found) > 1)
        chosen = [found[j] if j < len(found) else "" for j in columns]
        spelled = ["nan" if self.hints.lenient and cells.is_missing(cell) else self.pointed(cell) for cell in chosen]
        values = parse(["\x1f".join(spelled)], "\x1f", self.dtype, finite=not self.hints.lenient)
        if values is None:
            for column, cell, word in zip(columns, chosen, spelled):
                if column < len(found) and parse([word], "\x1f", self.dtype, finite=not self.hints.lenient) is None:
                    raise self.bad_cell(number, column + 1, cell)
        if values is None or cut_short or not all(cells.is_missing(x) if layout.triangle else not x for x in around):
            raise ragged(self.path, number, count, expected)
        return values

    def bad_cell(self, line: int, column: int, cell: str) -> InputError:
        what = f"holds {repaired(cell)[:40]!r}, not a finite number" if cell else "is empty"
        remedy = "correct it"
        if cells.is_number(cell) and re.search(r"[.,' \xa0\u202f]", cell):
            remedy = f"the decimal mark here is '{self.decimal or '.'}' (see {self.hints.flag}decimal), and digits "
            remedy += "must not be grouped"
        elif cells.is_missing(cell):
            leave = "--match common" if self.hints.flag == "--rhs-" else "--drop" if self.hints.square else ""
            remedy = "fill in the missing value" + (f", or leave its row out with {leave}" if leave else "")
        if not cells.is_number(cell) and (column == self.layout.numbers[0] + 1 or line == self.layout.rows[0].number):
            remedy += f", or if it belongs to labels give {flags(self.layout.sample)}"
        return InputError(f"line {line}, column {column} of {self.path} {what}; {remedy}.")

    def rows(self) -> Iterator[Array]:
        batch, characters, done = [], 0, 0
        for line in self.layout.lines():
            batch.append(line)
            characters += len(line[1]) + 100
            if self.layout.triangle or characters >= _BATCH or done + len(batch) == self.shape[0]:
                yield self._without_codes(self._parse(batch, done), batch)
                batch, characters, done = [], 0, done + len(batch)

    def _without_codes(self, values: Array, batch: list[Line]) -> Array:
        if self.hints.rows is None or not _PHENOTYPES.fullmatch(str(self.path)) or not (coded := values == -9).any():
            return values
        if not self.hints.lenient:
            raise InputError(
                f"line {batch[coded.any(axis=1).argmax()][0]} of {self.path} holds -9, PLINK's code for a "
                "missing value; "
                "leave such rows out with --match common."
            )
        return np.where(coded, np.nan, values)

    def stream(self, sink: Sink) -> None:
        row, doubts = 0, None if self._doubted or self.side else Suspicion(self.layout)
        for values in self.rows():
            if self.layout.triangle:
                sink.write(row, row * (self.side == "upper"), values)
            else:
                sink.write(row, 0, np.tril(values, row) if self.side else values)
            if doubts:
                doubts.see(values)
            row += len(values)
        if doubts:
            doubts.warn()
        self._doubted = True

    def labels(self) -> tuple[Labels | None, Labels | None]:
        layout = self.layout
        levels = [tuple(row[j] for j in layout.numbers) for row in layout.header_cells()]
        end = max(layout.labels, default=0) + 1
        lines = (text[: 1024 * end] if self._plain else text for _, text in layout.lines())
        rows = (
            [
                [found[j] for j in layout.labels]
                for text in lines
                for found in [cells.split(text, self.delimiter) + [""] * end]
            ]
            if layout.labels
            else []
        )
        sides = [level for level in zip(*rows) if any(level)], levels
        odd = next((text for side in sides for level in side for text in level if repaired(text) != text), None)
        if odd:
            log.warning(
                "%s is not UTF-8, so its labels are read as Windows-1252, like %r; if that is wrong, give %sencoding.",
                self.path, repaired(odd), self.hints.flag,
            )  # fmt: skip
        found = [[tuple(from_text(repaired(text)) for text in label) for label in zip(*side)] for side in sides]
        return _unmerged(found[0]) or None, _unmerged(found[1]) or None

    def matrix(self) -> Matrix:
        precision, quantum = cells.rounding(self.layout.some_numbers)
        matrix = Matrix(
            self, self.path, precision=precision, quantum=quantum, labels=cache(self.labels), reading=str(self.layout)
        )
        if self.side:
            return replace(matrix, mirror="symmetric", side=self.side, hermitian=self.dtype.kind != "c")
        return replace(matrix, vector=not self.hints.square and self.shape[1] == 1)
