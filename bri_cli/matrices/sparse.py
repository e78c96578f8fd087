"""A matrix whose entries are held in memory, but for its zeros. Nothing here takes m² steps."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.formats.source import Precision, Source
from bri_cli.formats.sparse import Compressed, Csr, mirrored, read_window, rows_of, tidied
from bri_cli.matrices import products
from bri_cli.matrices.grid import Grid
from bri_cli.matrices.matrix import Matrix, ProductCost, Ridge, Stored, Structure
from bri_cli.matrices.scaling import Scaling
from bri_cli.matrices.survey import ROUNDING, Survey, normal_diagonal, not_symmetric
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.tasks import Run

_PRODUCT_SECONDS = 2e-9  # for an entry and a vector


def with_values(matrix: Csr, values: Array) -> Csr:
    """Another matrix on the same pattern, which the two share."""
    return type(matrix)((values, matrix.indices, matrix.indptr), matrix.shape)


def diagonal_matrix(values: Array) -> Csr:
    import scipy.sparse

    return scipy.sparse.diags_array(values, format="csr")


def scaled(matrix: Csr, scaling: Scaling, dtype: DType) -> Csr:
    """R·M·C, rounded last."""
    if not (scaling.rows.any() or scaling.columns.any()):
        return with_values(matrix, matrix.data.astype(dtype, copy=False))
    powers = scaling.rows[rows_of(matrix)] + scaling.columns[matrix.indices]
    values = matrix.data.copy()
    for part in (values.real, values.imag) if values.dtype.kind == "c" else (values,):
        np.ldexp(part, powers, out=part)
    return with_values(matrix, values.astype(dtype, copy=False))


@dataclass(frozen=True)
class Sparse(Structure):
    entries: Csr

    def shifted(self, scale: float, ridge: Ridge) -> "Sparse":
        entries = with_values(self.entries, scale * self.entries.data)
        if not np.any(ridge):
            return Sparse(entries)
        return Sparse(tidied(entries + diagonal_matrix(np.zeros(entries.shape[0]) + ridge)))


class SparseMatrix(Matrix):
    """`plain` is the same matrix as a view of its source, which knows its name, its labels and its precision."""

    has_own_product = True

    def __init__(self, entries: Csr, plain: Matrix) -> None:
        self.entries = entries
        self.plain = plain
        self.shape = plain.shape
        self.dtype = entries.dtype
        self.name = plain.name
        self.hermitian = plain.hermitian
        self.ridge = plain.ridge

    @classmethod
    def of(cls, source: Source) -> "SparseMatrix":
        """For a source whose entries have been gathered."""
        assert isinstance(source.storage, Compressed)
        return cls(source.storage.matrix, Stored(source))

    @property
    def precision(self) -> Precision:
        return self.plain.precision

    def structure(self) -> Sparse:
        return Sparse(self.entries)

    def read(self, row: int, column: int, out: Array) -> None:
        read_window(self.entries, row, column, out)

    def given_entry(self, row: int, column: int) -> complex:
        return self.plain.given_entry(row, column)

    def labels_of(self, row: int, column: int) -> list[str]:
        return self.plain.labels_of(row, column)

    def _place(self, entry: int) -> tuple[int, int]:
        return int(np.searchsorted(self.entries.indptr, entry, "right")) - 1, int(self.entries.indices[entry])

    def _require_finite(self, values: Array) -> None:
        """`values` stand for its entries."""
        is_finite = np.isfinite(values)
        if not is_finite.all():
            raise self.not_finite(*self._place(int(is_finite.argmin())), values.dtype)

    def diagonal(self) -> Array:
        diagonal: Array = self.entries.diagonal()
        if not np.isfinite(diagonal).all():
            row = int(np.isfinite(diagonal).argmin())
            raise self.not_finite(row, row, diagonal.dtype)
        return diagonal

    def filled_sides(self) -> set[str]:
        offsets = self.entries.indices - rows_of(self.entries)
        return {side for side, is_on in (("lower", offsets < 0), ("upper", offsets > 0)) if is_on.any()}

    # Products

    def multiply_rows(self, p: Array, out: Array, run: Run, tile: int = products.TILE) -> None:
        for vector, product in zip(p, out):
            product[...] = vector @ self.entries

    def multiply(self, x: Array, run: Run) -> Array:
        return np.asarray(self.entries @ x, x.dtype)

    def product_cost(self, columns: int) -> ProductCost:
        return ProductCost(2 * self.entries.nnz * columns, _PRODUCT_SECONDS * self.entries.nnz * columns)

    # Surveys

    def _require_hermitian(self, dtype: DType) -> None:
        gaps = abs(tidied(self.entries - self.entries.T.conj(copy=False)))
        if not gaps.nnz:
            return
        rows = rows_of(gaps)
        columns = gaps.indices
        roots = np.sqrt(np.abs(self.diagonal()))
        smaller = np.minimum(np.abs(self.entries[rows, columns]), np.abs(self.entries[columns, rows]))
        differs = gaps.data > ROUNDING * np.finfo(dtype).eps * np.maximum(roots[rows] * roots[columns], smaller)
        if differs.any():
            raise not_symmetric(self, int(rows[differs.argmax()]), int(columns[differs.argmax()]))

    def hermitian_diagonal(self, dtype: np.dtype[Any]) -> Array:
        """It looks at every entry, which is as cheap as a glance."""
        self._require_finite(self.entries.data.astype(dtype, copy=False))
        if not self.hermitian:
            self._require_hermitian(dtype)
        return normal_diagonal(self.diagonal().real, dtype)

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
        matrix = scaled(self.entries, scaling, probes.dtype)
        self._require_finite(matrix.data)
        if diagonal is not None:
            self.hermitian_diagonal(probes.dtype)

        m = self.shape[0]
        sizes = np.abs(matrix.data)
        row_max = np.zeros(m, sizes.dtype)
        column_max = np.zeros(m, sizes.dtype)
        np.maximum.at(row_max, rows_of(matrix), sizes)
        np.maximum.at(column_max, matrix.indices, sizes)
        right = matrix @ probes
        left = right if diagonal is not None else (matrix.T @ probes.conj()).conj()
        return Survey(row_max, column_max, np.bincount(matrix.indices, sizes, m), right, left)

    # Views

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self.entries.T.tocsr(), self.plain.T)

    def _take(self, rows: Array | None, columns: Array | None) -> "SparseMatrix":
        entries = self.entries if rows is None else self.entries[rows]
        if columns is not None:
            entries = entries[:, columns]
        return SparseMatrix(tidied(entries), self.plain.take(rows, columns))

    def symmetrized(self, how: str) -> "SparseMatrix":
        import scipy.sparse

        if self.hermitian:
            return self
        if how == "mean":
            entries = tidied(self.entries / 2 + self.entries.T.conj() / 2)
        else:
            triangle = scipy.sparse.tril if how == "lower" else scipy.sparse.triu
            entries = mirrored(triangle(self.entries, format="csr"), "hermitian")
        return SparseMatrix(entries, self.plain.symmetrized(how))

    def as_hermitian(self) -> Self:
        return type(self)(self.entries, self.plain.as_hermitian())


def entries_of(matrix: Matrix | None) -> Csr | None:
    """If it is sparse."""
    structure = matrix and matrix.structure()
    return structure.entries if isinstance(structure, Sparse) else None
