"""bri predict"""

from dataclasses import dataclass, replace
from typing import Any, TextIO

import numpy as np

from bri_cli import offers
from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.source import Precision, Source, as_labels
from bri_cli.formats.writers.result import Result
from bri_cli.job.backend import JobBackend
from bri_cli.job.call import command
from bri_cli.job.chunks import ROWS, in_chunks
from bri_cli.job.input.covariance import open_with_records
from bri_cli.job.input.new_points import open_new_points
from bri_cli.job.input.problem import Problem, require_k
from bri_cli.job.input.records import Records
from bri_cli.job.input.roles.coordinates import measured, names_of
from bri_cli.job.input.roles.covariates import Factor, design_of
from bri_cli.job.input.roles.stated import Roles
from bri_cli.job.input.second import is_same, second_hints
from bri_cli.job.life import Job
from bri_cli.job.output.file import destination
from bri_cli.job.output.plot import Map, require_plottable
from bri_cli.job.report import Report
from bri_cli.job.request import Request
from bri_cli.job.work import Outcome, Work
from bri_cli.matrices import views
from bri_cli.matrices.matrix import Matrix, Stored
from bri_cli.methods.common.questions import Factorization, Forms, Question, Solve
from bri_cli.models import curves, fitting, reml
from bri_cli.models.fitting import Fitted
from bri_cli.models.predictions import COLUMNS, AtPoints, Model, OnOwnRows, Predictor
from bri_cli.notices import warn
from bri_cli.options import Options, Path
from bri_cli.runtime.store.state import digest


@dataclass(frozen=True)
class _Prediction:
    """Everything that has been opened for one."""

    problem: Problem
    records: Records
    noise: float | None
    variance: bool
    new: Source | None = None  # the points of --at
    covariates: list[Array] | None = None  # of those, if they have all
    map: Map | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        return COLUMNS if self.variance else COLUMNS[:2]

    @property
    def result(self) -> Result:
        if not self.new:
            count = self.problem.m
            labels = self.problem.columns
        else:
            count = self.new.shape[0]
            labels = None if self.new.unshown else self.new.labels()[0]
        shape = count, len(self.columns)
        return Result("predictions", shape, np.dtype(float), rows=labels, columns=as_labels(self.columns))

    @property
    def others(self) -> tuple[Source, ...]:
        return (self.records.table, self.new) if self.new else (self.records.table,)

    def _x(self, span: slice) -> Array:
        """The covariates of some rows of the result."""
        count = span.stop - span.start
        if not self.new:
            return self.records.x_of_rows[span]
        if self.covariates is None:
            return np.full((count, len(self.records.names)), np.nan)
        return design_of(self.records.terms, [values[span] for values in self.covariates], count)

    def _places(self, work: Work, new: Source | None) -> Matrix:
        """The coordinates of the result's rows, as their file gives them."""
        if new:
            return Stored(new)
        assert self.problem.source and self.problem.roster
        return Stored(work.readable(self.problem.source, "input")).take(self.problem.roster.rows, None)

    def compute(self, work: Work) -> Outcome:
        backend = JobBackend(work)
        matrix = work.matrix()
        new = self.new and work.readable(self.new, "at")
        observations = self.records.observations
        if self.noise is None:
            fitted = fitting.by_reml(backend, matrix, observations)
        else:
            fitted = fitting.with_noise(backend, matrix, observations, self.noise)
        fitted.system.facts()  # so that a resumed job opens its factors while progress is still counted

        model = Model(backend, matrix, observations, fitted)
        predictor: Predictor
        if new:
            predictor = AtPoints(model, measured(new, work.options), variance=self.variance)
        else:
            predictor = OnOwnRows(model, variance=self.variance)
        version = repr(fitted.ratio) if fitted.is_estimated else ""
        in_chunks(work.engine, work.target, lambda span: predictor.rows(span, self._x(span)), version)
        if self.map:
            self.map.gather(self._places(work, new), work.output.values)

        facts = fitted.system.facts()
        details = self._details(fitted, work.options) | facts.details
        return fitted.verdict, replace(facts, logdet=fitted.logdet, details=details)

    def _details(self, fitted: Fitted, options: Options) -> dict[str, Any]:
        names = self.records.names
        return {
            "records": len(self.records.observations.y),
            "unmatched_records": self.records.unmatched,
            "incomplete_records": self.records.incomplete,
            **_variances(fitted, options),
            "log_likelihood": fitted.log_likelihood,
            "factorizations": 0 if fitted.logdet is None else fitted.factorizations,
            "coefficients": dict(zip(names, fitted.fit.coefficients[:, 0].tolist())),
            "standard_errors": dict(zip(names, fitted.standard_errors.tolist())),
            "columns": list(self.columns),
        }

    def request(self, parameters: tuple[object, ...]) -> Request:
        n, p = self.records.observations.x.shape
        is_estimated = self.noise is None
        questions: list[Question] = [Solve(views.units(n, np.arange(1 + p)))]
        if self.variance:
            questions.append(Forms(views.units(n, np.broadcast_to(0, self.result.shape[0]))))
        if is_estimated:
            questions.append(Factorization())

        # A few arrays with p + 2 columns, for the matrix's rows, the records and a chunk of the result.
        numbers = (4 * self.problem.m + 4 * n + 8 * ROWS) * (p + 2)
        if is_estimated:
            numbers += 6 * curves.COLUMNS * n
        return Request(
            command="predict",
            questions=questions,
            parameters=parameters,
            others=self.others,
            compute=self.compute,
            repeats=reml.USUAL_STEPS if is_estimated else 1,
            memory=8 * numbers,
            has_own_matrices=True,
            definite=True,
            remedy="give a larger --noise, or check the matrix",
            purpose="REML (without --noise)" if is_estimated else "",
        )

    @property
    def of_records(self) -> Problem:
        """The problem that is planned for and reported on: that of the records' covariance."""
        problem = self.problem
        observations = self.records.observations
        assert problem.matrix and problem.roster
        return replace(
            problem,
            m=len(observations.y),
            matrix=observations.covariance(problem.matrix, self.noise or 1.0),
            rows=None,
            precision=Precision(),
            file_rows_of_records=problem.roster.rows[observations.rows],
        )


def _variances(fitted: Fitted, options: Options) -> dict[str, float | None]:
    """The options that would repeat the fit."""
    relative = {"scale": options.get("scale", 1.0)}
    if "shift" in options:
        relative["shift"] = options["shift"]
    relative["noise"] = fitted.ratio

    scale = fitted.scale
    if scale is None:
        warn("the estimated variances are beyond the range of a double, so they are left out; use other units.")
        return dict.fromkeys(relative)
    return {name: scale * value for name, value in relative.items()}


def _require_usable(parsed: offers.Given) -> None:
    options = parsed.options
    for name in ("gamma", "pseudo"):
        if name in options:
            raise InputError(f"predict fits its own mean, and takes a singular matrix as it is; leave out --{name}.")
    if options.get("match") == "zero":
        raise InputError("--match zero would make up records; leave it out, since rows may have none.")
    if "at" in parsed.own and "kernel" not in options:
        raise InputError("--at gives new points, so IN must be points too; add --kernel.")


def _parameters(prediction: _Prediction, parsed: offers.Given, *, is_one_file: bool) -> tuple[object, ...]:
    """What tells this job from others. Their form and order are part of the stored format."""
    roles = Roles.of(parsed.own)
    records = prediction.records
    reading: dict[str, Any] = dict(parsed.second["data"])
    if is_one_file:
        shared = ("header_rows", "label_columns", "transposed")
        reading = {name: value for name, value in parsed.options.items() if name in shared} | reading
    parameters: list[object] = [
        [(apart.option, apart.columns) for apart in roles.apart],
        prediction.noise,
        prediction.variance,
        str(reading),
        str(parsed.second["at"]),
        bool(prediction.new),
        digest(records.observations.rows.tolist()),
    ]

    # Release 0.3.0 gave none of these roles, so none of its work is continued under them.
    parameters += roles.identity()
    source = prediction.problem.source
    if source and "kernel" in parsed.options and source.sheet.layout.apart and not is_one_file:
        parameters.append(source.sheet.layout.apart)
    if any(isinstance(term, Factor) and term.is_numeric for term in records.terms):
        parameters.append(records.names)
    return tuple(parameters)


@command
def predict(matrix: object, data: object, out: Path | TextIO | None = None, **given: Any) -> Report:
    """Fit y = X·β + Z·u + e to the records in `data`, with cov(u) = `matrix`, and predict for each of its rows.

    `target`, `id`, `covariates`, `factors` and `weights` name columns of `data`, and `missing` lists its codes for a
    missing value. Without `noise`, it and a factor on the matrix are estimated by REML. With `at`, predict for those
    points instead. `variance` adds two columns to the result, and `plot` draws it. Options such as `data_dataset` and
    `at_columns` do for those files what their namesakes do for the matrix. Otherwise as `invert`.
    """
    parsed = offers.PREDICT.parse(given)
    _require_usable(parsed)
    options = parsed.options
    plot = parsed.own.get("plot")
    roles = Roles.of(parsed.own)

    problem, records = open_with_records(matrix, data, roles, parsed.second["data"], options)
    assert problem.source
    variance = bool(parsed.own.get("variance")) or plot is not None
    prediction = _Prediction(problem, records, parsed.own.get("noise"), variance)
    if "at" in parsed.own:
        hints = replace(second_hints("at", parsed.second["at"], None, problem, options), missing=roles.missing)
        new, covariates = open_new_points(parsed.own["at"], hints, problem.source, options, records.terms)
        prediction = replace(prediction, new=new, covariates=covariates)
    require_k(options, len(records.observations.y))

    files = problem.files + tuple(file for other in prediction.others for file in other.origin.files)
    if plot is not None:
        require_plottable(plot, files, force=options.get("force", False))
        if "kernel" not in options or problem.source.shape[1] != 2:
            raise InputError("--plot draws points in a plane; give --kernel, and two coordinates with --columns.")
        prediction = replace(prediction, map=Map(names_of(problem.source) or ["x", "y"]))

    is_one_file = "kernel" in options and is_same(matrix, data)
    request = prediction.request(_parameters(prediction, parsed, is_one_file=is_one_file))
    report = Job(prediction.of_records, request, options, destination(out, prediction.result, files, options)).run()
    if plot is not None and prediction.map and not options.get("dry_run"):
        prediction.map.draw(plot)
    return report
