"""Restricted maximum likelihood for cov(y) = scale·H, with H = Z·M·Zᵀ + λ·W⁻¹: a search in t = log λ.

Each exact value of the deviance takes a factorization. One factorization, at λ₀, also gives a model of the whole curve:
with μ the eigenvalues of W^−½·P·W^−½ there, the deviance changes by Σ log(1 + (λ − λ₀)·μ), and yᵀ·P·y becomes a sum of
μ/(1 + (λ − λ₀)·μ). Lanczos's method gives both sums, the first from random probes. The error that those leave is
smooth, and is interpolated between the exact values.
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
_TRUSTED, _FARTHEST = 2.0, 6.0  # from a model's own t: where it needs no successor, and how far it is followed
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
        if self.steps and abs(t - self._model["t"]) <= _TRUSTED:
            return found
        root = np.sqrt(self.weights)[:, None]
        start = np.random.default_rng(0).choice([-1.0, 1.0], (len(root), COLUMNS))
        start[:, :1] = root * fit.residuals[:, None]
        seen = spectrum(lambda v: fit.projected(solve(v / root)) / root, start, _PRODUCTS)
        return found | {"nodes": np.maximum(seen.nodes, 0), "weights": seen.weights}

    @property
    def _model(self) -> Record:
        return next(step for step in reversed(self.steps) if "nodes" in step)

    def _modelled(self, t: Array) -> Array:
        """The deviance, up to a constant."""
        nodes, weights = self._model["nodes"], self._model["weights"]
        ratios = 1 + (np.exp(t) - math.exp(self._model["t"]))[:, None, None] * nodes
        squares = (weights[0] * nodes[0] / ratios[:, 0]).sum(axis=1)
        values = self.freedom * np.log(squares) + (weights[1:] * np.log(ratios[:, 1:])).sum(axis=2).mean(axis=1)
        return np.where((ratios > 0).all(axis=(1, 2)), values, np.inf)

    def best(self) -> float:
        """Where the deviance seems least."""
        centre, last = float(self._model["t"]), float(self.steps[-1]["t"])
        ts, exact = (np.array([step[name] for step in self.steps]) for name in ("t", "deviance"))
        misses, used = exact - self._modelled(ts), list[int]()
        for i in np.argsort(np.abs(ts - last)).tolist():
            if (
                abs(ts[i] - centre) <= 2 * _TRUSTED
                and np.isfinite(misses[i])
                and (np.abs(ts[used] - ts[i]) > 1e-4).all()
            ):
                used.append(i)

        def basis(t: Array) -> Array:
            """In a variable that levels off, as the error does."""
            return np.vander(np.tanh((t - centre) / 2), len(used[:3]))

        correction = np.linalg.solve(basis(ts[used[:3]]), misses[used[:3]])
        low, high = max(self.bounds[0], centre - _FARTHEST), min(self.bounds[1], centre + _FARTHEST)
        for _ in range(3):
            grid = np.linspace(low, high, 121)
            at = int(np.argmin(self._modelled(grid) + basis(grid) @ correction))
            low, high = grid[max(0, at - 1)], grid[min(120, at + 1)]
        return float(grid[at])

    def next(self) -> float | None:
        """The t to factor at; None if the last one is the estimate."""
        best, last = self.best(), float(self.steps[-1]["t"])
        if len(self.steps) == MOST_STEPS or (abs(best - last) < _CLOSE and self.is_at_bound):
            return None
        if sum(abs(step["t"] - self._model["t"]) <= 2 * _TRUSTED for step in self.steps) < 3:  # too few to correct it
            return (
                best if abs(best - last) > _APART or best in self.bounds else last + math.copysign(_APART, best - last)
            )
        return None if abs(best - last) < _CLOSE else best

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
