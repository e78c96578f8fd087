"""The least-squares SVM. It is the model with a mean as its only fixed effect, a kernel as M, and the noise 1/γ."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.blas import Array
from bri_cli.matrices.matrix import Matrix
from bri_cli.methods.common.solver import Facts
from bri_cli.models.backend import Backend, System
from bri_cli.models.blup import Design, Fit
from bri_cli.models.folds import held_out, spans_of, trains_each_fold
from bri_cli.models.predictions import points_of
from bri_cli.runtime.store.records import Record


def _train(system: System, y: Array) -> Record:
    solution, verdict = system.solve(np.column_stack([np.ones(len(y)), y]))
    return {"solution": solution, "residual": np.asarray(verdict.residual), "rcond": np.asarray(verdict.rcond)}


def _fit(trained: Record, y: Array) -> Fit:
    solution = trained["solution"].astype(float)
    return Fit.from_plain(Design.of(np.ones((len(y), 1)), y), solution[:, :1], solution[:, 1:])


@dataclass(frozen=True)
class Machine:
    """One that has been trained on H = K + I/γ."""

    backend: Backend
    h: Matrix
    fit: Fit

    @classmethod
    def trained(cls, backend: Backend, h: Matrix, y: Array, key: str) -> "Machine":
        """`y` has a column for each response."""
        return cls(backend, h, _fit(backend.remember(key, partial(_train, backend.system(h, key), y)), y))

    def scores(self, new: Matrix) -> Array:
        """Its function values at some points."""
        return self.scores_by(points_of(self.h).between(new))

    def scores_by(self, cross: Matrix) -> Array:
        """From the kernel between some points and those that it was trained on."""
        effects = self.backend.multiply(cross, self.fit.alpha)
        return np.asarray(self.fit.means(np.ones((1, 1))) + self.fit.design.unit * effects)


@dataclass(frozen=True)
class Validation:
    """The held-out function values of all folds or of one, and how well they were computed."""

    scores: Array
    verdict: Verdict
    facts: Facts
    passes: int

    def record(self) -> Record:
        figures = [self.verdict.residual, self.verdict.rcond or np.inf, self.facts.logdet]
        return {
            "scores": self.scores,
            "figures": np.array(figures, float),
            "method": np.asarray(self.facts.method),
            "passes": np.asarray(self.passes),
        }

    @classmethod
    def from_record(cls, record: Record) -> "Validation":
        residual, rcond, logdet = record["figures"].tolist()
        method = str(record["method"])
        facts = Facts(method, positive_definite=None if method in ("lu", "ldl") else True)
        if not np.isnan(logdet):
            facts = replace(facts, logdet=logdet, sign=1.0)
        return cls(record["scores"], Verdict(residual, rcond), facts, int(record.get("passes", 0)))


def _at_once(backend: Backend, system: System, y: Array, edges: Array, key: str) -> Validation:
    trained = backend.remember(f"{key}/trained", partial(_train, system, y))
    errors, _, verdict = held_out(backend, system, _fit(trained, y), edges, key)
    facts = system.facts()
    verdict = Verdict(max(verdict.residual, float(trained["residual"])), verdict.rcond)
    return Validation(y - errors, verdict, facts, facts.details.get("passes", 0))


def _one_fold(backend: Backend, h: Matrix, y: Array, fold: slice, key: str) -> Record:
    rest = np.delete(np.arange(len(y)), fold)
    part = h.take(rest, rest)
    system = backend.system(part, f"{key}/fold{fold.start}")
    trained = _train(system, y[rest])
    facts = system.facts()
    system.discard()

    scores = Machine(backend, part, _fit(trained, y[rest])).scores_by(h.take(np.arange(fold.start, fold.stop), rest))
    verdict = Verdict(float(trained["residual"]), float(trained["rcond"]))
    return Validation(scores, verdict, Facts(facts.method), facts.details.get("passes", 0)).record()


def _one_by_one(backend: Backend, h: Matrix, y: Array, edges: Array, key: str) -> Validation:
    folds = [
        Validation.from_record(
            backend.remember(f"{key}/fold.{fold.start}", partial(_one_fold, backend, h, y, fold, key))
        )
        for fold in spans_of(edges)
    ]
    residual = max(fold.verdict.residual for fold in folds)
    rcond = min(fold.verdict.rcond or np.inf for fold in folds)
    scores = np.vstack([fold.scores for fold in folds])
    return Validation(scores, Verdict(residual, rcond), folds[0].facts, sum(fold.passes for fold in folds))


def validated(backend: Backend, h: Matrix, y: Array, edges: Array, index: int, offset: float) -> Validation:
    """Cross-validate H = K + I/γ, number `index` in a grid. `offset` has been taken from y, and is added back."""
    key = f"grid{index}"
    system = backend.system(h, key)

    def compute() -> Record:
        if trains_each_fold(by_columns=backend.by_columns, edges=edges):
            found = _one_by_one(backend, h, y, edges, key)
        else:
            found = _at_once(backend, system, y, edges, key)
        return found.record() | {"offset": np.asarray(offset)}

    record = backend.remember(f"grid.{index}", compute)
    system.discard()
    found = Validation.from_record(record)
    return replace(found, scores=found.scores + float(record.get("offset", 0)))  # version 1 saved them with it
