"""Where the numbers are in a delimited file: below which header rows, right of which label columns.

Labels that are words show themselves. Labels that are numbers are accepted only on evidence, because taking
one for the other would go unnoticed; without it, the error names the flags that settle the matter.
"""

import logging
import re
from dataclasses import dataclass
from itertools import product

from bri_cli.errors import InputError
from bri_cli.formats.limits import MAX_PREAMBLE
from bri_cli.formats.matrix import Hints
from bri_cli.formats.text.cells import SAMPLE_CELLS, is_number, is_text, is_whole
from bri_cli.formats.text.sample import MOST_LEVELS, Row, Sample

log = logging.getLogger("bri")
_NAMES_AN_INDEX = re.compile(r"|(.*[_ .])?(i?id|index)|rows?|rownames?|samples?|names?|unnamed: 0", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    delimiter: str
    skip: int  # title and header lines
    labels: int  # columns
    shape: tuple[int, int]
    sample: list[Row]  # the first lines, those to skip included
    longest: int  # line
    triangle: bool = False

    @property
    def headers(self) -> list[int]:
        """Which of the skipped lines label the columns. A title is narrower; index names have no labels."""
        count, found = self.shape[1], []
        for index in range(self.skip):
            row = self.sample[index]
            if count <= row.width <= count + self.labels and not (self.labels and row.width <= self.labels < count):
                found.append(index)
        return found if count > 1 else found[-1:]

    @property
    def numbers(self) -> list[str]:
        return [cell for row in self.sample[self.skip :] for cell in row.cells[self.labels :]]


class _Finder(Sample):
    def __init__(self, path: str, hints: Hints, text_column: bool) -> None:
        super().__init__(path, hints)
        self.text_column = text_column

    def _layout(self, skip: int, labels: int) -> Layout:
        shape = self.count - skip, self.width - labels
        return Layout(self.delimiter, skip, labels, shape, self.rows, self.longest)

    def _column(self, index: int, rows: list[Row]) -> list[str]:
        return [row.cells[index] for row in rows if index < len(row.cells)]

    def _triangle(self) -> Layout | None:
        first = next((i for i, row in enumerate(self.rows) if not any(map(is_text, row.cells))), len(self.rows))
        widths = [row.width for row in self.rows[first:]]
        if self.hints.square is False or len(widths) < 2 or widths[:8] != list(range(1, len(widths[:8]) + 1)):
            return None
        order = self.count - first
        return Layout(self.delimiter, first, 0, (order, order), self.rows, self.longest, triangle=True)

    def _word_columns(self) -> int:
        """Label columns that hold words, or nothing. In a matrix, numbers left of words are labels too."""
        count = 0
        for index in range(min(MOST_LEVELS, self.width - 1)):
            column = self._column(index, self.body)
            if not any(column) or (any(map(is_text, column)) and not any(map(is_number, column))):
                count = index + 1
            elif self.hints.square is False:
                break
        return count

    def _first_numeric(self, labels: int) -> int:
        """The first line that looks like the body."""
        numeric = [
            index
            for index in range(labels, min(self.width, SAMPLE_CELLS))
            if not self.text_column or any(map(is_number, self._column(index, self.body)))
        ]
        for index, row in enumerate(self.rows[: MAX_PREAMBLE + 1]):
            found = [row.cells[column] for column in numeric if column < len(row.cells)]
            numbers = list(filter(is_number, found))
            mostly = len(found) > 2 * sum(map(is_text, found)) and any(found)
            # A row with one bad cell must not pass for a header, which would drop it from a table.
            spoiled = not all(map(is_whole, numbers)) or (numbers and index and not self.hints.square)
            if row.width >= self.width and (mostly or spoiled):
                return index
        raise InputError(
            f"{self.path} has no full row of numbers in its first {MAX_PREAMBLE} lines; "
            "check the file, or give --delimiter."
        )

    def _fractional(self, skip: int, labels: int) -> bool:
        """Are the numbers mostly not whole, so that whole ones stand out as labels?"""
        body = [cell for cell in self._layout(skip, labels).numbers if is_number(cell) and cell != "0"]
        return sum(map(is_whole, body)) * 2 < len(body)

    def _stands_out(self, names: list[str], skip: int, labels: int) -> bool:
        return all(map(is_whole, names)) and self._fractional(skip, labels)

    def _is_header(self, index: int, skip: int, labels: int) -> bool:
        corner, names = self.rows[index].cells[:labels], self.rows[index].cells[labels:]
        words = self._word_columns()
        if words and not any(corner):
            return True
        if index == skip - 1 and len(set(names)) < len(names) and (index == 0 or not labels):
            return False
        marked = bool(corner) and not is_number(corner[-1]) and labels > words
        named = bool(words) and names == self._column(labels - 1, self.rows[skip:])[: len(names)]
        return (
            named or (marked and all(is_whole(x) or is_text(x) for x in names)) or self._stands_out(names, skip, labels)
        )

    def _marked_as_labels(self, index: int, skip: int, labels: int) -> bool:
        """Does the header say so, by an empty or missing cell, or by calling it an index?"""
        if not skip:
            return False
        above = self.rows[skip - 1]
        if above.width < self.width:
            # R's header is one cell short; so is a first row that has lost a cell, or a one-word title.
            named = above.quoted or any(map(is_text, above.cells)) or self._stands_out(above.cells, skip, labels)
            fits = above.width in (labels, self.width - labels)
            return named and fits and (above.width > 1 or above.quoted or self.hints.square is True)
        return bool(_NAMES_AN_INDEX.fullmatch(above.cells[index]))

    def _is_labels(self, index: int, skip: int, labels: int) -> bool:
        names = self._column(index, self.rows[skip:])
        if self._marked_as_labels(index, skip, labels) or sum(map(is_text, names)) > 1:
            return True
        if index == labels - 1 == 0 and len(set(names)) < len(names):
            return False
        header = [name.removeprefix("X") for name in self.rows[skip - 1].cells[labels:]] if skip else [""]
        repeated = all(map(is_whole, names)) and header[: len(names)] == names[: len(header)]
        return repeated or self._stands_out(names, skip, labels)

    def _supported(self, layout: Layout, skip: int, labels: int) -> bool:
        """Is there evidence for all that `layout` takes beyond `skip` rows and `labels` columns?"""
        more_rows = [i for i in range(skip, layout.skip) if self.rows[i].width > layout.labels]
        return all(self._is_header(i, layout.skip, layout.labels) for i in more_rows) and all(
            self._is_labels(j, layout.skip, layout.labels) for j in range(labels, layout.labels)
        )

    def _candidates(self, skip: int, labels: int) -> list[Layout]:
        more_rows = range(1 if self.hints.header_rows is not None else min(5, len(self.rows) - skip))
        more_columns = range(1 if self.hints.label_columns is not None else min(4, self.width - labels))
        return [self._layout(skip + h, labels + c) for h, c in sorted(product(more_rows, more_columns), key=sum)]

    def _flags(self) -> str:
        return f"{self.hints.flag}header-rows and {self.hints.flag}label-columns"

    def _square(self, skip: int, labels: int) -> Layout | None:
        plain, *others = self._candidates(skip, labels)
        fitting = [x for x in others if x.shape[0] == x.shape[1] and self._supported(x, skip, labels)]
        if plain.shape[0] != plain.shape[1]:
            return self._announced(fitting[0], plain) if fitting else None
        first = self.rows[skip].cells
        if fitting and not all(map(is_number, first[labels : fitting[0].labels])):
            return fitting[0]
        if fitting and fitting[0].shape[0] > 2 and not skip:
            raise InputError(
                f"the first row and column of {self.path} hold whole numbers that may be labels; "
                f"say so with {self._flags()} (both 1 if they are, both 0 if they are entries)."
            )
        return plain

    def _announced(self, layout: Layout, plain: Layout) -> Layout:
        """Say when numbers were taken as labels although no empty cell marks them."""
        above = self.rows[layout.skip - 1] if layout.skip else None
        if layout != plain and not (above and layout.labels and (above.width < self.width or not above.cells[0])):
            log.warning(
                "%s is read with %d header row(s) and %d label column(s), some of them numeric; "
                "if that is wrong, give %s.", self.path, layout.skip, layout.labels, self._flags(),
            )  # fmt: skip
        return layout

    def _table(self, skip: int, labels: int) -> Layout:
        """No squareness to go by: only what a header marks, or what the expected number of rows demands."""
        plain, hints = self._layout(skip, labels), self.hints
        first = self.rows[skip].cells
        if hints.header_rows is None and skip + 1 < len(self.rows) and hints.rows != plain.shape[0]:
            corner = int(hints.label_columns is None and not labels and not is_number(first[0]))
            names = first[labels + corner :]
            counted = names == [str(n) for n in range(len(names))]  # what pandas writes for unnamed columns
            wanted = hints.rows == plain.shape[0] - 1
            if (counted and (wanted or corner)) or (
                (counted or wanted) and self._is_header(skip, skip + 1, labels + corner)
            ):
                skip += 1
        if hints.label_columns is None and not labels and self.width > 1:
            names = self._column(0, self.rows[skip:])
            like_names = len(set(names)) == len(names) and all(is_whole(x) or is_text(x) for x in names)
            if like_names and self._marked_as_labels(0, skip, 1):
                labels = 1
            elif len(names) > 4 and names in ([str(n + start) for n in range(len(names))] for start in (0, 1)):
                log.warning(
                    "the first column of %s counts the rows, and is read as numbers; if it holds labels, "
                    "add %slabel-columns 1.", self.path, hints.flag,
                )  # fmt: skip
        return self._announced(self._layout(skip, labels), plain)

    def _require_no_lost_rows(self, layout: Layout) -> None:
        """A short or long row is a fault to report, not a title to skip."""
        for index, row in enumerate(self.rows):
            numeric = bool(row.cells[layout.labels :]) and not any(map(is_text, row.cells[layout.labels :]))
            skipped = index < layout.skip
            if row.width != self.width and (not skipped or (numeric and index not in layout.headers)):
                raise ragged(self.path, row.number, row.width, self.width)

    def find(self) -> Layout:
        hints = self.hints
        if triangle := self._triangle():
            return triangle
        labels = self._word_columns() if hints.label_columns is None else hints.label_columns
        if labels >= self.width or (hints.header_rows or 0) >= len(self.rows):
            raise InputError(f"{self._flags()} leave no numbers in {self.path}; give smaller ones.")
        skip = self._first_numeric(labels) if hints.header_rows is None else hints.header_rows
        if hints.square is not False and (layout := self._square(skip, labels)):
            return layout
        layout = self._layout(skip, labels) if hints.square else self._table(skip, labels)
        if hints.header_rows is None:
            self._require_no_lost_rows(layout)
        if hints.square:
            raise InputError(
                f"{self.path} has {layout.shape[0]} rows and {layout.shape[1]} columns of numbers, not a square "
                f"matrix; if some are labels, give {self._flags()}."
            )
        return layout


def ragged(path: str, line: int, found: int, expected: int) -> InputError:
    return InputError(
        f"line {line}, column {min(found, expected) + 1} of {path}: the row has {found} cell(s) where "
        f"{expected} are expected; every row must be complete."
    )


def find_layout(path: str, hints: Hints, text_column: bool = False) -> Layout:
    """With `text_column`, one column among the numbers may hold words."""
    return _Finder(path, hints, text_column).find()
