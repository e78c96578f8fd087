"""From a table to a matrix, for each use: a square matrix, a list of entries, or columns of numbers."""

import os
import re
from dataclasses import replace
from functools import cache, partial

from bri_cli.errors import InputError, NotSquareError
from bri_cli.formats import id_files, views
from bri_cli.formats.entry import Entry
from bri_cli.formats.grounds import Ground, Reading
from bri_cli.formats.source import Source
from bri_cli.formats.storage import Storage
from bri_cli.formats.tables.choosing import plain_names
from bri_cli.formats.tables.columns import Columns
from bri_cli.formats.tables.kinds import is_complex, is_whole, suggests_id, whole_value
from bri_cli.formats.tables.lists import Listed, has_usual_names, keys_recur
from bri_cli.formats.tables.model import HEAD_ROWS, Layout, Table
from bri_cli.formats.tables.sheet import Sheet
from bri_cli.formats.tables.triangles import find_triangle, lacks_diagonal
from bri_cli.formats.tables.values import doubt_codes, doubt_totals, without_codes

_WIDEST_LIST = 50  # columns
_PACKED = r"(\.(gz|bz2|xz|zst))?"
_PLINK = re.compile(rf".*\.(rel|mibs|mdist|dist|king|ld|vcor[12]){_PACKED}", re.IGNORECASE)  # always symmetric
_NO_DIAGONAL = re.compile(rf".*\.(mdist|dist|king){_PACKED}", re.IGNORECASE)  # as a triangle


def _scrutinize(sheet: Sheet, matrix: Source, base: Storage) -> None:
    hints = sheet.table.hints
    names = sheet.names(sheet.layout.numbers)

    def place(j: int) -> str:
        column = repr(names[j]) if names[j] else sheet.layout.numbers[j] + 1
        return f"column {column} of {sheet.table.name}"

    if sheet.table.head and not hints.lenient:  # or they may be among the rows that are left out
        doubt_totals(matrix.rebased(base), square=bool(hints.square))
    if hints.square:
        return
    if hints.flag == "--rhs-":  # where the codes that are stated have become missing values
        doubt_codes(without_codes(matrix.rebased(base), hints.missing), place, hints.missing)
    else:
        remedy = "remove those rows, and if not, give --missing none" if hints.missing.is_offered else ""
        doubt_codes(matrix.rebased(base), place, hints.missing, remedy)


def _halved(table: Table, layout: Layout, matrix: Source, reading: Reading) -> Source:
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


def _open(table: Table, layout: Layout, reading: Reading, *, square: bool) -> Source:
    matrix, reading = table.numbers(layout), reading.copy()
    numbers = [row[j] for row in table.head[layout.skip :] for j in layout.numbers[:64]] if not square else []
    if matrix.dtype.kind not in "iu":
        for cell in [x for x in numbers if len(x) > 15 and x.isdecimal() and len(x) < 300 and int(x) != float(x)][:1]:
            done, rival = f"{table.name} is read as doubles", f"{cell} has more digits than a double"
            remedy = "if those matter, subtract an offset, or save the table as 64-bit integers in .npy"
            reading.decide(Ground.DEFAULT, done, remedy, rival)
    sheet = Sheet(table, layout)
    is_looked_at = bool(table.head) or (table.hints.missing.is_offered and table.hints.flag != "--rhs-")
    scrutiny = partial(_scrutinize, sheet, matrix) if is_looked_at and layout.numbers else None
    matrix = replace(matrix, labels=cache(sheet.labels), reading=reading, sheet=sheet)
    matrix = replace(matrix, scrutiny=None if layout.triangle else scrutiny or matrix.scrutiny)
    matrix = replace(
        matrix,
        named_ids=layout.named_ids or (layout.with_index and table.index()[1]),
        unshown=matrix.unshown and not layout.labels,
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
    is_likely = 3 <= table.width <= 5 and table.hints.label_columns is None
    if given != "none" and (given or is_likely):
        try:
            if (listed := Listed(table, square=square)).fits:
                return listed
        except InputError:
            if given:
                raise
    if given not in (None, "none"):
        raise InputError(
            f"{table.name} is no list of a row, a column and a value; choose those with {table.hints.flag}columns "
            f"ROW,COLUMN,VALUE, or leave out {table.hints.flag}entries."
        )
    return None


def _square(table: Table) -> Entry:
    flag = table.hints.flag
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
            error.add_note(f"If it is a list of entries, give {flag}entries.")
        elif isinstance(error, NotSquareError) and 2 <= table.width <= _WIDEST_LIST and table.count > table.width:
            error.add_note(f"If it is a list of entries, give {flag}entries and {flag}columns ROW,COLUMN,VALUE.")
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


def _may_be_list(table: Table, layout: Layout) -> bool:
    """Whether its first two columns are keys that recur, as users and items do in a list of ratings."""
    names = plain_names(layout.names)
    keys = [j for j in range(min(3, table.width)) if names[j] or j not in layout.labels or j in table.words]
    keys = keys[:2] if any(names) else [0, 1]
    if table.width < 3 or len(keys) < 2 or not keys_recur(list(zip(*(table.sample(layout.skip, j) for j in keys)))):
        return False
    are_all_labels = set(keys) <= set(layout.labels) and len(layout.numbers) == 1
    return are_all_labels or all(suggests_id(names[j]) for j in keys) or has_usual_names(names)


def _doubt_list(table: Table, layout: Layout, reading: Reading) -> None:
    """Points may really be a list of entries."""
    hints = table.hints
    is_unsettled = hints.flag == "--" and hints.square is False and not (hints.entries or hints.columns or hints.apart)
    if is_unsettled and not reading.plink and _may_be_list(table, layout):
        done = f"each line of {table.name} is read as a point"
        settle = "say which with ~entries ids, from0, from1 or none"
        reading.decide(Ground.DEFAULT, done, settle, "the file may be a list of entries")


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
    layout = Columns(table, reading, square=False).table_of_numbers()
    _doubt_list(table, layout, reading)
    return _entry(table, layout, reading, square=False)
