"""Restricted maximum likelihood for cov(y) = scale·H, with H = Z·M·Zᵀ + λ·W⁻¹: a search in t = log λ.

Each exact value of the deviance takes a factorization, so there are few. Between them the search goes by curves, each
of which comes from one factorization. It descends to the nearest minimum, then tries any other t at which the curves
leave room for a lower one.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from bri_cli.blas import Array
from bri_cli.models.curves import Curve
from bri_cli.runtime.store.records import Record

MOST_STEPS, USUAL_STEPS = 24, 5
# From a curve's own t: where it needs no successor, where Lanczos's method has converged, and how far it is followed.
_TRUSTED, _SOUND, _FARTHEST = 1.5, 2.5, 6.0
_CLOSE, _APART, _NEARLY_THERE = 1e-3, 0.03, 0.7  # in t
_WORTH_A_STEP = 0.02  # of the deviance
_STEP_BACK = 1.5  # in t, while H has not been positive definite at any


@dataclass
class Search:
    """Each step has its `t` and its `deviance`, which is infinite if H was not positive definite. Some have a curve."""

    bounds: tuple[float, float]
    freedom: int
    t: list[float] = field(default_factory=list)
    deviances: list[float] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)

    def add(self, step: Record) -> None:
        self.t.append(float(step["t"]))
        self.deviances.append(float(step["deviance"]))
        if "nodes" in step:
            self.curves.append(Curve.of(step, self.freedom))

    def needs_curve(self, t: float) -> bool:
        """Whether a step at t should measure one: where no other is trusted, or to see a wall from nearer."""
        if all(abs(t - curve.t) > _TRUSTED for curve in self.curves):
            return True
        return self.has_wall and t < self._floor + _APART and t < min(self._exact)

    @property
    def _exact(self) -> dict[float, float]:
        """The deviance at each t that has one."""
        return {t: deviance for t, deviance in zip(self.t, self.deviances) if math.isfinite(deviance)}

    @property
    def _least(self) -> float:
        """The t of the least exact deviance."""
        return self.t[int(np.argmin(self.deviances))]

    @property
    def _floor(self) -> float:
        """The least t to try. If M has a negative eigenvalue, H is positive definite only above a wall."""
        floor = self.bounds[0]
        lowest = min(self._exact)
        wall = min(self.curves, key=lambda curve: curve.t).wall
        if wall:
            floor = max(floor, min(lowest, math.log(wall) + _CLOSE))

        failed = max((t for t in self.t if t < lowest), default=-math.inf)
        return (failed + lowest) / 2 if failed >= floor else floor

    @property
    def least_ratio(self) -> float:
        """About the least λ for which H is positive definite, or else the least that is tried."""
        return math.exp(self._floor)

    @property
    def has_wall(self) -> bool:
        return self._floor > self.bounds[0]

    def _near(self, curve: Curve) -> list[float]:
        """The steps at which the curve's only error is that of its probes."""
        return [t for t in self._exact if abs(t - curve.t) <= _SOUND]

    @property
    def _curve(self) -> Curve:
        """The one nearest the least deviance."""
        return min(self.curves, key=lambda curve: abs(curve.t - self._least))

    def _mix(self, curve: Curve) -> Array:
        """Weights for its probes, with which the curve goes through the exact values near it."""
        near = self._near(curve)
        changes = curve.changes(np.array(near))
        mean = changes.mean(axis=1)
        misses = np.array([self._exact[t] for t in near]) - curve.deviance - mean
        return np.asarray(np.linalg.lstsq(changes - mean[:, None], misses, 1e-6)[0] + 1 / changes.shape[1])

    def _bottom(self) -> float:
        """Where the deviance seems least, between the exact values on either side of the least one."""
        curve = self._curve
        least = self._least
        far = [t for t in self._exact if abs(t - curve.t) > _SOUND]
        low = max(self._floor, curve.t - _FARTHEST, *((t + least) / 2 for t in far if t < least))
        high = min(self.bounds[1], curve.t + _FARTHEST, *((t + least) / 2 for t in far if t > least))

        mix = self._mix(curve)
        for _ in range(3):
            grid = np.linspace(low, high, 121)
            at = int(np.argmin(curve.changes(grid) @ mix))
            low = grid[max(0, at - 1)]
            high = grid[min(120, at + 1)]
        return float(grid[at])

    def _rival(self, bottom: float) -> float | None:
        """A t away from the `bottom` at which the deviance may be lower still."""
        grid = np.linspace(self._floor, self.bounds[1], 277)
        hopes = np.max([curve.lowest(grid) for curve in self.curves], axis=0)
        for curve in self.curves:
            is_trusted = np.abs(grid - curve.t) <= _TRUSTED
            hopes[is_trusted] = curve.likely(grid[is_trusted])

        hopes[np.abs(grid - bottom) <= _TRUSTED] = np.inf
        for t in self.t:
            hopes[np.abs(grid - t) <= _NEARLY_THERE / 2] = np.inf
        if hopes.min() < min(self.deviances) - _WORTH_A_STEP:
            return float(grid[hopes.argmin()])
        return None

    def next(self) -> float | None:
        """The t to factor at; None if the last one is the estimate, or if there can be none."""
        last = self.t[-1]
        if not self._exact:
            return last + _STEP_BACK if last < self.bounds[1] else None
        if len(self.t) >= MOST_STEPS - 1:
            return None if last == self._least else self._least

        bottom = self._bottom()
        if abs(bottom - self._least) < _NEARLY_THERE:
            rival = self._rival(bottom)
            if rival is not None:
                return rival

        # Three exact values fix the curve's slope and curvature, if they are not too close.
        is_fixed = len(self._near(self._curve)) >= 3
        if abs(bottom - last) < _CLOSE and last in self._exact and (is_fixed or self.is_at_bound):
            return None
        is_inside = self._floor < bottom < self.bounds[1]
        if is_inside and not is_fixed and abs(bottom - last) < _APART:
            beside = max(self._floor, last + math.copysign(_APART, bottom - last))
            if all(abs(beside - t) > _CLOSE for t in self.t):
                return beside
        return bottom

    @property
    def is_at_bound(self) -> bool:
        return not self._floor + _CLOSE < self.t[-1] < self.bounds[1] - _CLOSE

    @property
    def is_flat(self) -> bool:
        """Whether M acts on the records as the noise does."""
        return len(self.curves) == 1 and self.curves[0].is_flat

    @property
    def has_converged(self) -> bool:
        return abs(self._bottom() - self.t[-1]) < _APART
