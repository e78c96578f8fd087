"""What only the whole of a table's numbers can show: a row of totals, codes for missing data, an empty triangle."""

import logging

import numpy as np

from bri_cli.blas import Array
from bri_cli.formats.conventions import Codes
from bri_cli.formats.text.cells import is_whole
from bri_cli.formats.text.layout import Layout

log = logging.getLogger("bri")


class Suspicion:
    def __init__(self, layout: Layout) -> None:
        self.layout, self.path, self.square = layout, layout.sample.path, layout.sample.hints.square
        self.sums, self.last, self.count = np.zeros(layout.shape[1]), np.zeros(layout.shape[1]), 0
        self.row_totals = layout.shape[1] > 2  # the last column has been the sum of the others
        self.triangles = {"lower", "upper"} if self.square and layout.labels and layout.headers else set()
        self.codes = Codes(layout.shape[1])

    def see(self, values: Array) -> None:
        values = values.real
        self.sums += values.sum(axis=0)
        self.row_totals = self.row_totals and bool(self.square) and _agree(values[:, :-1].sum(axis=1), values[:, -1])
        for side, other in (("lower", np.triu), ("upper", np.tril)):
            if side in self.triangles and other(values, self.count + (1 if side == "lower" else -1)).any():
                self.triangles.remove(side)
        self.last, self.count = values[-1], self.count + len(values)
        if not self.square:
            self.codes.see(values)

    def warn(self) -> None:
        layout, few = self.layout, self.count * len(self.sums) < 12 and all(map(is_whole, self.layout.some_numbers))
        few = few or layout.sample.hints.lenient  # or the totals may be among the rows that are left out
        if self.count > 2 and self.last.any() and not few and _agree(self.sums - self.last, self.last):
            log.warning("the last row of %s is the sum of the others; if it holds totals, leave it out.", self.path)
        elif self.row_totals and not few and self.sums[-1]:
            log.warning("the last column of %s is the sum of the others; if it holds totals, leave it out.", self.path)
        if len(self.triangles) == 1 and self.count > 2 and not layout.sample.hints.symmetric:
            log.warning(
                "%s has only zeros beyond its %s triangle; if that is half of a symmetric matrix, add --symmetric %s.",
                self.path, *[min(self.triangles)] * 2,
            )  # fmt: skip
        for cell in () if self.square else layout.some_numbers:
            if is_whole(cell) and 15 < len(cell) < 300 and int(cell) != float(cell):
                log.warning(
                    "%s holds %s, which has more digits than a double; if those matter, subtract an offset or save "
                    "the table as 64-bit integers in .npy.", self.path, cell,
                )  # fmt: skip
                break
        if self.count > 2:
            self.codes.warn(lambda j: f"column {layout.numbers[j] + 1} of {self.path}")


def _agree(sums: Array, totals: Array) -> bool:
    """To the rounding of a printed table. A single number must agree more closely."""
    return bool((np.abs(sums - totals) <= (1e-3 if len(sums) > 2 else 1e-9) * np.abs(totals)).all())
