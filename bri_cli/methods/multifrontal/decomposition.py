"""From a sparse matrix to checked factors: Cholesky's if it is positive definite, and else LU's."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xxhash

from bri_cli.algorithms.checks import residuals
from bri_cli.algorithms.equilibration import RESCALINGS, better_units, equilibrate, is_worth_retrying, require_positive
from bri_cli.algorithms.sparse.analysis import Analysis
from bri_cli.algorithms.sparse.elimination import Elimination, Walker
from bri_cli.algorithms.sparse.factors import SparseFactors, Walked
from bri_cli.blas import Array
from bri_cli.errors import DamagedError, NotPositiveDefiniteError, NotSymmetricError, SingularError
from bri_cli.formats.sparse import Csr
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.scaling import Scaling
from bri_cli.matrices.sparse import entries_of, scaled
from bri_cli.matrices.survey import Survey, random_probes
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.multifrontal.cost import Estimate, allowed_bytes
from bri_cli.runtime.memory import refuse
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.store.records import Record
from bri_cli.system import heap

log = logging.getLogger("bri")


def walker(engine: Engine, estimate: Estimate, held: int) -> Walker:
    """For a walk beside which so many bytes are `held`."""
    allowed = allowed_bytes(estimate.needs)

    def require_bytes(count: int) -> None:
        if held + count > allowed:
            raise refuse(held + count * 5 // 4, allowed, " or more, for its largest fronts,")

    return Walker(estimate.threads, require_bytes, engine.progress.advance)


def _digest(matrix: Csr, analysis: Analysis) -> str:
    total = xxhash.xxh3_128()
    for part in (matrix.data, matrix.indices, matrix.indptr, analysis.rows, analysis.columns, analysis.tree.starts):
        total.update(np.ascontiguousarray(part).view(np.uint8).data)
    return total.hexdigest()


def _measured(factors: SparseFactors, solve: Callable[..., Array]) -> Record:
    """The condition by Hager's estimate, the residual of a solve, and the error of one whose answer is known."""
    m = factors.m
    probe = random_probes(m, factors.dtype)[:, 0].copy()
    b = np.column_stack([probe, np.ones(m, factors.dtype), factors.matrix @ probe])
    x = solve(b)
    error = np.abs(x[:, 2] - probe).max() / np.abs(probe).max()
    residual = factors.residuals(b - factors.matrix @ x, x).max()

    sizes = np.abs(x[:, :2])
    lower_bounds = sizes.sum(axis=0) / np.abs(b[:, :2]).sum(axis=0)
    signs = np.divide(x[:, :2], sizes, out=np.ones((m, 2), factors.dtype), where=sizes > 0)
    del b, x, sizes
    inverse_norm = np.max([*lower_bounds, np.abs(solve(signs, adjoint=True)).max()])  # ‖Ñᴴ·s‖∞ ≤ ‖Ñ‖₁

    rcond = residuals.rcond(factors.norm, float(inverse_norm))
    return {"rcond": np.asarray(rcond), "residual": np.asarray(residual), "error": np.nan_to_num(error, nan=np.inf)}


@dataclass(frozen=True)
class Decomposition:
    engine: Engine
    estimate: Estimate
    matrix: Matrix
    shelf: Shelf

    def _survey(self, scaling: Scaling, *, keep: bool = False) -> Survey:
        """Of the sizes alone."""
        no_probes = np.empty((self.matrix.shape[0], 0), self.engine.dtype)
        return self.matrix.survey(self.engine.run, self.engine.grid, scaling, no_probes)

    def _solve(self, factors: SparseFactors, b: Array, *, adjoint: bool = False) -> Array:
        return factors.solve(b, walker(self.engine, self.estimate, 0), adjoint=adjoint)

    def _factored(self, name: str, scaling: Scaling, *, definite: bool) -> SparseFactors:
        engine = self.engine
        entries = entries_of(self.matrix)
        analysis = self.estimate.analyst.analysis(entries, hermitian=definite)
        if analysis.surplus is not None:
            why = "the matrix is singular whatever its values, since some rows share too few columns."
            raise SingularError(why, [analysis.surplus])

        estimate = replace(self.estimate, sizes=analysis.tree.sizes, definite=definite)
        engine.require_scratch(estimate.scratch_bytes(hermitian=definite))
        matrix = scaled(entries, scaling, engine.dtype)
        shelf = engine.make(self.shelf.part(name))
        digest = _digest(matrix, analysis)
        if str(engine.remember(shelf("digest"), lambda: {"digest": np.asarray(digest)})["digest"]) != digest:
            raise DamagedError(shelf("digest"))

        engine.progress.label = "factor"
        engine.progress.begin(analysis.tree.sizes.seconds)
        walk = walker(engine, estimate, estimate.held_going_up)
        batches = Elimination(matrix, analysis, shelf, walk, definite=definite).run()
        heap.trim()

        tree = analysis.tree
        walked = Walked(analysis.rows, tree.order, tree.starts, tree.parents, np.asarray(batches), np.asarray(definite))
        return SparseFactors(shelf, matrix, scaling, walked)

    def _with_figures(self, factors: SparseFactors) -> SparseFactors:
        measure = partial(_measured, factors, partial(self._solve, factors))
        return replace(factors, found=self.engine.remember(factors.shelf("measured"), measure))

    def unchecked_cholesky(self) -> SparseFactors:
        diagonal = self.matrix.hermitian_diagonal(self.engine.dtype)
        require_positive(self.matrix, diagonal)
        return self._factored("cholesky", Scaling.of_diagonal(diagonal, diagonal.dtype), definite=True)

    def _by_lu(self) -> SparseFactors:
        """A matrix that looks singular in its present units is factored again in better ones."""
        engine = self.engine
        m = self.matrix.shape[0]
        record = engine.recall(self.shelf("rescaled"))
        attempt = int(record["attempt"]) if record else 0
        start = Scaling(record["rows"], record["columns"]) if record else Scaling.none(m)
        while True:
            scaling = equilibrate(self._survey, start)[0]
            factors = self._with_figures(self._factored(f"lu{attempt}", scaling, definite=False))
            if factors.rcond >= residuals.epsilon(engine.dtype) or attempt == RESCALINGS:
                return factors

            probes = random_probes(m, engine.dtype)[:, :2].copy()
            start, promising = better_units(scaling, partial(self._solve, factors), self._survey, probes)
            if not is_worth_retrying(scaling, attempt, promising=promising):
                return factors
            log.info("the matrix looks singular in its present units; factoring again with better scaling")
            attempt += 1
            record = {"attempt": np.asarray(attempt), "rows": start.rows, "columns": start.columns}
            engine.note(self.shelf("rescaled"), record)
            engine.drop(factors.shelf)

    def _diagonal_sign(self) -> int:
        """Of a Hermitian matrix, 1 if its diagonal is positive and else −1. It is 0 for any other."""
        try:
            return 1 if self.matrix.hermitian_diagonal(self.engine.dtype).min() > 0 else -1
        except NotSymmetricError:
            return 0

    def _require_good(self, factors: SparseFactors) -> None:
        try:
            residuals.require_regular(factors.rcond, factors.dtype)
        except SingularError as error:
            probe = random_probes(factors.m, factors.dtype)[:, :1]
            rows = residuals.dependent_rows(self._solve(factors, probe, adjoint=True))
            raise SingularError(str(error), rows) from None
        residuals.require_small(float(factors.found["residual"]), factors.m, factors.dtype, "the factorization")
        residuals.require_digits(float(factors.found["error"]), "the factorization", residuals.ONE_DIGIT)

    def run(self, *, definite: bool) -> SparseFactors:
        """A matrix that must be `definite` never goes on to LU."""
        engine = self.engine
        engine.make(self.shelf)
        sign = 1 if definite else self._diagonal_sign()
        factors = None
        if sign > 0 and not engine.recall(self.shelf("indefinite")):
            try:
                factors = self._with_figures(self.unchecked_cholesky())
            except NotPositiveDefiniteError:
                if definite:
                    raise
                engine.note(self.shelf("indefinite"), {"sign": np.asarray(sign)})
        if factors is None:
            engine.drop(self.shelf.part("cholesky"))
            factors = self._by_lu()

        self._require_good(factors)
        return replace(factors, found=factors.found | {"diagonal_sign": np.asarray(sign)})
