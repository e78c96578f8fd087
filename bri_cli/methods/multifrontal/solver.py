"""Answers from the factors of a sparse matrix. Each is checked against the matrix itself, which is at hand."""

import logging
from dataclasses import replace
from functools import cached_property

import numpy as np

from bri_cli.algorithms.checks import residuals
from bri_cli.algorithms.checks.residuals import Probed, Verdict
from bri_cli.algorithms.factorization.factors import StoredFactors
from bri_cli.algorithms.inverse.right_side import RightSide
from bri_cli.algorithms.inverse.whole import symmetrize
from bri_cli.algorithms.null_part import NullPart
from bri_cli.algorithms.sparse.factors import SparseFactors
from bri_cli.blas import Array
from bri_cli.errors import CheckError
from bri_cli.formats.sparse import rows_of
from bri_cli.matrices import views
from bri_cli.matrices.scaling import Scaling, scale
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.common.questions import Factorization, Pattern, Question, Target
from bri_cli.methods.common.solver import Advance, Facts, Group, Solver
from bri_cli.methods.multifrontal.cost import Estimate, is_selected
from bri_cli.methods.multifrontal.decomposition import walker
from bri_cli.slabs import spans
from bri_cli.system import heap

log = logging.getLogger("bri")

_REFINEMENTS = 3
_SETTLED = 2  # ε: a residual that refinement would not improve


class Multifrontal(Solver):
    picks = True

    def __init__(self, engine: Engine, estimate: Estimate, factors: SparseFactors) -> None:
        self.engine = engine
        self.factors = factors
        self.m = factors.m
        self.dtype = factors.dtype
        self.width = estimate.width
        self.definite = bool(factors.walked.definite)
        self.diagonal_sign = int(factors.found["diagonal_sign"])
        self.walker = walker(engine, estimate, replace(estimate, definite=self.definite).held_going_down)
        self.walk_seconds = estimate.sizes.seconds

    @cached_property
    def _determinant(self) -> tuple[float, complex | float]:
        return self.factors.determinant()

    def facts(self) -> Facts:
        is_definite = self.definite if self.diagonal_sign else None
        negative = 0 if self.diagonal_sign > 0 and not self.definite else None
        return Facts("sparse", *self._determinant, is_definite, negative=negative)

    def surveyed(self) -> tuple[Scaling, Probed]:
        return self.factors.surveyed()

    def kept_factors(self) -> tuple[StoredFactors, NullPart | None]:
        if self.engine.resumed:  # this run may not have read them yet
            self.factors.solve(np.zeros((self.m, 1), self.dtype), self.walker)
        return self.factors, None

    def require_same_matrix(self) -> None:
        """The factorization has compared a digest of all its entries."""

    def _verdict(self, residual: float) -> Verdict:
        factors = self.factors
        return Verdict(residual, factors.rcond, float(factors.found["error"])).with_units(factors.scaling, factors.norm)

    def answer(self, question: Question, target: Target) -> Verdict:
        if isinstance(question, Factorization):
            return self._verdict(float(self.factors.found["residual"]))
        if not is_selected(question):
            self.engine.progress.label = "solve"
            return super().answer(question, target)

        if isinstance(question, Pattern):
            values, verdict = self.entries(question.rows, question.columns)
        else:
            values, verdict = self.entries(*[np.arange(self.m, dtype=np.int32)] * 2)
        target.values.write(0, 0, values[:, None])
        return verdict

    # Solves

    def _refined(self, b: Array, *, adjoint: bool) -> tuple[Array, float]:
        """Ñ·B or Ñᴴ·B, and its worst residual. Pivoting inside the fronts can leave one that a further step mends."""
        factors = self.factors

        def residual(x: Array) -> Array:
            product = (factors.matrix.T @ x.conj()).conj() if adjoint else factors.matrix @ x
            return np.asarray(np.subtract(b, product, out=product))

        x = factors.solve(b, self.walker, adjoint=adjoint)
        r = residual(x)
        worst = float(factors.residuals(r, x).max())
        for _ in range(_REFINEMENTS):
            if not worst > _SETTLED * residuals.epsilon(self.dtype):
                break
            x += factors.solve(r, self.walker, adjoint=adjoint)
            r = residual(x)
            before = worst
            worst = float(factors.residuals(r, x).max())
            if not worst < before / 2:
                break
        return x, worst

    def solutions(self, group: Group, advance: Advance) -> tuple[Array, Verdict]:
        count = group.rhs.shape[1]
        scaling = self.factors.scaling.T if group.transposed else self.factors.scaling
        right = RightSide(group.rhs, scaling, self.dtype)
        b = np.empty((self.m, count), self.dtype)
        right.read(0, 0, b)

        # Mᵀ·x = b is Mᴴ·x̄ = b̄.
        if group.transposed:
            np.conjugate(b, out=b)
        x, residual = self._refined(b, adjoint=group.transposed)
        residuals.require_small(residual, self.m, self.dtype, "the solution")
        if group.transposed:
            np.conjugate(x, out=x)

        scale(x, scaling.columns, right.powers)
        right.require_normal(slice(0, count), np.abs(x).max(axis=0))
        advance(1.0)
        return x.T, self._verdict(residual)

    def _checked_whole(self, order: Array | None, target: Target) -> Verdict:
        # The mean of N and Nᴴ is less accurate than N where an indefinite matrix is ill-conditioned.
        is_benign = self.factors.rcond > residuals.epsilon(self.dtype) ** 0.25
        if self.definite or (self.diagonal_sign and is_benign):
            symmetrize(target.values, order, self.width)
        return super()._checked_whole(order, target)

    # Single entries

    def _on_tree(self, rows: Array, columns: Array) -> tuple[Array, float] | None:
        """Entries of Ñ from one walk down, and the residual of Σⱼ M̃_ij·Ñ_ji = 1. None if they are not all on it."""
        matrix = self.factors.matrix
        own_rows = rows_of(matrix)
        own_columns = matrix.indices
        weights = matrix.data
        if self.definite:  # one triangle stands for both
            is_upper = own_rows <= own_columns
            own_rows = own_rows[is_upper]
            own_columns = own_columns[is_upper]
            weights = weights[is_upper]

        self.engine.progress.label = "invert"
        self.engine.progress.begin(self.walk_seconds)
        all_rows = np.concatenate([rows, own_columns], dtype=np.int32)
        all_columns = np.concatenate([columns, own_rows], dtype=np.int32)
        values = self.factors.selected(all_rows, all_columns, self.walker)
        del all_rows, all_columns
        heap.trim()
        if values is None:
            return None

        terms = values[len(rows) :]
        terms *= weights
        sums = np.zeros(self.m, self.dtype)
        np.add.at(sums, own_rows, terms)
        if self.definite:
            terms[own_rows == own_columns] = 0
            np.add.at(sums, own_columns, np.conjugate(terms, out=terms))
        miss = float(np.abs(sums - 1).max())
        residuals.require_small(miss * self.factors.rcond, self.m, self.dtype, "the inverse")
        residuals.require_digits(miss, "the inverse")
        return values[: len(rows)].copy(), miss * self.factors.rcond

    def _by_columns(self, rows: Array, columns: Array) -> tuple[Array, Verdict]:
        log.info("these entries take a solve for each column, since the sparse factors do not give them directly")
        values = np.empty(len(rows), self.dtype)
        order = np.argsort(columns, kind="stable")
        worst = 0.0
        self.engine.progress.begin(self.m)
        for part in spans(0, self.m, self.width):
            identity = views.units(self.m, np.arange(part.start, part.stop))
            x, verdict = self.solutions(Group(identity), lambda share: self.engine.progress.advance(share * self.width))
            chosen = order[slice(*np.searchsorted(columns, [part.start, part.stop], sorter=order).tolist())]
            values[chosen] = x[columns[chosen] - part.start, rows[chosen]]
            worst = max(worst, verdict.residual)
        return values, self._verdict(worst)

    def entries(self, rows: Array, columns: Array) -> tuple[Array, Verdict]:
        """N[rows[i], columns[i]] for each i."""
        try:
            found = self._on_tree(rows, columns)
        except CheckError as error:
            if self.definite or type(error) is not CheckError:  # only LU's walk can lose digits that solves keep
                raise
            found = None
        if found is None:
            return self._by_columns(rows, columns)

        values, residual = found
        scaling = self.factors.scaling
        scale(values[:, None], scaling.columns[rows] + scaling.rows[columns], None)
        if not np.isfinite(values).all():
            raise CheckError(f"the inverse overflows {self.dtype}; try --scale, or a wider --dtype.")
        return values, self._verdict(residual)
