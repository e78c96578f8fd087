"""A prediction that has been opened: what it asks of a job, and what it computes."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bri_cli.algorithms.multipole.summation import with_fast_product
from bri_cli.algorithms.vecchia import search
from bri_cli.blas import Array
from bri_cli.commands.predict import figures
from bri_cli.formats.source import Precision, Source, as_labels
from bri_cli.formats.writers.result import Result
from bri_cli.job.backend import JobBackend
from bri_cli.job.chunks import ROWS, in_chunks
from bri_cli.job.input.problem import Problem
from bri_cli.job.input.records import Records
from bri_cli.job.input.roles.coordinates import measured, names_of
from bri_cli.job.input.roles.covariates import design_of
from bri_cli.job.output.plot import Map
from bri_cli.job.output.side import SideTable
from bri_cli.job.request import Request
from bri_cli.job.work import Outcome, Work
from bri_cli.matrices import views
from bri_cli.matrices.matrix import Matrix, Stored
from bri_cli.methods.common.questions import Diagonal, Factorization, Forms, Question, Solve
from bri_cli.methods.gradients import room
from bri_cli.models import approximate, covariance, curves, descent, folds, reml
from bri_cli.models.estimation import Stated, estimated
from bri_cli.models.predictions import CHECKED, AtPoints, Model, OnOwnRows, Predictor, points_of, rows_ahead
from bri_cli.notices import warn
from bri_cli.options import INNER_PRODUCTS, Options
from bri_cli.system import machine

_WORST_VARIANCE = 0.1  # the relative error of an approximate one that passes in silence
_SHORTCUT = "--approximate would estimate the model and its variances from near neighbours, with no scratch disk."


@dataclass
class Prediction:
    problem: Problem
    records: Records
    stated: Stated
    options: Options
    columns: tuple[str, ...]  # of the result
    new: Source | None = None  # the points of --at
    covariates: list[Array] | None = None  # of those, if they have all
    copied: dict[str, tuple[Source, int]] = field(default_factory=dict)  # the columns of points, and where they are
    map: Map | None = None
    held_out: SideTable | None = None
    effects: SideTable | None = None
    held_out_errors: Array | None = None  # once they are computed

    @property
    def _computed(self) -> list[str]:
        return [name for name in self.columns if name not in self.copied]

    @property
    def has_variances(self) -> bool:
        return len(self._computed) > 2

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
        known = [self.records.table, *filter(None, [self.new])]
        further = {id(source): source for source, _ in self.copied.values()}
        for source in (self.problem.source, self.new):
            further.pop(id(source), None)
        return *known, *further.values()

    def _x(self, span: slice) -> Array:
        """The covariates of some rows of the result."""
        count = span.stop - span.start
        if not self.new:
            return self.records.x_of_rows[span]
        if self.covariates is None:
            return np.full((count, len(self.records.names)), np.nan)
        return design_of(self.records.terms, [values[span] for values in self.covariates], count)

    def _of_result(self, table: Source) -> Matrix:
        """A table of points, with the rows of the result."""
        assert self.problem.roster
        return Stored(table) if self.new else Stored(table).take(self.problem.roster.rows, None)

    def _write(self, work: Work, predictor: Predictor, new: Source | None, version: str) -> None:
        tables = {id(self.new): new}
        for source, _ in self.copied.values():
            tables[id(source)] = tables.get(id(source)) or work.readable(source, f"also{len(tables)}")
        copied = {name: (self._of_result(tables[id(x)] or x), j) for name, (x, j) in self.copied.items()}

        def rows(span: slice) -> Array:
            found = dict(zip(self._computed, predictor.rows(span, self._x(span)).T))
            found |= {name: table.window(span, slice(j, j + 1))[:, 0] for name, (table, j) in copied.items()}
            return np.column_stack([found[name] for name in self.columns])

        in_chunks(work.engine, work.target, rows, version)
        if self.map:
            assert self.problem.source
            self.map.gather(self._of_result(new or work.readable(self.problem.source, "input")), work.output.values)

    def _approximations(self, backend: JobBackend, predictor: Predictor) -> dict[str, Any]:
        found: dict[str, Any] = {"approximated": [] if self.stated.is_all_held else ["likelihood"]}
        if not self.has_variances:
            return found

        error = float(backend.remember("checked", lambda: {"error": np.asarray(predictor.variance_error())})["error"])
        if error > _WORST_VARIANCE:
            warn(
                f"an approximate variance is {error:.0%} above the exact one, as happens far from the records or with "
                "a smooth kernel; for exact ones, leave out --approximate."
            )
        return {"approximated": [*found["approximated"], "variances"], "variance_error": error}

    def _write_held_out(self, table: SideTable, errors: Array, variances: Array) -> None:
        records = self.records
        roster = self.problem.roster
        assert roster and records.folds
        file_rows = roster.rows[records.observations.rows]
        y = records.observations.y
        first = self.options.get("count_from") or 0

        def row(i: int) -> list[str | float]:
            assert records.folds
            label = roster.ids[file_rows[i]] if roster.ids else (str(file_rows[i] + first),)
            return [*label, records.folds.name_of(records.folds.numbers[i]), y[i], y[i] - errors[i], variances[i]]

        outer = [f"id{level}" for level in range(len(roster.ids[0]) - 1)] if roster.ids else []
        table.write([*outer, "id", "fold", "observed", "prediction", "variance"], map(row, np.argsort(records.places)))

    def _write_effects(self, table: SideTable, model: Model) -> None:
        assert self.problem.source
        effects = model.effects_of_coordinates().tolist()
        names = names_of(self.problem.source) or list(map(str, range(len(effects))))
        table.write(["marker", "effect"], zip(names, effects))

    def compute(self, work: Work) -> Outcome:
        backend = JobBackend(work)
        matrix = work.matrix()
        new = self.new and work.readable(self.new, "at")
        observations = self.records.observations
        estimates = estimated(backend, matrix, observations, self.stated)
        fitted = estimates.fitted
        fitted.system.facts()  # so that a resumed job opens its factors while progress is still counted

        model = Model(backend, observations, fitted)
        predictor: Predictor
        if new:
            predictor = AtPoints(
                model, measured(new, self.options), self._computed, approximate=self.stated.approximate
            )
        else:
            predictor = OnOwnRows(model, self._computed, approximate=self.stated.approximate)
        self._write(work, predictor, new, "" if self.stated.is_all_held else repr(fitted.ratio))

        details = figures.of_model(estimates, self.stated, self.records, self.options)
        details["columns"] = list(self.columns)
        if self.stated.approximate:
            details |= self._approximations(backend, predictor)
        if self.effects:
            self._write_effects(self.effects, model)
        if self.records.folds:
            errors, variances = folds.cross_validated(model, self.records.folds.edges, variances=bool(self.held_out))
            self.held_out_errors = errors
            details |= figures.of_folds(observations.y, errors)
            if self.held_out:
                self._write_held_out(self.held_out, errors, variances)

        facts = fitted.system.facts()
        return fitted.verdict, replace(facts, logdet=fitted.logdet, details=details | facts.details)

    # The plan

    @property
    def _factorizations(self) -> int:
        """As many as are usual."""
        if self.stated.is_all_held or self.stated.approximate:
            return 1
        return reml.USUAL_STEPS if self.stated.is_one_ratio else descent.USUAL_STEPS

    def _questions(self) -> list[Question]:
        n, p = self.records.observations.x.shape
        questions: list[Question] = [Solve(views.units(n, np.arange(1 + p)))]
        if self.has_variances:
            count = CHECKED if self.stated.approximate else self.result.shape[0]
            questions.append(Forms(views.units(n, np.broadcast_to(0, count))))
        if self._factorizations > 1:
            questions.append(Factorization())

        edges = self.records.folds.edges if self.records.folds else None
        if edges is not None:
            questions.append(Diagonal(edges if len(edges) <= n else None))
        return questions

    def _predicting(self) -> Matrix:
        """A matrix like those by which the fit's weights are multiplied."""
        assert self.problem.matrix
        if not self.new:
            return self.problem.matrix
        count = min(self.new.shape[0], max(ROWS, rows_ahead(len(self.records.observations.y))))
        some = views.run_of_rows(measured(self.new, self.options), slice(0, count))
        return points_of(self.problem.matrix).between(some, self.records.observations.rows)

    def _between_solves(self, predicting: Matrix) -> int:
        """The bytes that it needs only while nothing is being solved."""
        n, p = self.records.observations.x.shape
        product = with_fast_product(predicting).product_cost(p + 1)
        threads = min(p + 1, self.options.get("threads") or machine.cores())
        needed = product.memory + threads * product.memory_a_thread
        if self.stated.approximate:
            assert self.problem.matrix
            points = points_of(self.problem.matrix)
            needed = max(needed + approximate.forms_bytes(points, n), approximate.likelihood_bytes(points, n, p))
        if self.options.get("method") != "cg":
            return needed

        assert self.of_records.matrix
        return max(0, needed - room.lent_bytes(with_fast_product(self.of_records.matrix), self.problem.dtype))

    def _memory(self) -> int:
        """Beside that of the method."""
        n = len(self.records.observations.y)
        p = len(self.records.names)
        predicting = self._predicting()
        numbers = (4 * predicting.shape[0] + 4 * n + 8 * ROWS) * (p + 2)  # for the rows, the records, and a chunk
        if self._factorizations > 1:
            numbers += 6 * n * (curves.COLUMNS if self.stated.is_one_ratio else covariance.PROBES)
        libraries = search.LIBRARIES if self.stated.approximate else 0
        return 8 * numbers + libraries + self._between_solves(predicting)

    def request(self, parameters: tuple[object, ...]) -> Request:
        questions = self._questions()
        n = len(self.records.observations.y)
        blocks = sum(8 * n * question.width for question in questions if isinstance(question, Diagonal))
        is_radial = self.options.get("kernel", "linear") not in INNER_PRODUCTS
        is_plain = not (self.stated.approximate or self.stated.random or self.records.folds)
        return Request(
            command="predict",
            questions=questions,
            parameters=parameters,
            others=self.others,
            compute=self.compute,
            repeats=self._factorizations,
            memory=self._memory(),
            scratch=blocks if self.records.folds and self.options.get("method") != "cg" else 0,
            has_own_matrices=True,
            definite=True,
            remedy="give a larger --noise, or check the matrix",
            shortcut=_SHORTCUT if is_radial and is_plain else "",
            purpose="REML (without --noise)" if self._factorizations > 1 else "",
        )

    @cached_property
    def of_records(self) -> Problem:
        """The problem that is planned for and reported on: that of the records' covariance."""
        problem = self.problem
        observations = self.records.observations
        assert problem.matrix and problem.roster
        return replace(
            problem,
            m=len(observations.y),
            matrix=observations.covariance(
                problem.matrix, self.stated.noise.value or 1.0, [1.0] * len(self.stated.random)
            ),
            rows=None,
            precision=Precision(),
            file_rows_of_records=problem.roster.rows[observations.rows],
        )
