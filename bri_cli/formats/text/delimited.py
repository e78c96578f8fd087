"""Delimited text as a table."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice

import numpy as np

from bri_cli.errors import InputError
from bri_cli.formats.compression import compression
from bri_cli.formats.entry import Hints
from bri_cli.formats.grounds import Ground
from bri_cli.formats.limits import MAX_ORDER, MAX_PREAMBLE, check_order
from bri_cli.formats.source import Source
from bri_cli.formats.tables import kinds
from bri_cli.formats.tables.model import (
    BATCH_ROWS,
    FEWEST_ROWS,
    HEAD_CELLS,
    HEAD_ROWS,
    LAST_COLUMNS,
    Entries,
    Layout,
    Row,
    Table,
    Take,
    first_columns,
    ragged,
)
from bri_cli.formats.text import dialect
from bri_cli.formats.text.body import Body
from bri_cli.formats.text.dialect import SPACE
from bri_cli.formats.text.lines import Line, batches, content_lines, numbered, repaired
from bri_cli.formats.text.numbers import parse_plain
from bri_cli.formats.writers.text import from_text
from bri_cli.notices import doubt

_TALL = 100  # times the limit on the order: the rows of a table whose columns are the matrix's
_SNIFFED = 8192  # characters of a line
_DELIMITERS = {",": "commas", "\t": "tabs", ";": "semicolons", SPACE: "spaces"}
_PAIR = r"\(\s*[-+]?[\d.]+([eEdD][-+]?\d+)?[\s,]+[-+]?[\d.]+([eEdD][-+]?\d+)?\s*\)[\s,]*"
_LIBSVM = re.compile(r"[-+\d.eE]+( \d+:[-+\d.eE]+){2,}\s*")


class Text(Table):
    """A line that starts like a comment may be a row whose label does. `marked_rows` says which to take it for."""

    def __init__(self, path: str, hints: Hints, *, marked_rows: bool = False) -> None:
        super().__init__(path, hints)
        self.marked_rows = marked_rows
        self.decimal = hints.decimal
        self.longest = 0
        self.doubtful: list[int] = []  # such lines, where they are taken as comments
        self._comments: list[Line] = []
        first = islice(content_lines(path, hints, self._note), HEAD_ROWS)
        self.lines = [(number, text[:_SNIFFED]) for number, text in first]
        self._find_dialect()
        self.head = self._models = []
        self.head = self._models = self._read_head()
        if any(self._looks_like_a_row(*line) for line in self._comments):
            self.doubtful = [number for number, text in self._comments if self._looks_like_a_row(number, text)]
            self.head = self._read_head() if marked_rows else self.head
        later = self.head[len(self.head) // 2 :] if len(self.head) > 3 else self.head[-2:]
        common, overall = (Counter(row.length for row in rows) for rows in (later, self.head))
        length = max(common, key=lambda length: (common[length], overall[length], length), default=0)
        self.width = max((row.width for row in self.head if row.length == length), default=0)
        check_order(self.width - LAST_COLUMNS, path)
        self.names = self._commented_names()
        packing = filter(None, [compression(path)])
        self.described = ", ".join(["text", *packing, _DELIMITERS.get(self.delimiter, self.delimiter)])

    def _note(self, line: Line) -> bool:
        self._comments += [(line[0], line[1][: 16 * _SNIFFED])] * (len(self._comments) < HEAD_ROWS)
        return False

    def _find_dialect(self) -> None:
        texts = [text for _, text in self.lines]
        hints = self.hints
        if len(texts) < 3 and not any(re.search(r"\d[^A-Za-z]*$", text) for text in texts):
            texts += [text[:_SNIFFED] for _, text in self._comments if re.search(r"[,;\t| ]-?[\d.]+", text)]
        if not texts:
            raise InputError(f"{self.name} is empty but for blank lines and comments; give a file that holds numbers.")
        self.reading.options |= {"decimal": hints.decimal} if hints.decimal else {}
        given = hints.delimiter and dialect.named_delimiter(hints.delimiter)
        self.delimiter = given or dialect.find_delimiter(texts, self.reading, square=bool(hints.square))
        self.reading.options["delimiter"] = next(
            (name for name, mark in dialect.NAMED.items() if mark == self.delimiter), self.delimiter
        )

    def _row(self, number: int, text: str) -> Row:
        most = first_columns(self.hints)
        width, length = dialect.extent(text, self.delimiter)
        cells = dialect.split(text[: 128 * most], self.delimiter)
        if len(text) > 128 * most:
            last = dialect.split(text[-_SNIFFED:], self.delimiter)[1:] if '"' not in text[-_SNIFFED:] else []
            cells = cells[:-1][:most]
        else:
            cells, last = cells[:most], cells[most:]
        tail = dict(zip(range(length - 1, len(cells) - 1, -1), reversed(last[-2 * LAST_COLUMNS :])))
        return Row(number, dict(enumerate(cells)) | tail, width, length, text.startswith('"'))

    def _read_head(self) -> list[Row]:
        head = []
        cells = 0
        for line in islice(self.content(), HEAD_ROWS):
            head.append(self._row(*line))
            cells += len(head[-1].cells)
            if cells > HEAD_CELLS and len(head) >= FEWEST_ROWS + (self.hints.header_rows or 0):
                break
        return head

    def _commented_names(self) -> list[tuple[str, ...]] | None:
        """From the last comment above the first row, if it has a name for each column."""
        for _, text in [line for line in self._comments if self.head and line[0] < self.head[0].number][-1:]:
            names = dialect.split(text.lstrip("#%/ "), self.delimiter)
            if len(names) == self.width and all(map(kinds.is_word, names)):
                return [(repaired(name),) for name in names]
        return None

    def _looks_like_a_row(self, number: int, text: str) -> bool:
        def numbers(row: Row) -> int:
            return sum(kinds.is_number(cell) for j, cell in row.cells.items() if 0 < j < 64)

        row = self._row(number, text)
        first, models = row[0].lstrip("#%/ "), [model for model in self._models[-3:] if numbers(model)]
        if not numbers(row) or (kinds.is_number(first) and not kinds.is_whole(first)):
            return False
        if not models:
            return numbers(row) >= min(row.width, 64) // 2
        labelled = all(kinds.is_whole(model[0]) or not kinds.is_number(model[0]) for model in models)
        return labelled and any(numbers(row) == numbers(model) for model in models if model.width == row.width)

    def _is_row(self, line: Line) -> bool:
        if not (self._models or self.doubtful) or not self._looks_like_a_row(*line):
            return False
        self.doubtful += [line[0]] * (not self.doubtful)
        return self.marked_rows

    def content(self, skip: int = 0) -> Iterator[Line]:
        return islice(content_lines(self.name, self.hints, self._is_row), skip, None)

    def require_numbers(self) -> None:
        last = self.lines[-1][1].strip() if self.lines else ""
        if re.fullmatch(rf"({_PAIR})+[^)]*", last):
            raise InputError(
                f"{self.name} holds complex numbers as (re,im) pairs; write them like 1+2j, or as a Matrix Market file."
            )
        if _LIBSVM.fullmatch(last):
            raise InputError(
                f"{self.name} is in LIBSVM's sparse format; load it with sklearn.datasets.load_svmlight_file, and "
                "save the dense table with numpy.save."
            )
        is_list = self.hints.entries not in (None, "none")  # whose keys may be all that it has
        if not is_list and not any(kinds.is_number(cell) for row in self.head for cell in row.cells.values()):
            raise InputError(f"{self.name} holds no numbers in a format that bri knows; give a numeric matrix.")

    @cached_property
    def count(self) -> int:
        count = 0
        limit = _TALL if self.hints.square is False and self.hints.transposed else 1
        for count, (_, text) in enumerate(self.content(), 1):
            self.longest = max(self.longest, len(text))
            if count > limit * MAX_ORDER + MAX_PREAMBLE and not (self.hints.tall or self.hints.records):
                check_order(count, self.name)
        return count

    def whole_row(self, index: int) -> list[str]:
        if len(self.head[index].cells) == self.head[index].length:
            return super().whole_row(index)
        return dialect.split(next(self.content(index))[1], self.delimiter)

    def _split(self, line: Line, count: int) -> list[str]:
        """At least the first `count` cells of a line."""
        number, text = line
        if 2 * count <= self.width and not self.hints.records:
            return dialect.split(text[: 1024 * count], self.delimiter) + [""] * count

        row = dialect.split(text, self.delimiter)
        # Nothing else reads the whole of a record. Between spaces, a lost cell would shift the others.
        is_shifted = any(row[self.width :]) or (self.delimiter == SPACE and len(row) < self.width)
        if self.hints.records and is_shifted:
            raise ragged(self.name, number, len(row), self.width)
        return row + [""] * count

    def scan(self, skip: int, columns: Sequence[int], take: Take) -> None:
        lines = self.content(skip)
        count = max(columns) + 1
        while True:
            rows = (self._split(line, count) for line in islice(lines, BATCH_ROWS))
            chosen = [[row[j] for j in columns] for row in rows]
            if not chosen:
                return
            take([list(column) for column in zip(*chosen)])

    def label(self, cell: str) -> str:
        if not cell.isascii() and (mended := repaired(cell)) != cell:
            doubt(
                f"{self.name} is not UTF-8, so its labels are read as Windows-1252; "
                f"say which it is with {self.hints.flag}encoding."
            )
            cell = mended
        return from_text(cell)

    def find_decimal(self, cells: Sequence[str]) -> None:
        self.decimal = self.decimal or dialect.find_decimal(cells, self.delimiter, self.name)

    def pointed(self, text: str) -> str:
        """With decimal points. The first mark that is seen holds for the whole file."""
        if self.decimal is None:
            self.decimal = "." if "." in text else "," if "," in text else None
        return text.replace(".", "?").replace(",", ".") if self.decimal == "," else text

    def place(self, skip: int, row: int, column: int) -> str:
        return f"line {next(self.content(skip + row))[0]}, column {column + 1} of {self.name}"

    def numbers(self, layout: Layout) -> Source:
        some = [row[j] for row in self.head[layout.skip :] for j in layout.numbers[:64]]
        self.find_decimal([*some, *(row[j] for row in self.head[layout.skip :] for j in layout.apart)])
        for row in self.head[layout.skip :] if not layout.triangle else ():
            if row.width > self.width or (row.length < self.width and not self.hints.lenient):
                raise ragged(self.name, row.number, row.width, self.width)
        body = Body(self, layout, np.dtype(complex if any(map(kinds.is_complex, some)) else float))
        vector = not self.hints.square and len(layout.numbers) == 1
        return Source(body, self.name, vector=vector, precision=kinds.rounding(some))

    def entries(self, skip: int, columns: Sequence[int], *, by_id: bool) -> Iterator[Entries]:
        if len(columns) > 2:
            self.find_decimal(self.sample(skip, columns[2]))
        for first, text in batches(self.name, self.hints, self.head[skip].number - 1):
            found = None if by_id else self._entries_by_number(text, columns)
            found = found or self._entries_by_word(text, columns)
            yield found or self._entries_by_line(numbered(first, text), columns)

    def _entries_by_number(self, text: str, columns: Sequence[int]) -> Entries | None:
        """The quickest way, for lines that hold plain numbers only."""
        table = parse_plain(text, None if self.delimiter == SPACE else self.delimiter, self.width)
        if table is None:
            return None
        keys = table[:, columns[:2]]
        if (keys != np.floor(keys)).any():
            return None
        values = table[:, columns[2]] if len(columns) > 2 else np.ones(len(table))
        return np.minimum(keys, 2.0**40).astype(np.int64), values

    def _entries_by_word(self, text: str, columns: Sequence[int]) -> Entries | None:
        """For lines without quotes, whose values are plain numbers."""
        cells = dialect.split_plain(text, self.delimiter, self.width) if self.decimal != "," else None
        if not cells:
            return None
        keys = [""] * (2 * len(cells) // self.width)
        keys[::2] = cells[columns[0] :: self.width]
        keys[1::2] = cells[columns[1] :: self.width]
        if len(columns) == 2:
            return keys, np.ones(len(keys) // 2)
        values = parse_plain("\n".join([*cells[columns[2] :: self.width], ""]), None, 1)
        return None if values is None else (keys, values[:, 0])

    def _entries_by_line(self, lines: list[Line], columns: Sequence[int]) -> Entries:
        """For any lines. This way names a fault."""
        rows = [dialect.split(line, self.delimiter) for _, line in lines]
        for (number, _), row in zip(lines, rows):
            if len(row) <= max(columns) or any(row[self.width :]):
                raise ragged(self.name, number, len(row), self.width)

        keys = [row[j] for row in rows for j in columns[:2]]
        if len(columns) == 2:
            return keys, np.ones(len(rows))
        places = [f"line {number}, column {columns[2] + 1} of {self.name}" for number, _ in lines]
        return keys, self.values([row[columns[2]] for row in rows], places.__getitem__, lenient=self.hints.lenient)

    def doubt_comments(self) -> None:
        done = f"line {self.doubtful[0]} of {self.name} is skipped as a comment"
        self.reading.decide(Ground.DEFAULT, done, "if it is one, put its label in quotes", "looks like a row")
