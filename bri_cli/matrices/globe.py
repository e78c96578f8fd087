"""Longitude and latitude as points in space. The chord between them keeps every kernel positive definite."""

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.matrices.matrix import Matrix

EARTH_RADIUS = 6371.0  # km


class InSpace(Matrix):
    """Three coordinates in km for each row of longitude and latitude in degrees."""

    def __init__(self, degrees: Matrix) -> None:
        self.degrees = degrees
        self.shape = degrees.shape[0], 3
        self.dtype = np.dtype(float)
        self.name = degrees.name

    def read(self, row: int, column: int, out: Array) -> None:
        degrees = self.degrees.window(slice(row, row + len(out)), slice(0, 2))
        self.degrees.require_finite(row, 0, degrees)
        is_outside = (np.abs(degrees) > [360, 90]).any(axis=1)
        if is_outside.any():
            longitude, latitude = degrees[is_outside.argmax()]
            raise InputError(
                f"{self.name} has a point at longitude {longitude:g} and latitude {latitude:g}, which is not on the "
                "globe; give degrees, with the longitude first, or use --distance plane."
            )

        longitude = np.radians(degrees[:, 0] % 360)
        latitude = np.radians(degrees[:, 1])
        parallel = np.cos(latitude)
        unit = np.column_stack([parallel * np.cos(longitude), parallel * np.sin(longitude), np.sin(latitude)])
        out[...] = EARTH_RADIUS * unit[:, column : column + out.shape[1]]

    def _take(self, rows: Array | None, columns: Array | None) -> Matrix:
        if columns is None:
            return InSpace(self.degrees.take(rows, None))
        return super()._take(rows, columns)
