"""A table with one column set apart as the response. In text, that column may hold words."""

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.detect import is_text, open_matrix
from bri_cli.formats.matrix import Hints, Matrix, Storage, Window
from bri_cli.formats.text import cells, market
from bri_cli.formats.text.delimited import Text
from bri_cli.formats.text.layout import find_layout
from bri_cli.formats.text.lines import repaired
from bri_cli.formats.text.numbers import parse


class _Without(Storage):
    """A table less one column."""

    def __init__(self, table: Matrix, column: int) -> None:
        self.table, self.column = table, column
        self.shape, self.dtype = (table.shape[0], table.shape[1] - 1), table.dtype

    @property
    def base(self) -> Storage:
        return self.table.storage

    def rebased(self, base: Storage) -> Storage:
        return _Without(self.table.rebased(base), self.column)

    def read(self, row: int, column: int, out: Array) -> None:
        before = min(out.shape[1], max(0, self.column - column))
        if before:
            self.table.read(row, column, out[:, :before])
        if before < out.shape[1]:
            self.table.read(row, column + before + 1, out[:, before:])


def _index(target: str | None, names: list[str], first: int, width: int, path: str) -> int:
    """Of the response in a row. A number counts from `first`, the column after the labels."""
    if target is None:
        return width - 1
    if names.count(target) == 1:
        return names.index(target)
    if target.removeprefix("-").isdecimal() and -(width - first) <= int(target) < width - first:
        return first + int(target) % (width - first)
    known = f"one of {', '.join(filter(None, names[:40]))}, or " if any(names) else ""
    raise InputError(
        f"{path} has no single column {target!r}; give --target {known}a number from 0 to {width - first - 1}."
    )


def _from_text(path: str, target: str | None, hints: Hints) -> tuple[Matrix, Array]:
    if hints.transposed:
        raise InputError("a text table has one row a sample, so --transposed does not apply; leave it out.")
    layout = find_layout(path, hints, text_column=True)
    whole = Text(path, hints, layout)
    names = [repaired(name) for name in (whole.header_cells() or [[]])[-1]]
    width = layout.labels + layout.shape[1]
    # Words on the left are row labels, unless they are the response itself.
    leading = layout.labels == 1 and target == "0" and len({row.cells[0] for row in layout.sample}) < len(layout.sample)
    column = _index(target, names, 0 if leading else layout.labels, width, path)
    storage = whole if column < layout.labels else Text(path, hints, layout, column)
    lines = [
        (number, "".join(cells.split(text, layout.delimiter)[column : column + 1])) for number, text in whole.lines()
    ]
    words = [word for _, word in lines]
    numeric = sum(map(cells.is_number, words)) * 2 > len(words)
    values = parse([whole.pointed(word) for word in words], "\x1f", np.dtype(float)) if numeric else None
    if values is None:
        for number, word in lines:
            missing = word in ("", "NA", "NaN", "nan", "#N/A", "?")
            if parse([whole.pointed(word)], "\x1f", np.dtype(float)) is None if numeric else missing:
                raise whole.bad_cell(number, column + 1, word)
    response = np.array([repaired(word) for word in words], object) if values is None else values[:, 0]
    return Matrix(storage, path, files=(path,)), response


def open_table(path: str, target: str | None, hints: Hints) -> tuple[Matrix, Array]:
    """The other columns, and the response: floats, or strings."""
    if is_text(path, hints) and not market.is_market(path, hints):
        features, response = _from_text(path, target, hints)
    else:
        table = open_matrix(path, hints)
        names = [label[-1] for label in table.labels()[1] or ()]
        column = _index(target, names, 0, table.shape[1], path)
        values = np.zeros((table.shape[0], 1), np.result_type(table.dtype, float))
        if table.storage.sequential and not table.mirror:
            table.storage.stream(Window(values.T, column, 0) if table.transposed else Window(values, 0, column))
        else:
            table.read(0, column, values)
        table.require_finite(0, column, values)
        features = Matrix(_Without(table, column), table.name, files=table.files)
        response = values[:, 0].real
    if features.shape[1] < 1:
        raise InputError(f"{path} has no column of features beside its response; give a wider table.")
    return features, response
