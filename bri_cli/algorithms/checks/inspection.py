"""A look at a matrix before it is inverted, in one pass over its rows."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xxhash

from bri_cli.blas import Array
from bri_cli.formats.binary.raw import as_bytes
from bri_cli.formats.source import Source
from bri_cli.formats.sparse import Csr, rows_of
from bri_cli.slabs import spans, widened

SIDE = 400  # cells of the heat map
_PIECE, _NARROWEST = 1 << 17, 256  # entries
_LISTED = 20


class Inspection:
    """Symmetry is judged by probes, ‖(M − Mᴴ)·X‖, so that no entry is read twice."""

    def __init__(self, matrix: Source) -> None:
        self.matrix = matrix
        height, width = matrix.shape
        self.square = height == width
        self.dtype = widened(matrix.dtype)
        self.missing = np.zeros(height, np.int64)
        self.filled = np.zeros(height, bool)
        self.digests = np.zeros(height, np.uint64)
        self.diagonal = np.full(min(height, width), np.nan)
        self.probes = np.random.default_rng(0).standard_normal((width * self.square, 4))
        self.gap = np.zeros(self.probes.shape, self.dtype)
        self.sizes = np.zeros(height)
        self.triangles = {"lower": False, "upper": False}  # has it a nonzero entry off the diagonal?
        self.cell = -(-height // SIDE), -(-width // SIDE)
        self.sums = np.zeros((-(-height // self.cell[0]), -(-width // self.cell[1])))
        self.counts = np.zeros(self.sums.shape)

    def run(self, advance: Callable[[float], None]) -> None:
        height, width = self.matrix.shape
        turned = self.matrix.transposed
        across = _NARROWEST if turned else min(width, _PIECE // (_NARROWEST if self.matrix.mirror else 1))
        for rows in spans(0, height, max(1, _PIECE // across)):
            for columns in spans(0, width, across):
                a = np.empty((rows.stop - rows.start, columns.stop - columns.start), self.dtype)
                self.matrix.read(rows.start, columns.start, a)
                self._see(a, rows, columns)
                advance(a.size)

    def _see(self, a: Array, rows: slice, columns: slice) -> None:
        a += 0.0  # −0 is 0
        on = np.arange(max(rows.start, columns.start), min(rows.stop, columns.stop))
        self.diagonal[on] = a[on - rows.start, on - columns.start].real
        for i, row in enumerate(a, rows.start):
            self.digests[i] = xxhash.xxh3_64_intdigest(as_bytes(row), seed=int(self.digests[i]))
        self.filled[rows] |= a.any(axis=1)
        known = np.isfinite(a)
        self.missing[rows] += (~known).sum(axis=1)
        a[~known] = 0
        if self.square:
            self.gap[rows] += np.einsum("ij,jk->ik", a, self.probes[columns], optimize=True)
            self.gap[columns] -= np.einsum("ij,ik->jk", a.conj(), self.probes[rows], optimize=True)
            self.sizes[rows] = np.maximum(self.sizes[rows], np.abs(a).max(axis=1))
            for side, part, k in (("lower", np.tril, -1), ("upper", np.triu, 1)):
                self.triangles[side] = self.triangles[side] or bool(part(a, k + rows.start - columns.start).any())
        cells = [np.arange(span.start, span.stop) // size for span, size in zip((rows, columns), self.cell)]
        starts = [np.flatnonzero(np.diff(side, prepend=-1)) for side in cells]
        for total, values in ((self.sums, np.abs(a) if a.dtype.kind == "c" else a), (self.counts, known)):
            summed = np.add.reduceat(np.add.reduceat(values, starts[1], axis=1, dtype=float), starts[0], axis=0)
            total[np.ix_(cells[0][starts[0]], cells[1][starts[1]])] += summed

    def means(self) -> Array:
        """Of the entries in each cell of the heat map; NaN where all are missing."""
        return np.asarray(
            np.divide(self.sums, self.counts, out=np.full(self.sums.shape, np.nan), where=self.counts > 0)
        )

    def _duplicates(self) -> list[list[int]]:
        """Groups of rows that are the same. Those with at most one known entry do not count."""
        most_missing = max(1, self.matrix.shape[1] - 1)
        rows = np.flatnonzero(self.filled & (self.missing < most_missing))
        _, kinds, counts = np.unique(self.digests[rows], return_inverse=True, return_counts=True)
        groups: dict[int, list[int]] = {}
        for row, kind in zip(rows[counts[kinds] > 1].tolist(), kinds[counts[kinds] > 1].tolist()):
            groups.setdefault(kind, []).append(row)
        return list(groups.values())

    def findings(self) -> dict[str, Any]:
        """Rows are named by label, or by index from 0. Those with the most missing entries come first."""
        labels = None if self.matrix.unshown else self.matrix.labels()[0]

        def named(rows: Any) -> list[str | int]:
            return [" ".join(labels[i]) if labels else int(i) for i in rows[:_LISTED]]

        worst = np.argsort(-self.missing, kind="stable")[: np.count_nonzero(self.missing)]
        empty = np.flatnonzero(~self.filled)
        duplicates = self._duplicates()
        found = {
            "missing_entries": int(self.missing.sum()),
            "missing_row_count": len(worst),
            "missing_rows": named(worst),
            "empty_row_count": len(empty),
            "empty_rows": named(empty),
            "duplicate_row_count": sum(len(group) - 1 for group in duplicates),
            "duplicate_rows": [named(group) for group in duplicates[:_LISTED]],
        }
        if not self.square:
            return found
        scale = float(self.sizes.max()) or 1.0
        diagonal = self.diagonal[np.isfinite(self.diagonal)]
        gaps = np.sqrt(np.mean(np.abs(self.gap / scale) ** 2, axis=1))
        rounding = 16 * np.finfo(float).eps * math.sqrt(len(gaps)) * np.sqrt(self.sizes / scale)
        only = [side for side, used in self.triangles.items() if used]
        return {
            "symmetric": bool((gaps <= rounding).all()),
            "asymmetry": float(gaps.max()) * bool((gaps > rounding).any()),
            "triangle": only[0] if len(only) == 1 else None,
            "diagonal_min": float(diagonal.min()) if len(diagonal) else None,
            "diagonal_max": float(diagonal.max()) if len(diagonal) else None,
        } | found


def _mixed(bits: Array) -> Array:
    """Each 64-bit number, scrambled."""
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return bits


class SparseInspection(Inspection):
    """The same findings, from the `entries` that are not zero."""

    def __init__(self, matrix: Source, entries: Csr) -> None:
        super().__init__(matrix)
        self.entries = entries

    def run(self, advance: Callable[[float], None]) -> None:
        self.diagonal[...] = self.entries.diagonal().real
        sides = [np.bincount(np.arange(count) // size) for count, size in zip(self.matrix.shape, self.cell)]
        self.counts += np.outer(*sides)
        rows = rows_of(self.entries)
        for part in spans(0, len(rows), _PIECE):
            self._see_entries(rows[part], self.entries.indices[part], self.entries.data[part] + 0.0)

    def _see_entries(self, rows: Array, columns: Array, values: Array) -> None:
        digests = _mixed(columns.astype(np.uint64) + np.uint64(1))
        for bits in values.view(np.uint64).reshape(len(values), -1).T:
            digests = _mixed(digests ^ bits)
        np.add.at(self.digests, rows, digests)
        self.filled[rows] = True

        is_missing = ~np.isfinite(values)
        cells = rows // self.cell[0], columns // self.cell[1]
        values[is_missing] = 0
        np.add.at(self.missing, rows, is_missing)
        np.subtract.at(self.counts, cells, is_missing)
        np.add.at(self.sums, cells, np.abs(values) if values.dtype.kind == "c" else values)
        if not self.square:
            return

        np.add.at(self.gap, rows, values[:, None] * self.probes[columns])
        np.subtract.at(self.gap, columns, values.conj()[:, None] * self.probes[rows])
        np.maximum.at(self.sizes, rows, np.abs(values))
        self.triangles["lower"] |= bool(values[rows > columns].any())
        self.triangles["upper"] |= bool(values[rows < columns].any())
