"""A right-hand side in the units of the scaled matrix."""

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.errors import CheckError
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.scaling import Scaling, exponents, scale
from bri_cli.slabs import bands, widened


class RightSide:
    """R·B·2^−powers, rounded last. `powers` bring near 1 the columns that single precision could not hold."""

    def __init__(self, rhs: Matrix, scaling: Scaling, dtype: DType) -> None:
        self.rhs = rhs
        self.scaling = scaling
        self.limits = np.finfo(dtype)
        self.powers = np.zeros(rhs.shape[1], np.int32)
        self.sizes = np.zeros(rhs.shape[1])
        if self.limits.bits < 64:
            for rows in bands(rhs.shape[0], 16 * rhs.shape[1]):
                band = np.empty((rows.stop - rows.start, rhs.shape[1]), widened(rhs.dtype))
                self.read(rows.start, 0, band)
                np.maximum(self.sizes, np.abs(band).max(axis=0), out=self.sizes)
            powers = exponents(self.sizes)
            self.powers = np.where(np.abs(powers) > self.limits.maxexp // 2, powers, 0)

    def read(self, row: int, column: int, out: Array) -> None:
        wide = widened(np.result_type(self.rhs.dtype, out.dtype))
        for part in bands(len(out), out.shape[1] * wide.itemsize):
            values = np.empty(out[part].shape, wide)
            self.rhs.read(row + part.start, column, values)
            self.rhs.require_finite(row + part.start, column, values)
            scale(values, self.scaling.rows[row:][part], -self.powers[column:][: out.shape[1]])
            out[part] = values

    def require_normal(self, columns: slice, largest: Array) -> None:
        """Given the largest entry of each of these columns of the solution. Numbers near zero have lost digits."""
        if ((self.sizes[columns] > 0) & (largest < self.limits.tiny)).any():
            raise CheckError(f"the solution underflows {self.limits.dtype}; use a wider --dtype, or other units.")
        if not np.isfinite(largest).all():
            raise CheckError(f"the solution overflows {self.limits.dtype}; try --scale, or a wider --dtype.")
