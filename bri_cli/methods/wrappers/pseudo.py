"""The Moore–Penrose inverse: with Z spanning the null space, M⁺ = (M + s·Z·Zᴴ)⁻¹ − Z·Zᴴ/s."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.algorithms.factorization.factors import StoredFactors
from bri_cli.algorithms.null_part import NullPart
from bri_cli.blas import Array
from bri_cli.matrices import views
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.scaling import Scaling
from bri_cli.matrices.updated import Updated
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.common.plan import Needs
from bri_cli.methods.common.questions import Diagonal, Part, Question, Solve, Target, Whole
from bri_cli.methods.common.solver import Facts, Solver
from bri_cli.methods.factoring.cost import answer_flops, factor_flops
from bri_cli.methods.factoring.decomposition import Decomposition
from bri_cli.methods.wrappers import null_search
from bri_cli.runtime.store.names import Shelf
from bri_cli.slabs import widened


class Pseudo(Solver):
    def __init__(self, inner: Solver, null: NullPart) -> None:
        """`inner` has M + s·Z·Zᴴ, and `null` is Z·Zᴴ/s."""
        self.inner = inner
        self.null = null
        self.engine = inner.engine
        self.m = inner.m
        self.dtype = inner.dtype

    def facts(self) -> Facts:
        """The determinant is that of the nonzero eigenvalues."""
        facts = self.inner.facts()
        null = self.null
        filled = np.concatenate([np.linalg.norm(null.y, axis=0).astype(float) ** 2, null.d[null.d > 0]])  # each is 1/s
        logdet = (facts.logdet or 0) + math.fsum(np.log(filled))
        details = {"rank": self.m - null.nullity}
        return replace(facts, logdet=logdet, positive_definite=not null.nullity, details=details)

    def kept_factors(self) -> tuple[StoredFactors, NullPart | None]:
        return self.inner.kept_factors()[0], self.null if self.null.nullity else None

    def require_same_matrix(self) -> None:
        self.inner.require_same_matrix()

    def answer(self, question: Question, target: Target) -> Verdict:
        if self.null.nullity and isinstance(question, Whole | Part | Diagonal):
            question = replace(question, less=self.null)
        elif self.null.nullity and isinstance(question, Solve):
            question = replace(question, rhs=self._in_range(question))
        return self.inner.answer(question, target)

    def _in_range(self, question: Solve) -> Matrix:
        """B − Z·Zᴴ·B, on which M + s·Z·Zᴴ acts as M does."""
        rhs = views.with_zero_rows(question.rhs, self.null.d > 0)
        y = self.null.y.conj() if question.transposed else self.null.y
        if not y.size:
            return rhs

        dtype = widened(np.result_type(y.dtype, rhs.dtype))
        z = (y / np.linalg.norm(y, axis=0)).astype(dtype)
        weights = np.zeros((rhs.shape[1], z.shape[1]), dtype)
        for rows, values in rhs.slabs(dtype):
            blas.gemm(weights, values, z[rows], -1, ops="CN")
        return Updated(rhs, z, weights)


def _nearby(engine: Engine, needs: Needs, matrix: Matrix, shelf: Shelf) -> tuple[Scaling, Callable[[Array], Array]]:
    rest = factor_flops(engine.grid, engine.blocking, hermitian=True) + answer_flops(needs, hermitian=True)
    factors = Decomposition(engine, matrix, engine.make(shelf), lambda _: rest, rough=True).unchecked_cholesky()
    return factors.scaling, partial(factors.solve, engine.run)


def opened(engine: Engine, matrix: Matrix, shelf: Shelf, needs: Needs, inner: Callable[[Matrix], Solver]) -> Solver:
    """A solver for the pseudo-inverse. `inner` opens one for a positive definite matrix."""
    found = null_search.found(engine, matrix, shelf, needs, partial(_nearby, engine, needs))
    z = np.conjugate(found["basis"].T, order="C")
    weight = float(found["weight"])

    d = np.zeros(len(z))
    d[found["empty"]] = 1 / null_search.filling(weight)
    regular = null_search.filled(matrix, found["empty"], weight)
    if z.size:
        regular = Updated(regular, weight * z, z)
    return Pseudo(inner(regular.as_hermitian()), NullPart.of(z / weight**0.5, d))
