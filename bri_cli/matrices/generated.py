"""Seeded test matrices. An entry depends on the seed and its position, not on the order of reading."""

import numpy as np

from bri_cli.blas import Array
from bri_cli.formats.storage import Held
from bri_cli.matrices.kernel import kernel_matrix
from bri_cli.matrices.matrix import Matrix, held
from bri_cli.matrices.shifted import shifted

SIDE = 256  # each square of this order has a random stream of its own
FEATURES, SIGMA, GAMMA = 8, 3.0, 10.0


class _Random(Matrix):
    dtype = np.dtype(np.float64)

    def __init__(self, shape: tuple[int, int], seed: int, *, symmetric: bool) -> None:
        self.name = "the generated matrix"
        self.shape = shape
        self.seed = seed
        self.symmetric = symmetric

    def _square(self, i: int, j: int) -> Array:
        if self.symmetric and i > j:
            return self._square(j, i).T
        square = np.random.default_rng([self.seed, i, j]).standard_normal((SIDE, min(SIDE, self.shape[1])))
        if self.symmetric and i == j:
            square = np.triu(square[: square.shape[1]])
            square += np.triu(square, 1).T
        return square

    def read(self, row: int, column: int, out: Array) -> None:
        window = Held(out, row, column)
        for i in range(row // SIDE, -(-(row + out.shape[0]) // SIDE)):
            for j in range(column // SIDE, -(-(column + out.shape[1]) // SIDE)):
                window.write(i * SIDE, j * SIDE, self._square(i, j))


def generated_matrix(kind: str, m: int, seed: int) -> Matrix:
    if kind == "gaussian":
        return _Random((m, m), seed, symmetric=False)
    if kind == "spd":
        # The spectrum of a symmetric Gaussian matrix ends near ±2√m.
        return shifted(_Random((m, m), seed, symmetric=True), ridge=2.5 * m**0.5 + 8)
    points = np.random.default_rng(seed).standard_normal((m - 1, FEATURES))
    return kernel_matrix(held(points, kind), "rbf", SIGMA, GAMMA)
