"""bri predict"""

import math
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TextIO

import numpy as np

from bri_cli.algorithms.iterative.operator import product
from bri_cli.algorithms.models import curves, reml
from bri_cli.blas import Array
from bri_cli.commands.fitting import Fitted, covariance, fitted
from bri_cli.errors import CheckError, InputError
from bri_cli.formats import views
from bri_cli.formats.computed.kernel import Kernel, between, of_some_points
from bri_cli.formats.detect import rereadable
from bri_cli.formats.entry import Apart
from bri_cli.formats.matrix import Held, Matrix, as_labels
from bri_cli.formats.writers.result import Result
from bri_cli.job.call import command
from bri_cli.job.chunks import ROWS, in_chunks
from bri_cli.job.input.new_points import open_new_points
from bri_cli.job.input.problem import Problem, hints_for, open_problem, require_k
from bri_cli.job.input.records import Records, open_records
from bri_cli.job.input.roles.coordinates import measured, names_of
from bri_cli.job.input.roles.covariates import Factor, design_of
from bri_cli.job.input.roles.stated import Roles
from bri_cli.job.input.second import is_copy, is_same, second_hints
from bri_cli.job.life import Job
from bri_cli.job.output.file import destination
from bri_cli.job.output.plot import Map, require_plottable
from bri_cli.job.report import Report
from bri_cli.job.request import Outcome, Request
from bri_cli.methods.common.questions import Factorization, Forms, Question, Solve, Target
from bri_cli.notices import doubt, warn
from bri_cli.options import Options, Path, second_options, validated
from bri_cli.runtime.store.state import digest

_COLUMNS = "prediction", "effect", "variance", "reliability"
_INVERSE = re.compile(r".*\.s?giv(\.(gz|bz2|xz|zst))?", re.IGNORECASE)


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
        unit, scale = model.fit.design.unit, self._scale(model)
        if self.variance and not 0 < scale < math.inf:
            raise InputError("the variances of this target are beyond the range of a double; give it in other units.")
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
                return unit * model.fit.predictions(x, products)
            forms, before = Held(np.zeros((len(x), 1))), prior(span)
            model.solver.answer(Forms(cross.flipped()), Target(forms))
            if (forms.values[:, 0] > before + 1e-4 * np.abs(before).max()).any():
                warn(f"{matrix.name} is not positive semidefinite, so some variances are negative; consider --ridge.")
            variance, reliability = model.fit.uncertainties(x, products, forms.values[:, 0], before).T
            variance[(variance < 0) & (variance > -1e-4 * np.abs(before).max())] = 0  # rounding
            return np.column_stack([unit * model.fit.predictions(x, products), scale * variance, reliability])

        in_chunks(engine, job.target, rows, "" if self.noise is not None else repr(model.ratio))
        if self.map:
            self.map.gather(_in_plane(new or _points(matrix)), job.output.values)
        facts = model.solver.facts()
        logdet = facts.logdet and facts.logdet + len(self.records.y) * self._log_scale(model)
        return model.verdict, replace(facts, logdet=logdet, details=self._details(model, job.options) | facts.details)

    def _log_scale(self, model: Fitted) -> float:
        return math.log(model.scale) + (2 * math.log(model.fit.design.unit) if self.noise is None else 0)

    def _scale(self, model: Fitted) -> float:
        unit = model.fit.design.unit if self.noise is None else 1.0
        return model.scale * unit * unit

    def _details(self, model: Fitted, options: Options) -> dict[str, Any]:
        fit, names, logdet = model.fit, self.records.names, model.solver.facts().logdet
        unit, scale = fit.design.unit, self._scale(model)
        variances: dict[str, Any] = {
            "scale": scale * options.get("scale", 1.0),
            **({"shift": scale * options["shift"]} if "shift" in options else {}),
            "noise": scale * model.ratio,
        }
        if not 0 < scale < math.inf:
            warn("the estimated variances are beyond the range of a double, so they are left out; use other units.")
            variances = dict.fromkeys(variances)
        if self.noise is None:
            likelihood = -fit.deviance(logdet or 0, model.scale) / 2 - fit.design.freedom * math.log(unit)
        else:
            likelihood = -(fit.deviance(logdet or 0, 1.0) + fit.squares * (unit * unit - 1)) / 2
        return {
            "records": len(fit.solved),
            **{f"{why}_records": count for why, count in self.records.left_out.items()},
            **variances,
            "log_likelihood": likelihood if logdet is not None and math.isfinite(likelihood) else None,
            "factorizations": model.factorizations * (logdet is not None),
            "coefficients": dict(zip(names, (unit * fit.coefficients).tolist())),
            "standard_errors": dict(zip(names, (fit.standard_errors * math.exp(self._log_scale(model) / 2)).tolist())),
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
    if options.get("match") == "zero":
        raise InputError("--match zero would make up records; leave it out, since rows may have none.")
    if at is not None and "kernel" not in options:
        raise InputError("--at gives new points, so IN must be points too; add --kernel.")


def _in_plane(points: Matrix) -> Matrix:
    inner = points
    while inner.shape[1] != 2:
        assert isinstance(inner.storage, views.View)
        inner = inner.storage.inner
    return inner


def _open_covariance(matrix: object, apart: tuple[Apart, ...], roles: Roles, options: Options) -> Problem:
    if "columns" in options:
        apart = ()
    problem = open_problem(matrix, options, paired=True, apart=apart, missing=roles.missing)
    if not problem.matrix or problem.dtype.kind == "c":
        raise InputError("predict needs a real covariance itself, not its factors, since it adds the noise; give that.")
    if problem.matrix.entry == "inverse" or any(map(_INVERSE.fullmatch, problem.files[:1])):
        doubt(
            f"{problem.files[0]} is of a kind that holds an inverse, but predict takes it as the covariance; give the "
            "covariance itself, which bri invert makes from its inverse."
        )
    return problem


def _open(matrix: object, data: object, roles: Roles, reading: Options, options: Options) -> tuple[Problem, Records]:
    """The covariance and its records. Columns that have a role in those are no coordinates."""
    if "kernel" in options and is_copy(matrix, data) and options.get("dataset") == reading.get("dataset"):
        problem = _open_covariance(matrix, roles.apart, roles, options)
        shared: Any = {name: x for name, x in options.items() if name in ("header_rows", "label_columns", "transposed")}
        return problem, open_records(data, roles, shared | reading, problem, options | {"match": "position"})

    if "kernel" in options and isinstance(matrix, str | os.PathLike):
        matrix = rereadable(matrix, hints_for(options, square=False))
    apart = tuple(replace(x, if_present=True) for x in roles.apart if x.option in ("--target", "--weights"))
    problem = _open_covariance(matrix, apart, roles, options)
    records = open_records(data, roles, reading, problem, options)

    # Without its name in --target, only the records show what the target is called.
    names = problem.points and names_of(problem.points)
    if names and "columns" not in options and records.target.casefold() in map(str.casefold, names):
        problem = _open_covariance(matrix, (*apart, Apart("--target", records.target, if_present=True)), roles, options)
    return problem, records


def _beyond_old_identity(problem: Problem, records: Records, roles: Roles, is_one_file: bool) -> tuple[object, ...]:
    """Roles that release 0.3.0 did not give, so that none of its work is continued for another model."""
    found: tuple[object, ...] = roles.identity()
    if problem.points and problem.points.sheet.layout.apart and not is_one_file:
        found += (problem.points.sheet.layout.apart,)
    if any(isinstance(term, Factor) and term.is_numeric for term in records.terms):
        found += (records.names,)
    return found


@command
def predict(
    matrix: object,
    data: object,
    out: Path | TextIO | None = None,
    *,
    target: str | int | None = None,
    id: str | int | None = None,
    covariates: str | Iterable[str | int] | None = None,
    factors: str | Iterable[str | int] | None = None,
    missing: str | float | Iterable[str | float] | None = None,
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
    roles = Roles.of(id=id, target=target, covariates=covariates, factors=factors, weights=weights, missing=missing)
    problem, records = _open(matrix, data, roles, reading, options)
    whole = problem.matrix
    assert whole
    apart = tuple((x.option, x.columns) for x in roles.apart)
    later = _beyond_old_identity(problem, records, roles, is_same(matrix, data))
    new, values, (n, p) = None, None, records.x.shape
    if at is not None:
        hints = second_hints("at", at_reading, None, problem, options)
        assert problem.points
        new, values = open_new_points(at, replace(hints, missing=roles.missing), problem.points, options, records.terms)
        new = measured(new, options)
    others = (records.table, new) if new else (records.table,)
    files = problem.files + tuple(file for other in others for file in other.files)
    if plot is not None:
        require_plottable(plot, files, force=options.get("force", False))
        if not problem.points or problem.points.shape[1] != 2:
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
        (
            apart,
            noise,
            prediction.variance,
            str(reading),
            str(at_reading),
            bool(new),
            digest(records.rows.tolist()),
            *later,
        ),
        others=others,
        compute=prediction.compute,
        repeats=1 if noise is not None else reml.USUAL_STEPS,
        memory=8 * ((4 * problem.m + 4 * n + 8 * ROWS) * (p + 2) + 6 * curves.COLUMNS * n * (noise is None)),
        definite=True,
        remedy="give a larger --noise, or check the matrix",
        purpose="REML (without --noise)" if noise is None else "",
    )
    require_k(options, n)
    recorded = replace(
        problem,
        m=n,
        matrix=covariance(whole, records, noise or 1.0),
        rows=None,
        rounding=0.0,
        quantum=0.0,
        file_rows_of_records=problem.roster.rows[records.rows] if problem.roster else None,
    )
    report = Job(recorded, request, options, destination(out, result, files, options)).run()
    if plot is not None and prediction.map and not options.get("dry_run"):
        prediction.map.draw(plot)
    return report
