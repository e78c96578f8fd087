"""One triangle of a symmetric matrix: ragged, or with empty or missing cells in place of the other."""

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


def find_triangle(table: Table, reading: Reading) -> Layout | None:
    hints, head = table.hints, table.head
    given = 0 if table.typed else hints.header_rows
    for skip in range(min(6, len(head) - 1)) if given is None else (given,):
        order, rows, above = table.count - skip, head[skip:][:_ROWS], head[skip - 1] if skip else None
        for labels in range(3) if hints.label_columns is None else (hints.label_columns,):
            if len(rows) < 2 or (labels and not _are_labels(table, skip, labels)):
                continue
            names = [above[j] for j in above.cells if labels <= j < above.width] if above else []
            if above and above.width > 1 and all(is_number(x) and not is_whole(x) for x in names or "?"):
                continue  # that is a row of numbers, and no header
            extents, steps = [_extent(row, labels) for row in rows], range(len(rows))
            strict = [(0, i) for i in steps], [(i + 1, order) if i + 1 < order else (0, 0) for i in steps]
            if len(rows) > 2 and extents in strict:
                raise lacks_diagonal(table.name)
            shapes = {
                ("lower", False): [(0, i + 1) for i in steps],
                ("upper", False): [(0, order - i) for i in steps],
                ("upper", True): [(i, order) for i in steps],
            }
            ragged = order == 2 and (skip > 1 or (not labels and any(map(is_number, names))))
            for (side, padded), shape in shapes.items():
                if extents != shape or ragged:
                    continue
                if table.typed and (table.width != labels + order or (side == "upper" and not padded)):
                    continue
                if above and above.width == order + labels + 1 and above[labels]:
                    raise lacks_diagonal(table.name)
                reading.found.append(f"{order:,}×{order:,} numbers from the {side} triangle")
                reading.options |= ({} if table.typed else {"header-rows": skip}) | {"label-columns": labels}
                levels, numbers = _levels(table, skip, labels + order), range(labels, labels + order)
                return Layout(skip, levels, list(range(labels)), numbers, triangle=side, padded=padded)
    return None
