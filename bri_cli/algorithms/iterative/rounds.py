"""Conjugate gradients in rounds, until every solution is accurate in the user's own units.

The iteration only knows the residual of its recurrence, in which rounding mixes the columns, and it works on the
scaled matrix M̃ = D·M·D. So after each round, each solution is held against the probes of the input. Any that falls
short gets another round on its true residual, as in iterative refinement.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.checks import residuals
from bri_cli.algorithms.checks.residuals import Probed, Verdict
from bri_cli.algorithms.iterative.bases import column_bands, lengths
from bri_cli.algorithms.iterative.cg import Gradients
from bri_cli.blas import Array
from bri_cli.errors import CheckError
from bri_cli.matrices.survey import PROBES

FORWARD = 10  # times the tolerance: the relative error that is aimed at
_DRIFT = 10  # times the goal: what the true residual may be
_PROBE_ROUNDING = 8  # ε·‖M̃‖₁·‖x‖₂: a residual that the probes cannot tell from their own rounding
_MOST_ROUNDS = 10
_SAMPLED = 100  # rows
_WORST_SAMPLED = 1e-7  # of the right-hand side


class Rounds:
    """Solves X·M̃ = B for `count` rows. `read` puts B into an array, and `tolerance` is relative to each row."""

    def __init__(
        self, gradients: Gradients, probed: Probed, read: Callable[[Array], None], count: int, tolerance: float
    ) -> None:
        self.gradients = gradients
        self.probed = probed
        self.read = read
        self.count = count
        self.tolerance = tolerance
        self.m = len(probed.probes)
        self.eps = residuals.epsilon(probed.probes.dtype)

        # The user's x is x̃·D, and their b is b̃·D⁻¹. Each is weighed against the worst that its units can do.
        powers = gradients.h.scaling.rows
        self.x_units = np.ldexp(1.0, powers - powers.max()) if np.ptp(powers) else None
        self.b_units = np.ldexp(1.0, powers.min() - powers) if np.ptp(powers) else None

    def solve(self, extra: int, advance: Callable[[float], None]) -> tuple[Array, Verdict]:
        """Returns X and its verdict. `extra` random rows go along, which reach every eigenvalue."""
        r = np.empty((self.count + extra, self.m), self.probed.probes.dtype)
        x = np.zeros_like(r)
        own = x[: self.count]
        b = r[: self.count]
        self.read(b)
        probed_b = blas.product(b, self.probed.probes)
        given = np.append(lengths(b, self.b_units), np.full(extra, math.sqrt(self.m)))

        changes = np.full(self.count, np.inf)  # of each solution in its last further round
        unsettled = np.ones(self.count, bool)
        exactly = False
        for number in range(_MOST_ROUNDS):
            before = self._sketch(own)
            self._round(r, x, given, advance if number == 0 else lambda share: None)

            sizes = lengths(own, self.x_units)
            misses = lengths(blas.product(own, self.probed.right) - probed_b) / math.sqrt(PROBES)  # ≈ ‖x·M̃ − b‖
            allowed = _DRIFT * self._aim(given[: self.count], sizes)
            allowed = np.maximum(allowed, _PROBE_ROUNDING * self.eps * self.probed.norm * sizes)
            is_good = misses <= allowed

            # The probes know only a fast product's matrix. If that is too far off, further rounds go by the true one.
            if self.gradients.h.plain:
                sampled = self._sampled_misses(own, r[: self.count])
                is_true = sampled <= np.maximum(allowed, _WORST_SAMPLED * given[: self.count])
                exactly = exactly or not is_true[is_good].all()
                misses = sampled if exactly else np.maximum(misses, sampled)
                is_good = is_true if exactly else is_good

            # A further round shows the error of the one before. It is the last if that was small, or no longer falls.
            if number:
                earlier = changes
                changes = np.where(unsettled, lengths(self._sketch(own) - before), changes)
                is_good |= changes <= max(FORWARD * self.tolerance, self.eps) * sizes
                is_good |= changes > earlier / 2
            unsettled &= ~is_good
            if not unsettled.any():
                break
            self._true_residual(own, r[: self.count], unsettled, exactly=exactly)

        errors = np.minimum(misses / self.gradients.least, changes)  # ‖error‖ ≤ ‖residual‖/λ
        verdict = self._verdict(own, misses, given[: self.count])
        return own, replace(verdict, error=float(_ratio(errors, sizes).max()))

    def _aim(self, given: Array, sizes: Array) -> Array:
        """The residuals that meet the tolerance, both beside the right-hand side and in the error that they cause."""
        return np.asarray(self.tolerance * np.minimum(given, FORWARD * self.gradients.least * sizes))

    def _round(self, r: Array, x: Array, given: Array, advance: Callable[[float], None]) -> None:
        def goal() -> Array:
            sizes = np.append(lengths(x[: self.count], self.x_units), lengths(x[self.count :]))
            rounding = self.eps * self.probed.norm * sizes / math.sqrt(self.m)  # of x·M̃
            return np.asarray(np.maximum(self._aim(given, sizes), rounding))

        random = np.random.default_rng(0)
        for row in r[self.count :]:
            row[...] = random.standard_normal(self.m)
        x[self.count :] = 0
        self.gradients.solve(r, x, goal, advance)

        # The solution for a random row is a step of inverse iteration, so its Rayleigh quotient is near λ.
        random = np.random.default_rng(0)
        for row in x[self.count :]:
            quotient = abs(row @ random.standard_normal(self.m)) / lengths(row[None])[0] ** 2
            self.gradients.least = min(self.gradients.least, float(quotient))

    def _sketch(self, x: Array) -> Array:
        """A few numbers for each row, whose length is about that of the row in the user's units."""
        sketch = np.zeros((len(x), PROBES), np.result_type(x.dtype, float))
        for part in column_bands(x):
            units = 1.0 if self.x_units is None else self.x_units[part]
            sketch += (x[:, part] * units) @ self.probed.probes[part]
        return sketch / math.sqrt(PROBES)

    def _sampled_misses(self, x: Array, room: Array) -> Array:
        """About ‖x·M̃ − b‖, from some rows of the matrix that are computed entry by entry."""
        chosen = np.sort(np.random.default_rng(1).choice(self.m, min(self.m, _SAMPLED), replace=False))
        self.read(room)
        gaps = self.gradients.h.some_columns(x, chosen) - room[:, chosen]
        return np.asarray(np.linalg.norm(gaps, axis=1) * math.sqrt(self.m / len(chosen)))

    def _true_residual(self, x: Array, out: Array, wanted: Array, *, exactly: bool) -> None:
        """out ← B − X·M̃ in the `wanted` rows, and 0 in the others."""
        product = np.empty_like(x)
        self.gradients.h.multiply(x, product, exactly=exactly)
        self.read(out)
        out -= product
        out[~wanted] = 0

    def _verdict(self, x: Array, misses: Array, given: Array) -> Verdict:
        """Raises unless each solution has met the tolerance, or is as good as LAPACK's would be."""
        rcond = residuals.rcond(self.probed.norm, 1 / self.gradients.least)
        residuals.require_regular(rcond, x.dtype)

        sums = np.array([np.abs(row).sum(dtype=float) for row in x])
        backward = _ratio(misses, self.probed.norm * sums)
        passed = (backward < residuals.limit(self.m, self.eps)) | (misses <= _DRIFT * self.tolerance * given)
        if not passed.all():
            raise CheckError(
                f"the result of --method cg failed its check against the input (residual {backward.max():.1e}); "
                "use --method auto."
            )
        return Verdict(float(backward.max()), rcond)


def _ratio(a: Array, b: Array) -> Array:
    """a/b, with 0/0 as 0."""
    return np.asarray(np.divide(a, b, out=np.zeros(len(a)), where=a != 0))
