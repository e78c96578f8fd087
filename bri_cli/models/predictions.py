"""What a fitted model predicts, for the rows of its matrix or for new points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import CheckError, InputError
from bri_cli.matrices import views
from bri_cli.matrices.kernel import Points
from bri_cli.matrices.matrix import Matrix
from bri_cli.models.approximate import LocalForms, of_records
from bri_cli.models.backend import Backend
from bri_cli.models.fitting import Fitted, Observations
from bri_cli.notices import warn

COLUMNS = "prediction", "effect", "variance", "reliability"
FURTHER = "pev", "total_variance"
_OFFERED, CHECKED = 256, 5  # rows whose approximate variances are found, and those of them that are held to exact ones
_ROUNDING = 1e-4  # of the largest variance: how far below zero one may come out


@dataclass(frozen=True)
class Model:
    backend: Backend
    observations: Observations
    fitted: Fitted

    @property
    def matrix(self) -> Matrix:
        return self.fitted.matrix

    @property
    def h(self) -> Matrix:
        return self.observations.covariance(self.matrix, self.fitted.ratio, self.fitted.random)

    def on_rows(self, values: Array) -> Array:
        """Zᵀ·values"""
        sums = np.zeros((self.matrix.shape[0], values.shape[1]))
        np.add.at(sums, self.observations.rows, values)
        return sums

    def effects_of_coordinates(self) -> Array:
        """For a kernel of inner products: what one unit more of each coordinate adds to a point's effect."""
        points = points_of(self.matrix)
        fit = self.fitted.fit
        with self.backend.uncounted():
            sums = self.backend.multiply(points.coordinates.T, self.on_rows(fit.alpha))[:, 0]
        return np.asarray(fit.design.unit * points.scale * points.per_unit * sums)


class Predictor:
    """Gives some of `COLUMNS` and `FURTHER` for its rows. If `approximate`, their variances are from near records."""

    count: int

    def __init__(self, model: Model, columns: Sequence[str], *, approximate: bool = False) -> None:
        self.model = model
        self.columns = columns
        self.approximate = approximate
        self.variance = not set(columns) <= set(COLUMNS[:2])
        if self.variance and model.fitted.scale is None:
            raise InputError("the variances of this target are beyond the range of a double; give it in other units.")

    def _cross(self, rows: Array) -> Matrix:
        """The covariances of these rows with the records."""
        raise NotImplementedError

    def _prior(self, rows: Array) -> Array:
        """The variances of these rows before any record is seen."""
        raise NotImplementedError

    def _places(self, rows: Array) -> Matrix:
        """The points of these rows, if the matrix is a kernel."""
        raise NotImplementedError

    def _products(self, rows: Array) -> Array:
        """Their covariances with the records, times the fit's weights. The rows adjoin."""
        raise NotImplementedError

    @cached_property
    def _local(self) -> LocalForms:
        model = self.model
        points = of_records(points_of(model.matrix), model.observations)
        return LocalForms(model.backend, points, model.fitted.ratio / model.observations.weights)

    def _exact_forms(self, rows: Array, *, rough: bool = False) -> Array:
        return self.model.fitted.system.forms(self._cross(rows).T, rough=rough)

    def _variances(self, rows: Array, x: Array, seen: Array) -> dict[str, Array]:
        fitted = self.model.fitted
        forms = self._local.at(self._places(rows)) if self.approximate else self._exact_forms(rows)
        prior = self._prior(rows)
        rounding = _ROUNDING * np.abs(prior).max()
        if (forms > prior + rounding).any():
            name = self.model.matrix.name
            warn(f"{name} is not positive semidefinite, so some variances are negative; consider --ridge.")

        variance, reliability = fitted.fit.uncertainties(x, seen, forms, prior)
        pev = np.where(prior > 0, prior * (1 - reliability), 0)
        for values in (variance, pev):
            values[(-rounding < values) & (values < 0)] = 0
        scale = fitted.scale or 0
        found = {"variance": variance, "pev": pev, "total_variance": variance + fitted.ratio}
        return {name: scale * values for name, values in found.items()} | {"reliability": reliability}

    def rows(self, span: slice, x: Array) -> Array:
        """`x` are their covariates."""
        fit = self.model.fitted.fit
        rows = np.arange(span.start, span.stop)
        products = self._products(rows)
        effect = fit.design.unit * products[:, 0]
        found = {"prediction": fit.means(x)[:, 0] + effect, "effect": effect}
        if self.variance:
            found |= self._variances(rows, x, products[:, 1:])
        return np.column_stack([found[name] for name in self.columns])

    def variance_error(self) -> float:
        """The largest relative error of some approximate variances, from the least of a sample to its largest."""
        rows = np.sort(np.random.default_rng(0).choice(self.count, min(self.count, _OFFERED), replace=False))
        prior = self._prior(rows)
        approximate = prior - self._local.at(self._places(rows))
        ranks = np.unique(np.linspace(0, len(rows) - 1, CHECKED).astype(int))
        chosen = np.sort(np.argsort(approximate)[ranks])

        del self._local  # whose memory the solves need
        exact = prior[chosen] - self._exact_forms(rows[chosen], rough=True)
        return float((np.abs(approximate[chosen] - exact) / np.maximum(exact, _ROUNDING * prior[chosen])).max())


class OnOwnRows(Predictor):
    """For the rows of the matrix. One pass over it serves them all."""

    def __init__(self, model: Model, columns: Sequence[str], *, approximate: bool = False) -> None:
        super().__init__(model, columns, approximate=approximate)
        self.count = model.matrix.shape[0]
        with model.backend.uncounted():
            self.products = model.backend.multiply(model.matrix, model.on_rows(model.fitted.fit.weights))
        self._check()
        self.diagonal = model.matrix.diagonal() if self.variance else np.zeros(0)

    def _check(self) -> None:
        """On the records, the effects and the noise must add up to y − X·β̂."""
        fitted = self.model.fitted
        observations = self.model.observations
        effect = self.products[observations.rows, 0]
        noise = fitted.ratio / observations.weights * fitted.fit.alpha[:, 0]
        further = sum(each.times(fitted.fit.alpha[:, 0]) for each in observations.effects(fitted.random))
        gap = effect + further + noise - fitted.fit.residuals[:, 0]

        eps = float(np.finfo(self.model.backend.dtype).eps)
        allowed = max(1e-7, 100 * eps / (fitted.verdict.rcond or 1))
        if not np.linalg.norm(gap) <= allowed * np.linalg.norm(fitted.fit.design.y):
            raise CheckError("the prediction failed its check against the records; give a larger --noise.")

    def _cross(self, rows: Array) -> Matrix:
        return self.model.matrix.take(rows, self.model.observations.rows)

    def _prior(self, rows: Array) -> Array:
        return self.diagonal[rows]

    def _places(self, rows: Array) -> Matrix:
        return points_of(self.model.matrix).coordinates.take(rows, None)

    def _products(self, rows: Array) -> Array:
        return self.products[rows]


def rows_ahead(records: int) -> int:
    """How many new points share one product. Even a fast one takes a step for each record, however few they are."""
    return records // 4


class AtPoints(Predictor):
    """For `new` points of a kernel."""

    def __init__(self, model: Model, new: Matrix, columns: Sequence[str], *, approximate: bool = False) -> None:
        super().__init__(model, columns, approximate=approximate)
        self.count = new.shape[0]
        self.points = points_of(model.matrix)
        self.new = new
        self._first = 0  # of the rows whose products are at hand
        self._ahead = np.zeros((0, 0))

    def _products(self, rows: Array) -> Array:
        first = int(rows[0])
        if not self._first <= first <= rows[-1] < self._first + len(self._ahead):
            count = max(len(rows), rows_ahead(len(self.model.observations.rows)))
            cross = self._cross(np.arange(first, min(first + count, self.count)))
            self._ahead = self.model.backend.multiply(cross, self.model.fitted.fit.weights)
            self._first = first
        return np.asarray(self._ahead[rows - self._first])

    def _places(self, rows: Array) -> Matrix:
        if rows[-1] - rows[0] >= len(rows):
            return self.new.take(rows, None)
        return views.run_of_rows(self.new, slice(int(rows[0]), int(rows[-1]) + 1), finite=not self.points.are_genotypes)

    def _cross(self, rows: Array) -> Matrix:
        return self.points.between(self._places(rows), self.model.observations.rows)

    def _prior(self, rows: Array) -> Array:
        return self.points.diagonal_at(self._places(rows))


def points_of(kernel: Matrix) -> Points:
    points = kernel.structure()
    assert isinstance(points, Points)
    return points
