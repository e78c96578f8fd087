"""bri predict"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TextIO

import numpy as np

from bri_cli.algorithms.iterative.operator import product
from bri_cli.algorithms.models import reml
from bri_cli.blas import Array
from bri_cli.commands.fitting import Fitted, covariance, fitted
from bri_cli.errors import CheckError, InputError
from bri_cli.formats import views
from bri_cli.formats.computed.kernel import Kernel, between, of_some_points
from bri_cli.formats.matrix import Held, Matrix, as_labels
from bri_cli.formats.writers.result import Result
from bri_cli.job.call import command
from bri_cli.job.chunks import ROWS, in_chunks
from bri_cli.job.input.new_points import open_new_points
from bri_cli.job.input.problem import open_problem, require_k
from bri_cli.job.input.records import Records, design_of, open_records
from bri_cli.job.input.second import is_same, second_hints
from bri_cli.job.life import Job
from bri_cli.job.output.file import destination
from bri_cli.job.output.plot import Map, require_plottable
from bri_cli.job.report import Report
from bri_cli.job.request import Outcome, Request
from bri_cli.methods.common.questions import Factorization, Forms, Question, Solve, Target
from bri_cli.notices import warn
from bri_cli.options import Options, Path, second_options, validated
from bri_cli.runtime.store.state import digest

_COLUMNS = "prediction", "effect", "variance", "reliability"


@dataclass(frozen=True)
class _Prediction:
    matrix: Matrix
    records: Records
    noise: float | None
    variance: bool
    new: Matrix | None  # the points of --at
    covariates: list[Array] | None  # of those
    map: Map | None

    def cross(self, matrix: Matrix, new: Matrix | None, span: slice) -> Matrix:
        """The covariances of some rows of the result with the records."""
        if not new:
            return views.selected(matrix, np.r_[span], self.records.rows)
        recorded = replace(of_some_points(matrix, self.records.rows), scale=matrix.scale)
        return between(views.run_of_rows(new, span), recorded)

    def _x(self, span: slice) -> Array:
        if not self.new:
            return self.records.x_of_rows[span]
        if self.covariates is None:
            return np.full((span.stop - span.start, len(self.records.names)), np.nan)
        return design_of(self.records.terms, [values[span] for values in self.covariates], span.stop - span.start)

    def _on_own_rows(self, job: Job, matrix: Matrix, model: Fitted) -> Array:
        """M·Zᵀ times the fit's weights. On the records, effect, noise and mean must add up to the target."""
        records, fit, spread = self.records, model.fit, np.zeros((matrix.shape[0], model.fit.weights.shape[1]))
        np.add.at(spread, records.rows, fit.weights)
        with job.engine.progress.paused():
            products = product(job.engine.run, matrix, spread)
        gap = products[records.rows, 0] + model.ratio / records.weights * fit.weights[:, 0] - fit.residuals
        allowed = max(1e-7, 100 * float(np.finfo(job.problem.dtype).eps) / (model.verdict.rcond or 1))
        if not np.linalg.norm(gap) <= allowed * np.linalg.norm(fit.design.y):
            raise CheckError("the prediction failed its check against the records; give a larger --noise.")
        return products

    def compute(self, job: Job) -> Outcome:
        matrix, new = job.matrix(self.matrix), self.new and job.readable(self.new, "at")
        model, engine = fitted(job, matrix, self.records, self.noise), job.engine
        own = None if new else self._on_own_rows(job, matrix, model)
        diagonal = matrix.diagonal() if self.variance and not new else None

        def prior(span: slice) -> Array:
            if diagonal is not None:
                return diagonal[span]
            assert new and isinstance(matrix.storage, Kernel)
            return matrix.scale * matrix.storage.at_points(views.run_of_rows(new, span)) + matrix.shift

        def rows(span: slice) -> Array:
            cross, x = self.cross(matrix, new, span), self._x(span)
            products = product(engine.run, cross, model.fit.weights) if own is None else own[span]
            if not self.variance:
                return model.fit.predictions(x, products)
            forms, before = Held(np.zeros((len(x), 1))), prior(span)
            model.solver.answer(Forms(cross.flipped()), Target(forms))
            if (forms.values[:, 0] > before + 1e-4 * np.abs(before).max()).any():
                warn(f"{matrix.name} is not positive semidefinite, so some variances are negative; consider --ridge.")
            variance, reliability = model.fit.uncertainties(x, products, forms.values[:, 0], before).T
            variance[(variance < 0) & (variance > -1e-4 * np.abs(before).max())] = 0  # rounding
            return np.column_stack([model.fit.predictions(x, products), model.scale * variance, reliability])

        in_chunks(engine, job.target, rows)
        if self.map:
            self.map.gather(new or _points(matrix), job.output.values)
        facts = model.solver.facts()
        logdet = facts.logdet and facts.logdet + len(self.records.y) * math.log(model.scale)
        return model.verdict, replace(facts, logdet=logdet, details=self._details(model, job.options) | facts.details)

    def _details(self, model: Fitted, options: Options) -> dict[str, Any]:
        fit, names, logdet = model.fit, self.records.names, model.solver.facts().logdet
        return {
            "records": len(fit.solved),
            **{f"{why}_records": count for why, count in self.records.left_out.items()},
            "scale": model.scale * options.get("scale", 1.0),
            **({"shift": model.scale * options["shift"]} if "shift" in options else {}),
            "noise": model.scale * model.ratio,
            "log_likelihood": None if logdet is None else -fit.deviance(logdet, model.scale) / 2,
            "factorizations": model.factorizations * (logdet is not None),
            "coefficients": dict(zip(names, fit.coefficients.tolist())),
            "standard_errors": dict(zip(names, (fit.standard_errors * model.scale**0.5).tolist())),
            "columns": list(_COLUMNS[: 2 + 2 * self.variance]),
        }


def _points(matrix: Matrix) -> Matrix:
    assert isinstance(matrix.storage, Kernel)
    return matrix.storage.points


def _require_usable(noise: object, at: object, options: Options) -> None:
    if noise is not None and not (isinstance(noise, Real) and 0 <= float(noise) < math.inf):
        raise InputError(f"--noise must be a variance, which is finite and not negative, not {noise}.")
    if unfit := [name for name in ("gamma", "pseudo") if name in options]:
        raise InputError(f"predict fits its own mean, and takes a singular matrix as it is; leave out --{unfit[0]}.")
    if at is not None and "kernel" not in options:
        raise InputError("--at gives new points, so IN must be points too; add --kernel.")


@command
def predict(
    matrix: object,
    data: object,
    out: Path | TextIO | None = None,
    *,
    target: str | int | None = None,
    covariates: str | Iterable[str | int] | None = None,
    weights: str | int | None = None,
    noise: float | None = None,
    at: object = None,
    variance: bool = False,
    plot: Path | None = None,
    **given: Any,
) -> Report:
    """Fit y = X·β + Z·u + e to the records in `data`, with cov(u) = `matrix`, and predict for each of its rows.

    With `at`, predict for those points instead. Without `noise`, it and a factor on the matrix are estimated by
    REML. The result has the report's `columns`. Options such as `data_dataset` and `at_columns` do for those files
    what their namesakes do for the matrix. Otherwise as `invert`.
    """
    reading, at_reading, options = second_options("data", given), second_options("at", given), validated(given)
    _require_usable(noise, at, options)
    terms = covariates if covariates is None or isinstance(covariates, str) else ",".join(map(str, covariates))
    named = ("--target", target), ("--covariates", terms), ("--weights", weights)
    apart = tuple((flag, str(x)) for flag, x in named if x is not None and x != "")
    one_file = is_same(matrix, data) and options.get("dataset") == reading.get("dataset") and "kernel" in options
    problem = open_problem(matrix, options, paired=True, apart=apart if one_file and "columns" not in options else ())
    if not (whole := problem.matrix) or problem.dtype.kind == "c":
        raise InputError("predict needs a real covariance itself, not its factors, since it adds the noise; give that.")
    if one_file:
        shared: Any = {name: x for name, x in options.items() if name in ("header_rows", "label_columns", "transposed")}
        reading = shared | reading
    records = open_records(data, apart, reading, problem, options | {"match": "position"} if one_file else options)
    new, values, (n, p) = None, None, records.x.shape
    if at is not None:
        hints = second_hints("at", at_reading, None, problem, options)
        new, values = open_new_points(at, hints, _points(whole), options, records.terms)
    others = (records.table, new) if new else (records.table,)
    files = problem.files + tuple(file for other in others for file in other.files)
    if plot is not None:
        require_plottable(plot, files, force=options.get("force", False))
        if "kernel" not in options or _points(whole).shape[1] != 2:
            raise InputError("--plot draws points in a plane; give --kernel, and two coordinates with --columns.")
    prediction = _Prediction(
        whole, records, noise, variance or plot is not None, new, values, None if plot is None else Map()
    )
    count, columns = (new or whole).shape[0], as_labels(_COLUMNS[: 2 + 2 * prediction.variance])
    labels = (None if new.unshown else new.labels()[0]) if new else problem.columns
    result = Result("predictions", (count, len(columns)), np.dtype(float), rows=labels, columns=columns)
    questions: list[Question] = [Solve(views.units(n, np.arange(1 + p)))]
    questions += [Forms(views.units(n, np.broadcast_to(0, count)))] * prediction.variance + [Factorization()] * (
        noise is None
    )
    request = Request(
        "predict",
        questions,
        (apart, noise, prediction.variance, str(reading), str(at_reading), bool(new), digest(records.rows.tolist())),
        others=others,
        compute=prediction.compute,
        repeats=1 if noise is not None else reml.USUAL_STEPS,
        memory=8 * ((4 * problem.m + 4 * n + 8 * ROWS) * (p + 2) + 6 * reml.COLUMNS * n * (noise is None)),
        definite=True,
        remedy="That is the covariance of the records, with their noise; check the matrix, or give a larger --noise.",
        purpose="REML (without --noise)" if noise is None else "",
    )
    require_k(options, n)
    recorded = replace(
        problem, m=n, matrix=covariance(whole, records, noise or 1.0), rows=None, rounding=0.0, quantum=0.0
    )
    report = Job(recorded, request, options, destination(out, result, files, options)).run()
    if plot is not None and prediction.map and not options.get("dry_run"):
        prediction.map.draw(plot)
    return report
