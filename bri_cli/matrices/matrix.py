"""The interface of every matrix, and the matrix that a file stores.

A new kind needs only `read`. Everything else has a default that uses it, and a matrix with structure overrides what it
can do faster. The default views are those of a stored matrix, which is why both are here.
"""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bri_cli.blas import Array
from bri_cli.formats import views
from bri_cli.formats.source import Precision, Source
from bri_cli.formats.storage import Held, Storage
from bri_cli.matrices import products
from bri_cli.matrices.entries import Access, Entries
from bri_cli.matrices.grid import Grid
from bri_cli.matrices.scaling import Scaling
from bri_cli.matrices.survey import Pass, Survey, hermitian_diagonal, normal_diagonal
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.tasks import Run

Ridge = float | Array  # what is added to a diagonal: one number, or one for each row
_ENTRY_SECONDS = 2e-9  # to read one from memory or the page cache


@dataclass(frozen=True)
class ProductCost:
    flops: float
    seconds: float  # of one core, to come by the entries
    memory: int = 0  # bytes that it holds beside the vectors, however many threads there are
    memory_a_thread: int = 0


class Structure(ABC):
    """What a square matrix is made of, for the methods and models that can use that."""

    @abstractmethod
    def shifted(self, scale: float, ridge: Ridge) -> "Structure":
        """That of scale·M + diag(ridge)."""


class Matrix(Entries):
    ridge: Ridge = 0.0  # that is known to have been added to its diagonal
    has_own_product = False  # `multiply_rows` does not go through its entries

    @property
    def precision(self) -> Precision:
        """How far its entries may have been rounded before bri saw them."""
        return Precision().stored_as(self.dtype)

    def structure(self) -> Structure | None:
        return None

    # Products

    def multiply_rows(self, p: Array, out: Array, run: Run, tile: int = products.TILE) -> None:
        """out ← P·M, in the precision of P. Each thread may hold a `tile` of that order."""
        if self.hermitian:
            products.by_triangle(self, p, out, run, tile)
        else:
            products.by_lines(self, p, out, run)

    def multiply(self, x: Array, run: Run) -> Array:
        """M·X for a few columns, in their precision."""
        out = np.empty((x.shape[1], self.shape[0]), x.dtype)
        if self.hermitian:
            self.multiply_rows(np.conjugate(x.T, order="C"), out, run)  # (M·X)ᴴ = Xᴴ·M
            return np.conjugate(out.T, order="C")
        self.T.multiply_rows(np.ascontiguousarray(x.T), out, run)  # (M·X)ᵀ = Xᵀ·Mᵀ
        return np.ascontiguousarray(out.T)

    def product_cost(self, columns: int) -> ProductCost:
        """Of a product with so many vectors."""
        entries = self.shape[0] * self.shape[1]
        read = entries / 2 if self.hermitian else entries
        return ProductCost(2 * entries * columns, read * (_ENTRY_SECONDS + self.access.seconds_per_entry))

    def freed_after_product(self, columns: int, threads: int) -> int:
        """The bytes that a product with so many vectors holds only while it runs."""
        cost = self.product_cost(columns)
        kept = self.product_cost(0).memory
        return cost.memory - kept + threads * cost.memory_a_thread

    # Surveys

    def hermitian_diagonal(self, dtype: np.dtype[Any]) -> Array:
        """The diagonal as real numbers. Raises `NotSymmetricError` if a glance shows the matrix not to be Hermitian."""
        if self.hermitian and self.has_own_product:  # its entries may be dear, and show nothing
            diagonal = normal_diagonal(self.diagonal().real, dtype)
            if np.isfinite(diagonal).all():
                return diagonal
        return hermitian_diagonal(self, dtype)

    def survey(
        self,
        run: Run,
        grid: Grid,
        scaling: Scaling,
        probes: Array,
        *,
        diagonal: Array | None = None,
        records: Shelf | None = None,
    ) -> Survey:
        """The norms of the scaled matrix, and its products with the probes.

        Given its `diagonal`, the matrix must be Hermitian. With a shelf for `records`, an interrupted survey continues.
        """
        return Pass(self, grid, scaling, probes, diagonal=diagonal).run(run, records)

    # Views

    def as_source(self) -> Source:
        return Source(_AsStorage(self), self.name, precision=self.precision, hermitian=self.hermitian)

    @property
    def T(self) -> "Matrix":
        return Stored(self.as_source().flipped())

    def take(self, rows: Array | None, columns: Array | None) -> "Matrix":
        """These rows and columns, in this order. None is all of them."""
        if views.are_all(rows, self.shape[0]) and views.are_all(columns, self.shape[1]):
            return self
        return self._take(rows, columns)

    def _take(self, rows: Array | None, columns: Array | None) -> "Matrix":
        return Stored(views.selected(self.as_source(), rows, columns))

    def symmetrized(self, how: str) -> "Matrix":
        """From its "lower" or "upper" triangle alone, or as the "mean" (M + Mᴴ)/2."""
        if self.hermitian:
            return self
        return Stored(views.symmetrized(self.as_source(), how))

    def as_hermitian(self) -> Self:
        """The same matrix, once it has been found to be Hermitian."""
        same = copy.copy(self)
        same.hermitian = True
        return same


def are_same(rows: Array | None, columns: Array | None) -> bool:
    """Whether they choose a principal submatrix."""
    return rows is not None and columns is not None and np.array_equal(rows, columns)


class _AsStorage(Storage):
    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.shape = matrix.shape
        self.dtype = matrix.dtype
        self.seconds_per_entry = matrix.access.seconds_per_entry

    def read(self, row: int, column: int, out: Array) -> None:
        self.matrix.read(row, column, out)


class Stored(Matrix):
    """The numbers of a file or of an array."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.shape = source.shape
        self.dtype = source.dtype
        self.name = source.name
        self.hermitian = source.hermitian
        self.access = Access(
            by_columns=source.transposed,
            in_long_runs=source.storage.by_rows,
            cheap_side=source.side or source.cheaper,
            is_mirrored=bool(source.mirror),
            seconds_per_entry=source.storage.seconds_per_entry,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Stored, (self.as_source().bare(),)

    def __copy__(self) -> "Stored":
        return Stored(self.as_source())

    @property
    def precision(self) -> Precision:
        return self.source.precision.stored_as(self.dtype)

    def read(self, row: int, column: int, out: Array) -> None:
        self.source.read(row, column, out)

    def announce(self, lines: slice, along: slice) -> None:
        self.source.storage.announce(lines, along)

    def labels_of(self, row: int, column: int) -> list[str]:
        return self.source.names_of(row, column)

    def as_source(self) -> Source:
        return replace(self.source, hermitian=self.hermitian)


def held(values: Array, name: str) -> Stored:
    """An array in memory as a matrix."""
    return Stored(Source(Held(values), name))
