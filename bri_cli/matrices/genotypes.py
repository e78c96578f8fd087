"""Counts of an allele, centred and scaled so that Z·Zᵀ is the genomic relationship matrix (VanRaden 2008)."""

import math
import threading
from dataclasses import dataclass

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.products import piece_of, pieces

_COUNTING = threading.Lock()


def _require_counts(counts: Matrix, values: Array, rows: slice, columns: slice) -> None:
    is_odd = (values < 0) | (values > 2)
    if is_odd.any():
        i, j = np.argwhere(is_odd)[0].tolist()
        names = " and ".join(map(repr, counts.labels_of(rows.start + i, columns.start + j)))
        where = names or f"row {rows.start + i}, column {columns.start + j} (counting from 0)"
        raise InputError(
            f"{counts.name} has {values[i, j]:g} at {where}, but --kernel genomic takes counts of an allele from 0 "
            "to 2; code them so, with NA for a missing call, or choose the markers with --columns."
        )


@dataclass
class Frequencies:
    """Of the alleles among all rows of `counts`. They take a pass, which is made when they are first needed."""

    counts: Matrix
    _found: tuple[Array, float] | None = None

    def _measured(self) -> tuple[Array, float]:
        sums = np.zeros(self.counts.shape[1])
        calls = np.zeros(self.counts.shape[1])
        for rows, columns in pieces(self.counts):
            values = piece_of(self.counts, rows, columns)
            _require_counts(self.counts, values, rows, columns)
            is_missing = np.isnan(values)
            np.copyto(values, 0, where=is_missing)
            sums[columns] += values.sum(axis=0)
            calls[columns] += len(values) - np.count_nonzero(is_missing, axis=0)

        means = sums / np.maximum(calls, 1)  # 2p
        variance = float((means * (1 - means / 2)).sum())  # 2·Σp·(1 − p)
        if not variance > 0:
            raise InputError(f"no marker of {self.counts.name} has both alleles, so it shows no relationships.")
        return means, 1 / math.sqrt(variance)

    def means_and_factor(self) -> tuple[Array, float]:
        with _COUNTING:
            self._found = self._found or self._measured()
        return self._found


class Standardized(Matrix):
    """Z = (counts − 2p)/√(2·Σp·(1 − p)), with 0 for a missing call."""

    def __init__(self, counts: Matrix, frequencies: Frequencies | None = None) -> None:
        self.counts = counts
        self.frequencies = frequencies or Frequencies(counts)
        self.shape = counts.shape
        self.dtype = np.dtype(float)
        self.name = counts.name
        self.access = counts.access
        self._is_checked = frequencies is None  # by the pass that finds those

    def read(self, row: int, column: int, out: Array) -> None:
        means, factor = self.frequencies.means_and_factor()
        columns = slice(column, column + out.shape[1])
        self.counts.read(row, column, out)
        if not self._is_checked:
            _require_counts(self.counts, out, slice(row, row + len(out)), columns)
        out -= means[columns]
        out *= factor
        np.copyto(out, 0, where=np.isnan(out))

    def _take(self, rows: Array | None, columns: Array | None) -> Matrix:
        if columns is not None:
            return super()._take(rows, columns)
        part = Standardized(self.counts.take(rows, None), self.frequencies)
        part._is_checked = self._is_checked
        return part
