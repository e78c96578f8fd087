"""One pass over the input: copy it to tiles, and gather all that scaling and the checks need."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from threading import Lock
from typing import Protocol

import numpy as np

from bri_cli import blas
from bri_cli.blas import Array, DType
from bri_cli.errors import InputError, NotSymmetricError
from bri_cli.matrices.entries import Entries
from bri_cli.matrices.grid import Grid, adjoint, shifted
from bri_cli.matrices.scaling import Scaling
from bri_cli.runtime.blocking import cut
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.store.records import load_record, save_record
from bri_cli.runtime.tasks import Phase, Run, Task
from bri_cli.runtime.workspace import Workspace
from bri_cli.slabs import bands, spans

PROBES = 4
ENTRY_FLOPS = 300  # what reading and storing one entry costs, in time, for progress
_SEED = 0x6272_6920_7072_6F62  # fixed, so that a verdict can be repeated; no data will share it
_BAND, _BANDS_AHEAD = 64, 16
ROUNDING = 4  # mirrored entries may differ by this many ε·√(M_ii·M_jj)


class Readable(Protocol):
    def read(self, row: int, column: int, out: Array) -> None: ...


def random_probes(rows: int, dtype: DType, stream: int = 0) -> Array:
    return np.random.default_rng([_SEED, stream]).standard_normal((rows, PROBES)).astype(dtype)


@dataclass
class Survey:
    """Of a matrix A, with probes X."""

    row_max: Array
    column_max: Array
    column_sum: Array  # of magnitudes
    right: Array  # A·X
    left: Array  # Aᴴ·X

    @classmethod
    def empty(cls, m: int, dtype: DType) -> "Survey":
        real = blas.real_type(dtype)
        probed = np.zeros((2, m, PROBES), dtype)
        return cls(np.zeros(m, real), np.zeros(m, real), np.zeros(m), probed[0], probed[1])

    def add(self, part: "Survey") -> None:
        np.maximum(self.row_max, part.row_max, out=self.row_max)
        np.maximum(self.column_max, part.column_max, out=self.column_max)
        self.column_sum += part.column_sum
        self.right += part.right
        self.left += part.left

    @property
    def norm(self) -> float:
        return float(self.column_sum.max())

    def absorb(self, a: Array, rows: slice, columns: slice, probes: Array, *, mirrored: bool) -> bool:
        """Count the tile `a`, and its conjugate transpose if `mirrored`. False if it is not finite."""
        for part in bands(len(a), 2 * a[0].nbytes):
            size = np.abs(a[part])
            at = shifted(part, -rows.start)
            np.maximum(self.row_max[at], size.max(axis=1), out=self.row_max[at])
            np.maximum(self.column_max[columns], size.max(axis=0), out=self.column_max[columns])
            self.column_sum[columns] += size.sum(axis=0)
            if mirrored:
                self.column_sum[at] += size.sum(axis=1)
        for part in spans(0, len(a), blas.band_rows(a.shape[1], PROBES)):
            at = shifted(part, -rows.start)
            blas.gemm(self.right[at], a[part], probes[columns])
            blas.gemm((self.right if mirrored else self.left)[columns], a[part], probes[at], ops="CN")
        return bool(np.isfinite(self.row_max[rows]).all())


@dataclass(frozen=True)
class Pass:
    """How to read a matrix. A task takes one tile row of the storage, so that the file is read in its own order."""

    matrix: Entries
    grid: Grid
    scaling: Scaling
    probes: Array
    tiles: Shelf | None = None  # where its copy goes
    diagonal: Array | None = None  # given, the matrix must be Hermitian, and only its upper tiles are kept

    def _stored(self, workspace: Workspace, line: int, wanted: range) -> Iterator[tuple[int, int, Array]]:
        """Some tiles of one row of the storage, each with its place in the matrix."""
        grid = self.grid
        matrix = self.matrix
        for part in cut(wanted, max(1, workspace.room - 3) if matrix.access.in_long_runs else 1):
            places = [(j, line) if matrix.access.by_columns else (line, j) for j in part]
            arrays = [workspace.temporary(grid.size(i), grid.size(j)) for i, j in places]
            matrix.read_along(grid.start(places[0][0]), grid.start(places[0][1]), arrays)
            for place in places:
                yield *place, arrays.pop(0)

    def _sides(self, line: int) -> tuple[range, range]:
        """Of a row of the storage: the tiles to keep, and those to compare with their mirror images."""
        n = len(self.grid)
        if self.diagonal is None:
            return range(n), range(0)
        if self.matrix.hermitian:
            is_lower = self.matrix.access.cheap_side == "lower"
            return range(line + 1) if is_lower else range(line, n), range(0)
        return range(line, n), range(line)

    def row(self, workspace: Workspace, line: int) -> Survey:
        grid = self.grid
        upper = self.diagonal is not None
        survey = Survey.empty(grid.m, workspace.dtype)
        for i, j, a in self._stored(workspace, line, self._sides(line)[0]):
            self.scaling.apply(a, grid.start(i), grid.start(j))
            if not survey.absorb(a, grid.span(i), grid.span(j), self.probes, mirrored=upper and i != j):
                self.matrix.read(grid.start(i), grid.start(j), a)
                self.matrix.require_finite(grid.start(i), grid.start(j), a)
            if upper and i == j and not self.matrix.hermitian:
                self._require_equal(a, adjoint(workspace, a), i, j)
            if self.tiles:
                turned = upper and i > j
                workspace.save(self._kept(i, j), adjoint(workspace, a) if turned else a)
            del a
        return survey

    def _kept(self, i: int, j: int) -> Tile:
        assert self.tiles
        return self.tiles("S", 0, *((i, j) if self.diagonal is None else sorted((i, j))))

    def _compare(self, line: int, workspace: Workspace) -> None:
        grid = self.grid
        for i, j, a in self._stored(workspace, line, self._sides(line)[1]):
            self.scaling.apply(a, grid.start(i), grid.start(j))
            if self.tiles:
                mirror = workspace.read(self._kept(i, j))
            else:
                mirror = workspace.temporary(a.shape[1], len(a))
                self.matrix.read(grid.start(j), grid.start(i), mirror)
                self.scaling.apply(mirror, grid.start(j), grid.start(i))
            self._require_equal(a, mirror if self.tiles and i < j else adjoint(workspace, mirror), i, j)
            del a, mirror

    def _require_equal(self, a: Array, mirror: Array, i: int, j: int) -> None:
        assert self.diagonal is not None
        grid = self.grid
        row, column = map(self.grid.start, (i, j))
        sizes = [np.ldexp(np.abs(self.diagonal[s]), 2 * self.scaling.rows[s]) for s in map(grid.span, (i, j))]
        at = _asymmetry(a, mirror, *sizes)
        if at is not None:
            self.matrix.require_finite(row, column, a)
            raise not_symmetric(self.matrix, *sorted((row + at[0], column + at[1])))

    def run(self, run: Run, records: Shelf | None) -> Survey:
        """Survey every row. With a shelf for `records`, an interrupted pass continues."""
        grid = self.grid
        lock = Lock()
        total = Survey.empty(grid.m, self.probes.dtype)

        def one(line: int, workspace: Workspace) -> None:
            part = self.row(workspace, line)
            if records:
                return save_record(records("survey", line), vars(part))
            with lock:
                total.add(part)

        def tasks(side: int, work: Callable[[int, Workspace], None]) -> Iterator[Task]:
            for line in range(len(grid)):
                entries = grid.size(line) * sum(map(grid.size, self._sides(line)[side]))
                yield Task(partial(work, line), flops=ENTRY_FLOPS * entries, here=True)

        run(Phase("read", tasks(0, one), records))
        if self.diagonal is not None and not self.matrix.hermitian:
            run(Phase("compare", tasks(1, self._compare), records))
        if records:
            for i in range(len(grid)):
                total.add(Survey(**load_record(records("survey", i))))
        if self.diagonal is not None:
            total.left = total.right
            total.row_max = np.maximum(total.row_max, total.column_max)
        return total


def _asymmetry(a: Array, mirror: Array, rows: Array, columns: Array) -> tuple[int, int] | None:
    """The first entry that differs from its mirror image by more than rounding."""
    for part in bands(len(a), 4 * a[0].nbytes):
        if not np.array_equal(a[part], mirror[part]):
            allowed = np.outer(np.sqrt(rows[part]), np.sqrt(columns[: a.shape[1]]))
            np.maximum(allowed, np.minimum(np.abs(a[part]), np.abs(mirror[part])), out=allowed)
            differs = ~(np.abs(a[part] - mirror[part]) <= ROUNDING * np.finfo(a.dtype).eps * allowed)
            if differs.any():
                i, j = divmod(int(differs.argmax()), a.shape[1])
                return part.start + i, j
    return None


def not_symmetric(matrix: Entries, i: int, j: int) -> InputError:
    what = "Hermitian" if matrix.dtype.kind == "c" else "symmetric"
    return NotSymmetricError(f"{matrix.name} is not {what} at row {i}, column {j} (counting from 0)")


def hermitian_diagonal(matrix: Entries, dtype: DType) -> Array:
    """The diagonal, read from a narrow band. Raises if that band is not Hermitian."""
    diagonal = np.empty(matrix.shape[0], blas.real_type(dtype))
    parts = list(spans(0, len(diagonal), _BAND))
    announced = 1
    for index, part in enumerate(parts):
        # The first square alone shows most matrices not to be Hermitian, so reading ahead starts after it.
        while index and announced < min(len(parts), index + _BANDS_AHEAD - 1):
            matrix.announce(parts[announced], parts[announced])
            announced += 1

        a = matrix.window(part, part, dtype)
        matrix.require_finite(part.start, part.start, a)
        diagonal[part] = a.diagonal().real
        size = np.abs(diagonal[part])
        at = None if matrix.hermitian else _asymmetry(a, a.conj().T, size, size)
        if at is not None:
            raise not_symmetric(matrix, part.start + at[0], part.start + at[1])

    return normal_diagonal(diagonal, dtype)


def normal_diagonal(values: Array, dtype: DType) -> Array:
    """A real diagonal in the precision of `dtype`. Raises if that loses digits of it."""
    diagonal = values.astype(blas.real_type(dtype), copy=False)
    require_normal(diagonal if diagonal.min() > 0 else np.abs(diagonal).max(keepdims=True))
    return diagonal


def require_normal(sizes: Array) -> None:
    if sizes.itemsize < 8 and ((sizes > 0) & (sizes < np.finfo(sizes.dtype).tiny)).any():
        raise InputError(f"entries of the matrix underflow {sizes.dtype}; use a wider --dtype, or --scale.")
