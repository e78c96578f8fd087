"""Equilibration by powers of two, which adds no rounding error: M̃ = R·M·C, and so N = C·Ñ·R."""

from dataclasses import dataclass

import numpy as np

from bri_cli.blas import Array, DType, real_type
from bri_cli.slabs import bands

_HARMLESS_SPREAD = 4  # powers of two; LAPACK too leaves rows alone that agree within a factor of ten


def exponents(values: Array) -> Array:
    """e such that values / 2ᵉ lies in [½, 1)."""
    return np.asarray(np.frexp(np.minimum(values, np.finfo(values.dtype).max))[1], np.int32)


def is_even(powers: Array, dtype: DType) -> bool:
    """Are these magnitudes alike, and far from overflow and underflow?"""
    return bool(np.ptp(powers) <= _HARMLESS_SPREAD and np.abs(powers).max() <= np.finfo(dtype).maxexp // 4)


def scale(values: Array, rows: Array | None, columns: Array | None) -> None:
    """values[i, j] ← values[i, j]·2^(rows[i] + columns[j])"""
    if not any(powers is not None and powers.any() for powers in (rows, columns)):
        return
    for part in bands(len(values), values.shape[1] * 8):
        powers = (0 if rows is None else rows[part, None]) + (0 if columns is None else columns)
        for component in (values.real, values.imag) if values.dtype.kind == "c" else (values,):
            np.ldexp(component[part], powers, out=component[part])


@dataclass(frozen=True)
class Scaling:
    rows: Array  # the exponents of R
    columns: Array  # and of C

    @classmethod
    def none(cls, m: int) -> "Scaling":
        zeros = np.zeros(m, np.int32)
        return cls(zeros, zeros)

    @classmethod
    def of_diagonal(cls, diagonal: Array, dtype: DType) -> "Scaling":
        """The symmetric scaling that brings a positive diagonal near 1."""
        powers = exponents(diagonal)
        if is_even(powers, real_type(dtype)):
            return cls.none(len(diagonal))
        return cls(-(powers // 2), -(powers // 2))

    @property
    def spread(self) -> int:
        return int(max(np.ptp(self.rows), np.ptp(self.columns)))

    def with_rows(self, rows: Array) -> "Scaling":
        """Of M[rows, :]"""
        return Scaling(self.rows[rows], self.columns)

    @property
    def T(self) -> "Scaling":
        return Scaling(self.columns, self.rows)

    def apply(self, values: Array, row: int, column: int) -> None:
        """A piece of M becomes that piece of M̃."""
        scale(values, self.rows[row:][: len(values)], self.columns[column:][: values.shape[1]])

    def restore(self, values: Array, row: int, column: int) -> None:
        """A piece of Ñ becomes that piece of N."""
        scale(values, self.columns[row:][: len(values)], self.rows[column:][: values.shape[1]])

    def reapply(self, values: Array, row: int, column: int) -> None:
        """A piece of N becomes that piece of Ñ."""
        scale(values, -self.columns[row:][: len(values)], -self.rows[column:][: values.shape[1]])
