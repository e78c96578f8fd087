"""Which parameters are held and which are estimated, the estimates, and their standard errors."""

import logging
import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import SingularError
from bri_cli.matrices.matrix import Matrix
from bri_cli.models import approximate, fitting, starting
from bri_cli.models.backend import Backend, System
from bri_cli.models.blup import Fit
from bri_cli.models.covariance import NOISE, PROBES, SCALE, Covariance
from bri_cli.models.descent import Descent, Step
from bri_cli.models.fitting import Fitted, Observations
from bri_cli.models.predictions import points_of
from bri_cli.notices import warn
from bri_cli.runtime.store.records import Record

log = logging.getLogger("bri")

_LEAST, _LEAST_IN_SINGLE, _MOST = 1e-6, 1e-3, 1e4  # of a variance, over that of the records
_AT_BOUND = math.log(30)  # from the least variance; for a width, a tenth of that
_AS_VARIANCE = "as good as 0", "far above the variance of the records"
_AS_WIDTH = "far below the distance between neighbours", "far beyond the extent of the records"
_STEPS_BACK = 12  # each to five times the noise, until the covariance is positive definite
_UNKNOWN = 2.0  # the standard error of a width's logarithm, or of a variance over their sum, on a flat likelihood
_CONFOUNDED = 1e-7  # the least eigenvalue of the information, with its diagonal brought to 1


@dataclass(frozen=True)
class Parameter:
    value: float | None = None  # as it is given. That of the scale is 1, since the matrix has it already.
    is_held: bool = False


@dataclass(frozen=True)
class Stated:
    """What the user says of the parameters."""

    scale: Parameter = field(default_factory=Parameter)
    noise: Parameter = field(default_factory=Parameter)
    random: dict[str, Parameter] = field(default_factory=dict)
    fits_widths: bool = False
    has_widths: bool = True  # to start from
    approximate: bool = False

    @property
    def variances(self) -> list[Parameter]:
        return [self.scale, self.noise, *self.random.values()]

    @property
    def is_all_held(self) -> bool:
        return not self.fits_widths and all(variance.is_held for variance in self.variances)

    @property
    def is_one_ratio(self) -> bool:
        """Whether only the scale and the noise are sought, for which there is a search over all of their ratios."""
        has_more = self.random or self.fits_widths or self.approximate
        return not (has_more or self.scale.is_held or self.noise.is_held)


@dataclass(frozen=True)
class Estimates:
    """A fitted model, with its θ and the information about the free part of that."""

    fitted: Fitted
    covariance: Covariance
    theta: Array
    information: Array

    @property
    def names(self) -> list[str]:
        widths = len(self.theta) - self.covariance.variances
        return ["scale", "noise", *self.covariance.observations.groups, *["sigma"] * widths]

    @cached_property
    def _correlations(self) -> tuple[Array, Array]:
        """The roots of the information's diagonal, and the information over those."""
        sizes = np.sqrt(np.maximum(self.information.diagonal(), 1e-300))
        return sizes, self.information / np.outer(sizes, sizes)

    @cached_property
    def confounded(self) -> list[int]:
        """The parameters of a combination that has no effect on the likelihood."""
        values, vectors = np.linalg.eigh(self._correlations[1])
        weights = np.abs(vectors[:, values < _CONFOUNDED]).max(axis=1, initial=0)
        return [int(i) for i in self.covariance.free[weights > 0.01]]

    @cached_property
    def spread(self) -> Array:
        """The covariance of the estimates of θ. It is 0 for what is held, and NaN for what is confounded."""
        sizes, correlations = self._correlations
        spread = np.zeros((len(self.theta),) * 2)
        inverse = np.linalg.pinv(correlations, _CONFOUNDED / 10, hermitian=True) if len(sizes) else correlations
        spread[np.ix_(self.covariance.free, self.covariance.free)] = 2 * inverse / np.outer(sizes, sizes)
        spread[self.confounded, self.confounded] = np.nan
        return spread

    @cached_property
    def shares(self) -> Array:
        """Of each variance in their sum. The matrix has its scale times the mean of its diagonal."""
        parts = np.array([float(self.fitted.matrix.diagonal().mean()), self.fitted.ratio, *self.fitted.random])
        return np.asarray(parts / parts.sum())

    @property
    def heritability_error(self) -> float:
        shares = self.shares
        slopes = shares[SCALE] * ((np.arange(len(shares)) == SCALE) - shares)
        return float(np.sqrt(np.abs(slopes @ self.spread[: len(shares), : len(shares)] @ slopes)))


class _Search:
    """Each step is remembered, so that a run which continues this one takes the same way without the work."""

    def __init__(self, backend: Backend, matrix: Matrix, observations: Observations, stated: Stated) -> None:
        self.backend = backend
        self.stated = stated
        self.design = fitting.design_to_estimate(observations)
        self.theta, self.bounds = self._start(matrix, observations)

        is_free = np.ones(len(self.theta), bool)
        is_free[: len(stated.variances)] = [not variance.is_held for variance in stated.variances]
        self.covariance = Covariance(matrix, observations, np.flatnonzero(is_free))
        self.first_widths = self.theta[len(stated.variances) :].copy()
        self.count = 0
        self.system: System | None = None

    def _start(self, matrix: Matrix, observations: Observations) -> tuple[Array, Array]:
        """θ, and its least and largest values as two rows. Without a hint, the variances have equal shares."""
        design = self.design
        total = float(np.square(design.y).sum()) / design.freedom
        usual_weight = 1 / float((1 / observations.weights).mean())
        wholes = np.full(len(self.stated.variances), total)  # at which each would explain everything
        wholes[SCALE] /= fitting.size_of(matrix, observations) / float(observations.weights.mean())
        wholes[NOISE] *= usual_weight
        start = wholes / len(wholes)
        bounds = np.outer([_LEAST if self.backend.dtype.itemsize > 4 else _LEAST_IN_SINGLE, _MOST], wholes)

        if self.stated.fits_widths:
            points = approximate.of_records(points_of(matrix), observations)
            found = self.backend.remember(
                "start", partial(starting.scan, points, design, is_given=self.stated.has_widths)
            )
            hints = np.array([found["variance"], found["noise"]]) / total
            start[:2] = wholes[:2] * np.clip(hints, 0.02, 30)
            widths = np.atleast_1d(points.sigma)
            start = np.append(start, found["factor"] * widths)
            bounds = np.column_stack([bounds, np.outer(found["bounds"], widths)])

        theta = np.log(start)
        bounds = np.log(bounds)
        for i, variance in enumerate(self.stated.variances):
            if variance.value is not None:
                given = np.log(variance.value) - 2 * math.log(design.unit) if variance.value else -np.inf
                theta[i] = given if variance.is_held else np.clip(given, *bounds[:, i])
        return theta, bounds

    def _whole(self, free: Array) -> Array:
        theta = self.theta.copy()
        theta[self.covariance.free] = free
        return theta

    @cached_property
    def _likelihood(self) -> approximate.Likelihood:
        observations = self.covariance.observations
        points = approximate.of_records(points_of(self.covariance.matrix_at(self.theta)), observations)
        return approximate.Likelihood(self.backend, points, self.design, observations.weights)

    def _approximately(self, theta: Array) -> tuple[float, Array, Array]:
        widths = np.exp(theta[self.covariance.variances :] - self.first_widths)
        [ratio] = self.covariance.ratios(theta)
        with self.backend.uncounted():
            deviance, gradient, information = self._likelihood.measure(math.exp(theta[SCALE]), ratio, widths)
        free = self.covariance.free
        return deviance, gradient[free], information[np.ix_(free, free)]

    def _exactly(self, theta: Array) -> tuple[float, Array, Array]:
        assert self.system
        try:
            logdet = self.system.facts().logdet or 0.0
        except SingularError:
            return math.inf, np.zeros(len(self.covariance.free)), np.eye(len(self.covariance.free))

        with self.backend.uncounted():
            fit = Fit(self.design, fitting.solved(self.system, self.design)["solved"])
            gradient, information = self.covariance.slopes(self.backend, self.system, fit, theta, PROBES)
        return fit.deviance(logdet, math.exp(theta[SCALE])), gradient, information

    def _record(self, theta: Array) -> Record:
        measure = self._approximately if self.stated.approximate else self._exactly
        deviance, gradient, information = measure(theta)
        log.info("REML step %d: log-likelihood %.3f", self.count, self._log_likelihood(deviance))
        return {"theta": theta, "deviance": np.asarray(deviance), "gradient": gradient, "information": information}

    def _log_likelihood(self, deviance: float) -> float:
        return -deviance / 2 - self.design.freedom * math.log(self.design.unit)

    def _measure(self, free: Array) -> Step:
        self.count += 1
        key = f"descent.{self.count}"
        earlier = self.backend.recall(key)
        theta = earlier["theta"] if earlier else self._whole(free)
        if self.system:
            self.system.discard()
        self.system = self.backend.system(self.covariance.h(theta), f"descent{self.count}")

        record = self.backend.remember(key, partial(self._record, theta))
        return Step(theta[self.covariance.free], float(record["deviance"]), record["gradient"], record["information"])

    def _first_step(self) -> Step:
        """If the covariance is not positive definite, the matrix has less weight in the next."""
        free = self.covariance.free
        back = math.log(5) * (free == NOISE) if NOISE in free else -math.log(5) * (free == SCALE)
        step = self._measure(self.theta[free])
        while not math.isfinite(step.deviance) and back.any() and self.count < _STEPS_BACK:
            step = self._measure(step.at + back)
        return step

    def _comment(self, found: Estimates, descent: Descent, *, has_converged: bool) -> None:
        """Warn of an estimate that may mean little."""
        variances = self.covariance.variances
        errors = np.sqrt(found.spread.diagonal())
        errors[:variances] *= found.shares
        flat = []
        for i in self.covariance.free.tolist():
            name = found.names[i] if i < 2 or i >= variances else f"the variance of {found.names[i]}"
            near = _AT_BOUND if i < variances else _AT_BOUND / 10
            is_low = found.theta[i] < self.bounds[0, i] + near
            if is_low or found.theta[i] > self.bounds[1, i] - near:
                low, high = _AS_VARIANCE if i < variances else _AS_WIDTH
                warn(f"the REML estimate of {name} is at its boundary, {low if is_low else high}; check the model.")
            elif not errors[i] < _UNKNOWN:
                flat.append(name)

        if flat:
            names = " and ".join(dict.fromkeys(flat))
            warn(f"the likelihood is flat in {names}, which the records do not settle; hold one at a known value.")
        if descent.has_met_wall:
            warn(
                "the REML estimates are at the boundary beyond which the covariance is not positive definite; check "
                f"{self.covariance.matrix.name}."
            )
        elif not has_converged:
            warn(f"REML has not converged in {self.count} steps, so the likelihood may be flat; hold a parameter.")

    def run(self) -> Estimates:
        first = self._first_step()
        free = self.covariance.free
        bounds = np.minimum(self.bounds[0, free], first.at), np.maximum(self.bounds[1, free], first.at)
        descent = Descent(self._measure, first, bounds, exact=self.stated.approximate)
        has_converged = math.isfinite(first.deviance) and descent.run()

        assert self.system
        theta = self._whole(descent.here.at)
        fit, verdict = fitting.fit_of(self.backend, self.system, self.design)  # which raises if there is none
        ratio, *random = self.covariance.ratios(theta)
        fitted = Fitted(self.covariance.matrix_at(theta), fit, self.system, verdict, ratio, tuple(random))
        if not self.stated.scale.is_held:
            fitted = replace(fitted, estimate=math.exp(theta[SCALE]))
        if self.stated.approximate:
            fitted = replace(fitted, approximate_likelihood=self._log_likelihood(descent.here.deviance))
        else:
            fitted = replace(fitted, factorizations=self.count)

        found = Estimates(fitted, self.covariance, theta, descent.here.information)
        self._comment(found, descent, has_converged=has_converged)
        return found


def estimated(backend: Backend, matrix: Matrix, observations: Observations, stated: Stated) -> Estimates:
    """The model with the highest restricted likelihood among those that have what is held."""
    if stated.is_all_held:
        _, noise, *random = (variance.value or 0.0 for variance in stated.variances)
        fitted = fitting.with_noise(backend, matrix, observations, noise, random)
        nothing = Covariance(matrix, observations, np.zeros(0, int))
        return Estimates(fitted, nothing, np.zeros(nothing.variances), np.zeros((0, 0)))
    if not stated.is_one_ratio:
        return _Search(backend, matrix, observations, stated).run()

    fitted = fitting.by_reml(backend, matrix, observations)
    assert fitted.estimate
    covariance = Covariance(matrix, observations, np.array([SCALE, NOISE]))
    theta = np.log(fitted.estimate * np.array([1, fitted.ratio]))

    def information() -> Record:
        with backend.uncounted():
            return {"information": covariance.slopes(backend, fitted.system, fitted.fit, theta, 0)[1]}

    return Estimates(fitted, covariance, theta, backend.remember("information", information)["information"])
