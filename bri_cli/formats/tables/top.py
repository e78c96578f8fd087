"""What the first rows of a text show, before anything is decided about them."""

from dataclasses import dataclass

from bri_cli.formats.grounds import Ground
from bri_cli.formats.labels import as_name
from bri_cli.formats.tables.kinds import (
    Kind,
    are_distinct,
    could_be_ids,
    count_from,
    holds_words,
    is_word,
    stand_out,
    tally,
)
from bri_cli.formats.tables.model import Row, Table

_COMPARED = 8  # names of a header, with the labels of the rows


def ground_of_names(names: list[str], others: list[str]) -> Ground | None:
    """For taking numbers as labels, where only that gives the shape that the job needs."""
    count_from_zero = count_from(names) == 0
    if stand_out(names, others):
        return Ground.SHOWN if count_from_zero or len(names) > 1 else Ground.ASSUMED
    if count_from_zero:
        return Ground.SHOWN if len(names) > 2 else Ground.ASSUMED
    return Ground.ASSUMED if could_be_ids(names) and len(names) > 2 else None


def repeats(header: list[str], column: list[str]) -> bool:
    """Whether a column has the header's names, as far as both are in view."""
    across = list(map(as_name, header))
    down = list(map(as_name, column))
    count = min(len(across), len(down))
    return are_distinct(across) and (across[:count] == down[:count] or sorted(across) == sorted(down))


@dataclass(frozen=True)
class Counts:
    """Of the cells that a row has where the body has numbers."""

    words: int
    numbers: int
    reals: int  # numbers that are not whole


class Top:
    """The lower half of a table's head is surely of its body, so that shows what each column holds."""

    def __init__(self, table: Table) -> None:
        self.table = table
        start = table.hints.header_rows
        if start is None:
            start = max(len(table.head) // 2, min(1, len(table.head) - 1))
        self.lower = {j: table.sample(start, j) for j in table.sampled}

        filled = [j for j, column in self.lower.items() if any(column)] or [0]
        labels = table.hints.label_columns or 0
        self.first = filled[0]
        self.wordy = [j for j in filled if holds_words(self.lower[j])]
        self.numeric = [j for j in filled if j >= labels and j not in self.wordy] or filled[-1:]

    def kinds(self, index: int) -> Counts:
        found = tally(self.table.head[index][j] for j in self.numeric)
        return Counts(found[Kind.WORD], found[Kind.WHOLE] + found[Kind.REAL], found[Kind.REAL])

    def cells(self, skip: int, columns: list[int]) -> list[str]:
        return [row[j] for row in self.table.head[skip:] for j in columns]

    def lacks(self, row: Row) -> int:
        """How many cells it is short of a row of the body. One that leaves a corner empty is in its place."""
        table = self.table
        if not row[self.first]:
            return 0
        if row.length < table.width:
            return table.width - row.length
        return int(row.width == table.width - 1 and row.length == table.head[-1].length - 1)

    def is_echoed(self, names: list[str], index: int) -> bool:
        """Whether the first column repeats these names below that row."""
        return repeats(names[:_COMPARED], self.table.sample(index + 1, self.first)[:_COMPARED])

    def is_short_header(self, index: int) -> bool:
        """Whether it names all columns but the first, as R's does, or all but the leading words."""
        row = self.table.head[index]
        lacking = self.lacks(row)
        if all(j in self.wordy for j in range(lacking)):
            fits = row.width > 1 or self.table.width == lacking + 1
        else:
            fits = lacking == 1 and could_be_ids(self.lower[self.first]) and (row.width > 1 or row.quoted)
        if not fits:
            return False

        names = [row[j] for j in row.cells if j < row.width]
        if row.quoted or any(map(is_word, names)) or count_from(names) is not None:
            return True
        return stand_out(names, self.cells(index + 1, self.numeric[1:])) or self.is_echoed(names, index)

    def names_an_index(self, index: int) -> bool:
        """Whether it has cells over the labels only, as pandas writes one below several header rows."""
        if index >= len(self.table.head) - 1:
            return False
        row = self.table.head[index]
        return row.width < self.table.width and all(is_word(row[j]) for j in range(row.width))

    def aligned(self, index: int) -> list[str]:
        """A header row with one cell for each column of the body."""
        width = self.table.width
        return ([""] * self.lacks(self.table.head[index]) + self.table.whole_row(index) + [""] * width)[:width]
