"""Where the numbers are in a delimited file, and what every other line and column is."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from bri_cli.errors import InputError
from bri_cli.formats.text import cells
from bri_cli.formats.text.lines import Line, content_lines, repaired
from bri_cli.formats.text.sample import Row, Sample


@dataclass(frozen=True)
class Layout:
    """Columns are counted from the start of the line."""

    sample: Sample
    skip: int  # title and header lines
    labels: Sequence[int]  # columns
    numbers: Sequence[int]
    triangle: str | None = None  # only this one is given: "lower" or "upper"
    padded: bool = False  # an upper triangle's rows start with empty cells
    response: int | None = None  # a column that is set apart

    @classmethod
    def plain(cls, sample: Sample, skip: int, labels: int) -> "Layout":
        return cls(sample, skip, range(labels), range(labels, sample.width))

    @property
    def shape(self) -> tuple[int, int]:
        return self.sample.count - self.skip, len(self.numbers)

    @property
    def width(self) -> int:
        return len(self.labels) + len(self.numbers) if self.triangle else self.sample.width

    @property
    def is_plain(self) -> bool:
        """Are the numbers all the cells after some labels?"""
        return list(self.numbers) == list(range(self.numbers[0], self.width))

    @property
    def rows(self) -> list[Row]:
        return self.sample.rows[self.skip :]

    @property
    def headers(self) -> list[int]:
        """Which of the skipped lines label the columns. A title is narrower; index names have no labels."""
        labels = self._leading
        count, found = self.width - labels, []
        for index, row in enumerate(self.sample.rows[: self.skip]):
            if count <= row.width <= self.width and not (labels and row.width <= labels < count):
                found.append(index)
        return sorted({*found, *self._merged(found[-1])}) if count > 1 and found else found[-1:]

    @property
    def _leading(self) -> int:
        return next((j for j in range(self.width) if j not in self.labels), 0)

    def _merged(self, last: int) -> list[int]:
        """Header rows above the `last` whose cells span several columns, and so may end in blanks."""
        first = self._leading
        return [
            index
            for index, row in enumerate(
                self.sample.rows[:last] if first and self.sample.delimiter != cells.SPACE else ()
            )
            if first + 1 < row.width <= self.width and any(row.cells[first : first + 1])
            if not row.cells[0] or "" in row.cells[first : row.width]
        ]

    @property
    def some_numbers(self) -> list[str]:
        columns = [j for j in self.numbers[: cells.SAMPLE_CELLS] if j < cells.SAMPLE_CELLS]
        return [row.cells[j] for row in self.rows for j in columns if j < len(row.cells)]

    def lines(self) -> Iterator[Line]:
        sample = self.sample
        return islice(content_lines(sample.path, sample.hints, sample.is_row), self.skip, None)

    def header_cells(self) -> list[list[str]]:
        """Each header row, as long as the rows of the body."""
        sample, wanted = self.sample, self.headers
        lines = enumerate(islice(content_lines(sample.path, sample.hints, sample.is_row), self.skip))
        rows = {i: cells.split(text, sample.delimiter)[: sample.rows[i].width] for i, (_, text) in lines if i in wanted}
        merged, blanks = self._merged(wanted[-1]) if wanted else [], [""] * self.width
        return [
            (row + blanks)[: self.width] if i in merged else (blanks + row)[-self.width :] for i, row in rows.items()
        ]

    def __str__(self) -> str:
        def named(columns: Sequence[int]) -> str:
            header = self.sample.rows[self.headers[-1]] if self.headers else None
            names = header.cells if header and header.width == self.width else []
            shown = [
                repr(repaired(names[j])) if j < len(names) and names[j] else f"column {j + 1}" for j in columns[:8]
            ]
            return ", ".join(shown) + " and more" * (len(columns) > 8)

        used = {*self.labels, *self.numbers, self.response}
        unused, titles = [j for j in range(self.width) if j not in used], self.skip - len(self.headers)
        comments = sum(not self.sample.is_row(line) for line in self.sample.comments)
        parts = [
            f"{self.shape[0]:,}×{self.shape[1]:,} numbers" + f" from the {self.triangle} triangle" * bool(self.triangle)
        ]
        parts += [f"{titles} title line(s)"] * bool(titles) + [f"{len(self.headers) or 'no'} header row(s)"]
        parts += [f"labels in {named(self.labels)}" if self.labels else "no row labels"]
        parts += [] if self.response is None else [f"the response in {named([self.response])}"]
        parts += [f"not {named(unused)}"] * bool(unused) + [f"{comments} comment line(s)"] * bool(comments)
        return "; ".join(parts)


def flags(sample: Sample) -> str:
    return f"{sample.hints.flag}header-rows and {sample.hints.flag}label-columns"


def ragged(path: str, line: int, found: int, expected: int) -> InputError:
    return InputError(
        f"line {line}, column {min(found, expected) + 1} of {path}: the row has {found} cell(s) where "
        f"{expected} are expected; every row must be complete, with nothing missing."
    )


def require_no_lost_rows(layout: Layout) -> None:
    """A short or long row is a fault to report, not a title to skip."""
    sample = layout.sample
    for index, row in enumerate(sample.rows):
        found = [row.cells[j] for j in layout.numbers[: cells.SAMPLE_CELLS] if j < len(row.cells)]
        numeric = bool(found) and not any(map(cells.is_text, found))
        if index < layout.skip:
            if row.width != sample.width and numeric and index not in layout.headers:
                raise ragged(sample.path, row.number, row.width, sample.width)
        elif row.width > sample.width or (row.width < sample.width and not sample.hints.lenient):
            raise ragged(sample.path, row.number, row.width, sample.width)


def counts_rows(names: Sequence[str]) -> bool:
    return any(list(names) == [str(n + start) for n in range(len(names))] for start in (0, 1))
