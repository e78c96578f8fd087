"""--method lu and cholesky, and auto for a dense matrix: factor once, in tiles on disk, and answer from those."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from bri_cli.algorithms.checks.inverses import check_inverse
from bri_cli.algorithms.checks.residuals import Verdict, epsilon
from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.algorithms.inverse import delivery, parts, solve, whole
from bri_cli.algorithms.inverse.right_side import RightSide
from bri_cli.algorithms.null_part import NullPart
from bri_cli.blas import Array
from bri_cli.errors import CheckError
from bri_cli.matrices.grid import blocks_across, overlap, shifted
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.scaling import scale
from bri_cli.matrices.survey import PROBES
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.common.plan import Method, Needs, Plan
from bri_cli.methods.common.questions import Diagonal, Factorization, Forms, Part, Question, Solve, Target, Whole
from bri_cli.methods.common.solver import Advance, Facts, Group, Solver
from bri_cli.methods.factoring.cost import answer_flops, measures_rcond, plan_factoring
from bri_cli.methods.factoring.decomposition import Decomposition
from bri_cli.methods.wrappers import null_search, pseudo
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.store.receipts import require_as_written
from bri_cli.runtime.store.records import Record
from bri_cli.units import duration

log = logging.getLogger("bri")

_LONG_SECONDS = 60


class Factored(Solver):
    """Without a `decomposition`, the factors are a folder's, and are only read."""

    width = PROBES

    def __init__(self, engine: Engine, factors: Factors, decomposition: Decomposition | None = None) -> None:
        self.engine = engine
        self.factors = factors
        self.decomposition = decomposition
        self.m = factors.grid.m
        self.dtype = factors.dtype

    def facts(self) -> Facts:
        factors = self.factors
        indefinite = factors.diagonal_sign > 0 and (factors.negative or not factors.hermitian)
        negative = factors.negative if indefinite else None
        return Facts(factors.method, *factors.determinant(), factors.positive_definite, negative=negative)

    def kept_factors(self) -> tuple[Factors, NullPart | None]:
        self.engine.checkpoints.take()
        self.engine.checkpoints.wait()
        if self.engine.resumed:  # this run may not have read the tiles yet
            self.factors.solve(self.engine.run, self.factors.probed.probes)
        return self.factors, None

    def require_same_matrix(self) -> None:
        if self.decomposition:
            factors = self.factors
            probed = self.factors.probed
            now = self.decomposition.matrix.survey(self.engine.run, factors.grid, factors.scaling, probed.probes)
            if not np.abs(now.right - probed.right).max() <= 64 * epsilon(self.dtype) * probed.norm:
                super().require_same_matrix()

    def answer(self, question: Question, target: Target) -> Verdict:
        """An answer from indefinite factors that fails its check is computed again by LU."""
        factors = self.factors
        try:
            verdict = Verdict(factors.residual, factors.rcond)
            verdict = verdict if isinstance(question, Factorization) else super().answer(question, target)
        except CheckError as error:
            if type(error) is not CheckError or factors.method != "ldl" or not self.decomposition:
                raise
            self.engine.checkpoints.drop()
            if target.shelf:
                self.engine.drop(target.shelf)
            self.decomposition.rule_out_symmetry(symmetric=True)
            self.factors = self.decomposition.run("auto")
            return self.answer(question, target)
        return replace(verdict, error=factors.error).with_units(factors.scaling, factors.probed.norm)

    @contextmanager
    def _shelf(self, target: Target, *, gradual: bool = False) -> Iterator[Shelf]:
        """`gradual` work writes the values as it goes, so its progress is worth nothing without them."""
        shelf = target.shelf or self.engine.root.part("asked")
        if not target.shelf or (gradual and not target.kept):
            self.engine.drop(shelf)
        yield self.engine.make(shelf)
        if not target.shelf:
            self.engine.drop(shelf)

    def _consumes(self, target: Target) -> bool:
        return target.last and self.decomposition is not None

    def solutions(self, group: Group, advance: Advance) -> tuple[Array, Verdict]:
        factors = self.factors
        count = group.rhs.shape[1]
        scaling = factors.scaling.T if group.transposed else factors.scaling
        right = RightSide(group.rhs, scaling, self.dtype)
        b = np.empty((self.m, count), self.dtype)
        right.read(0, 0, b)
        x, verdict = factors.solve_held(self.engine.run, b, transposed=group.transposed)
        scale(x, scaling.columns, right.powers)
        right.require_normal(slice(0, count), np.abs(x).max(axis=0))
        return x.T, verdict

    def whole(self, question: Whole, target: Target) -> Verdict:
        engine = self.engine
        factors = self.factors.with_rows(question.order)
        out = target.values
        less = question.less and question.less.part(None, question.order)

        def written(*, symmetrized: bool) -> Verdict:
            with self._shelf(target, gradual=True) as shelf:
                engine.run(whole.inversion(factors, shelf, engine.blocking, out, less, consume=self._consumes(target)))
                if engine.resumed:
                    require_as_written(whole.receipts(factors.grid, shelf), out)
            if symmetrized:
                engine.resident.trim()
                whole.symmetrize(out, question.order, max(1, engine.resident.slot_size // self.m))
            return check_inverse(engine.run, out, factors.scaling, factors.grid, factors.probed, less)

        if factors.diagonal_sign and not factors.hermitian:  # a Hermitian matrix that went over to LU
            with suppress(CheckError):  # the mean of N and Nᴴ may be less accurate than N, which matters more
                return written(symmetrized=True)
            target = replace(target, kept=False)
        return written(symmetrized=False)

    def part(self, question: Part, target: Target) -> Verdict:
        if not (target.shelf or question.less) and len(question.columns) <= self.width:
            return super().part(question, target)
        engine = self.engine
        rows = question.rows
        columns = question.columns
        with self._shelf(target) as shelf:
            factors = self.factors.with_rows(question.order)
            origin = (int(rows[0]), int(columns[0]))
            chosen = parts.BlockOfInverse(factors, shelf, rows, columns, engine.blocking, origin)
            known = delivery.reference(chosen, engine.run)
            less = question.less
            less = less and less.part(None, question.order)
            return delivery.compute(chosen, engine.run, engine.workspace, known, target.values.write, less)

    def diagonal(self, question: Diagonal, target: Target) -> Verdict:
        engine = self.engine
        edges = question.edges

        def deliver(row: int, column: int, values: Array) -> None:
            if edges is None:
                return target.values.write(row, 0, values)
            own_rows = slice(row, row + len(values))
            for block in blocks_across(edges, own_rows):
                rows = overlap(block, own_rows)
                columns = overlap(block, slice(column, column + values.shape[1]))
                if columns.stop > columns.start:
                    part = values[shifted(rows, row), shifted(columns, column)]
                    target.values.write(rows.start, columns.start - block.start, part)

        with self._shelf(target) as shelf:
            chosen = parts.DiagonalOfInverse(
                self.factors, shelf, edges, engine.blocking, consume=self._consumes(target)
            )
            known = engine.remember(shelf("reference"), lambda: delivery.reference(chosen, engine.run))
            return delivery.compute(chosen, engine.run, engine.workspace, known, deliver, question.less)

    def solve(self, question: Solve, target: Target) -> Verdict:
        if not target.shelf and question.rhs.shape[1] <= self.width:
            return super().solve(question, target)
        with self._shelf(target, gradual=True) as shelf:
            kind = solve.TransposedSolve if question.transposed else solve.TiledSolve
            return kind(self.factors, shelf, question.rhs, self.engine.blocking).run(self.engine.run, target.values)

    def forms(self, question: Forms, target: Target) -> Verdict:
        if self.factors.method != "cholesky":
            return super().forms(question, target)
        with self._shelf(target, gradual=True) as shelf:
            return solve.TiledForms(self.factors, shelf, question.rhs, self.engine.blocking).run(
                self.engine.run, target.values
            )


def _open(needs: Needs, method: str, for_lu: int, engine: Engine, matrix: Matrix | None, shelf: Shelf) -> Solver:
    then = partial(answer_flops, needs)
    if needs.factors:
        engine.progress.begin(then(needs.factors.hermitian))
        return Factored(engine, needs.factors)

    def factored(matrix: Matrix) -> Solver:
        decomposition = Decomposition(engine, matrix, engine.make(shelf), then, measures_rcond(needs), for_lu)
        return Factored(engine, decomposition.run(method), decomposition)

    assert matrix
    return pseudo.opened(engine, matrix, shelf, needs, factored) if "pseudo" in needs.options else factored(matrix)


def plan(needs: Needs) -> Plan:
    seeks_null_space = "pseudo" in needs.options and not needs.factors
    if seeks_null_space:
        needs = needs.holding(null_search.room(needs))

    method = needs.options.get("method", "auto")
    if seeks_null_space or needs.definite:
        method = "cholesky"
    elif method == "mixed":  # which has gone over to double precision
        method = "auto"
    factorizations = 2 if seeks_null_space else 1
    found = plan_factoring(needs, method, lambda for_lu: partial(_open, needs, method, for_lu), factorizations)

    if needs.options.get("dry_run") and _would_mixed_pay(needs):
        return replace(found, announce=partial(_mention_mixed, found))
    return found


def take_over(needs: Needs, engine: Engine, matrix: Matrix, shelf: Shelf, why: str) -> Solver:
    """For a job whose own method has given up. A run that continues it finds the same tiles."""

    def tiling() -> Record:
        fresh = plan(replace(needs, earlier=None))
        log.info("%s", why)
        layout = {"tile": fresh.tiling.tile, "blocking": asdict(fresh.tiling.blocking)}
        return {"manifest": np.asarray(json.dumps(layout))}

    earlier = json.loads(str(engine.remember(engine.root("double"), tiling)["manifest"]))
    chosen = plan(replace(needs, earlier=earlier))
    engine.require_scratch(chosen.least_scratch)
    if (engine.dtype, engine.grid.tile, engine.blocking) != (needs.dtype, chosen.tiling.tile, chosen.tiling.blocking):
        engine.fit(needs.dtype, chosen.tiling)
        engine.start()
    return chosen.open(engine, matrix, shelf.part("double"))


def has_taken_over(engine: Engine) -> bool:
    return bool(engine.recall(engine.root("double")))


def _would_mixed_pay(needs: Needs) -> bool:
    """It does for one plain solve with a few columns."""
    if needs.factors or "pseudo" in needs.options or "dtype" in needs.options or len(needs.questions) > 1:
        return False
    [question] = needs.questions
    return isinstance(question, Solve) and question.rhs.shape[1] < needs.m / 50


def _mention_mixed(found: Plan) -> None:
    seconds = found.seconds()
    if seconds > _LONG_SECONDS:
        log.info("--method mixed may take about %s and half the scratch, but gives no logdet.", duration(0.6 * seconds))


METHOD = Method((Whole, Part, Diagonal, Solve, Forms, Factorization), plan)
