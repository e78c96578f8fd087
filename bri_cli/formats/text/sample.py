"""A first pass over a delimited file: its delimiter, its size, and the start of its first lines."""

import logging
import re
from collections import Counter, deque
from dataclasses import dataclass, replace
from itertools import islice

from bri_cli.errors import InputError
from bri_cli.formats.entry import Hints
from bri_cli.formats.limits import MAX_ORDER, MAX_PREAMBLE, check_order
from bri_cli.formats.text import cells
from bri_cli.formats.text.cells import SAMPLE_CELLS, is_number, is_whole
from bri_cli.formats.text.lines import Line, content_lines

log = logging.getLogger("bri")
SAMPLE_LINES, _SAMPLE_CHARACTERS = MAX_PREAMBLE + 20, 8192
MOST_LEVELS = 8  # of row labels
_TALL = 100  # times the limit on the order: the rows of a table whose columns are the matrix's


@dataclass(frozen=True)
class Row:
    number: int  # of its line
    width: int
    cells: list[str]  # the first few
    quoted: bool  # the first is
    empties: int  # cells after the last that is not empty


def _row(number: int, text: str, delimiter: str) -> Row:
    found = cells.split(text[:_SAMPLE_CHARACTERS], delimiter)
    count = cells.width(text, delimiter)
    whole = min(count, SAMPLE_CELLS, len(found) - (len(text) >= _SAMPLE_CHARACTERS))
    return Row(
        number,
        count,
        found[:whole] or [""],
        text.startswith('"'),
        max(0, len(found) - count),
    )


class Head:
    """The first lines, and the delimiter that they show."""

    def __init__(self, path: str, hints: Hints) -> None:
        self.path, self.hints = path, hints
        self.comments: list[Line] = []
        self.lines: list[Line] = []
        last: deque[Line] = deque(maxlen=3)
        for number, text in islice(content_lines(path, hints, self._note), SAMPLE_LINES):
            self.lines.append((number, text[:_SAMPLE_CHARACTERS]))
            last.append((number, text))
        texts = [text for _, text in self.lines]
        if len(texts) < 3 and not any(re.search(r"\d[^A-Za-z]*$", text) for text in texts):
            texts += [text for _, text in self.comments if re.search(r"[,;\t| ]-?[\d.]+", text)]
        if not texts:
            raise InputError(f"{path} is empty but for blank lines and comments; give a file that holds numbers.")
        given = hints.delimiter
        self.delimiter = cells.named_delimiter(given) if given else cells.find_delimiter(texts[len(texts) // 2 :][-10:])
        if not given and self._is_one_column_with_commas(texts):
            self.delimiter = ";"
        self.models = [_row(*line, self.delimiter) for line in last]  # of what a row looks like

    def _note(self, line: Line) -> bool:
        self.comments += [(line[0], line[1][:_SAMPLE_CHARACTERS])] * (len(self.comments) < SAMPLE_LINES)
        return False

    def _is_one_column_with_commas(self, head: list[str]) -> bool:
        """`1,05` is a number with a decimal comma; `1,5` could as well be two numbers."""
        lines = [line.strip() for line in head[1:] or head]
        if (
            self.delimiter != ","
            or self.hints.square
            or not all(re.fullmatch(r"-?\d+(,\d+([eE][+-]?\d+)?)?", x) for x in lines)
        ):
            return False
        if self.hints.decimal or not re.match(r"-?\d|[^,]*$", head[0]):
            return self.hints.decimal == ","
        if len({"," in line for line in head}) == 2 or any(re.search(r",0\d|^-0,", line) for line in lines):
            return True
        if any(re.search(r",\d\d", line) for line in lines):
            raise InputError(
                f"{self.path} may be one column with decimal commas, or two of whole numbers; "
                f"add {self.hints.flag}decimal ',' for the first or {self.hints.flag}decimal '.' for the second."
            )
        log.warning(
            "%s is read as two columns of whole numbers; if it has decimal commas, add --decimal ','.", self.path
        )
        return False


class Sample:
    """A line that starts like a comment may be a row whose label does. `marked_rows` says which to take it for."""

    def __init__(self, head: Head, *, marked_rows: bool = False) -> None:
        self.path, self.hints, self.delimiter = path, hints, _ = head.path, head.hints, head.delimiter
        self.comments, self.marked_rows = head.comments, marked_rows
        self._models = head.models
        self.doubtful: list[int] = []  # the lines in question, if they are taken as comments
        self.rows: list[Row] = []
        self.count = self.longest = 0
        limit = _TALL if hints.square is False and hints.transposed else 1
        for number, text in content_lines(path, hints, self._note):
            self.count, self.longest = self.count + 1, max(self.longest, len(text))
            if self.count > limit * MAX_ORDER + MAX_PREAMBLE:
                check_order(self.count, path)
            if len(self.rows) < SAMPLE_LINES:
                self.rows.append(_row(number, text, self.delimiter))
        later = self.rows[len(self.rows) // 2 :] if len(self.rows) > 3 else self.rows[-2:]
        common, overall = (Counter(row.width for row in rows) for rows in (later, self.rows))
        self.width = max(common, key=lambda width: (common[width], overall[width], width), default=0)
        self.body = [row for row in later if row.width == self.width]
        for index, row in enumerate(self.rows[:MOST_LEVELS]):  # a header whose last column has no name
            if row.empties == 1 and 1 < row.width == self.width - 1 and not any(x.empties for x in self.body):
                self.rows[index] = replace(row, width=self.width, cells=[*row.cells, ""][:SAMPLE_CELLS])
        check_order(self.width - MOST_LEVELS, path)

    def require_numbers(self) -> None:
        if any(is_number(cell) for row in self.rows for cell in row.cells) and not self._has_pairs():
            return
        if self._has_pairs():
            raise InputError(
                f"{self.path} holds complex numbers as (re,im) pairs; write them like 1+2j, or as a Matrix Market file."
            )
        if not self.rows:
            raise InputError(f"{self.path} is empty but for blank lines and comments; give a file that holds numbers.")
        raise InputError(f"{self.path} holds no numbers in a format that bri knows; give a numeric matrix.")

    def _has_pairs(self) -> bool:
        pair = r"\(\s*[-+]?[\d.]+([eEdD][-+]?\d+)?[\s,]+[-+]?[\d.]+([eEdD][-+]?\d+)?\s*\)\s*"
        return any(re.fullmatch(rf"({pair})+[^)]*", " ".join(row.cells)) for row in self.rows[-1:])

    def _looks_like_a_row(self, number: int, text: str) -> bool:
        row = _row(number, text, self.delimiter)
        numbers, first = sum(map(is_number, row.cells[1:])), row.cells[0].lstrip("#%/ ")
        models = [model for model in self._models if any(map(is_number, model.cells[1:]))]
        if not numbers or (is_number(first) and not is_whole(first)):
            return False
        if not models:
            return numbers >= len(row.cells) // 2
        labelled = all(is_whole(model.cells[0]) or not is_number(model.cells[0]) for model in models)
        alike = any(numbers == sum(map(is_number, model.cells[1:])) for model in models if model.width == row.width)
        return labelled and alike

    def is_row(self, line: Line) -> bool:
        return (self.marked_rows or line[1].startswith('"')) and self._looks_like_a_row(*line)

    def _note(self, line: Line) -> bool:
        if not (taken := self.is_row(line)) and len(self.doubtful) < SAMPLE_LINES and self._looks_like_a_row(*line):
            self.doubtful.append(line[0])
        return taken
