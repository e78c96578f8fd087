"""A first pass over a delimited file: its delimiter, its size, and the start of its first lines."""

import logging
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from bri_cli.errors import InputError
from bri_cli.formats.limits import MAX_PREAMBLE, check_order
from bri_cli.formats.matrix import Hints
from bri_cli.formats.text import cells
from bri_cli.formats.text.cells import SAMPLE_CELLS, is_number
from bri_cli.formats.text.lines import content_lines

log = logging.getLogger("bri")
_SAMPLE_LINES, _SAMPLE_CHARACTERS = MAX_PREAMBLE + 20, 8192
MOST_LEVELS = 8  # of row labels


@dataclass(frozen=True)
class Row:
    number: int  # of its line
    width: int
    cells: list[str]  # the first few
    quoted: bool  # the first is


class Sample:
    def __init__(self, path: str, hints: Hints) -> None:
        self.path, self.hints = path, hints
        head: list[str] = []
        self.count = self.longest = 0
        for _, text in content_lines(path, hints.encoding):
            self.count, self.longest = self.count + 1, max(self.longest, len(text))
            check_order(self.count - MAX_PREAMBLE, path)
            if len(head) < _SAMPLE_LINES:
                head.append(text[:_SAMPLE_CHARACTERS])
        if not head:
            raise InputError(f"{path} is empty but for blank lines and comments; give a file that holds numbers.")
        given = hints.delimiter
        self.delimiter = cells.named_delimiter(given) if given else cells.find_delimiter(head[len(head) // 2 :][-10:])
        if not given and self._is_one_column_with_commas(head):
            self.delimiter = ";"
        self.rows = [self._row(*line) for line in islice(content_lines(path, hints.encoding), _SAMPLE_LINES)]
        later = self.rows[len(self.rows) // 2 :] if len(self.rows) > 3 else self.rows[-2:]
        common, overall = (Counter(row.width for row in rows) for rows in (later, self.rows))
        self.width = max(common, key=lambda width: (common[width], overall[width], width))
        self.body = [row for row in later if row.width == self.width]
        check_order(self.width - MOST_LEVELS, path)
        if not any(is_number(cell) for row in self.rows for cell in row.cells):
            raise InputError(f"{path} holds no numbers in a format that bri knows; give a numeric matrix.")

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
                "add --decimal ',' for the first or --decimal '.' for the second."
            )
        log.warning(
            "%s is read as two columns of whole numbers; if it has decimal commas, add --decimal ','.", self.path
        )
        return False

    def _row(self, number: int, text: str) -> Row:
        found = cells.split(text[:_SAMPLE_CHARACTERS], self.delimiter)
        count = cells.width(text, self.delimiter)
        whole = min(count, SAMPLE_CELLS, len(found) - (len(text) > _SAMPLE_CHARACTERS))
        return Row(number, count, found[:whole], text.startswith('"'))
