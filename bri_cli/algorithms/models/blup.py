"""The best linear unbiased prediction for y = X·β + Z·u + e, with cov(u) = M and V = cov(y) (Henderson 1975).

X is held as Q·R, so that covariates far from zero, such as years or map coordinates, cost no digits.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bri_cli.blas import Array

_ORDINARY_POWER = 128  # of two: a target up to this size keeps its own unit


@dataclass(frozen=True)
class Design:
    """The fixed effects X = Q·R, and the target. That is held in a `unit` in which its squares cannot overflow."""

    q: Array
    r: Array
    y: Array  # less its ordinary fit
    ordinary: Array  # Qᵀ·y
    unit: float  # a power of two

    @classmethod
    def of(cls, x: Array, y: Array) -> "Design":
        q, r = np.linalg.qr(x)
        power = math.frexp(np.abs(y).max())[1]
        unit = math.ldexp(1.0, power - 1) if abs(power) > _ORDINARY_POWER else 1.0
        ordinary = q.T @ (y / unit)
        return cls(q, r, y / unit - q @ ordinary, ordinary, unit)

    @property
    def freedom(self) -> int:
        return len(self.q) - len(self.r)

    @property
    def columns(self) -> Array:
        """[y, Q]"""
        return np.column_stack([self.y, self.q])


@dataclass(frozen=True)
class Fit:
    design: Design
    solved: Array  # V⁻¹·[y, Q]

    @cached_property
    def covariance(self) -> Array:
        """C = (Qᵀ·V⁻¹·Q)⁻¹"""
        return np.linalg.inv(self.design.q.T @ self.solved[:, 1:])

    @cached_property
    def _correction(self) -> Array:
        return np.asarray(self.covariance @ (self.design.q.T @ self.solved[:, 0]))

    def projected(self, solved: Array) -> Array:
        """P·B = V⁻¹·B − V⁻¹·Q·C·Qᵀ·V⁻¹·B, from V⁻¹·B."""
        return np.asarray(solved - self.solved[:, 1:] @ (self.covariance @ (self.design.q.T @ solved)))

    @cached_property
    def weights(self) -> Array:
        """[P·y, V⁻¹·Q], by which the covariances with the records are multiplied."""
        return np.column_stack([self.projected(self.solved[:, 0]), self.solved[:, 1:]])

    @property
    def residuals(self) -> Array:
        """y − X·β̂"""
        return np.asarray(self.design.y - self.design.q @ self._correction)

    @property
    def squares(self) -> float:
        """yᵀ·P·y"""
        return float(self.residuals @ self.weights[:, 0])

    @property
    def coefficients(self) -> Array:
        return np.linalg.solve(self.design.r, self.design.ordinary + self._correction)

    @property
    def standard_errors(self) -> Array:
        inverse = np.linalg.inv(self.design.r)
        return np.asarray(np.sqrt(np.einsum("ij,jk,ik->i", inverse, self.covariance, inverse)))

    def deviance(self, logdet: float, scale: float) -> float:
        """−2 times the restricted log-likelihood, if the covariance is scale·V. `logdet` is V's."""
        fixed = 2 * np.log(np.abs(self.design.r.diagonal())).sum() - np.linalg.slogdet(self.covariance)[1]
        return float(self.design.freedom * math.log(2 * math.pi * scale) + logdet + fixed + self.squares / scale)

    def predictions(self, x: Array, products: Array) -> Array:
        """x·β̂ + û and û. `products` is c·`weights`, for each row c of covariances with the records."""
        mean = np.linalg.solve(self.design.r.T, x.T).T @ (self.design.ordinary + self._correction)
        return np.column_stack([mean + products[:, 0], products[:, 0]])

    def uncertainties(self, x: Array, products: Array, forms: Array, prior: Array) -> Array:
        """The prediction's variance and the effect's reliability. `forms` is c·V⁻¹·cᵀ, and `prior` is M_ii."""
        seen = products[:, 1:]
        gap = np.linalg.solve(self.design.r.T, x.T).T - seen
        variance = prior - forms + (gap @ self.covariance * gap).sum(axis=1)
        explained = forms - (seen @ self.covariance * seen).sum(axis=1)
        return np.column_stack([variance, explained / np.where(prior > 0, prior, np.nan)])
