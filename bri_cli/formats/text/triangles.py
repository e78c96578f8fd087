"""The layout of one triangle of a symmetric matrix: ragged, or with empty or missing cells in place of the other."""

from bri_cli.errors import InputError
from bri_cli.formats.text.cells import SAMPLE_CELLS, is_missing, is_number, is_text, is_whole
from bri_cli.formats.text.layout import Layout
from bri_cli.formats.text.sample import Row, Sample

_ROWS = 8  # that must show the shape


def lacks_diagonal(path: str) -> InputError:
    return InputError(
        f"{path} holds a triangle without its diagonal, which bri will not guess; write it with the diagonal "
        "(in PLINK, as 'square')."
    )


def _extent(row: Row, labels: int) -> tuple[int, int] | None:
    """Where its numbers start and stop, if nothing but missing cells is around them."""
    found = row.cells[labels:]
    at = [j for j, cell in enumerate(found) if not is_missing(cell)]
    if not at:
        return 0, 0
    if not all(map(is_number, found[at[0] : at[-1] + 1])):
        return None
    return at[0], row.width - labels if at[-1] + labels + 1 == min(len(row.cells), SAMPLE_CELLS) else at[-1] + 1


def _are_labels(sample: Sample, skip: int, labels: int) -> bool:
    """Numeric ones need a header. Without one, `1 2` over `3 4 5` might as well be a ragged table."""
    names = [row.cells[labels - 1] for row in sample.rows[skip:] if len(row.cells) >= labels]
    if sample.hints.label_columns is not None or any(map(is_text, names)):
        return True
    return bool(skip) and all(map(is_whole, names))


def find_triangle(sample: Sample) -> Layout | None:
    hints = sample.hints
    for skip in range(min(6, len(sample.rows) - 1)) if hints.header_rows is None else (hints.header_rows,):
        order, rows = sample.count - skip, sample.rows[skip:][:_ROWS]
        for labels in range(3) if hints.label_columns is None else (hints.label_columns,):
            if len(rows) < 2 or (labels and not _are_labels(sample, skip, labels)):
                continue
            extents, steps = [_extent(row, labels) for row in rows], range(len(rows))
            shapes = {
                ("lower", False): [(0, i + 1) for i in steps],
                ("upper", False): [(0, order - i) for i in steps],
                ("upper", True): [(i, order) for i in steps],
            }
            above = sample.rows[skip - 1] if skip else None
            if above and above.width > 1 and all(is_number(x) and not is_whole(x) for x in above.cells[labels:] or "?"):
                continue  # that is a row of numbers, and no header
            if len(rows) > 2 and extents in (
                [(0, i) for i in steps],
                [(i + 1, order) if i + 1 < order else (0, 0) for i in steps],
            ):
                raise lacks_diagonal(sample.path)
            for (side, padded), shape in shapes.items():
                if extents == shape and not (
                    order == 2 and (skip > 1 or (above and not labels and any(map(is_number, above.cells))))
                ):
                    if above and above.width == order + labels + 1 and above.cells[labels]:
                        raise lacks_diagonal(sample.path)
                    return Layout(sample, skip, range(labels), range(labels, labels + order), side, padded)
    return None
