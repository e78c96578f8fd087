"""Restricted maximum likelihood for cov(y) = scale·H, with H = Z·M·Zᵀ + λ·W⁻¹: a search in t = log λ.

Each exact value of the deviance takes a factorization. One factorization, at λ₀, also gives a model of the whole curve:
with μ the eigenvalues of W^−½·P·W^−½ there, the deviance changes by Σ log(1 + (λ − λ₀)·μ), and yᵀ·P·y becomes a sum of
μ/(1 + (λ − λ₀)·μ). Lanczos's method gives both sums, the first as a mean over random probes. The probes are then
weighted so that the model goes through the exact values.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bri_cli.algorithms.iterative.lanczos import spectrum
from bri_cli.algorithms.models.blup import Fit
from bri_cli.blas import Array
from bri_cli.runtime.store.records import Record

MOST_STEPS, USUAL_STEPS, COLUMNS = 8, 4, 16
_PRODUCTS = 12
# From a model's own t: where it needs no successor, where Lanczos's method has converged, and how far it is followed.
_TRUSTED, _SOUND, _FARTHEST = 1.5, 2.5, 6.0
_CLOSE, _APART = 1e-3, 0.03  # in t


@dataclass
class Search:
    bounds: tuple[float, float]
    freedom: int
    weights: Array
    steps: list[Record] = field(default_factory=list)

    def step(self, t: float, fit: Fit, logdet: float, solve: Callable[[Array], Array]) -> Record:
        """What a factorization at t shows. `solve` multiplies by H⁻¹."""
        found = {"t": np.asarray(t), "deviance": np.asarray(fit.deviance(logdet, fit.squares / self.freedom))}
        if self.steps and (abs(t - self._model["t"]) <= _TRUSTED or found["deviance"] > self._least["deviance"]):
            return found
        root = np.sqrt(self.weights)[:, None]
        start = np.random.default_rng(0).choice([-1.0, 1.0], (len(root), COLUMNS))
        # Without their share in X, and of the same length, the probes are exact where the noise is all there is.
        fixed = np.linalg.qr(root * fit.design.q)[0]
        start -= fixed @ (fixed.T @ start)
        start *= self.freedom**0.5 / np.maximum(np.linalg.norm(start, axis=0), 1e-6)
        start[:, :1] = root * fit.residuals[:, None]
        seen = spectrum(lambda v: fit.projected(solve(v / root)) / root, start, _PRODUCTS)
        return found | {"nodes": np.maximum(seen.nodes, 0), "weights": seen.weights}

    @property
    def _model(self) -> Record:
        return next(step for step in reversed(self.steps) if "nodes" in step)

    @property
    def _least(self) -> Record:
        return min(self.steps, key=lambda step: float(step["deviance"]))

    @property
    def _near(self) -> list[Record]:
        """The steps at which the model's only error is that of its probes."""
        return [step for step in self.steps if abs(step["t"] - self._model["t"]) <= _SOUND]

    def _curves(self, t: Array) -> Array:
        """The deviance less that at the model's own t, as each probe has it."""
        nodes, weights = self._model["nodes"], self._model["weights"]
        ratios = np.maximum(1 + (np.exp(t) - math.exp(self._model["t"]))[:, None, None] * nodes, 1e-300)
        squares = (weights[0] * nodes[0] / ratios[:, 0]).sum(axis=1) / (weights[0] @ nodes[0])
        return np.asarray(self.freedom * np.log(squares)[:, None] + (weights[1:] * np.log(ratios[:, 1:])).sum(axis=2))

    def best(self) -> float:
        """Where the deviance seems least, between the exact values on either side of the least one."""
        centre, least, near = float(self._model["t"]), float(self._least["t"]), self._near
        curves = self._curves(np.array([step["t"] for step in near]))
        misses = np.array([step["deviance"] - self._model["deviance"] for step in near]) - curves.mean(axis=1)
        mix = np.linalg.lstsq(curves - curves.mean(axis=1, keepdims=True), misses, 1e-6)[0] + 1 / curves.shape[1]
        others = [float(step["t"]) for step in self.steps if abs(step["t"] - centre) > _SOUND]
        low = max(self.bounds[0], centre - _FARTHEST, *((t + least) / 2 for t in others if t < least))
        high = min(self.bounds[1], centre + _FARTHEST, *((t + least) / 2 for t in others if t > least))
        for _ in range(3):
            at = int(np.argmin(self._curves(grid := np.linspace(low, high, 121)) @ mix))
            low, high = grid[max(0, at - 1)], grid[min(120, at + 1)]
        return float(grid[at])

    def next(self) -> float | None:
        """The t to factor at; None if the last one is the estimate."""
        best, last = self.best(), float(self.steps[-1]["t"])
        if len(self.steps) == MOST_STEPS or (abs(best - last) < _CLOSE and (self.is_at_bound or len(self._near) > 2)):
            return None
        too_close = len(self._near) < 3 and abs(best - last) < _APART and best not in self.bounds
        return last + math.copysign(_APART, best - last) if too_close else best

    @property
    def is_at_bound(self) -> bool:
        return not self.bounds[0] + _CLOSE < self.steps[-1]["t"] < self.bounds[1] - _CLOSE

    @property
    def is_flat(self) -> bool:
        """Whether M acts on the records as the noise does."""
        nodes, weights = self._model["nodes"][1:], self._model["weights"][1:]
        seen = nodes[(weights > 1e-9) & (nodes > 1e-9 * nodes.max())]
        return bool(np.ptp(seen) <= 1e-9 * seen.max()) and len(self.steps) == 1

    @property
    def has_converged(self) -> bool:
        return abs(self.best() - float(self.steps[-1]["t"])) < _APART
