"""The layout of a square matrix: below which header rows, right of which label columns.

Labels that are words show themselves. Labels that are numbers are accepted only on evidence, because taking
one for the other would go unnoticed; without it, the error names the flags that settle the matter.
"""

import logging
from itertools import product

from bri_cli.errors import InputError, NotSquareError
from bri_cli.formats.labels import as_name, names_an_id
from bri_cli.formats.limits import MAX_PREAMBLE
from bri_cli.formats.text.cells import SAMPLE_CELLS, is_missing, is_number, is_text, is_whole
from bri_cli.formats.text.layout import Layout, counts_rows, flags, require_no_lost_rows
from bri_cli.formats.text.sample import MOST_LEVELS, Row, Sample

log = logging.getLogger("bri")


class SquareFinder:
    def __init__(self, sample: Sample) -> None:
        self.sample, self.path, self.hints = sample, sample.path, sample.hints
        self.rows, self.body, self.width = sample.rows, sample.body, sample.width

    def _layout(self, skip: int, labels: int) -> Layout:
        return Layout.plain(self.sample, skip, labels)

    def _column(self, index: int, rows: list[Row]) -> list[str]:
        return [row.cells[index] for row in rows if index < len(row.cells)]

    def _word_columns(self) -> int:
        """Label columns that hold words, or nothing. In a matrix, numbers left of words are labels too."""
        count = 0
        for index in range(min(MOST_LEVELS, self.width - 1)):
            column = self._column(index, self.body)
            words, numbers = (sum(map(test, column)) for test in (is_text, is_number))
            if not any(column) or (words and not numbers) or words > max(1, numbers):
                count = index + 1
        return count

    def _first_numeric(self, labels: int) -> int:
        """The first line that looks like the body."""
        numeric = range(labels, min(self.width, SAMPLE_CELLS))
        for index, row in enumerate(self.rows[: MAX_PREAMBLE + 1]):
            found = [row.cells[column] for column in numeric if column < len(row.cells)]
            numbers = list(filter(is_number, found))
            mostly = len(found) > 2 * sum(map(is_text, found)) and any(found)
            # A row with one bad cell must not pass for a header.
            spoiled = not all(map(is_whole, numbers))
            headed = (
                labels and not any(row.cells[:labels]) and any(self._column(0, self.body)) and any(map(is_text, found))
            )
            if row.width >= self.width and (mostly or spoiled) and not headed:
                return index
        raise InputError(
            f"{self.path} has no full row of numbers in its first {MAX_PREAMBLE} lines; "
            "check the file, or give --delimiter."
        )

    def _fractional(self, skip: int, labels: int) -> bool:
        """Are the numbers mostly not whole, so that whole ones stand out as labels?"""
        body = [cell for cell in self._layout(skip, labels).some_numbers if is_number(cell) and cell != "0"]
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
            return named and fits
        return names_an_id(above.cells[index])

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
        more_rows = [i for i in range(skip, layout.skip) if self.rows[i].width > len(layout.labels)]
        return all(self._is_header(i, layout.skip, len(layout.labels)) for i in more_rows) and all(
            self._is_labels(j, layout.skip, len(layout.labels)) for j in range(labels, len(layout.labels))
        )

    def _candidates(self, skip: int, labels: int) -> list[Layout]:
        more_rows = range(1 if self.hints.header_rows is not None else min(5, len(self.rows) - skip))
        more_columns = range(1 if self.hints.label_columns is not None else min(4, self.width - labels))
        return [self._layout(skip + h, labels + c) for h, c in sorted(product(more_rows, more_columns), key=sum)]

    def _square(self, skip: int, labels: int) -> Layout | None:
        plain, *others = self._candidates(skip, labels)
        fitting = [x for x in others if x.shape[0] == x.shape[1] and self._supported(x, skip, labels)]
        if plain.shape[0] != plain.shape[1]:
            return self._announced(fitting[0], plain) if fitting else None
        first = self.rows[skip].cells
        if fitting and not all(map(is_number, first[labels : len(fitting[0].labels)])):
            return fitting[0]
        if fitting and fitting[0].shape[0] > 2 and not skip:
            raise InputError(
                f"the first row and column of {self.path} hold whole numbers that may be labels; "
                f"say so with {flags(self.sample)} (both 1 if they are, both 0 if they are entries)."
            )
        return plain

    def _announced(self, layout: Layout, plain: Layout) -> Layout:
        """Say when numbers were taken as labels although no empty cell marks them."""
        above = self.rows[layout.skip - 1] if layout.skip else None
        if layout != plain and not (above and len(layout.labels) and (above.width < self.width or not above.cells[0])):
            log.warning(
                "%s is read with %d header row(s) and %d label column(s), some of them numeric; "
                "if that is wrong, give %s.", self.path, layout.skip, len(layout.labels), flags(self.sample),
            )  # fmt: skip
        return layout

    def _mirrored(self) -> Layout | None:
        """A header that repeats the labels of the rows proves both, whatever they look like."""
        for labels in range(1, min(4, self.width)) if self.hints.label_columns is None else ():
            skip = self.sample.count - (self.width - labels)
            if not 1 <= skip < len(self.rows) - 1 or self.hints.header_rows not in (None, skip):
                continue
            above, given = self.rows[skip - 1], self._column(labels - 1, self.rows[skip:])
            corner = labels - (self.width - above.width)
            if corner not in (0, labels):
                continue
            across, down = (list(map(as_name, side)) for side in (above.cells[corner:], given))
            whole = len(across) == self.width - labels
            if len(set(across)) < len(across) or not (
                sorted(across) == sorted(down) if whole else across == down[: len(across)]
            ):
                continue
            # The first row and column of a symmetric matrix agree too.
            name = above.cells[corner - 1] if corner else ""
            if any(map(is_text, given)) or (not is_number(name) and (all(map(is_whole, given)) or not corner)):
                return None if is_missing(name) and name else self._layout(skip, labels)
            if is_text(name):
                return self._announced(self._layout(skip, labels), self._layout(skip - 1, 0))
        return None

    def _require_no_index(self, layout: Layout) -> None:
        """An index, or pandas' numbers for the columns, can make an oblong table look square."""
        skip, labels, order = layout.skip, len(layout.labels), layout.shape[0]
        first, top = self._column(labels, layout.rows), layout.rows[0].cells[labels:]
        if (
            self.hints.label_columns is None
            and order > 1
            and all(map(is_whole, first))
            and len(set(first)) == len(first)
        ):
            above = self.rows[skip - 1] if layout.headers else None
            if above and above.width == self.width and names_an_id(above.cells[labels]) and not labels:
                raise self._oblong(self._layout(skip, 1))
            if (counts_rows(first) or order > 4) and self._fractional(skip, labels + 1) and not labels:
                log.warning(
                    "the first column of %s looks like an index, without which the table is not square; if it holds "
                    "entries, say so with %slabel-columns 0.", self.path, self.hints.flag,
                )  # fmt: skip
        if (
            self.hints.header_rows is None
            and not layout.headers
            and order > 1
            and counts_rows(top)
            and self._fractional(skip + 1, labels)
        ):
            log.warning(
                "the first row of %s looks like a header, without which the table is not square; if it holds "
                "entries, say so with %sheader-rows 0.", self.path, self.hints.flag,
            )  # fmt: skip

    def _oblong(self, layout: Layout) -> InputError:
        return NotSquareError(
            f"{self.path} has {layout.shape[0]} rows and {layout.shape[1]} columns of numbers, not a square "
            f"matrix; if some are labels, give {flags(self.sample)}."
        )

    def find(self) -> Layout:
        hints = self.hints
        if mirrored := self._mirrored():
            return mirrored
        labels = self._word_columns() if hints.label_columns is None else hints.label_columns
        if labels >= self.width or (hints.header_rows or 0) >= len(self.rows):
            raise InputError(f"{flags(self.sample)} leave no numbers in {self.path}; give smaller ones.")
        skip = self._first_numeric(labels) if hints.header_rows is None else hints.header_rows
        if layout := self._square(skip, labels):
            self._require_no_index(layout)
            return layout
        if hints.header_rows is None:
            require_no_lost_rows(self._layout(skip, labels))
        raise self._oblong(self._layout(skip, labels))
