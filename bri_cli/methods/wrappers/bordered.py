"""The paper's A_γ = [[d, cᴴ], [c, H]], which is indefinite, from a solver for H, which is not.

With H·p = c and H·y = b₁, the solution has x₀ = (b₀ − cᴴ·y)/(d − cᴴ·p) and x₁ = y − p·x₀.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bri_cli.algorithms.checks.residuals import Probed, Verdict
from bri_cli.blas import Array
from bri_cli.matrices import views
from bri_cli.matrices.matrix import Matrix, held
from bri_cli.matrices.scaling import Scaling
from bri_cli.matrices.survey import random_probes
from bri_cli.methods.common.solver import Advance, Facts, Group, Solver
from bri_cli.slabs import widened


class BorderedSolver(Solver):
    def __init__(self, inner: Solver, matrix: Matrix, edge: Array) -> None:
        """`edge` is the first column, [d, c], which is real."""
        self.inner = inner
        self.matrix = matrix
        self.edge = edge
        self.engine = inner.engine
        self.m = inner.m + 1
        self.dtype = inner.dtype
        self.width = inner.width
        self.p: Array | None = None

    def facts(self) -> Facts:
        return replace(self.inner.facts(), positive_definite=False)

    def surveyed(self) -> tuple[Scaling, Probed]:
        powers = self.inner.surveyed()[0].rows
        probes = random_probes(self.m, self.dtype)
        scaling = Scaling(*[np.concatenate([powers[:1], powers])] * 2)
        with self.engine.progress.paused():
            survey = self.matrix.survey(self.engine.run, self.engine.grid_for(self.m), scaling, probes)
        return scaling, Probed(probes, survey.right, survey.left, survey.norm)

    def solutions(self, group: Group, advance: Advance) -> tuple[Array, Verdict]:
        count = group.rhs.shape[1]
        corner = self.edge[0]
        c = self.edge[1:]
        b0 = np.empty((1, count), widened(self.dtype))
        group.rhs.read(0, 0, b0)
        group.rhs.require_finite(0, 0, b0)
        b1 = group.rhs.take(np.arange(1, self.m), None)

        if self.p is None:  # it rides along with the first group
            both = views.beside(b1, held(c[:, None], "the border"))
            y, verdict = self.inner.solutions(replace(group, rhs=both), advance)
            self.p = y[count].conj() if group.transposed else y[count].copy()
            y = y[:count]
        else:
            y, verdict = self.inner.solutions(replace(group, rhs=b1), advance)
        p = self.p.conj() if group.transposed else self.p

        x = np.empty((count, self.m), self.dtype)
        x[:, 0] = (b0[0] - y @ c.astype(y.dtype)) / (corner - c @ p)
        for row, solution in zip(x, y):
            row[1:] = solution - row[0] * p
        return x, verdict


def _border(matrix: Matrix) -> Array | None:
    """Its first column, if that is a border: a corner of 0 before any ridge, and then one real number throughout."""
    m = matrix.shape[0]
    if m == 1 or matrix.window(slice(0, 1), slice(0, 1))[0, 0] != np.ravel(matrix.ridge)[0]:
        return None
    row = matrix.window(slice(0, 1), slice(0, m))[0]
    if not row[1] or (row[1:] != row[1].real).any():
        return None
    column = matrix.window(slice(0, m), slice(0, 1))[:, 0]
    return row.real if np.array_equal(row, column) else None


def opened(matrix: Matrix, inner: Callable[[Matrix], Solver]) -> Solver:
    """The solver that `inner` opens, for the matrix itself or for what lies within its border."""
    border = _border(matrix)
    if border is None:
        return inner(matrix)
    rest = np.arange(1, matrix.shape[0])
    return BorderedSolver(inner(matrix.take(rest, rest)), matrix, border)
