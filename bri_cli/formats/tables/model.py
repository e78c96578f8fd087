"""The one table: cells as text, what the format states about them, and a quick way to its numbers."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.entry import Hints
from bri_cli.formats.grounds import Reading
from bri_cli.formats.limits import MAX_PREAMBLE
from bri_cli.formats.source import Labels, Source
from bri_cli.formats.tables.kinds import FORMULA, TRUTHS, is_missing

HEAD_ROWS, HEAD_CELLS, FEWEST_ROWS = MAX_PREAMBLE + 20, 30_000, 16
LAST_COLUMNS = 8
BATCH_ROWS = 4096
Take = Callable[[list[list[str]]], None]  # is given the next cells of each of some columns
Entries = tuple[Array | list[str], Array]  # keys, as pairs of whole numbers or row and column in turn; values


def first_columns(hints: Hints) -> int:
    """How many are looked at, beside the last few. Only a matrix is sure to have its labels at an edge."""
    return 64 if hints.square else 2048


@dataclass(frozen=True)
class Row:
    number: int  # of its line
    cells: dict[int, str]  # of a wide row, only the first and the last
    width: int  # up to the last cell that is not empty
    length: int  # with the empty ones after it
    quoted: bool = False  # its first cell is

    def __getitem__(self, column: int) -> str:
        return self.cells.get(column, "")


@dataclass
class Layout:
    """What each row and column of a table is."""

    skip: int = 0  # rows above the body
    levels: list[list[str]] = field(default_factory=list)  # the header rows, each with a cell for every column
    labels: list[int] = field(default_factory=list)
    numbers: Sequence[int] = ()
    apart: list[int] = field(default_factory=list)  # columns that an option names, such as the response
    named_ids: bool = False  # its row labels stand under a name
    names: Sequence[Sequence[str]] = ()  # of each column: from each header row, or from a comment
    with_index: bool = True  # labels that stand outside its columns are used
    by_option: dict[str, list[int]] = field(default_factory=dict)  # the columns `apart`, for each option
    words: Collection[int] = ()  # columns that hold no numbers
    triangle: str | None = None  # only this one is given: "lower" or "upper"
    padded: bool = False  # an upper triangle's rows start with empty cells


class Table:
    """A format gives `head`, `width`, `count`, `scan` and `numbers`, and whatever else it states."""

    head: list[Row]  # the first rows
    width: int
    typed = False  # it has no header among its rows, and `words` are all its columns that hold no numbers
    words: frozenset[int] = frozenset()
    categorical: frozenset[int] = frozenset()  # columns whose type says that they hold levels
    index_names: tuple[str, ...] = ()
    names: Labels | None = None  # of its columns, where they stand outside its rows
    described = ""  # for bri info

    def __init__(self, name: str, hints: Hints) -> None:
        self.name = name
        self.hints = hints
        self.reading = Reading(name, hints.flag)

    @property
    def count(self) -> int:
        """Of its rows, a header's included."""
        raise NotImplementedError

    def scan(self, skip: int, columns: Sequence[int], take: Take) -> None:
        """Go through some columns below row `skip`, a batch of rows at a time."""
        raise NotImplementedError

    def cells(self, skip: int, columns: Sequence[int]) -> list[list[str]]:
        """Some whole columns, below row `skip`."""
        found: list[list[str]] = [[] for _ in columns]

        def take(batch: list[list[str]]) -> None:
            for column, more in zip(found, batch):
                column += more

        self.scan(skip, columns, take)
        return found

    def numbers(self, layout: Layout) -> Source:
        """The columns `layout.numbers`, without labels."""
        raise NotImplementedError

    def index(self) -> tuple[Labels | None, bool]:
        """Row labels that stand outside its columns, and whether they have a name."""
        return None, False

    def whole_row(self, index: int) -> list[str]:
        return [self.head[index][j] for j in range(self.head[index].length)]

    def label(self, cell: str) -> str:
        """The label that a cell spells."""
        return cell

    def pointed(self, text: str) -> str:
        """With decimal points."""
        return text

    def place(self, skip: int, row: int, column: int) -> str:
        """Of a cell of the body, for a message."""
        name = repr(self.names[column][-1]) if self.names else column
        return f"row {row} (counting from 0), column {name} of {self.name}"

    @cached_property
    def sampled(self) -> list[int]:
        """The columns that `head` has."""
        first = first_columns(self.hints)
        return [*range(min(first, self.width)), *range(max(first, self.width - LAST_COLUMNS), self.width)]

    def sample(self, skip: int, column: int) -> list[str]:
        return [row[column] for row in self.head[skip:]]

    def number(self, cell: str) -> float:
        """NaN if the cell holds none."""
        try:
            return float(self.pointed(TRUTHS.get(cell.lower(), cell)).translate(_SPELLINGS))
        except ValueError:
            return np.nan

    def values(self, cells: Sequence[str], place: Callable[[int], str], *, lenient: bool) -> Array:
        """A column's cells as real numbers. If `lenient`, a missing one is NaN."""
        values = np.array([self.number(cell) for cell in cells], float)
        for i in np.flatnonzero(~np.isfinite(values)).tolist():
            if not (lenient and is_missing(cells[i])):
                raise bad_cell(place(i), cells[i])
        return values

    def entries(self, skip: int, columns: Sequence[int], *, by_id: bool) -> Iterator[Entries]:
        """As a list of entries, with their row, column and value in these `columns`. Without a third, each is 1."""
        rows, across, *rest = self.cells(skip, columns)
        keys = [key for pair in zip(rows, across) for key in pair]
        if rest:
            yield keys, self.values(rest[0], lambda row: self.place(skip, row, columns[2]), lenient=self.hints.lenient)
        else:
            yield keys, np.ones(len(rows))


_SPELLINGS = str.maketrans({"D": "e", "d": "e", "\u2212": "-", "_": "?"})


def bad_cell(place: str, cell: str, remedy: str = "") -> InputError:
    if cell == FORMULA:
        return InputError(f"{place} is a formula with no stored value; open the sheet, calculate it and save it.")
    what = f"holds {cell[:40]!r}, not a finite number" if cell else "is empty"
    return InputError(
        f"{place} {what}; {remedy or ('fill in the missing value' if is_missing(cell) else 'correct it')}."
    )


def ragged(path: str, line: int, found: int, expected: int) -> InputError:
    return InputError(
        f"line {line}, column {min(found, expected) + 1} of {path}: the row has {found} cell(s) where "
        f"{expected} are expected; every row must be complete, with nothing missing."
    )
