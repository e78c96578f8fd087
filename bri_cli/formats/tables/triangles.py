"""One triangle of a symmetric matrix: ragged, or with empty or missing cells in place of the other."""

from itertools import product

from bri_cli.errors import InputError
from bri_cli.formats.grounds import Reading
from bri_cli.formats.tables.kinds import is_missing, is_number, is_whole, is_word
from bri_cli.formats.tables.model import Layout, Row, Table

_ROWS, _CELLS = 8, 64  # that must show the shape


def lacks_diagonal(path: str) -> InputError:
    return InputError(
        f"{path} holds a triangle without its diagonal, which bri will not guess; write it with the diagonal "
        "(in PLINK, as 'square')."
    )


def _extent(row: Row, labels: int) -> tuple[int, int] | None:
    """Where its numbers start and stop, if nothing but missing cells is around them."""
    found = [row[j] for j in range(labels, min(row.width, _CELLS)) if j in row.cells]
    at = [j for j, cell in enumerate(found) if not is_missing(cell)]
    if not at:
        return 0, 0
    if not all(map(is_number, found[at[0] : at[-1] + 1])):
        return None
    return at[0], row.width - labels if at[-1] + 1 == len(found) else at[-1] + 1


def _are_labels(table: Table, skip: int, labels: int) -> bool:
    """Whether that many columns can be labels. Without a header, `1 2` over `3 4 5` might be a ragged table."""
    names = table.sample(skip, labels - 1)
    if table.hints.label_columns is not None or any(map(is_word, names)):
        return True
    return bool(skip or table.typed) and all(map(is_whole, names))


def _levels(table: Table, skip: int, width: int) -> list[list[str]]:
    if table.typed:
        return [list(level) for level in zip(*table.names or ())]
    rows = [table.whole_row(i)[: row.width] for i, row in enumerate(table.head[:skip])]
    return [[""] * (width - len(row)) + row for row in rows if max(2, table.count - skip) <= len(row) <= width]


def _shape(table: Table, skip: int, labels: int) -> tuple[str, bool] | None:
    """The side of the triangle that the first rows show, and whether its rows start with empty cells."""
    order = table.count - skip
    extents = [_extent(row, labels) for row in table.head[skip:][:_ROWS]]
    steps = range(len(extents))

    strictly_lower = [(0, i) for i in steps]
    strictly_upper = [(i + 1, order) if i + 1 < order else (0, 0) for i in steps]
    if len(extents) > 2 and extents in (strictly_lower, strictly_upper):
        raise lacks_diagonal(table.name)

    if extents == [(0, i + 1) for i in steps]:
        return "lower", False
    if extents == [(0, order - i) for i in steps]:
        return None if table.typed else ("upper", False)
    if extents == [(i, order) for i in steps]:
        return "upper", True
    return None


def _triangle(table: Table, skip: int, labels: int) -> Layout | None:
    """The layout with so many header rows and label columns, if that is a triangle's."""
    order = table.count - skip
    if len(table.head) - skip < 2 or (labels and not _are_labels(table, skip, labels)):
        return None
    above = table.head[skip - 1] if skip else None
    names = [above[j] for j in above.cells if labels <= j < above.width] if above else []
    if above and above.width > 1 and names and all(is_number(name) and not is_whole(name) for name in names):
        return None  # that is a row of numbers, and no header

    shape = _shape(table, skip, labels)
    if not shape or (table.typed and table.width != labels + order):
        return None
    if order == 2 and (skip > 1 or (not labels and any(map(is_number, names)))):
        return None  # the last two rows of a ragged table
    if above and above.width == order + labels + 1 and above[labels]:
        raise lacks_diagonal(table.name)

    levels = _levels(table, skip, labels + order)
    return Layout(skip, levels, list(range(labels)), range(labels, labels + order), triangle=shape[0], padded=shape[1])


def find_triangle(table: Table, reading: Reading) -> Layout | None:
    """Tries each number of header rows and of label columns that is not stated."""
    hints = table.hints
    header_rows = 0 if table.typed else hints.header_rows
    skips = range(min(6, len(table.head) - 1)) if header_rows is None else [header_rows]
    label_counts = range(3) if hints.label_columns is None else [hints.label_columns]

    for skip, labels in product(skips, label_counts):
        layout = _triangle(table, skip, labels)
        if layout:
            order = len(layout.numbers)
            reading.found.append(f"{order:,}×{order:,} numbers from the {layout.triangle} triangle")
            if not table.typed:
                reading.options["header-rows"] = skip
            reading.options["label-columns"] = labels
            return layout
    return None
