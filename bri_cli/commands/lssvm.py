"""bri lssvm"""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.algorithms.iterative import operator
from bri_cli.algorithms.models.lssvm import Trained
from bri_cli.blas import Array
from bri_cli.commands.folds import Folds, train
from bri_cli.errors import InputError
from bri_cli.formats import views
from bri_cli.formats.computed.kernel import between, kernel_matrix
from bri_cli.formats.matrix import Held, Matrix
from bri_cli.formats.writers.result import Result
from bri_cli.formats.writers.text import Rows
from bri_cli.job.call import command
from bri_cli.job.chunks import ROWS, in_chunks
from bri_cli.job.input.lists import list_files
from bri_cli.job.input.new_points import open_new_points
from bri_cli.job.input.problem import Problem, require_k, working_dtype
from bri_cli.job.input.response import Response, copy_in_order, open_data
from bri_cli.job.input.second import second_hints
from bri_cli.job.life import Job
from bri_cli.job.output.file import File
from bri_cli.job.output.staging import Output
from bri_cli.job.plan import method_for
from bri_cli.job.report import Report
from bri_cli.job.request import Outcome, Request
from bri_cli.methods.common.questions import Diagonal, Question, Solve
from bri_cli.methods.common.solver import Facts
from bri_cli.options import Options, Path, numbers_in, require_kernel_options, second_options, validated
from bri_cli.runtime.store.records import Record


@dataclass(frozen=True)
class Design:
    """What to cross-validate."""

    gammas: Sequence[float]
    sigmas: Sequence[float]
    folds: int | None  # None leaves one out
    target: str | None = None
    task: str | None = None
    seed: int = 0
    standardize: bool = False


def _fold_edges(n: int, folds: int | None) -> Array:
    """The first n mod L folds have one point more, as from numpy.array_split."""
    count = n if folds is None else folds
    if not 2 <= count <= n:
        raise InputError(f"{count} folds cannot be made from {n} rows; give --folds from 2 to {n}, or loo.")
    return np.concatenate([[0], np.cumsum(n // count + (np.arange(count) < n % count))])


class _Search:
    def __init__(self, design: Design, kind: str, features: Matrix, response: Response, new: Matrix | None) -> None:
        self.design, self.kind, self.features, self.response, self.new = design, kind, features, response, new
        self.grid = list(dict.fromkeys(product(design.gammas, design.sigmas or [1.0])))
        self.edges = _fold_edges(n := features.shape[0], design.folds)
        self.position = np.argsort(order := np.random.default_rng(design.seed).permutation(n))
        # The bias absorbs a constant, so a large offset is taken out before rounding to the working precision.
        self.offset = 0.0 if response.classes else float(response.values.mean())
        self.y = response.coded()[order] - self.offset

    def _h(self, points: Matrix, index: int) -> Matrix:
        return replace(kernel_matrix(points, self.grid[index][1], None, self.kind), shift=1 / self.grid[index][0])

    def _validated(self, job: Job, points: Matrix, index: int) -> Record:
        folds = Folds(
            job, shelf := job.engine.root.part(f"grid{index}"), self._h(points, index), points, self.y, self.edges
        )
        found = job.engine.remember(
            job.engine.root("grid", index), lambda: folds.validated() | {"offset": np.asarray(self.offset)}
        )
        job.engine.drop(shelf)
        return found

    def _predict(self, job: Job, h: Matrix, new: Matrix) -> None:
        engine, shelf = job.engine, job.engine.root.part("final")
        known = engine.remember(engine.root("final"), lambda: train(job.solver(h, shelf), self.y))
        trained = Trained.from_solution(known["solution"].astype(float))

        def rows(span: slice) -> Array:
            cross = between(views.run_of_rows(new, span), h)
            return self.response.predict(
                operator.product(engine.run, cross, trained.alpha) + trained.bias + self.offset
            )

        in_chunks(engine, job.target, rows)

    def compute(self, job: Job) -> Outcome:
        response, rows, passes = self.response, list[dict[str, Any]](), 0
        features, copy = job.readable(self.features, "table"), job.room_for("points", self.features.shape)
        new = self.new and job.readable(self.new, "at")
        change = copy_in_order(features, self.position, copy, standardize=self.design.standardize)
        points = Matrix(copy, features.name)
        for index, (gamma, sigma) in enumerate(self.grid):
            found = self._validated(job, points, index)
            # Scores that version 1 saved have the offset in them.
            predictions = response.predict(found["scores"][self.position] + float(found.get("offset", 0)))
            rows.append(
                {"gamma": gamma, "sigma": sigma if self.design.sigmas else None, **response.measure(predictions[:, 0])}
            )
            passes += int(found.get("passes", 0))
            if rows[-1] is max(rows, key=response.merit):
                best, chosen, held_out = index, found, predictions
        if new:
            self._predict(job, self._h(points, best), views.mapped(new, change))
        else:
            job.output.values.write(0, 0, held_out)
        details = {"task": response.task, "folds": len(self.edges) - 1, **rows[best], "grid": rows}
        details |= ({"classes": response.classes} if response.classes else {}) | ({"passes": passes} if passes else {})
        (residual, rcond, logdet), used = chosen["figures"].tolist(), str(chosen["method"])
        logdet, sign = (None, None) if math.isnan(logdet) else (logdet, 1.0)
        return Verdict(residual, rcond), Facts(used, logdet, sign, None if used in ("lu", "ldl") else True, details)


def _output(out: Path | None, search: _Search, rows: Array, inputs: Sequence[str], options: Options) -> Output:
    response, new = search.response, search.new
    result = Result("predictions", ((new or search.features).shape[0], 2), np.dtype(float))
    if out is None:
        return Output(result)
    fold_of = np.searchsorted(search.edges, search.position, "right") - 1
    ids = new.labels()[0] if new and not new.unshown else None
    first: Callable[[int], Iterable[str]] = (
        (lambda i: ids[i] if ids else ())
        if new
        else lambda i: (str(rows[i]), str(fold_of[i]), response.name(response.values[i]))
    )
    header = [*([""] * len(ids[0] if ids else ()) if new else ["row", "fold", "actual"]), "predicted", "score"]
    writer = Rows(result, os.fspath(out), header, lambda i, x: [*first(i), response.name(x[0]), repr(float(x[1]))])
    return File(result, os.fspath(out), inputs, options.get("force", False), writer)


@command
def lssvm(
    data: object,
    out: Path | None = None,
    *,
    gamma: float | Iterable[float],
    sigma: float | Iterable[float] = (),
    folds: int | str | None = 10,
    target: str | int | None = None,
    task: str | None = None,
    seed: int = 0,
    standardize: bool = False,
    at: object = None,
    **given: Any,
) -> Report:
    """Cross-validate a least-squares SVM on the table `data`, for each pair of `gamma` and `sigma`.

    `folds` is a count or "loo". The result has the held-out predictions of the best pair; or with `at`, its
    predictions for those points, trained on all rows. In memory they are two columns: the value, or its index in the
    report's `classes`, and the score. Otherwise as `invert`.
    """
    reading, options = second_options("at", given), validated(given)
    if task not in (None, "classification", "regression") or not (folds in (None, "loo") or str(folds).isdecimal()):
        raise InputError("--task must be classification or regression, and --folds a whole number or loo.")
    if unused := {"shift", "scale", "ridge", "pseudo", "symmetric", "labels", "match", "distance"} & set(options):
        raise TypeError(f"lssvm has no option {min(unused)!r}")
    count, column = None if folds is None or folds == "loo" else int(folds), None if target is None else str(target)
    design = Design(
        numbers_in("gamma", gamma), numbers_in("sigma", sigma or ()), count, column, task, seed, standardize
    )
    kind = options.get("kernel") or "rbf"
    require_kernel_options({"kernel": kind, "sigma": design.sigmas[0]} if design.sigmas else {"kernel": kind})
    features, response, roster = open_data(data, column, task, options)
    (n, d), files = features.shape, features.files + list_files(options)
    if (dtype := working_dtype(options, features.dtype)).kind == "c":
        raise InputError("an LS-SVM is real; give real data, and --dtype float64 or float32.")
    require_k(options, n)
    problem = Problem(n, dtype, None, None, 0.0, files, kernel_matrix(features, 1.0, None, kind), roster=roster)
    hints = second_hints("at", reading, None, problem, options)
    new = None if at is None else open_new_points(at, hints, features, options)[0]
    search = _Search(design, kind, features, response, new)
    largest, training = int(np.diff(search.edges).max()), Solve(Matrix(Held(np.empty((n, 1 + response.columns))), ""))
    questions: list[Question] = [training, Diagonal(search.edges if largest > 1 else None)]
    request = Request(
        "lssvm",
        questions,
        (repr(design), *([repr(sorted(reading.items()))] if new else [])),
        others=(new,) if new else (),
        compute=search.compute,
        repeats=len(search.grid),
        memory=(64 * n + 32 * ROWS * bool(new)) * (response.columns + 1),
        scratch=16 * n * largest,
        room=8 * n * d,
        remedy="use a smaller --gamma",
    )
    if largest > 1 and method_for(request, options).by_columns:
        request = replace(request, questions=[training], repeats=len(search.grid) * (len(search.edges) - 1), scratch=0)
    return Job(
        problem, request, options, _output(out, search, roster.rows, files + (new.files if new else ()), options)
    ).run()
