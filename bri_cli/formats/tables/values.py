"""Doubts that only the numbers themselves can raise: totals, and codes for missing data."""

from collections.abc import Callable

import numpy as np

from bri_cli.blas import Array
from bri_cli.formats.missing import Codes, Missing
from bri_cli.formats.source import Source
from bri_cli.formats.views import View
from bri_cli.notices import doubt
from bri_cli.slabs import bands, widened

_NARROW = 256  # columns, among which codes are looked for
_SAMPLE = 16  # columns, in which a last row is compared with the sum


def doubt_codes(table: Source, place: Callable[[int], str], missing: Missing, remedy: str = "") -> None:
    """Look for codes for missing data in each column. `place` names one."""
    if table.shape[1] > _NARROW or table.shape[0] < 3:
        return
    dtype = widened(table.dtype)
    is_suspect = np.zeros(table.shape[1], bool)
    for _, values in table.slabs(dtype):
        is_suspect |= missing.may_mark(values).any(axis=0)
    if not is_suspect.any():
        return

    suspects = {j: Codes(missing) for j in np.flatnonzero(is_suspect).tolist()}
    for _, values in table.slabs(dtype):
        for j, codes in suspects.items():
            codes.add(values[:, j])
    for j, codes in suspects.items():
        codes.doubt(place(j), remedy)


def _ends_in_totals(table: Source) -> bool:
    """Whether the last row is the sum of the others, to the rounding of a printed table, in the first columns."""
    height = table.shape[0]
    width = min(table.shape[1], _SAMPLE)
    sums = np.zeros(width)
    whole = True
    dtype = widened(table.dtype)
    for rows in bands(height, width * dtype.itemsize):
        values = np.empty((rows.stop - rows.start, width), dtype)
        table.read(rows.start, 0, values)
        sums = sums + values.real.sum(axis=0)
        whole = whole and not (values.real % 1).any()
    last: Array = values[-1].real
    by_chance = whole and (height * width < 12 or np.abs(last).sum() < 20)
    close = np.abs(sums - 2 * last) <= (1e-3 if width > 2 else 1e-9) * np.abs(last)
    return height > 2 and bool(last.any() and close.all()) and not by_chance


def doubt_totals(table: Source, *, square: bool) -> None:
    for side, matrix in [("row", table), ("column", table.flipped())][: 1 + square]:
        if _ends_in_totals(matrix):
            return doubt(f"the last {side} of {table.name} is the sum of the others; if it holds totals, leave it out.")


class _WithoutCodes(View):
    def __init__(self, inner: Source, missing: Missing) -> None:
        super().__init__(inner)
        self.missing = missing
        self.dtype = widened(inner.dtype)

    def read(self, row: int, column: int, out: Array) -> None:
        self.inner.read(row, column, out)
        out[self.missing.marks(out)] = np.nan


def without_codes(table: Source, missing: Missing) -> Source:
    """With NaN in place of each code that is stated."""
    if not missing.numbers:
        return table
    return _WithoutCodes(table, missing).over(table, precision=table.precision.stored_as(table.dtype))
