"""bri lssvm"""

import os
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Any

import numpy as np

from bri_cli import offers
from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.source import Source
from bri_cli.formats.writers.result import Result
from bri_cli.formats.writers.text import Rows
from bri_cli.job.backend import JobBackend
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
from bri_cli.job.request import Request
from bri_cli.job.work import Outcome, Work
from bri_cli.matrices import views
from bri_cli.matrices.kernel import kernel_matrix
from bri_cli.matrices.matrix import Matrix, Stored
from bri_cli.matrices.shifted import shifted
from bri_cli.methods.common.questions import Diagonal, Solve
from bri_cli.models.folds import trains_each_fold
from bri_cli.models.lssvm import Machine, validated
from bri_cli.options import Options, Path, require_kernel_options

_UNOFFERED = "shift", "scale", "ridge", "pseudo", "symmetric", "labels", "match", "distance"


@dataclass(frozen=True)
class _Trial:
    """What to cross-validate."""

    gammas: list[float]
    sigmas: list[float]
    folds: int | None  # None leaves one out
    target: str | None
    task: str | None
    seed: int
    standardize: bool

    @property
    def identity(self) -> str:
        """Its form is part of the stored format."""
        return f"Design({', '.join(f'{field.name}={getattr(self, field.name)!r}' for field in fields(self))})"

    @property
    def grid(self) -> list[tuple[float, float]]:
        """Each pair of γ and σ."""
        return list(dict.fromkeys(product(self.gammas, self.sigmas or [1.0])))


def _fold_edges(n: int, folds: int | None) -> Array:
    """The first n mod L folds have one point more, as from numpy.array_split."""
    count = n if folds is None else folds
    if not 2 <= count <= n:
        raise InputError(f"{count} folds cannot be made from {n} rows; give --folds from 2 to {n}, or loo.")
    sizes = np.full(count, n // count)
    sizes[: n % count] += 1
    return np.concatenate([[0], np.cumsum(sizes)])


class _Search:
    """The points are shuffled, so that each fold is a run of them."""

    def __init__(self, trial: _Trial, kind: str, features: Source, response: Response, new: Source | None) -> None:
        self.trial = trial
        self.kind = kind
        self.features = features
        self.response = response
        self.new = new

        n = features.shape[0]
        order = np.random.default_rng(trial.seed).permutation(n)
        self.position = np.argsort(order)
        self.edges = _fold_edges(n, trial.folds)
        # The bias absorbs a constant, so a large offset is taken out before rounding to the working precision.
        self.offset = 0.0 if response.classes else float(response.values.mean())
        self.y = response.coded()[order] - self.offset

    def _h(self, points: Matrix, index: int) -> Matrix:
        """K + I/γ"""
        gamma, sigma = self.trial.grid[index]
        return shifted(kernel_matrix(points, self.kind, sigma), ridge=1 / gamma)

    def _predict(self, work: Work, h: Matrix, new: Matrix) -> None:
        machine = Machine.trained(JobBackend(work), h, self.y, "final")

        def rows(span: slice) -> Array:
            return self.response.predict(machine.scores(views.run_of_rows(new, span)) + self.offset)

        in_chunks(work.engine, work.target, rows)

    def compute(self, work: Work) -> Outcome:
        response = self.response
        features = Stored(work.readable(self.features, "table"))
        new = self.new and work.readable(self.new, "at")
        shuffled = work.room_for("points", features.shape)
        change = copy_in_order(features, self.position, shuffled, standardize=self.trial.standardize)
        points = Stored(Source(shuffled, features.name))

        measures: list[dict[str, Any]] = []
        passes = 0
        for index, (gamma, sigma) in enumerate(self.trial.grid):
            found = validated(JobBackend(work), self._h(points, index), self.y, self.edges, index, self.offset)
            predictions = response.predict(found.scores[self.position])
            pair = {"gamma": gamma, "sigma": sigma if self.trial.sigmas else None}
            measures.append(pair | response.measure(predictions[:, 0]))
            passes += found.passes
            if measures[-1] is max(measures, key=response.merit):
                best = index
                chosen = found
                held_out = predictions

        if new:
            self._predict(work, self._h(points, best), views.mapped(Stored(new), change))
        else:
            work.output.values.write(0, 0, held_out)

        details = {"task": response.task, "folds": len(self.edges) - 1, **measures[best], "grid": measures}
        if response.classes:
            details["classes"] = response.classes
        if passes:
            details["passes"] = passes
        return chosen.verdict, replace(chosen.facts, details=details)

    def request(self, at_reading: Options, options: Options) -> Request:
        n, d = self.features.shape
        columns = 1 + self.response.columns
        largest = int(np.diff(self.edges).max())
        training = Solve(views.units(n, np.zeros(columns, int)))
        request = Request(
            command="lssvm",
            questions=[training, Diagonal(self.edges if largest > 1 else None)],
            parameters=(self.trial.identity,),
            compute=self.compute,
            repeats=len(self.trial.grid),
            memory=64 * n * columns,
            scratch=16 * n * largest,  # the diagonal blocks, and the factors of one
            room=8 * n * d,
            has_own_matrices=True,
            remedy="use a smaller --gamma",
        )
        if self.new:
            parameters = self.trial.identity, repr(sorted(at_reading.items()))
            memory = request.memory + 32 * ROWS * columns
            request = replace(request, parameters=parameters, others=(self.new,), memory=memory)
        if trains_each_fold(by_columns=method_for(request, options).by_columns, edges=self.edges):
            repeats = request.repeats * (len(self.edges) - 1)
            request = replace(request, questions=[training], repeats=repeats, scratch=0)
        return request

    def writer(self, result: Result, path: str, file_rows: Array) -> Rows:
        """Each line starts with the label of a new point, or else with a row's number, fold and true value."""
        response = self.response
        ids = self.new.labels()[0] if self.new and not self.new.unshown else None
        fold_of = np.searchsorted(self.edges, self.position, "right") - 1

        def cells(i: int, values: Array) -> list[str]:
            if not self.new:
                start = [str(file_rows[i]), str(fold_of[i]), response.name(response.values[i])]
            else:
                start = list(ids[i]) if ids else []
            return [*start, response.name(values[0]), repr(float(values[1]))]

        if not self.new:
            header = ["row", "fold", "actual"]
        else:
            header = [""] * len(ids[0]) if ids else []
        return Rows(result, path, [*header, "predicted", "score"], cells)


@command
def lssvm(data: object, out: Path | None = None, *, gamma: Any, **given: Any) -> Report:
    """Cross-validate a least-squares SVM on the table `data`, for each pair of `gamma` and `sigma`.

    `folds` is a count or "loo", and `seed` draws them. `target`, `task` and `standardize` are as on the command line.
    The result has the held-out predictions of the best pair; or with `at`, its predictions for those points, trained
    on all rows. In memory they are two columns: the value, or its index in the report's `classes`, and the score.
    Otherwise as `invert`.
    """
    parsed = offers.LSSVM.parse({"gamma": gamma, **given})
    own = parsed.own
    options = parsed.options
    for name in _UNOFFERED:
        if name in options:
            raise TypeError(f"lssvm has no option {name!r}")
    if "kernel" in own:
        options["kernel"] = own["kernel"]
    kind = own.get("kernel", "rbf")
    trial = _Trial(
        gammas=own["gamma"],
        sigmas=own.get("sigma", []),
        folds=own.get("folds"),
        target=own.get("target"),
        task=own.get("task"),
        seed=own["seed"],
        standardize=own["standardize"],
    )
    require_kernel_options({"kernel": kind, "sigma": trial.sigmas[0]} if trial.sigmas else {"kernel": kind})

    features, response, roster = open_data(data, trial.target, trial.task, options)
    dtype = working_dtype(options, features.dtype)
    if dtype.kind == "c":
        raise InputError("an LS-SVM is real; give real data, and --dtype float64 or float32.")
    require_k(options, features.shape[0])
    files = features.origin.files + list_files(options)
    kernel = kernel_matrix(Stored(features), kind, 1.0)
    problem = Problem(features.shape[0], dtype, files, roster=roster, matrix=kernel, source=features)

    new = None
    if "at" in own:
        hints = second_hints("at", parsed.second["at"], None, problem, options)
        new = open_new_points(own["at"], hints, features, options)[0]
        files += new.origin.files
    search = _Search(trial, kind, features, response, new)

    result = Result("predictions", ((new or features).shape[0], 2), np.dtype(float))
    output = Output(result)
    if out is not None:
        path = os.fspath(out)
        output = File(result, path, files, options.get("force", False), search.writer(result, path, roster.rows))
    return Job(problem, search.request(parsed.second["at"], options), options, output).run()
