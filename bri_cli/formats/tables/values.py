"""Doubts that only the numbers themselves can raise: totals, codes for missing data, an empty triangle."""

from collections.abc import Callable

import numpy as np

from bri_cli.blas import Array
from bri_cli.formats.matrix import Matrix, bands, spans, widened
from bri_cli.notices import doubt

_CODES = (-9, -99, -999, -9999, 9999, 99999)
_NARROW = 256  # columns, among which codes are looked for
_SAMPLE, _SIDE = 16, 256


def doubt_codes(table: Matrix, place: Callable[[int], str]) -> None:
    """Look for the usual codes for missing data, in columns whose other values are far from them."""
    if table.shape[1] > _NARROW or table.shape[0] < 3:
        return
    coded, largest = np.zeros((len(_CODES), table.shape[1]), bool), np.zeros(table.shape[1])
    for _, values in table.slabs(widened(table.dtype)):
        marked = np.isin(values, _CODES)
        for found, code in zip(coded, _CODES if marked.any() else ()):
            found |= (values == code).any(axis=0)
        largest = np.fmax(largest, np.fmax.reduce(np.where(marked, 0, np.abs(values)), axis=0))
    for found, code in zip(coded, _CODES):
        if (odd := found & (largest * 2 < abs(code))).any():
            doubt(
                f"{place(int(odd.argmax()))} holds {code}, far from its other values; if that is a code for a "
                "missing value, write it as NA."
            )


def _ends_in_totals(table: Matrix) -> bool:
    """Whether the last row is the sum of the others, to the rounding of a printed table, in the first columns."""
    height, width = table.shape[0], min(table.shape[1], _SAMPLE)
    sums, whole, dtype = np.zeros(width), True, widened(table.dtype)
    for rows in bands(height, width * dtype.itemsize):
        table.read(rows.start, 0, values := np.empty((rows.stop - rows.start, width), dtype))
        sums, whole = sums + values.real.sum(axis=0), whole and not (values.real % 1).any()
    last: Array = values[-1].real
    by_chance = whole and (height * width < 12 or np.abs(last).sum() < 20)
    close = np.abs(sums - 2 * last) <= (1e-3 if width > 2 else 1e-9) * np.abs(last)
    return height > 2 and bool(last.any() and close.all()) and not by_chance


def doubt_totals(table: Matrix, *, square: bool) -> None:
    for side, matrix in [("row", table), ("column", table.flipped())][: 1 + square]:
        if _ends_in_totals(matrix):
            return doubt(f"the last {side} of {table.name} is the sum of the others; if it holds totals, leave it out.")


def doubt_triangle(matrix: Matrix) -> None:
    """Look for an entry on each side of the diagonal, nearest it first, which most matrices show at once."""
    parts, empty = list(spans(0, matrix.shape[0], _SIDE)), {"lower", "upper"}
    for distance in range(len(parts)):
        for near, far in zip(parts, parts[distance:]):
            for side in sorted(empty):
                rows, columns = (far, near) if side == "lower" else (near, far)
                tile = np.empty((rows.stop - rows.start, columns.stop - columns.start), widened(matrix.dtype))
                matrix.read(rows.start, columns.start, tile)
                if (tile if distance else np.tril(tile, -1) if side == "lower" else np.triu(tile, 1)).any():
                    empty.remove(side)
            if not empty:
                return
    if len(empty) == 1:
        side = "upper" if "lower" in empty else "lower"
        doubt(
            f"{matrix.name} has only zeros beyond its {side} triangle, and is taken as it stands; say which is meant "
            f"with --symmetric {side} or none."
        )
