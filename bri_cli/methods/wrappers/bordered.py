"""The paper's A_γ = [[d, cᴴ], [c, H]], which is indefinite, from a solver for H, which is not.

With H·p = c and H·y = b₁, the solution has x₀ = (b₀ − cᴴ·y)/(d − cᴴ·p) and x₁ = y − p·x₀.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bri_cli.algorithms.checks.residuals import Probed, Verdict
from bri_cli.algorithms.checks.survey import Pass, random_probes
from bri_cli.algorithms.scaling import Scaling
from bri_cli.blas import Array
from bri_cli.formats import views
from bri_cli.formats.computed.kernel import Kernel
from bri_cli.formats.matrix import Held, Matrix, widened
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.common.solver import Advance, Facts, Group, Solver


class Bordered(Solver):
    def __init__(self, inner: Solver, matrix: Matrix, edge: Array) -> None:
        """`edge` is the first column, [d, c], which is real."""
        self.inner, self.matrix, self.edge, self.engine = inner, matrix, edge, inner.engine
        self.m, self.dtype, self.width = inner.m + 1, inner.dtype, inner.width
        self.p: Array | None = None

    def facts(self) -> Facts:
        return replace(self.inner.facts(), positive_definite=False)

    def surveyed(self) -> tuple[Scaling, Probed]:
        powers, probes = self.inner.surveyed()[0].rows, random_probes(self.m, self.dtype)
        scaling = Scaling(*[np.concatenate([powers[:1], powers])] * 2)
        with self.engine.progress.paused():
            survey = Pass(self.matrix, self.engine.grid_for(self.m), scaling, probes).run(self.engine.run, None)
        return scaling, Probed(probes, survey.right, survey.left, survey.norm)

    def solutions(self, group: Group, advance: Advance) -> tuple[Array, Verdict]:
        count = group.rhs.shape[1]
        corner, c = self.edge[0], self.edge[1:]
        group.rhs.read(0, 0, b0 := np.empty((1, count), widened(self.dtype)))
        group.rhs.require_finite(0, 0, b0)
        b1 = views.selected(group.rhs, np.arange(1, self.m), None)

        if self.p is None:  # it rides along with the first group
            both = views.beside(b1, Matrix(Held(c[:, None]), "the border"))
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


def opened(engine: Engine, matrix: Matrix, inner: Callable[[Matrix], Solver]) -> Solver:
    """`inner` itself, unless the matrix has a border: a corner of 0 and one number along its first row and column."""
    m, kernel = matrix.shape[0], matrix.storage
    if isinstance(kernel, Kernel) and kernel.gamma:
        rest = replace(matrix, storage=replace(kernel, gamma=None), shift=matrix.shift + matrix.scale / kernel.gamma)
    elif m > 1 and not isinstance(kernel, Kernel):
        rest = views.selected(matrix, *[np.arange(1, m)] * 2)
    else:
        return inner(matrix)
    matrix.read(0, 0, row := np.empty((1, m), widened(matrix.dtype)))
    if not (row[0, 0] == matrix.shift and row[0, 1] and (row[0, 1:] == row[0, 1].real).all()):
        return inner(matrix)
    matrix.read(0, 0, column := np.empty((m, 1), row.dtype))
    return Bordered(inner(rest), matrix, row[0].real) if np.array_equal(row, column.T) else inner(matrix)
