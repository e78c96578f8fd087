"""From a table to a matrix, for each use: a square matrix, a list of entries, or columns of numbers."""

import os
import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import accumulate

from bri_cli.blas import Array
from bri_cli.errors import InputError, NotSquareError
from bri_cli.formats import id_files, views
from bri_cli.formats.entry import Entry
from bri_cli.formats.grounds import Ground, Reading
from bri_cli.formats.labels import are_row_numbers
from bri_cli.formats.matrix import Labels, Matrix, Storage
from bri_cli.formats.tables.columns import Columns
from bri_cli.formats.tables.kinds import TRUTHS, is_complex, is_missing, is_whole, is_word, whole_value
from bri_cli.formats.tables.lists import Listed
from bri_cli.formats.tables.model import HEAD_ROWS, Layout, Table
from bri_cli.formats.tables.triangles import find_triangle, lacks_diagonal
from bri_cli.formats.tables.values import doubt_codes, doubt_totals

_PACKED = r"(\.(gz|bz2|xz|zst))?"
_PLINK = re.compile(rf".*\.(rel|mibs|mdist|dist|king|ld|vcor[12]){_PACKED}", re.IGNORECASE)  # always symmetric
_NO_DIAGONAL = re.compile(rf".*\.(mdist|dist|king){_PACKED}", re.IGNORECASE)  # as a triangle


@dataclass(frozen=True)
class Column:
    """One that an option has set apart."""

    table: Table
    skip: int
    number: int
    name: str
    cells: list[str]

    @property
    def holds_classes(self) -> bool:
        """Whether at least half of what it holds are no numbers."""
        counts = Counter(cell for cell in self.cells if not is_missing(cell))
        words = sum(count for cell, count in counts.items() if is_word(cell) or cell.lower() in TRUTHS)
        return self.number in self.table.words or 2 * words >= counts.total() > 0

    def values(self, rows: Array, *, lenient: bool) -> Array:
        """Of these rows. If `lenient`, a missing one is NaN."""
        return self.table.values(
            [self.cells[i] for i in rows.tolist()], lambda i: self.place(int(rows[i])), lenient=lenient
        )

    def place(self, row: int) -> str:
        return self.table.place(self.skip, row, self.number)


def _unmerged(labels: Labels) -> Labels:
    """With the outer levels filled in, which a spreadsheet's merged cells leave blank until they change."""
    if not labels or len(labels[0]) == 1 or not all(labels[0]) or not all(label[-1] for label in labels):
        return labels
    return list(accumulate(labels, lambda above, own: tuple(x or y for x, y in zip(own, above))))


def _labels(table: Table, layout: Layout) -> tuple[Labels | None, Labels | None]:
    index, named = table.index()
    down = [level for level in table.cells(layout.skip, layout.labels) if any(level)] if layout.labels else []
    across = [[level[j] for j in layout.numbers] for level in layout.levels]
    rows, columns = (_unmerged(list(zip(*(map(table.label, x) for x in side)))) for side in (down, across))
    if index and rows and (named or not are_row_numbers(index)):
        rows = [outer + inner for outer, inner in zip(index, rows)]
    return rows or index, columns or None


def _apart(table: Table, layout: Layout) -> list[Column]:
    names = [next((x[j] for x in reversed(layout.levels) if x[j]), "") for j in layout.apart]
    names = [name or (table.names[j][-1] if table.names else f"column {j}") for name, j in zip(names, layout.apart)]
    whole = table.cells(layout.skip, layout.apart) if layout.apart else []
    return [Column(table, layout.skip, *own) for own in zip(layout.apart, map(table.label, names), whole)]


def _scrutinize(table: Table, layout: Layout, matrix: Matrix, base: Storage) -> None:
    def place(j: int) -> str:
        column = layout.numbers[j]
        return f"column {repr(layout.levels[-1][column]) if layout.levels else column + 1} of {table.name}"

    square = bool(table.hints.square)
    if not table.hints.lenient:  # or they may be among the rows that are left out
        doubt_totals(matrix.rebased(base), square=square)
    if not square:
        doubt_codes(matrix.rebased(base), place)


def _halved(table: Table, layout: Layout, matrix: Matrix, reading: Reading) -> Matrix:
    """A square matrix with its ids from beside the file, and mirrored if it is one triangle."""
    name, how, side = table.name, table.hints.symmetric, layout.triangle
    ids, plink = None if layout.labels or table.typed else id_files.beside(name), _PLINK.fullmatch(name)
    if side and (len(id_files.read(ids)) == matrix.shape[0] + 1 if ids else _NO_DIAGONAL.fullmatch(name)):
        raise lacks_diagonal(name)
    if not side and (plink or (ids and not how)) and not table.typed:
        beyond = table.whole_row(layout.skip)[layout.numbers[0] + 1 :]
        side = "lower" if beyond and all(is_whole(x) and not whole_value(x) for x in beyond if x) else None  # square0
    if side and how != "none":
        ground = Ground.STATED if plink or how else Ground.ASSUMED
        done = f"{name} holds a {side} triangle, which is read as half of a symmetric matrix"
        reading.decide(ground, done, f"say which is meant with --symmetric {side} or none")
        matrix = views.from_triangle(matrix, side, "symmetric", alone=bool(layout.triangle) and not table.typed)
    elif side and table.typed:
        matrix = replace(views.from_triangle(matrix, side, "symmetric"), mirror=None, side=None, hermitian=False)
    if table.hints.flag == "--":
        reading.options["symmetric"] = how or side or "none"
    return id_files.with_ids(matrix, ids)


def _open(table: Table, layout: Layout, reading: Reading, *, square: bool) -> Matrix:
    matrix, reading = table.numbers(layout), reading.copy()
    numbers = [row[j] for row in table.head[layout.skip :] for j in layout.numbers[:64]] if not square else []
    if matrix.dtype.kind not in "iu":
        for cell in [x for x in numbers if len(x) > 15 and x.isdecimal() and len(x) < 300 and int(x) != float(x)][:1]:
            done, rival = f"{table.name} is read as doubles", f"{cell} has more digits than a double"
            remedy = "if those matter, subtract an offset, or save the table as 64-bit integers in .npy"
            reading.decide(Ground.DEFAULT, done, remedy, rival)
    scrutiny = partial(_scrutinize, table, layout, matrix) if table.head and layout.numbers else None
    labels = cache(partial(_labels, table, layout))
    matrix = replace(matrix, labels=labels, reading=reading, tabular=True, apart=partial(_apart, table, layout))
    matrix = replace(matrix, scrutiny=None if layout.triangle else scrutiny or matrix.scrutiny)
    matrix = replace(
        matrix, named_ids=layout.named_ids or table.index()[1], unshown=matrix.unshown and not layout.labels
    )
    return _halved(table, layout, matrix, reading) if square else matrix


def _entry(table: Table, layout: Layout, reading: Reading, *, square: bool) -> Entry:
    described = [table.described, *[f"{layout.triangle} triangle"] * bool(layout.triangle)]
    described += [f"{layout.skip} header row(s)"] * (not table.typed) + [f"{len(layout.labels)} label column(s)"]
    some = (row[j] for row in table.head[layout.skip :] for j in layout.numbers[:64])
    dtype, shape = (
        "complex128" if any(map(is_complex, some)) else "float64",
        (table.count - layout.skip, len(layout.numbers)),
    )
    opener = partial(_open, table, layout, reading, square=square)
    return Entry(os.path.basename(table.name), shape, dtype, ", ".join(described), opener)


def _as_list(table: Table, *, square: bool) -> Listed | None:
    given = table.hints.entries
    if given != "none" and 3 <= table.width <= 5 and (given or table.hints.label_columns is None):
        try:
            if (listed := Listed(table, square=square)).fits:
                return listed
        except InputError:
            if given:
                raise
    if given not in (None, "none"):
        raise InputError(
            f"{table.name} is no list of a row, a column and a value; leave out {table.hints.flag}entries."
        )
    return None


def _square(table: Table) -> Entry:
    listed = _as_list(table, square=True)
    if listed and (table.hints.entries or (listed.named and (listed.is_connected or len(listed.rows) == 1))):
        return listed.entry()
    reading = table.reading.copy()
    try:
        if len(table.head) >= HEAD_ROWS and table.width <= 5:
            raise NotSquareError(f"{table.name} has many more rows than columns, so it is not a square matrix.")
        layout = find_triangle(table, reading) or Columns(table, reading, square=True).matrix()
    except InputError as error:
        if listed and (listed.is_connected or listed.has_usual_names):
            return listed.entry()
        if listed:
            error.add_note(f"If it is a list of entries, give {table.hints.flag}entries.")
        raise
    if listed and not layout.triangle and len(layout.numbers) > 1 and listed.is_connected:
        settle = "say which with ~entries from0, from1, ids or none"
        # Three lines of a list are also a matrix, and so are four, under a header of numbers.
        if listed.has_usual_names or any(decision.ground is Ground.ASSUMED for decision in reading.decisions):
            listed.reading.decide(Ground.ASSUMED, f"{table.name} is read as a list of entries, not a matrix", settle)
            return listed.entry()
        if len({key for row in listed.rows for key in row[:2]}) < len(listed.rows):
            reading.decide(Ground.DEFAULT, f"{table.name} is read as a matrix", settle, "may be a list of entries")
    return _entry(table, layout, reading, square=True)


def table_entry(table: Table) -> Entry:
    """The table as its hints want it."""
    if table.hints.square is not False:
        try:
            return _square(table)
        except InputError:
            if table.hints.square:
                raise
    if table.hints.entries and (listed := _as_list(table, square=False)):
        return listed.entry()
    reading = table.reading.copy()
    return _entry(table, Columns(table, reading, square=False).table_of_numbers(), reading, square=False)
