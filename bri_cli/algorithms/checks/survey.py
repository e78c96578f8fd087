"""One pass over the input: copy it to tiles, and gather all that scaling and the checks need."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from threading import Lock
from typing import Protocol

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.grid import Grid, copy_transposed
from bri_cli.algorithms.scaling import Scaling, exponents, is_even
from bri_cli.blas import Array, DType
from bri_cli.errors import InputError, NotPositiveDefiniteError, NotSymmetricError, SingularError
from bri_cli.formats.matrix import Matrix, bands, spans
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.store.records import load_record, save_record
from bri_cli.runtime.tasks import Phase, Run, Task
from bri_cli.runtime.workspace import Workspace

PROBES = 4
ENTRY_FLOPS = 300  # what reading and storing one entry costs, in time, for progress
_SEED = 0x6272_6920_7072_6F62  # fixed, so that a verdict can be repeated; no data will share it
_ROUNDING = 4  # mirrored entries may differ by this many ε·√(M_ii·M_jj)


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

    def absorb(self, a: Array, rows: slice, columns: slice, probes: Array, mirrored: bool) -> bool:
        """Count the tile `a`, and its conjugate transpose if `mirrored`. False if it is not finite."""
        for part in bands(len(a), 2 * a[0].nbytes):
            band, size = a[part], np.abs(a[part])
            at = slice(rows.start + part.start, rows.start + part.stop)
            np.maximum(self.row_max[at], size.max(axis=1), out=self.row_max[at])
            np.maximum(self.column_max[columns], size.max(axis=0), out=self.column_max[columns])
            self.column_sum[columns] += size.sum(axis=0)
            blas.gemm(self.right[at], band, probes[columns])
            blas.gemm((self.right if mirrored else self.left)[columns], band, probes[at], ops="CN")
            if mirrored:
                self.column_sum[at] += size.sum(axis=1)
        return bool(np.isfinite(self.row_max[rows]).all())


@dataclass(frozen=True)
class Pass:
    """How to read a matrix."""

    matrix: Matrix
    grid: Grid
    scaling: Scaling
    probes: Array
    tiles: Shelf | None = None  # where its copy goes
    diagonal: Array | None = None  # given, the matrix must be Hermitian, and only its upper tiles are kept

    def row(self, workspace: Workspace, i: int) -> Survey:
        """Survey tile row i."""
        grid, upper = self.grid, self.diagonal is not None
        survey = Survey.empty(grid.m, workspace.dtype)
        for j in range(i if upper else 0, len(grid)):
            a = workspace.slot(0, grid.size(i), grid.size(j))
            self.matrix.read(grid.start(i), grid.start(j), a)
            if upper and not self.matrix.hermitian:
                self._require_mirror(workspace, a, i, j)
            self.scaling.apply(a, grid.start(i), grid.start(j))
            if not survey.absorb(a, grid.span(i), grid.span(j), self.probes, upper and j > i):
                self.matrix.read(grid.start(i), grid.start(j), a)
                self.matrix.require_finite(grid.start(i), grid.start(j), a)
            if self.tiles:
                workspace.save(self.tiles("S", 0, i, j), a)
        return survey

    def _require_mirror(self, workspace: Workspace, a: Array, i: int, j: int) -> None:
        assert self.diagonal is not None
        row, column = self.grid.start(i), self.grid.start(j)
        other, mirror = a if i == j else workspace.slot(1, *a.shape[::-1]), workspace.slot(2, *a.shape)
        if i != j:
            self.matrix.read(column, row, other)
        copy_transposed(mirror, other, conjugate=True)
        if (at := _asymmetry(a, mirror, self.diagonal[row:], self.diagonal[column:])) is not None:
            self.matrix.require_finite(row, column, a)
            self.matrix.require_finite(column, row, other)
            raise _not_symmetric(self.matrix, row + at[0], column + at[1])

    def run(self, run: Run, records: Shelf | None) -> Survey:
        """Survey every row. With a shelf for `records`, an interrupted pass continues."""
        grid, lock = self.grid, Lock()
        total = Survey.empty(grid.m, self.probes.dtype)

        def one(i: int, workspace: Workspace) -> None:
            part = self.row(workspace, i)
            if records:
                return save_record(records("survey", i), vars(part))
            with lock:
                total.add(part)

        def tasks() -> Iterator[Task]:
            for i in range(len(grid)):
                columns = grid.m if self.diagonal is None else 2 * (grid.m - grid.start(i)) - grid.size(i)
                yield Task(partial(one, i), flops=ENTRY_FLOPS * grid.size(i) * columns, here=True)

        run(Phase("read", tasks(), len(grid), records))
        if records:
            for i in range(len(grid)):
                total.add(Survey(**load_record(records("survey", i))))
        if self.diagonal is not None:
            total.left = total.right
        return total


def _asymmetry(a: Array, mirror: Array, rows: Array, columns: Array) -> tuple[int, int] | None:
    """The first entry that differs from its mirror image by more than rounding."""
    for part in bands(len(a), 4 * a[0].nbytes):
        if not np.array_equal(a[part], mirror[part]):
            allowed = np.outer(np.sqrt(rows[part]), np.sqrt(columns[: a.shape[1]]))
            differs = ~(np.abs(a[part] - mirror[part]) <= _ROUNDING * np.finfo(a.dtype).eps * allowed)
            if differs.any():
                i, j = divmod(int(differs.argmax()), a.shape[1])
                return part.start + i, j
    return None


def _not_symmetric(matrix: Matrix, i: int, j: int) -> InputError:
    what = "Hermitian" if matrix.dtype.kind == "c" else "symmetric"
    return NotSymmetricError(
        f"{matrix.name} is not {what} at row {i}, column {j} (counting from 0), so Cholesky does not apply; "
        "use --method lu."
    )


def positive_diagonal(matrix: Matrix, dtype: DType) -> Array:
    """The diagonal, read from a narrow band. Raises if that band already rules Cholesky out."""
    diagonal = np.empty(matrix.shape[0], blas.real_type(dtype))
    for part in spans(0, len(diagonal), 64):
        a = np.empty((part.stop - part.start,) * 2, dtype)
        matrix.read(part.start, part.start, a)
        matrix.require_finite(part.start, part.start, a)
        diagonal[part] = a.diagonal().real
        size = np.abs(diagonal[part])
        if not matrix.hermitian and (at := _asymmetry(a, a.conj().T, size, size)) is not None:
            raise _not_symmetric(matrix, part.start + at[0], part.start + at[1])
        if diagonal[part].min() <= 0:
            i = part.start + int(diagonal[part].argmin())
            raise NotPositiveDefiniteError(
                f"{matrix.name} is not positive definite: diagonal entry {i} is {diagonal[i]:g}; "
                "use --method lu, or add a ridge with --shift."
            )
    return diagonal


def equilibrate(survey_with: Callable[[Scaling, bool], Survey], start: Scaling) -> tuple[Scaling, Survey]:
    """Scale rows and then columns to a largest entry near 1, as LAPACK's geequb does.

    `survey_with(scaling, keep)` makes a pass; the result comes from the last one that had `keep`.
    """
    survey = survey_with(start, True)
    rows = _powers(survey.row_max, "row")
    if is_even(rows, survey.row_max.dtype) and is_even(_powers(survey.column_max, "column"), survey.row_max.dtype):
        return start, survey
    rows = start.rows - rows
    del survey
    columns = _powers(survey_with(Scaling(rows, start.columns), False).column_max, "column")
    scaling = Scaling(rows, start.columns - columns)
    return scaling, survey_with(scaling, True)


def _powers(largest: Array, what: str) -> Array:
    if not largest.all():
        raise SingularError(
            f"the matrix is singular: {what} {int(largest.argmin())} (counting from 0) is all zeros; "
            "remove it, or add a ridge with --shift."
        )
    return exponents(largest)
