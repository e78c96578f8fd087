"""Newton's method for the least deviance, within bounds, with the information in place of the second derivative.

The gradient may have an error that changes slowly, as a mean over fixed probes has. Near the minimum that error is
measured, by exact deviances at one more point for each parameter.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bri_cli.blas import Array

USUAL_STEPS = 12
_MOST_STEPS = 80
_FIRST_REACH = math.log(5)
_SETTLED = 2e-3  # the longest step that is not worth taking
_NOTHING, _NEAR = 1e-7, 0.3  # gains in the deviance
_BESIDE = 0.02  # the step by which the gradient's error is measured
_STALE = 0.1  # the distance at which it is measured again
_FAINT = 0.05  # information: a parameter with less has next to no effect


@dataclass(frozen=True)
class Step:
    at: Array
    deviance: float  # infinite if the covariance is not positive definite
    gradient: Array
    information: Array


def bounded_step(gradient: Array, curvature: Array, low: Array, high: Array) -> Array:
    """The s between `low` and `high` with the least gᵀ·s + sᵀ·C·s/2, by the method of active sets."""
    step = np.zeros(len(gradient))
    is_free = np.ones(len(gradient), bool)
    for _ in range(10 * len(gradient)):
        slope = gradient + curvature @ step
        move = np.zeros(len(step))
        move[is_free] = -np.linalg.solve(curvature[np.ix_(is_free, is_free)], slope[is_free])
        shares = np.divide(np.where(move > 0, high, low) - step, move, out=np.full(len(step), np.inf), where=move != 0)
        if shares.min() < 1:  # it meets a bound
            step += shares.min() * move
            is_free[shares.argmin()] = False
            continue

        step += move
        slope = gradient + curvature @ step
        pulls_inward = ~is_free & np.where(step - low < high - step, slope < 0, slope > 0)
        if not pulls_inward.any():
            break
        is_free[pulls_inward.argmax()] = True
    return np.asarray(np.clip(step, low, high))


class Descent:
    """The last point that `measure` is given is the estimate."""

    def __init__(
        self, measure: Callable[[Array], Step], first: Step, bounds: tuple[Array, Array], *, exact: bool
    ) -> None:
        """`exact` says that the gradient has no error."""
        self._measure = measure
        self.here = self.last = first
        self.before: Step | None = None
        self.bounds = bounds
        self.exact = exact
        self.count = 1
        self.has_met_wall = False  # beyond which the covariance is not positive definite

        self.reach = np.full(len(first.at), _FIRST_REACH)
        self.errors = np.zeros(len(first.at))  # of the gradient, over the root of the information
        self.errors_at: Array | None = None

    def measure(self, at: Array) -> Step:
        self.count += 1
        self.last = self._measure(at)
        return self.last

    @property
    def _sizes(self) -> Array:
        return np.asarray(np.sqrt(np.maximum(self.here.information.diagonal(), 0)))

    def _curvature(self) -> Array:
        """The information, corrected by what the last step has shown of the true curvature (as in BFGS)."""
        curvature = self.here.information + np.diag(1e-9 * self._sizes**2 + 1e-30)
        if not self.before:
            return np.asarray(curvature)

        moved = self.here.at - self.before.at
        change = self.here.gradient - self.before.gradient
        expected = curvature @ moved
        if np.abs(moved).max() < 0.7 and moved @ change > 0.1 * (moved @ expected) > 0:
            curvature += np.outer(change, change) / (moved @ change) - np.outer(expected, expected) / (moved @ expected)
        return np.asarray(curvature)

    def _proposal(self) -> tuple[Array, float]:
        """The next step, and what it is expected to gain."""
        gradient = self.here.gradient + self.errors * self._sizes
        curvature = self._curvature()
        low, high = (bound - self.here.at for bound in self.bounds)
        step = bounded_step(gradient, curvature, np.maximum(low, -self.reach), np.minimum(high, self.reach))
        return step, -float(gradient @ step + step @ curvature @ step / 2)

    @property
    def _needs_errors(self) -> bool:
        if self.exact or self.errors_at is None:
            return not self.exact
        return bool((np.abs(self.here.at - self.errors_at)[self._sizes**2 > _FAINT] > _STALE).any())

    def _measure_errors(self) -> None:
        """Over a short step, the deviance changes by its length times the mean of the true gradient at its ends."""
        here = self.here
        for i in np.flatnonzero(self._sizes > 1e-3).tolist():
            there = self.measure(here.at + _BESIDE * (np.arange(len(here.at)) == i))
            if math.isfinite(there.deviance):
                error = (there.deviance - here.deviance) / _BESIDE - (here.gradient[i] + there.gradient[i]) / 2
                self.errors[i] = np.clip(error / self._sizes[i], -3, 3)
        self.errors_at = here.at
        self.reach = np.maximum(self.reach, _STALE)

    def _try(self, step: Array, gain: float) -> None:
        there = self.measure(self.here.at + step)
        if not math.isfinite(there.deviance):
            self.has_met_wall = True
        if there.deviance <= self.here.deviance + _NOTHING:
            if self.here.deviance - there.deviance > min(gain, 1) / 4:  # so a parameter that ran into its reach runs on
                self.reach[np.abs(step) >= 0.99 * self.reach] *= 2
            self.before = self.here
            self.here = there
        elif gain < 10 * _NEAR and self._needs_errors:
            self._measure_errors()
        else:
            self.reach = np.minimum(self.reach, np.abs(step).max() / 3)

    def run(self) -> bool:
        """Returns whether it has converged."""
        has_converged = False
        while self.count < _MOST_STEPS and not has_converged:
            step, gain = self._proposal()
            if gain < _NEAR and self._needs_errors:
                self._measure_errors()
            elif np.abs(step).max() < _SETTLED or gain < _NOTHING:
                has_converged = True
            else:
                self._try(step, gain)

        self.has_met_wall &= bool(self.reach.min() < 10 * _SETTLED)
        if self.last is not self.here:
            self.here = self.measure(self.here.at)
        return has_converged
