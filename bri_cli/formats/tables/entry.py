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
from bri_cli.formats.tables.kinds import is_complex, is_whole, suggests_id, whole_value
from bri_cli.formats.tables.lists import Listed, has_usual_names, keys_recur
from bri_cli.formats.tables.model import HEAD_ROWS, Layout, Table
from bri_cli.formats.tables.oblong import OblongColumns
from bri_cli.formats.tables.sheet import Sheet
from bri_cli.formats.tables.square import SquareColumns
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


def _is_padded_with_zeros(table: Table, layout: Layout) -> bool:
    """Whether its first row has only zeros beyond the diagonal, as PLINK's `square0` writes a triangle."""
    beyond = table.whole_row(layout.skip)[layout.numbers[0] + 1 :]
    return bool(beyond) and all(is_whole(cell) and not whole_value(cell) for cell in beyond if cell)


def _halved(table: Table, layout: Layout, source: Source, reading: Reading) -> Source:
    """A square matrix with its ids from beside the file, and mirrored if it is one triangle."""
    name = table.name
    stated = table.hints.symmetric
    ids = None if layout.labels or table.typed else id_files.beside(name)
    is_plinks = bool(_PLINK.fullmatch(name))

    side = layout.triangle
    if side:
        if ids:
            is_one_short = len(id_files.read(ids)) == source.shape[0] + 1
        else:
            is_one_short = bool(_NO_DIAGONAL.fullmatch(name))
        if is_one_short:
            raise lacks_diagonal(name)
    elif not table.typed and (is_plinks or (ids and not stated)) and _is_padded_with_zeros(table, layout):
        side = "lower"

    if side and stated != "none":
        done = f"{name} holds a {side} triangle, which is read as half of a symmetric matrix"
        ground = Ground.STATED if is_plinks or stated else Ground.ASSUMED
        reading.decide(ground, done, f"say which is meant with --symmetric {side} or none")
        source = views.from_triangle(source, side, "symmetric", alone=bool(layout.triangle) and not table.typed)
    elif side and table.typed:  # its missing cells become zeros
        source = replace(views.from_triangle(source, side, "symmetric"), mirror=None, side=None, hermitian=False)

    if table.hints.flag == "--":
        reading.options["symmetric"] = stated or side or "none"
    return id_files.with_ids(source, ids)


def _first_cells(table: Table, layout: Layout) -> list[str]:
    return [row[j] for row in table.head[layout.skip :] for j in layout.numbers[:64]]


def _doubt_long_numbers(table: Table, layout: Layout, reading: Reading) -> None:
    for cell in _first_cells(table, layout):
        if 15 < len(cell) < 300 and cell.isdecimal() and int(cell) != float(cell):
            remedy = "if those matter, subtract an offset, or save the table as 64-bit integers in .npy"
            rival = f"{cell} has more digits than a double"
            return reading.decide(Ground.DEFAULT, f"{table.name} is read as doubles", remedy, rival)


def _open(table: Table, layout: Layout, reading: Reading, *, square: bool) -> Source:
    source = table.numbers(layout)
    reading = reading.copy()
    sheet = Sheet(table, layout)
    if not square and source.dtype.kind not in "iu":
        _doubt_long_numbers(table, layout, reading)

    # A bare array is looked through only for codes among the coordinates of a prediction.
    is_looked_at = bool(table.head) or (table.hints.missing.is_offered and table.hints.flag != "--rhs-")
    scrutiny = source.scrutiny
    if layout.triangle:
        scrutiny = None
    elif is_looked_at and layout.numbers:
        scrutiny = partial(_scrutinize, sheet, source)

    source = replace(
        source,
        labels=cache(sheet.labels),
        named_ids=layout.named_ids or (layout.with_index and table.index()[1]),
        unshown=source.unshown and not layout.labels,
        reading=reading,
        sheet=sheet,
        scrutiny=scrutiny,
    )
    return _halved(table, layout, source, reading) if square else source


def _entry(table: Table, layout: Layout, reading: Reading, *, square: bool) -> Entry:
    described = [table.described]
    if layout.triangle:
        described.append(f"{layout.triangle} triangle")
    if not table.typed:
        described.append(f"{layout.skip} header row(s)")
    described.append(f"{len(layout.labels)} label column(s)")

    return Entry(
        name=os.path.basename(table.name),
        shape=(table.count - layout.skip, len(layout.numbers)),
        dtype="complex128" if any(map(is_complex, _first_cells(table, layout))) else "float64",
        layout=", ".join(described),
        open=partial(_open, table, layout, reading, square=square),
    )


def _as_list(table: Table, *, square: bool) -> Listed | None:
    given = table.hints.entries
    is_likely = 3 <= table.width <= 5 and table.hints.label_columns is None
    if given != "none" and (given or is_likely):
        try:
            listed = Listed(table, square=square)
            if listed.fits:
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


def _square_layout(table: Table, reading: Reading) -> Layout:
    if len(table.head) >= HEAD_ROWS and table.width <= 5:
        raise NotSquareError(f"{table.name} has many more rows than columns, so it is not a square matrix.")
    return find_triangle(table, reading) or SquareColumns(table, reading, square=True).layout()


def _is_rather_a_list(listed: Listed, reading: Reading) -> bool:
    """Three lines of a list are also a matrix, and so are four, under a header of numbers."""
    name = listed.table.name
    settle = "say which with ~entries from0, from1, ids or none"
    if listed.has_usual_names or any(decision.ground is Ground.ASSUMED for decision in reading.decisions):
        listed.reading.decide(Ground.ASSUMED, f"{name} is read as a list of entries, not a matrix", settle)
        return True
    if len({key for row in listed.rows for key in row[:2]}) < len(listed.rows):
        reading.decide(Ground.DEFAULT, f"{name} is read as a matrix", settle, "may be a list of entries")
    return False


def _square(table: Table) -> Entry:
    """A square matrix, or a list of its entries."""
    flag = table.hints.flag
    listed = _as_list(table, square=True)
    if listed and listed.is_stated:
        return listed.entry()

    reading = table.reading.copy()
    try:
        layout = _square_layout(table, reading)
    except InputError as error:
        if listed and (listed.is_connected or listed.has_usual_names):
            return listed.entry()
        if listed:
            error.add_note(f"If it is a list of entries, give {flag}entries.")
        elif isinstance(error, NotSquareError) and 2 <= table.width <= _WIDEST_LIST and table.count > table.width:
            error.add_note(f"If it is a list of entries, give {flag}entries and {flag}columns ROW,COLUMN,VALUE.")
        raise

    is_whole_matrix = not layout.triangle and len(layout.numbers) > 1
    if listed and is_whole_matrix and listed.is_connected and _is_rather_a_list(listed, reading):
        return listed.entry()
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
    layout = OblongColumns(table, reading, square=False).layout()
    _doubt_list(table, layout, reading)
    return _entry(table, layout, reading, square=False)
