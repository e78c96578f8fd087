"""Where a table's body starts, and which of the rows above it name its columns."""

from dataclasses import dataclass
from enum import Enum, auto

from bri_cli.errors import InputError
from bri_cli.formats.grounds import Ground, Reading
from bri_cli.formats.limits import MAX_PREAMBLE
from bri_cli.formats.tables.kinds import (
    Kind,
    are_distinct,
    could_be_ids,
    count_from,
    is_whole,
    is_word,
    says_id,
    stand_out,
    tally,
    whole_value,
)
from bri_cli.formats.tables.known import Known
from bri_cli.formats.tables.model import Table, ragged
from bri_cli.formats.tables.top import Top, ground_of_names


@dataclass(frozen=True)
class Header:
    skip: int  # rows above the body, titles included
    levels: list[list[str]]  # each with a cell for every column
    names: list[list[str]]  # of each column, from each level
    corner: int = 0  # columns that it marks as labels, by leaving them without a name


class _Line(Enum):
    TITLE = auto()  # or anything else that is passed over
    HEADER = auto()
    BODY = auto()


class _Finder:
    """Goes down from the first row until the body starts. `above` is always the header rows that it has found."""

    def __init__(self, top: Top, reading: Reading, known: Known, *, square: bool) -> None:
        self.top = top
        self.table = top.table
        self.head = top.table.head
        self.hints = top.table.hints
        self.reading = reading
        self.known = known
        self.square = square
        # The job needs a certain shape, which settles what the cells leave open.
        self.shaped = square or (self.hints.rows is not None and not self.hints.lenient)

    def _decide(self, ground: Ground, index: int, rival: str = "") -> None:
        what = "numbers" if ground is Ground.DEFAULT else "a header"
        done = f"line {self.head[index].number} of {self.table.name} is read as {what}"
        self.reading.decide(ground, done, f"say which with ~header-rows {index + 1} or {index}", rival)

    def _has_corner(self, index: int, above: list[int]) -> bool:
        """Whether it leaves the first column without a name. A row that has lost its first cell does not count."""
        top = self.top
        row = self.head[index]
        if row[top.first] or row.width <= top.first + 1:
            return False
        if above and self.head[above[0]][top.first]:
            return False

        names = [row[j] for j in top.numeric if j > top.first]
        found = tally(names)
        if not found[Kind.REAL] or found[Kind.WORD] > found[Kind.REAL]:
            return True
        if above:
            return False
        if top.first in top.wordy:
            return True
        if top.is_echoed(names, index):
            self._decide(Ground.ASSUMED, index)
            return True
        return False

    def _short_line(self, index: int) -> _Line:
        """One with fewer cells than the body's rows."""
        top = self.top
        row = self.head[index]
        width = self.table.width
        if top.is_short_header(index):
            return _Line.HEADER

        found = top.kinds(index)
        sizes = {str(self.table.count - index - 1), str(width)} if row.width <= 2 else set()
        gives_sizes = set(row.cells.values()) <= sizes
        if found.words or not found.numbers or gives_sizes or row[top.first] in self.known:
            return _Line.TITLE
        if is_word(row[top.first]) and not found.reals and row.width < width - 1:  # a title with a year in it
            return _Line.TITLE
        raise ragged(self.table.name, row.number, row.width, width)

    def _line_without_words(self, index: int, above: list[int]) -> _Line:
        top = self.top
        row = self.head[index]
        if not above:
            return _Line.BODY if any(row[j] for j in top.numeric) else _Line.TITLE
        is_blank = not (top.kinds(index).numbers or row[top.first])
        if is_blank and self.square and top.first in top.wordy:  # dashes in place of units
            return _Line.TITLE
        return _Line.BODY

    def _line_of_mostly_numbers(self, index: int, above: list[int]) -> _Line:
        """It has a bad cell, or is a header with numbers for names."""
        top = self.top
        row = self.head[index]
        first = row[top.first]
        has_reals = bool(top.kinds(index).reals)
        is_a_level = is_word(first) and any(map(top.names_an_index, range(index + 1, index + 4)))
        is_echoed = is_word(first) and top.is_echoed([row[j] for j in top.numeric[1:]], index)
        if has_reals and not is_echoed and not says_id(first):
            return _Line.BODY
        if above and not is_a_level:
            return _Line.BODY

        is_sure = says_id(first) or is_a_level or (self.shaped and not has_reals)
        self._decide(Ground.SHOWN if is_sure else Ground.ASSUMED, index)
        return _Line.HEADER

    def _line_of_mostly_words(self, index: int, above: list[int]) -> _Line:
        """A header. A second one is only assumed, unless something else shows it."""
        top = self.top
        is_sure = not above or self.shaped or top.names_an_index(index + 1)
        if not is_sure:
            has_corner = not self.head[above[0]][top.first]
            follows_a_title = any(not self.head[above[-1]][j] for j in top.numeric)
            is_sure = has_corner or follows_a_title
        self._decide(Ground.SHOWN if is_sure else Ground.ASSUMED, index)
        return _Line.HEADER

    def _line(self, index: int, above: list[int]) -> _Line:
        top = self.top
        row = self.head[index]
        width = self.table.width
        found = top.kinds(index)
        if above and any(row[j] in self.known for j in top.wordy):
            return _Line.BODY
        if len(above) > 1 and top.names_an_index(index) and not (found.numbers and found.words):
            return _Line.TITLE
        if row.width > width:
            return _Line.TITLE if found.words and not above else _Line.BODY
        if top.lacks(row) and (found.words or not above):
            return self._short_line(index)

        if self._has_corner(index, above):
            return _Line.HEADER
        if not found.words:
            return self._line_without_words(index, above)
        if row.width == top.first + 1 < width:  # one cell
            return _Line.BODY if above else _Line.TITLE
        if found.numbers >= found.words:
            return self._line_of_mostly_numbers(index, above)
        return self._line_of_mostly_words(index, above)

    def _wanted_rows(self) -> set[int | None]:
        """How many the body should have."""
        if self.square:
            return {self.table.width - self.top.first - len(self.top.wordy)}
        if self.hints.transposed:
            return set()
        return {self.hints.rows, self.hints.fewer_rows} - {None}

    def _ground_of_numbers(self, index: int, names: list[str], alone: list[int]) -> Ground | None:
        """For taking a row of numbers as names. `alone` are the columns of words in which its cell never recurs."""
        hints = self.hints
        rows = self.table.count - index
        others = self.top.cells(index + 1, self.top.numeric)
        lies_across = hints.transposed or (rows == 2 and hints.rows != 2)
        as_known_ids = self.known.ground(names) if lies_across and len(names) > 1 else None
        if as_known_ids:
            return as_known_ids

        wanted = self._wanted_rows()
        if rows - 1 not in wanted:
            return None if self.shaped or rows in wanted else self._hunch(names, others, alone)

        ground = None if rows in wanted else ground_of_names(names, others)
        if not ground and not hints.lenient and self.known and all(map(is_whole, names)):
            is_stranger = any(self.head[index][j] not in self.known for j in alone)
            return Ground.ASSUMED if is_stranger else None
        return ground

    def _hunch(self, names: list[str], others: list[str], alone: list[int]) -> Ground | None:
        """Where no shape decides. DEFAULT is a doubt."""
        are_odd = stand_out(names, others)
        start = count_from(names)
        # A name over a column of classes is none of them.
        is_titled = len(self.head) > 6 and any(not are_distinct(self.top.lower[j]) for j in alone)
        if is_titled and (start == 0 or are_odd):
            return Ground.ASSUMED

        if len(names) == 1:
            column_rises = all(map(is_whole, others)) and sorted(others, key=whole_value) == others
            return Ground.DEFAULT if start == 0 and not column_rises else None
        if start == 0:
            return Ground.ASSUMED if are_odd else Ground.DEFAULT
        are_rising = could_be_ids(names) and sorted(names, key=whole_value) == names
        count_from_one = start == 1 and len(names) > 2
        return Ground.DEFAULT if are_rising and (are_odd or is_titled or count_from_one) else None

    def _is_numeric_header(self, index: int, above: list[int]) -> bool:
        """Whether the first row of numbers names the columns after all."""
        top = self.top
        row = self.head[index]
        names = [row[j] for j in top.numeric]
        if self.table.count - index < 2 or not are_distinct(names):
            return False
        if above and not (self.square and top.wordy):
            return False

        alone = [j for j in top.wordy if row[j] not in self.table.sample(index + 1, j)]
        if any(says_id(row[j]) and not any(map(says_id, top.lower[j][-1:])) for j in alone):
            return True
        ground = self._ground_of_numbers(index, names, alone)
        if ground is Ground.DEFAULT:
            self._decide(ground, index, "may be a header")
            return False
        if ground:
            self._decide(ground, index)
        return ground is not None

    def find(self) -> tuple[int, list[int]]:
        """The number of rows above the body, and those of them that are headers."""
        above: list[int] = []
        for index in range(min(len(self.head), MAX_PREAMBLE + 1)):
            line = self._line(index, above)
            if line is _Line.HEADER:
                above.append(index)
            elif line is _Line.BODY and self._is_numeric_header(index, above):
                return index + 1, [*above, index]
            elif line is _Line.BODY:
                return index, above
        raise InputError(
            f"{self.table.name} has no full row of numbers in its first {MAX_PREAMBLE} lines; "
            f"check the file, or give {self.hints.flag}delimiter."
        )


def _is_stated_header(top: Top, index: int) -> bool:
    """Whether a row that --header-rows covers is a header, and no title."""
    row = top.table.head[index]
    width = top.table.width
    if row.width > width:
        return False
    if top.lacks(row):
        return top.is_short_header(index)
    if index > 1 and top.names_an_index(index):
        return False
    return row.width > top.first + 1 or width == top.first + 1


def _assembled(top: Top, skip: int, above: list[int]) -> Header:
    """From the header rows `above` the body."""
    table = top.table
    levels = [top.aligned(index) for index in above]
    corner = next((j for j, cell in enumerate(levels[-1]) if cell), 0)
    naming = levels
    if skip - 1 not in above and len(above) > 1 and top.names_an_index(skip - 1):
        corner = max(corner, table.head[skip - 1].width)
        index_names = [*table.whole_row(skip - 1), *levels[0]][:corner]
        naming = [*levels, index_names + [""] * (table.width - corner)]
    names = [[table.label(cell) for cell in column if cell] for column in zip(*naming)]

    # Above the last, a level is a title unless it starts where the numbers do.
    start = max(corner, next(j for j in range(top.first, table.width + 1) if j not in top.wordy))
    upper = [level for level in levels[:-1] if any(level[start : start + 1]) and (start or all(level))]
    return Header(skip, upper + levels[-1:], names, corner)


def find_header(table: Table, reading: Reading, known: Known, *, square: bool) -> Header:
    hints = table.hints
    outside = [list(name) for name in table.names or [()] * table.width]  # names that stand outside its rows
    if table.typed:
        return Header(0, [list(level) for level in zip(*table.names or ())], outside)
    if (hints.header_rows or 0) >= len(table.head) or (hints.label_columns or 0) >= table.width:
        flag = hints.flag
        raise InputError(f"{flag}header-rows and {flag}label-columns leave no numbers in {table.name}; lower them.")

    top = Top(table)
    if hints.header_rows is None:
        skip, above = _Finder(top, reading, known, square=square).find()
    else:
        skip = hints.header_rows
        above = [index for index in range(skip) if _is_stated_header(top, index)]
    reading.options["header-rows"] = skip
    return _assembled(top, skip, above) if above else Header(skip, [], outside)
