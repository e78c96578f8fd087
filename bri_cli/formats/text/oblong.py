"""The layout of a table that need not be square: a right-hand side, points, or samples with a response.

No shape tells labels from numbers here. A column is taken for labels on evidence: words, a name like an id's, or
the labels that the matrix has. One that only looks like ids stays among the numbers, with a warning.
"""

import logging
import re
from itertools import islice

from bri_cli.errors import InputError
from bri_cli.formats.columns import chosen_columns, one_column, unused_categories
from bri_cli.formats.labels import as_name, as_number, names_an_id
from bri_cli.formats.limits import MAX_PREAMBLE
from bri_cli.formats.text import cells
from bri_cli.formats.text.cells import is_number, is_text, is_whole
from bri_cli.formats.text.layout import Layout, counts_rows, flags, require_no_lost_rows
from bri_cli.formats.text.lines import content_lines, repaired
from bri_cli.formats.text.sample import SAMPLE_LINES, Sample

log = logging.getLogger("bri")
_LIBSVM = re.compile(r"[-+\d.eE]+ \d+:[-+\d.eE]+( \d+:[-+\d.eE]+)+")
_SAMPLED_CELLS = 60_000
_QUANTITY = re.compile(
    r"((?![ijkn]$)[a-z]|feature|var|pc|dim|col|trait|pheno)[ _.]?\d*|.*(age|year|day|month|week|hour|time|dose|depth"
    r"|count|size|weight|height|length|width|temp|price|score|value|amount|yield|east|north|lat|lon|elev|pop|income"
    r"|demand|total).*|\d+",
    re.IGNORECASE,
)


def _distinct(values: list[str]) -> bool:
    return len(set(values)) == len(values)


def _all_whole(values: list[str]) -> bool:
    return bool(values) and all(map(is_whole, values))


class TableFinder:
    def __init__(self, sample: Sample) -> None:
        self.sample, self.path, self.hints, self.width = sample, sample.path, sample.hints, sample.width
        count = min(SAMPLE_LINES, max(8 + (self.hints.header_rows or 0), _SAMPLED_CELLS // self.width))
        lines = islice(content_lines(self.path, self.hints, sample.is_row), count)
        self.rows = [(cells.split(text, sample.delimiter) + [""] * self.width)[: self.width] for _, text in lines]
        self.known = {as_name(text) for label in self.hints.known or () for text in label}
        self.warnings: list[str] = []

    def _column(self, j: int, skip: int) -> list[str]:
        return [row[j] for row in self.rows[skip:]]

    def _is_known(self, values: list[str]) -> bool:
        return 2 * sum(as_name(value) in self.known for value in values) > len(values)

    def _has_words(self, j: int, skip: int) -> bool:
        """One word among numbers is a bad cell."""
        column = self._column(j, skip)
        words, numbers = (sum(map(test, column)) for test in (is_text, is_number))
        return not any(column) or (words > 0 and not numbers) or words >= max(2, numbers // 4)

    def _first_row(self, numeric: list[int]) -> int:
        """The first line that looks like the body. One with a single bad cell must not pass for a header."""
        for index, (row, found) in enumerate(zip(self.sample.rows[: MAX_PREAMBLE + 1], self.rows)):
            values = [found[j] for j in numeric]
            numbers, words = list(filter(is_number, values)), sum(map(is_text, values))
            whole = row.width >= self.width or (
                self.hints.lenient and index and row.width > numeric[0] - 1 and not words
            )
            if index and numeric[0] and self.known and self._is_known(found[numeric[0] - 1 : numeric[0]]):
                return index
            if words and not found[0] and any(self._column(0, index + 1)):
                continue  # an empty corner
            if whole and (
                (
                    len(values) > 2 * words
                    and (any(values) or (row.width < self.width and self.hints.lenient and self._is_known(found[:1])))
                )
                or not all(map(is_whole, numbers))
                or (numbers and index)
            ):
                return index
        raise InputError(
            f"{self.path} has no full row of numbers in its first {MAX_PREAMBLE} lines; "
            f"check the file, or give {self.hints.flag}delimiter."
        )

    def _stands_out(self, values: list[str], others: list[str]) -> bool:
        """Whole numbers, where the others mostly are not."""
        others = [value for value in others if is_number(value) and value != "0"]
        return _all_whole(values) and 2 * sum(map(is_whole, others)) < len(others)

    def _is_numeric_header(self, skip: int, numeric: list[int]) -> bool:
        """Is the first row of numbers a header after all?"""
        hints, first, rows = self.hints, self.rows[skip], self.sample.count - skip
        wordy = [j for j in range(self.width) if j not in numeric and any(self._column(j, skip + 1))]
        corner = not is_number(first[0]) and numeric[0] == 0 and self.width > 1
        names = [first[j] for j in numeric[corner:]]
        below = [row[j] for row in self.rows[skip + 1 :] for j in numeric[corner:]]
        unnamed = names == [str(n) for n in range(len(names))]  # as pandas writes them
        across = hints.transposed or (rows == 2 and hints.rows != rows)  # the matrix's labels may run along it
        fits = hints.rows in (len(names), len(names) - 1) and len(names) > 1 and _distinct(names)
        if across and fits and all(as_name(name) in self.known for name in names):
            return True
        if (
            rows < 2
            or (hints.rows == rows and not hints.transposed)
            or (skip and not wordy and not corner and self.sample.rows[skip - 1].width >= self.width)
        ):
            return False
        ids = [j for j in wordy if _distinct(self._column(j, skip + 1))]
        if any(
            names_an_id(first[j]) and first[j] not in self._column(j, skip + 1) and (j in ids or not skip)
            for j in wordy
        ) or (corner and names_an_id(first[0]) and _all_whole(names)):
            return _distinct(names) or bool(skip)
        if skip and self.sample.rows[skip - 1].width >= self.width - len(wordy):
            return False
        if not _distinct(names):
            return False
        if hints.rows == rows - 1 and not hints.transposed:
            strange = any(self._is_known(self._column(j, skip + 1)) and not self._is_known([first[j]]) for j in ids)
            if unnamed or (strange and not hints.lenient and _all_whole(names)) or self._stands_out(names, below):
                return True
        # A name over a column of classes is none of them.
        odd = any(j not in ids and first[j] not in self._column(j, skip + 1) for j in wordy) and rows > 6
        odd |= any(
            not re.search(r"\d", first[j]) and all(re.search(r"\d", x) for x in self._column(j, skip + 1)) for j in ids
        )
        if (unnamed and len(names) > 1 and self._stands_out(names, below)) or (
            odd and (unnamed or self._stands_out(names, below))
        ):
            return True
        rising = all(float(a) < float(b) for a, b in zip(names, names[1:])) if _all_whole(names) else False  # noqa: RUF007
        if len(names) == 1:
            values = [value for value in below if is_number(value)]
            doubtful = unnamed and not any(map(is_whole, values))
        else:
            doubtful = (rising and self._stands_out(names, below)) or (
                counts_rows(names)
                and (len(names) > 2 or unnamed)
                and rows > 2
                and names not in [[row[j] for j in numeric] for row in self.rows[skip + 1 :]]
                and not self._is_grid(skip, numeric)
            )
        if (doubtful or (odd and _all_whole(names))) and hints.rows is None:
            self.warnings.append(
                f"the first row of {self.path} may be a header, and is read as numbers; say which with "
                f"{hints.flag}header-rows {skip + 1} or {skip}"
            )
        return False

    def _is_grid(self, skip: int, numeric: list[int]) -> bool:
        """Does each number of the first row come again in its column, as among codes or grid points?"""
        return all(self.rows[skip][j] in self._column(j, skip + 1) for j in numeric)

    def _names(self, layout: Layout) -> list[list[str]]:
        """Of each column, from each header row; without one, from a comment that has a name for each."""
        rows = layout.header_cells()
        first = self.sample.rows[layout.skip].number
        for _, text in reversed([line for line in self.sample.comments if line[0] < first][-1:]):
            names = cells.split(text.lstrip("#%/ "), self.sample.delimiter)
            if not rows and len(names) == self.width and all(map(is_text, names)):
                rows = [names]
        for row in self.sample.rows[: layout.skip][-1:]:
            if len(rows) > 1 and row.width < self.width and row.width < len(rows[0]) - 1:  # pandas' names of the index
                rows.append((row.cells + [""] * self.width)[: self.width])
        return [[repaired(row[j]) for row in rows] for j in range(self.width)]

    def _holds_ids(self, j: int, skip: int, names: list[str], labels: list[int]) -> bool:
        column = self._column(j, skip)
        like_ids = all(is_whole(x) or is_text(x) or x == "NA" for x in column)
        named = bool(names) and (any(name and names_an_id(name) for name in names) or not any(names))
        like_ids |= named and any(names) and all(as_number(x).isdecimal() for x in column)  # as numpy.savetxt spells
        leading = labels == list(range(j))
        if not any(names) and not leading:
            named = False
        if self.known and self._is_known(column) and _distinct(column) and (named or j <= 1 or j == self.width - 1):
            return like_ids or named or self._is_known(column[:1])
        if named and not like_ids:  # times or wavelengths, as pandas' index
            return not any(names) and _distinct(column)
        if named and not _distinct(column):
            return leading or any(re.search("id$", name, re.IGNORECASE) for name in names)
        return named

    def _label_columns(self, skip: int, names: list[list[str]], response: int | None) -> list[int]:
        if (given := self.hints.label_columns) is not None:
            return [j for j in range(self.width) if j < given or (j != response and self._has_words(j, skip))]
        labels: list[int] = []
        wordy = [j for j in range(self.width) if self._has_words(j, skip)]
        for j in range(self.width):
            left = self.width - len({*labels, *wordy, j, *([] if response is None else [response])})
            if j != response and (j in wordy or (left and self._holds_ids(j, skip, names[j], labels))):
                labels.append(j)
        # A family's id stands before the individual's, as PLINK lists them.
        family = self._column(0, skip)
        if 1 in labels and 0 not in labels and response != 0 and _all_whole(family) and self.width > len(labels) + 1:
            spaced = self.sample.delimiter in " \t" and not names[0] and self.hints.rows is not None
            if spaced or (self.known and all(x == "0" or as_name(x) in self.known for x in family)):
                labels.insert(0, 0)
        return labels

    def _doubt_columns(self, layout: Layout, names: list[list[str]]) -> None:
        hints, skip = self.hints, layout.skip
        for j in layout.labels if hints.rows is None and not hints.transposed and hints.label_columns is None else ():
            column, name = self._column(j, skip), "".join(names[j][-1:])
            if (
                1 < len(set(column)) < len(column)
                and any(map(is_text, column))
                and not (names[j] and names_an_id(name))
            ):
                self.warnings.append(unused_categories(repr(name) if name else j + 1, self.path, hints.flag))
        if len(layout.numbers) < 2 or hints.label_columns is not None or layout.shape[0] < 3:
            return
        for j in layout.numbers:
            column, name = self._column(j, skip), "".join(names[j][-1:])
            if not (_all_whole(column) and _distinct(column)) or (
                name and _QUANTITY.fullmatch(name) and not name.isdigit()
            ):
                continue
            values, others = (
                list(map(int, column)),
                [row[k] for row in self.rows[skip:] for k in layout.numbers[:16] if k != j],
            )
            ordered = values == sorted(values) and (len(values) > 4 or counts_rows(column))
            dense = max(values) - min(values) == len(values) - 1 and len(values) > 4
            outer = j in (layout.numbers[0], layout.numbers[-1]) or len(values) > 8 or bool(name)
            if min(values) >= 0 and (ordered or dense or (outer and self._stands_out(column, others))):
                self.warnings.append(
                    f"column {repr(name) if name else j + 1} of {self.path} may hold ids, and is read as numbers; say "
                    f"which columns to use with {hints.flag}columns or {hints.flag}label-columns"
                )

    def _response(self, target: str, skip: int, names: list[list[str]]) -> int:
        labels = self._label_columns(skip, names, None)
        leading = next((j for j in range(self.width) if j not in labels), 0)
        if target == "0" and leading == 1 and not _distinct(self._column(0, skip)):
            return 0  # a first column that repeats itself is no id, but the response
        if target:
            return one_column(target, names, leading, self.path, "--target")
        ids = [j for j in labels if names[j] and names_an_id(names[j][-1]) and _distinct(self._column(j, skip))]
        return next(j for j in reversed(range(self.width)) if j not in ids or j == 0)

    def find(self, target: str | None = None) -> Layout:
        """`target` names a column to set apart, and is "" for the last."""
        hints, sample = self.hints, self.sample
        if all(_LIBSVM.fullmatch(" ".join(row).strip()) for row in self.rows[:8]):
            raise InputError(
                f"{self.path} is in LIBSVM's sparse format; load it with sklearn.datasets.load_svmlight_file, and "
                "save the dense table with numpy.save."
            )
        if (hints.label_columns or 0) >= self.width or (hints.header_rows or 0) >= len(self.rows):
            raise InputError(f"{flags(sample)} leave no numbers in {self.path}; give smaller ones.")
        skip = hints.header_rows
        if skip is None:
            later = min(len(self.rows) // 2, len(self.rows) - 1)
            wordy = [j for j in range(self.width) if self._has_words(j, max(later, min(1, len(self.rows) - 1)))]
            numeric = [j for j in range(hints.label_columns or 0, self.width) if j not in wordy] or [self.width - 1]
            skip = self._first_row(numeric)
            while skip + 1 < len(self.rows) and self._is_numeric_header(skip, numeric):
                skip += 1
        words = next((j for j in range(self.width) if not self._has_words(j, skip)), 0)
        short = skip and sample.rows[skip - 1].width == self.width - 1 and self._is_row_names(skip)  # R's header
        names = self._names(
            Layout.plain(sample, skip, hints.label_columns or max(words, int(short)) or self._corner(skip))
        )
        response = None if target is None else self._response(target, skip, names)
        labels = self._label_columns(skip, names, response)
        numbers = [j for j in range(self.width) if j not in labels and j != response]
        if self.path.lower().endswith(".fam") and self.width >= 6 and not hints.columns and hints.rows is not None:
            labels, numbers = [0, 1], list(range(5, self.width))  # PLINK's parents and sex are no phenotypes
        if hints.columns and not hints.transposed:
            leading = next((j for j in range(self.width) if j not in labels), 0)
            numbers = chosen_columns(hints.columns, names, leading, self.path, f"{hints.flag}columns")
            numbers, labels = [j for j in numbers if j != response], [j for j in labels if j not in numbers]
        if not numbers:
            raise InputError(f"{self.path} has no column of numbers to use; give a wider table, or {flags(sample)}.")
        layout = Layout(sample, skip, labels, numbers, response=response)
        if hints.header_rows is None:
            require_no_lost_rows(layout)
        if not hints.columns:
            self._doubt_columns(layout, names)
        return layout

    def _corner(self, skip: int) -> int:
        """Empty cells at the start of the first full header row."""
        full = [found for row, found in zip(self.sample.rows[:skip], self.rows) if row.width == self.width]
        return next((j for j, cell in enumerate(full[0]) if cell), 0) if full else 0

    def _is_row_names(self, skip: int) -> bool:
        """Under a header that is one cell short; but so is a title of one word over two columns."""
        above, column = self.sample.rows[skip - 1], self._column(0, skip)
        named = above.quoted or (above.width > 1 and (any(map(is_text, above.cells)) or counts_rows(above.cells)))
        return named and _distinct(column) and all(is_whole(x) or is_text(x) for x in column)
