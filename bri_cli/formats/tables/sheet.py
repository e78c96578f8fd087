"""A table that has been laid out: its labels, the names of its columns, and the columns that options set apart."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from bri_cli.blas import Array
from bri_cli.formats.labels import are_row_numbers
from bri_cli.formats.source import Labels, Sides
from bri_cli.formats.tables.choosing import plain_names
from bri_cli.formats.tables.kinds import TRUTHS, is_missing, is_word
from bri_cli.formats.tables.known import Known
from bri_cli.formats.tables.model import Layout, Table


@dataclass(frozen=True)
class Column:
    """Some or all of the cells of one column."""

    table: Table
    skip: int
    number: int
    name: str
    cells: list[str]
    rows: Array  # of the table's body, one for each cell

    @property
    def title(self) -> str:
        return f"column {self.name!r} of {self.table.name}"

    @property
    def is_categorical(self) -> bool:
        """Whether the file's format says that it holds levels."""
        return self.number in self.table.categorical

    @property
    def holds_classes(self) -> bool:
        """Whether at least half of what it holds are no numbers."""
        counts = Counter(cell for cell in self.cells if not is_missing(cell))
        words = sum(count for cell, count in counts.items() if is_word(cell) or cell.lower() in TRUTHS)
        return self.number in self.table.words or 2 * words >= counts.total() > 0

    def part(self, chosen: Array) -> "Column":
        cells = [self.cells[i] for i in chosen.tolist()]
        return Column(self.table, self.skip, self.number, self.name, cells, self.rows[chosen])

    def values(self, *, lenient: bool) -> Array:
        """Its cells as numbers. If `lenient`, a missing one is NaN."""
        return self.table.values(self.cells, self.place, lenient=lenient)

    def place(self, index: int) -> str:
        """Of one of its cells, for a message."""
        return self.table.place(self.skip, int(self.rows[index]), self.number)


def _unmerged(labels: Labels) -> Labels:
    """With the outer levels filled in, which a spreadsheet's merged cells leave blank until they change."""
    if not labels or len(labels[0]) == 1 or not all(labels[0]) or not all(label[-1] for label in labels):
        return labels
    return list(accumulate(labels, lambda above, own: tuple(x or y for x, y in zip(own, above))))


@dataclass(frozen=True)
class Sheet:
    table: Table
    layout: Layout

    @property
    def count(self) -> int:
        """Of the rows of its body."""
        return self.table.count - self.layout.skip

    def names(self, columns: Sequence[int]) -> list[str]:
        """One for each of these columns; "" if it has none."""
        names = plain_names(self.layout.names)
        return [self.table.label(names[j]) for j in columns]

    def _as_labels(self, levels: list[list[str]]) -> Labels:
        return _unmerged(list(zip(*(map(self.table.label, level) for level in levels))))

    def _index(self) -> Labels | None:
        """Labels that stand outside its columns, unless they only count rows that have other labels."""
        if not self.layout.with_index:
            return None
        index, is_named = self.table.index()
        if index and self.layout.labels and not is_named and are_row_numbers(index):
            return None
        return index

    def _row_labels(self, levels: list[list[str]], index: Labels | None) -> Labels | None:
        rows = self._as_labels([level for level in levels if any(level)])
        if index and rows:
            return [outer + inner for outer, inner in zip(index, rows)]
        return rows or index

    def labels(self) -> Sides:
        """Of its rows, and of its columns of numbers."""
        layout = self.layout
        down = self.table.cells(layout.skip, layout.labels) if layout.labels else []
        across = [[level[j] for j in layout.numbers] for level in layout.levels]
        return self._row_labels(down, self._index()), self._as_labels(across) or None

    def apart(self) -> list[Column]:
        """The columns that options have set apart, whole, in the order of those options."""
        unlabelled = Sheet(self.table, replace(self.layout, labels=[], with_index=False))
        return unlabelled.records(self.layout.apart)[1]

    def records(self, columns: Sequence[int], known: Known | None = None) -> tuple[Labels | None, list[Column]]:
        """The labels of its rows, and the cells of some columns.

        With `known`, rows that cannot be the matrix's are dropped as they are read.
        """
        index = self._index()
        wanted = [*self.layout.labels, *columns]
        levels = len(self.layout.labels)
        found: list[list[str]] = [[] for _ in wanted]
        rows: list[int] = []
        above = [""] * levels
        first = 0

        def is_wanted(row: int, cells: Sequence[str]) -> bool:
            above[:] = [cell or earlier for cell, earlier in zip(cells, above)]  # merged cells
            label = (*(index[row] if index else ()), *map(self.table.label, above))
            return known is None or known.may_match(label)

        def take(batch: list[list[str]]) -> None:
            nonlocal first
            kept = [i for i, cells in enumerate(zip(*batch)) if known is None or is_wanted(first + i, cells)]
            for column, more in zip(found, batch):
                column += [more[i] for i in kept]
            rows.extend(first + i for i in kept)
            first += len(batch[0])

        self.table.scan(self.layout.skip, wanted, take)
        if index and known is not None:
            index = [index[row] for row in rows]
        labels = self._row_labels(found[:levels], index)
        return labels, [
            Column(self.table, self.layout.skip, j, name or f"column {j}", cells, np.array(rows, int))
            for j, name, cells in zip(columns, self.names(columns), found[levels:])
        ]
