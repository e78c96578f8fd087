"""Where a table's body starts, and which of the rows above it name its columns."""

from dataclasses import dataclass

from bri_cli.errors import InputError
from bri_cli.formats.grounds import Ground, Reading
from bri_cli.formats.labels import as_name
from bri_cli.formats.limits import MAX_PREAMBLE
from bri_cli.formats.tables.kinds import (
    Kind,
    are_distinct,
    could_be_ids,
    count_from,
    holds_words,
    is_whole,
    is_word,
    says_id,
    stand_out,
    tally,
    whole_value,
)
from bri_cli.formats.tables.known import Known
from bri_cli.formats.tables.model import Row, Table, ragged


@dataclass(frozen=True)
class Header:
    skip: int  # rows above the body, titles included
    levels: list[list[str]]  # each with a cell for every column
    names: list[list[str]]  # of each column, from each level
    corner: int = 0  # columns that it marks as labels, by leaving them without a name


def ground_of_names(names: list[str], others: list[str]) -> Ground | None:
    """For taking numbers as labels, where only that gives the shape that the job needs."""
    counted, odd = count_from(names) == 0, stand_out(names, others)
    if (odd and counted) or (len(names) > 1 and (odd or (counted and len(names) > 2))):
        return Ground.SHOWN
    return Ground.ASSUMED if counted or odd or (could_be_ids(names) and len(names) > 2) else None


def repeats(header: list[str], column: list[str]) -> bool:
    """Whether a column has the header's names, as far as both are in view."""
    across, down = (list(map(as_name, side)) for side in (header, column))
    count = min(len(across), len(down))
    return are_distinct(across) and (across[:count] == down[:count] or sorted(across) == sorted(down))


class _Finder:
    def __init__(self, table: Table, reading: Reading, known: Known, *, square: bool) -> None:
        self.table, self.reading, self.known, self.square = table, reading, known, square
        self.hints, self.head = table.hints, table.head
        start = self.hints.header_rows
        start = max(len(self.head) // 2, min(1, len(self.head) - 1)) if start is None else start
        self.lower = {j: table.sample(start, j) for j in table.sampled}  # surely of the body
        filled = [j for j, column in self.lower.items() if any(column)] or [0]
        self.first, self.wordy = filled[0], [j for j in filled if holds_words(self.lower[j])]
        labels = self.hints.label_columns or 0
        self.numeric = [j for j in filled if j >= labels and j not in self.wordy] or filled[-1:]
        self.shaped = square or (self.hints.rows is not None and not self.hints.lenient)

    def _lacks(self, row: Row) -> int:
        """How many cells it is short of a row of the body. One that leaves a corner empty is in its place."""
        if not row[self.first]:
            return 0
        if row.length < self.table.width:
            return self.table.width - row.length
        return int(row.width == self.table.width - 1 and row.length == self.head[-1].length - 1)

    def _numbers(self, skip: int, columns: list[int]) -> list[str]:
        return [row[j] for row in self.head[skip:] for j in columns]

    def _is_short_header(self, index: int) -> bool:
        """Whether it names all columns but the first, as R's does, or all but the leading words."""
        row, lacks = self.head[index], self._lacks(self.head[index])
        names, ids = [row[j] for j in row.cells if j < row.width], self.lower[self.first]
        if all(j in self.wordy for j in range(lacks)):
            named = row.width > 1 or self.table.width == lacks + 1
        else:
            named = lacks == 1 and could_be_ids(ids) and (row.width > 1 or row.quoted)
        numerals = count_from(names) is not None or stand_out(names, self._numbers(index + 1, self.numeric[1:]))
        echoed = repeats(names[:8], self.table.sample(index + 1, self.first)[:8])
        return named and (row.quoted or any(map(is_word, names)) or numerals or echoed)

    def _has_corner(self, index: int, above: list[int]) -> bool:
        """Whether it leaves the first column without a name. A row that has lost its first cell does not count."""
        row = self.head[index]
        if row[self.first] or row.width <= self.first + 1 or (above and self.head[above[0]][self.first]):
            return False
        names = [row[j] for j in self.numeric if j > self.first]
        found = tally(names)
        if not found[Kind.REAL] or found[Kind.WORD] > found[Kind.REAL] or (self.first in self.wordy and not above):
            return True
        if above or not repeats(names[:8], self.table.sample(index + 1, self.first)[:8]):
            return False
        self._assume(Ground.ASSUMED, index)
        return True

    def _assume(self, ground: Ground, index: int, rival: str = "") -> None:
        what = "numbers" if ground is Ground.DEFAULT else "a header"
        done = f"line {self.head[index].number} of {self.table.name} is read as {what}"
        self.reading.decide(ground, done, f"say which with ~header-rows {index + 1} or {index}", rival)

    def names_an_index(self, index: int) -> bool:
        """Whether it has cells over the labels only, as pandas writes one below several header rows."""
        row = self.head[index] if index < len(self.head) - 1 else None
        return bool(row and row.width < self.table.width and all(is_word(row[j]) for j in range(row.width)))

    def _is_header(self, index: int, above: list[int]) -> bool | None:
        """False for the first row of the body, and None for a title. `above` are the header rows so far."""
        row, width = self.head[index], self.table.width
        found = tally(row[j] for j in self.numeric)
        words, numbers = found[Kind.WORD], found[Kind.WHOLE] + found[Kind.REAL]
        if above and any(row[j] in self.known for j in self.wordy):
            return False
        if len(above) > 1 and self.names_an_index(index) and not (numbers and words):
            return None
        if row.width > width:
            return None if any(map(is_word, row.cells.values())) and not above and words else False
        if self._lacks(row) and not (above and not words):
            if self._is_short_header(index):
                return True
            sizes = {str(self.table.count - index - 1), str(width)} if row.width <= 2 else set()
            if numbers and not words and not set(row.cells.values()) <= sizes and row[self.first] not in self.known:
                if is_word(row[self.first]) and not found[Kind.REAL] and row.width < width - 1:
                    return None  # a title with a year in it
                raise ragged(self.table.name, row.number, row.width, width)
            return None
        if self._has_corner(index, above):
            return True
        if above and self.square and not (words or numbers or row[self.first]) and self.first in self.wordy:
            return None  # dashes in place of units
        if not words:
            return False if above or any(row[j] for j in self.numeric) else None
        if row.width == self.first + 1 < width:
            return None if not above else False
        if numbers >= words:  # a bad cell, or a header with numbers for names
            levelled = any(map(self.names_an_index, range(index + 1, index + 4))) and is_word(row[self.first])
            names = [row[j] for j in self.numeric[1:9]]
            echoed = is_word(row[self.first]) and repeats(names, self.table.sample(index + 1, self.first)[:8])
            if (found[Kind.REAL] and not echoed and not says_id(row[self.first])) or (above and not levelled):
                return False
            sure = says_id(row[self.first]) or (self.shaped and not found[Kind.REAL]) or levelled
        else:
            sure = not above or self.shaped or not self.head[above[0]][self.first] or self.names_an_index(index + 1)
            sure = sure or any(not self.head[above[-1]][j] for j in self.numeric)  # that was a title
        self._assume(Ground.SHOWN if sure else Ground.ASSUMED, index)
        return True

    def _is_numeric_header(self, index: int, above: list[int]) -> bool:
        """Whether the first row of numbers names the columns after all."""
        hints, row, rows = self.hints, self.head[index], self.table.count - index
        names, others = [row[j] for j in self.numeric], self._numbers(index + 1, self.numeric)
        if rows < 2 or (above and not (self.square and self.wordy)) or not are_distinct(names):
            return False
        alone = [j for j in self.wordy if row[j] not in self.table.sample(index + 1, j)]
        if any(says_id(row[j]) and not any(map(says_id, self.lower[j][-1:])) for j in alone):
            return True
        across = len(names) > 1 and (hints.transposed or hints.rows != rows == 2) and self.known.ground(names)
        wanted = {hints.rows, hints.fewer_rows} - {None} if not hints.transposed else set()
        if self.square:
            wanted = {self.table.width - self.first - len(self.wordy)}
        if across or rows - 1 in wanted - {rows}:
            ground = across or (None if rows in wanted else ground_of_names(names, others))
            if not ground and not hints.lenient and self.known and all(map(is_whole, names)):  # it is a stranger
                ground = Ground.ASSUMED if any(row[j] not in self.known for j in alone) else None
        elif self.shaped or rows in wanted:
            ground = None
        else:
            ground = self._hunch(names, others, alone)
        if ground:
            self._assume(ground, index, "may be a header" if ground is Ground.DEFAULT else "")
        return ground not in (None, Ground.DEFAULT)

    def _hunch(self, names: list[str], others: list[str], alone: list[int]) -> Ground | None:
        """Where no shape decides. DEFAULT is a doubt."""
        odd, start = stand_out(names, others), count_from(names)
        # A name over a column of classes is none of them.
        titled = len(self.head) > 6 and any(not are_distinct(self.lower[j]) for j in alone)
        if (start == 0 and odd and len(names) > 1) or (titled and (start == 0 or odd)):
            return Ground.ASSUMED
        if len(names) == 1:
            rising = all(map(is_whole, others)) and sorted(others, key=whole_value) == others
            return Ground.DEFAULT if start == 0 and not rising else None
        rising = could_be_ids(names) and sorted(names, key=whole_value) == names
        return Ground.DEFAULT if start == 0 or (rising and (odd or titled or (start and len(names) > 2))) else None

    def find(self) -> tuple[int, list[int]]:
        """The rows above the body, and those of them that are headers."""
        above: list[int] = []
        if (given := self.hints.header_rows) is not None:
            full = [i for i, row in enumerate(self.head[:given]) if row.width <= self.table.width]
            wide = [i for i in full if self.head[i].width > self.first + 1 or self.table.width == self.first + 1]
            last = [i for i in wide if not (i > 1 and self.names_an_index(i) and not self._lacks(self.head[i]))]
            short = [i for i in full if self._lacks(self.head[i])]
            return given, [i for i in full if (self._is_short_header(i) if i in short else i in last)]
        for index in range(min(len(self.head), MAX_PREAMBLE + 1)):
            if (header := self._is_header(index, above)) is False:
                return (index + 1, [*above, index]) if self._is_numeric_header(index, above) else (index, above)
            above += [index] * bool(header)
        raise InputError(
            f"{self.table.name} has no full row of numbers in its first {MAX_PREAMBLE} lines; "
            f"check the file, or give {self.hints.flag}delimiter."
        )

    def aligned(self, index: int) -> list[str]:
        width = self.table.width
        return ([""] * self._lacks(self.head[index]) + self.table.whole_row(index) + [""] * width)[:width]


def find_header(table: Table, reading: Reading, known: Known, *, square: bool) -> Header:
    outside = [list(name) for name in table.names or [()] * table.width]
    if table.typed:
        return Header(0, [list(level) for level in zip(*table.names or ())], outside)
    if (table.hints.header_rows or 0) >= len(table.head) or (table.hints.label_columns or 0) >= table.width:
        flag = table.hints.flag
        raise InputError(f"{flag}header-rows and {flag}label-columns leave no numbers in {table.name}; lower them.")
    finder = _Finder(table, reading, known, square=square)
    skip, above = finder.find()
    reading.options["header-rows"] = skip
    if not above:
        return Header(skip, [], outside)
    levels = [finder.aligned(index) for index in above]
    corner = next((j for j, cell in enumerate(levels[-1]) if cell), 0)
    naming = levels
    if skip - 1 not in above and len(above) > 1 and finder.names_an_index(skip - 1):
        corner, naming = max(corner, table.head[skip - 1].width), [*levels, [*table.whole_row(skip - 1), *levels[0]]]
        naming[-1][corner:] = [""] * (table.width - corner)
    # Above the last, a level is a title unless it starts where the numbers do.
    start = max(corner, next(j for j in range(finder.first, table.width + 1) if j not in finder.wordy))
    levels = [x for x in levels[:-1] if any(x[start : start + 1]) and (start or all(x))] + levels[-1:]
    return Header(skip, levels, [[table.label(x) for x in column if x] for column in zip(*naming)], corner)
