"""What a fitted model predicts, for the rows of its matrix or for new points."""

from dataclasses import dataclass

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import CheckError, InputError
from bri_cli.matrices import views
from bri_cli.matrices.kernel import Points
from bri_cli.matrices.matrix import Matrix
from bri_cli.models.backend import Backend
from bri_cli.models.fitting import Fitted, Observations
from bri_cli.notices import warn

COLUMNS = "prediction", "effect", "variance", "reliability"
_ROUNDING = 1e-4  # of the largest variance: how far below zero one may come out


@dataclass(frozen=True)
class Model:
    backend: Backend
    matrix: Matrix  # M
    observations: Observations
    fitted: Fitted


class Predictor:
    """Gives the `COLUMNS` of some rows: the first two, or with `variance` all four."""

    def __init__(self, model: Model, *, variance: bool) -> None:
        if variance and model.fitted.scale is None:
            raise InputError("the variances of this target are beyond the range of a double; give it in other units.")
        self.model = model
        self.variance = variance

    def _cross(self, span: slice) -> Matrix:
        """The covariances of these rows with the records."""
        raise NotImplementedError

    def _prior(self, span: slice) -> Array:
        """The variances of these rows before any record is seen."""
        raise NotImplementedError

    def _products(self, span: slice) -> Array:
        """Those covariances times the fit's weights."""
        return self.model.backend.multiply(self._cross(span), self.model.fitted.fit.weights)

    def rows(self, span: slice, x: Array) -> Array:
        """`x` are their covariates."""
        fitted = self.model.fitted
        products = self._products(span)
        effect = fitted.fit.design.unit * products[:, 0]
        prediction = fitted.fit.means(x)[:, 0] + effect
        if not self.variance:
            return np.column_stack([prediction, effect])

        forms = fitted.system.forms(self._cross(span).T)
        prior = self._prior(span)
        rounding = _ROUNDING * np.abs(prior).max()
        if (forms > prior + rounding).any():
            name = self.model.matrix.name
            warn(f"{name} is not positive semidefinite, so some variances are negative; consider --ridge.")
        variance, reliability = fitted.fit.uncertainties(x, products[:, 1:], forms, prior)
        variance[(-rounding < variance) & (variance < 0)] = 0
        return np.column_stack([prediction, effect, variance * (fitted.scale or 0), reliability])


class OnOwnRows(Predictor):
    """For the rows of the matrix. One pass over it serves them all."""

    def __init__(self, model: Model, *, variance: bool) -> None:
        super().__init__(model, variance=variance)
        weights = model.fitted.fit.weights
        spread = np.zeros((model.matrix.shape[0], weights.shape[1]))
        np.add.at(spread, model.observations.rows, weights)  # Zᵀ·weights
        with model.backend.uncounted():
            self.products = model.backend.multiply(model.matrix, spread)
        self._check()
        self.diagonal = model.matrix.diagonal() if variance else np.zeros(0)

    def _check(self) -> None:
        """On the records, the effect and the noise must add up to y − X·β̂."""
        fitted = self.model.fitted
        observations = self.model.observations
        effect = self.products[observations.rows, 0]
        noise = fitted.ratio / observations.weights * fitted.fit.alpha[:, 0]
        gap = effect + noise - fitted.fit.residuals[:, 0]

        eps = float(np.finfo(self.model.backend.dtype).eps)
        allowed = max(1e-7, 100 * eps / (fitted.verdict.rcond or 1))
        if not np.linalg.norm(gap) <= allowed * np.linalg.norm(fitted.fit.design.y):
            raise CheckError("the prediction failed its check against the records; give a larger --noise.")

    def _cross(self, span: slice) -> Matrix:
        return self.model.matrix.take(np.arange(span.start, span.stop), self.model.observations.rows)

    def _prior(self, span: slice) -> Array:
        return self.diagonal[span]

    def _products(self, span: slice) -> Array:
        return self.products[span]


class AtPoints(Predictor):
    """For `new` points of a kernel."""

    def __init__(self, model: Model, new: Matrix, *, variance: bool) -> None:
        super().__init__(model, variance=variance)
        self.points = points_of(model.matrix)
        self.new = new

    def _cross(self, span: slice) -> Matrix:
        return self.points.between(views.run_of_rows(self.new, span), self.model.observations.rows)

    def _prior(self, span: slice) -> Array:
        return self.points.diagonal_at(views.run_of_rows(self.new, span))


def points_of(kernel: Matrix) -> Points:
    points = kernel.structure()
    assert isinstance(points, Points)
    return points
