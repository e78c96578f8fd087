"""A `Backend` for the models that does everything in memory with LAPACK, and a `Run` for the matrices."""

from contextlib import nullcontext
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.linalg

from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.errors import SingularError
from bri_cli.matrices.matrix import held
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.common.solver import Facts
from bri_cli.methods.common.tiling import Tiling
from bri_cli.runtime.blocking import Blocking
from bri_cli.runtime.progress import Progress


def entries(matrix):
    return matrix.window(slice(0, matrix.shape[0]), slice(0, matrix.shape[1]))


def started_engine(m, dtype, tile):
    engine = Engine(m, np.dtype(dtype), Tiling(tile, 2, 8, 0, Blocking(2)), Progress(visible=False))
    engine.start()
    return engine


class System:
    def __init__(self, matrix):
        self.v = entries(matrix)

    @cached_property
    def factor(self):
        try:
            return scipy.linalg.cho_factor(self.v)
        except np.linalg.LinAlgError:
            raise SingularError("not positive definite") from None

    def solve(self, b):
        return scipy.linalg.cho_solve(self.factor, b), Verdict(0.0, 1e-6)

    def forms(self, b, rough=False):
        columns = entries(b)
        return (columns * self.solve(columns)[0]).sum(axis=0)

    def diagonal_blocks(self, edges):
        inverse, verdict = self.solve(np.eye(len(self.v)))
        blocks = np.zeros((len(inverse), np.diff(edges).max()))
        for start, stop in pairwise(edges):
            blocks[start:stop, : stop - start] = inverse[start:stop, start:stop]
        return held(blocks, "blocks"), verdict

    def facts(self):
        return Facts("cholesky", logdet=2 * np.log(self.factor[0].diagonal()).sum(), sign=1.0)

    def discard(self):
        pass


class Backend:
    dtype = np.dtype(float)

    def __init__(self, *, by_columns=False, has_room=True):
        self.by_columns = by_columns
        self.has_room = has_room
        self.records = {}

    def system(self, matrix, key):
        return System(matrix)

    def multiply(self, matrix, x):
        return entries(matrix) @ x

    def each(self, work, parts):
        for part in parts:
            work(part)

    def remember(self, key, compute):
        if key not in self.records:
            self.records[key] = compute()
        return self.records[key]

    def recall(self, key):
        return self.records.get(key)

    def room(self, order):
        return np.empty((order, order)) if self.has_room else None

    def uncounted(self):
        return nullcontext()
