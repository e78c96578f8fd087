"""What one factorization shows of the whole curve of REML's deviance.

Let it be of H₀ = Z·M·Zᵀ + λ₀·W⁻¹, let ν be the eigenvalues of λ₀·W^−½·P·W^−½ there, and let δ = λ/λ₀ − 1. Then the
deviance at λ differs from that at λ₀ by

    Σ log(1 + δ·ν)  +  freedom · log(Σ c·ν/(1 + δ·ν) / Σ c·ν),

where c are the squares of the records' components. Lanczos's method gives each sum as a Gauss quadrature, the first as
a mean over random probes. Near λ₀ those are as good as exact. Far from it, Radau's quadrature bounds them from below
(Golub and Meurant 2010).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bri_cli.algorithms.iterative.lanczos import Spectrum, spectrum
from bri_cli.blas import Array
from bri_cli.models.blup import Fit
from bri_cli.runtime.store.records import Record

COLUMNS = 17  # that are solved for at once: the records, the probes, and one more for `wall`
_PRODUCTS = 12
_DOUBT = 3  # standard errors of the mean over the probes


def measure(t: float, fit: Fit, weights: Array, solve: Callable[[Array], Array]) -> Record:
    """What a `Curve` is made from. `solve` multiplies by H₀⁻¹, and t is log λ₀."""
    root = np.sqrt(weights)[:, None]
    random = np.random.default_rng(0)
    start = random.choice([-1.0, 1.0], (len(root), COLUMNS - 1))

    # Without their share in X, and of the same length, the probes are exact where the noise is all there is.
    fixed = np.linalg.qr(root * fit.design.q)[0]
    start -= fixed @ (fixed.T @ start)
    start *= fit.design.freedom**0.5 / np.maximum(np.linalg.norm(start, axis=0), 1e-6)
    start[:, :1] = root * fit.residuals
    start = np.column_stack([start, random.standard_normal(len(root))])

    def times(v: Array) -> Array:
        solved = solve(v / root) * math.exp(t)
        solved[:, :-1] = fit.projected(solved[:, :-1])  # the last column sees H₀⁻¹ itself
        return np.asarray(solved / root)

    seen = spectrum(times, start, _PRODUCTS)
    return {
        "nodes": np.maximum(seen.nodes[:-1], 0) / math.exp(t),
        "weights": seen.weights[:-1],
        "errors": seen.errors[:-1],
        "top": np.array([seen.nodes[-1, -1], seen.errors[-1, -1]]),
    }


@dataclass(frozen=True)
class Curve:
    t: float
    deviance: float
    freedom: int
    seen: Spectrum  # the first row is that of the records, and the others those of the probes
    top: float  # the largest eigenvalue of λ₀·H₀⁻¹, from below
    top_error: float

    @classmethod
    def of(cls, step: Record, freedom: int) -> "Curve":
        """A step that release 0.3.0 stored has no errors, and knows of no wall."""
        t = float(step["t"])
        seen = Spectrum(step["nodes"] * math.exp(t), step["weights"], step.get("errors", 0 * step["nodes"]))
        top, top_error = step.get("top", np.zeros(2)).tolist()
        return cls(t, float(step["deviance"]), freedom, seen, top, top_error)

    @property
    def wall(self) -> float:
        """The λ below which H may not be positive definite; 0 if M has shown no negative eigenvalue."""
        if self.top <= 1 + 1e-9:
            return 0.0
        return math.exp(self.t) * (1 - 1 / (self.top + self.top_error))

    @property
    def is_flat(self) -> bool:
        """Whether M acts on the records as the noise does."""
        nodes = self.seen.nodes[1:]
        present = nodes[(self.seen.weights[1:] > 1e-9) & (nodes > 1e-9 * nodes.max())]
        return bool(np.ptp(present) <= 1e-9 * present.max())

    def _ratios(self, t: Array, seen: Spectrum) -> Array:
        """1 + δ·ν, by t, by vector and by node."""
        return np.asarray(np.maximum(1 + np.expm1(t - self.t)[:, None, None] * np.maximum(seen.nodes, 0), 1e-300))

    def _of_records(self, t: Array, seen: Spectrum) -> Array:
        shares = seen.weights[0] * np.maximum(seen.nodes[0], 0)
        return np.asarray(self.freedom * np.log((shares / self._ratios(t, seen)[:, 0]).sum(axis=1) / shares.sum()))

    def _of_probes(self, t: Array, seen: Spectrum) -> Array:
        return np.asarray((seen.weights[1:] * np.log(self._ratios(t, seen)[:, 1:])).sum(axis=2))

    def changes(self, t: Array) -> Array:
        """The deviance at each t less that at its own, as each probe has it."""
        return np.asarray(self._of_records(t, self.seen)[:, None] + self._of_probes(t, self.seen))

    def likely(self, t: Array) -> Array:
        """The deviance at each t."""
        return np.asarray(self.deviance + self.changes(t).mean(axis=1))

    @cached_property
    def _pinned(self) -> tuple[Spectrum, Spectrum]:
        """With a node at the left end of the spectrum, and with one at its right end."""
        right = max(1.0, self.top + self.top_error if self.wall else 0.0, float(self.seen.nodes.max()))
        return self.seen.with_node_at(-1e-14), self.seen.with_node_at(right * (1 + 1e-12))

    def lowest(self, t: Array) -> Array:
        """The least that the deviance at each t may be."""
        left, right = self._pinned
        is_above = t > self.t
        records = np.where(is_above, self._of_records(t, left), self._of_records(t, self.seen))
        probes = np.where(is_above[:, None], self._of_probes(t, left), self._of_probes(t, right))
        error = probes.std(axis=1, ddof=1) / math.sqrt(probes.shape[1])
        return np.asarray(self.deviance + records + probes.mean(axis=1) - _DOUBT * error)
