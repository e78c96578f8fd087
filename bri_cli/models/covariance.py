"""The covariance of the records as a function of its parameters, and what one factorization of it shows of them.

The parameters are held as their logarithms θ: the scale, the noise, each further variance, and any widths that are
fitted. Variances are in the design's unit.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bri_cli.blas import Array
from bri_cli.matrices.kernel import Widths
from bri_cli.matrices.matrix import Matrix
from bri_cli.models.backend import Backend, System
from bri_cli.models.blup import Fit
from bri_cli.models.fitting import Observations
from bri_cli.models.predictions import points_of

SCALE, NOISE = 0, 1
PROBES = 32
NUDGE = 1e-5  # of a width's logarithm, for the kernel's derivative


@dataclass(frozen=True)
class Covariance:
    """V = scale·H"""

    matrix: Matrix
    observations: Observations
    free: Array  # the places in θ of those that are estimated

    @property
    def variances(self) -> int:
        return 2 + len(self.observations.groups)

    def widths(self, theta: Array) -> Widths | None:
        """None if they are not fitted."""
        widths = np.exp(theta[self.variances :]).tolist()
        if len(widths) > 1:
            return tuple(widths)
        return widths[0] if widths else None

    def ratios(self, theta: Array) -> list[float]:
        """Of the noise and of each further variance to the scale."""
        return [float(x) for x in np.exp(theta[NOISE : self.variances] - theta[SCALE])]

    def matrix_at(self, theta: Array) -> Matrix:
        widths = self.widths(theta)
        return self.matrix if widths is None else points_of(self.matrix).with_widths(widths)

    def h(self, theta: Array) -> Matrix:
        noise, *random = self.ratios(theta)
        return self.observations.covariance(self.matrix_at(theta), noise, random)

    def changes(self, backend: Backend, theta: Array, b: Array) -> Iterator[Array]:
        """∂V/∂θᵢ·B over the scale, for each free parameter."""
        observations = self.observations
        noise, *random = self.ratios(theta)

        def by_matrix(at: Array) -> Array:
            return backend.multiply(observations.covariance(self.matrix_at(at), 0.0), b)

        has_matrix = SCALE in self.free or len(theta) > self.variances
        product = by_matrix(theta) if has_matrix else b
        for i in self.free.tolist():
            if i == SCALE:
                yield product
            elif i == NOISE:
                yield noise / observations.weights[:, None] * b
            elif i < self.variances:
                yield observations.effects(random)[i - 2].times(b)
            else:
                yield (by_matrix(theta + NUDGE * (np.arange(len(theta)) == i)) - product) / NUDGE

    def _probes(self, fit: Fit, count: int) -> Array:
        """Without their share in X, and all as long, they give the trace of P·V itself exactly."""
        q = fit.design.q
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(q), count))
        probes -= q @ (q.T @ probes)
        probes *= fit.design.freedom**0.5 / np.maximum(np.linalg.norm(probes, axis=0), 1e-6)
        return probes

    def slopes(self, backend: Backend, system: System, fit: Fit, theta: Array, count: int) -> tuple[Array, Array]:
        """The gradient of the deviance, and its average information (Gilmour, Thompson and Cullis 1995).

        With Vᵢ = ∂V/∂θᵢ and α = P·y, those are tr(P·Vᵢ) − αᵀ·Vᵢ·α and (Vᵢ·α)ᵀ·P·(Vⱼ·α). The trace is a mean over
        `count` probes; without any, the gradient means nothing.
        """
        scale = np.exp(theta[SCALE])
        probes = self._probes(fit, count)
        solved = fit.projected(system.solve(probes)[0].astype(float)) if count else probes

        traces = []
        working = []
        for change in self.changes(backend, theta, np.column_stack([fit.alpha, probes])):
            traces.append(np.einsum("ij,ij->", solved, change[:, 1:]) / max(1, count))
            working.append(change[:, 0].copy())

        vectors = np.column_stack(working)
        gradient = np.array(traces) - fit.alpha[:, 0] @ vectors / scale
        information = vectors.T @ fit.projected(system.solve(vectors)[0].astype(float)) / scale
        return gradient, (information + information.T) / 2
