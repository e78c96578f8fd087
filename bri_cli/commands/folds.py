"""The held-out function values of an LS-SVM, for one γ and σ and with the points in fold order."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.algorithms.iterative.operator import product
from bri_cli.algorithms.models.lssvm import FoldBlock, Trained, solve_in_memory
from bri_cli.blas import Array
from bri_cli.formats import views
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.computed.kernel import between, of_some_points
from bri_cli.formats.matrix import Held, Matrix
from bri_cli.job.life import Job
from bri_cli.methods.common.questions import Diagonal, Target
from bri_cli.methods.common.solver import Facts, Solver
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.store.records import Record


def train(solver: Solver, y: Array) -> Record:
    solution, verdict = solver.times(np.column_stack([np.ones(len(y)), y]))
    return {"solution": solution, "residual": np.asarray(verdict.residual), "rcond": np.asarray(verdict.rcond)}


def _record(scores: Array, verdicts: list[Verdict], facts: Facts, passes: int) -> Record:
    figures = [max(x.residual for x in verdicts), min(x.rcond or np.inf for x in verdicts), facts.logdet]
    return {
        "scores": scores,
        "figures": np.array(figures, float),
        "method": np.asarray(facts.method),
        "passes": np.asarray(passes),
    }


@dataclass(frozen=True)
class Folds:
    job: Job
    shelf: Shelf
    h: Matrix  # K + I/γ
    points: Matrix
    y: Array
    edges: Array

    def validated(self) -> Record:
        """Where a block of H⁻¹ would take a solve for each of its columns, each fold is trained by itself."""
        return self._one_by_one() if self.job.method.by_columns and len(self.edges) <= len(self.y) else self._at_once()

    def _spans(self) -> list[slice]:
        return [slice(*edge) for edge in pairwise(self.edges.tolist())]

    def _residuals(self, block: FoldBlock, alpha: Array) -> Array:
        engine, shelf = self.job.engine, self.shelf.part("fold")
        if block.shape[0] <= engine.grid.tile:
            block.read(0, 0, c := engine.workspace.temporary(*block.shape))
            return solve_in_memory(c, alpha)
        engine.drop(shelf)
        return self.job.solver(Matrix(block, "a fold's block of the inverse", hermitian=True), shelf).times(alpha)[0]

    def _at_once(self) -> Record:
        """From the diagonal blocks of H⁻¹."""
        engine, shelf, n, largest = self.job.engine, self.shelf, len(self.y), int(np.diff(self.edges).max())
        solver = self.job.solver(self.h, shelf)
        known = engine.remember(shelf("trained"), lambda: train(solver, self.y))
        trained, blocks = Trained.from_solution(known["solution"]), Held(np.zeros((n, 1), solver.dtype))
        with ExitStack() as stack:
            stored = RawFile.create(shelf("blocks"), (n, largest), solver.dtype) if largest > 1 else blocks
            stack.callback(getattr(stored, "close", list))
            target = Target(stored, shelf.part("diagonal"), last=True)
            verdict, facts = solver.answer(Diagonal(self.edges if largest > 1 else None), target), solver.facts()
            if largest == 1:
                residuals = trained.leave_one_out(blocks.values[:, 0])
            else:
                folds = self._spans()
                residuals = np.vstack([self._residuals(FoldBlock(stored, trained, x), trained.alpha[x]) for x in folds])
        verdicts = [verdict, Verdict(float(known["residual"]), None)]
        return _record(self.y - residuals, verdicts, facts, facts.details.get("passes", 0))

    def _fold(self, fold: slice) -> Record:
        rest, shelf = np.r_[: fold.start, fold.stop : len(self.y)], self.shelf.part(f"fold{fold.start}")
        h = replace(of_some_points(self.h, rest), shift=self.h.shift)
        known = train(solver := self.job.solver(h, shelf), self.y[rest])
        trained, facts = Trained.from_solution(known["solution"]), solver.facts()
        cross = between(views.run_of_rows(self.points, fold), h)
        scores = product(self.job.engine.run, cross, trained.alpha.astype(float)) + trained.bias
        self.job.engine.drop(shelf)
        verdict = Verdict(float(known["residual"]), float(known["rcond"]))
        return _record(scores, [verdict], replace(facts, logdet=None), facts.details.get("passes", 0))

    def _one_by_one(self) -> Record:
        engine, shelf = self.job.engine, self.job.engine.make(self.shelf)
        found = [engine.remember(shelf("fold", x.start), partial(self._fold, x)) for x in self._spans()]
        verdicts = [Verdict(*record["figures"][:2].tolist()) for record in found]
        scores, passes = np.vstack([record["scores"] for record in found]), sum(int(x["passes"]) for x in found)
        return _record(scores, verdicts, Facts(str(found[0]["method"])), passes)
