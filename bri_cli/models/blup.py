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
    """The fixed effects X = Q·R, and one or more targets, held in a `unit` in which their squares do not overflow."""

    q: Array
    r: Array
    y: Array  # a column for each target, less its ordinary fit
    ordinary: Array  # Qᵀ·y
    unit: float  # a power of two

    @classmethod
    def of(cls, x: Array, y: Array) -> "Design":
        q, r = np.linalg.qr(x)
        power = math.frexp(np.abs(y).max())[1]
        unit = math.ldexp(1.0, power - 1) if abs(power) > _ORDINARY_POWER else 1.0
        y = y.reshape(len(y), -1) / unit
        ordinary = q.T @ y
        return cls(q, r, y - q @ ordinary, ordinary, unit)

    @property
    def freedom(self) -> int:
        return len(self.q) - len(self.r)

    @property
    def targets(self) -> int:
        return int(self.y.shape[1])

    @property
    def columns(self) -> Array:
        """[y, Q], which a fit needs solved for."""
        return np.column_stack([self.y, self.q])

    def as_q(self, x: Array) -> Array:
        """X·R⁻¹, for any rows of covariates."""
        return np.asarray(np.linalg.solve(self.r.T, x.T).T)


@dataclass(frozen=True)
class Fit:
    """With C = (Qᵀ·V⁻¹·Q)⁻¹ and P = V⁻¹ − V⁻¹·Q·C·Qᵀ·V⁻¹. Results are in the design's unit, unless they say not."""

    design: Design
    solved: Array  # V⁻¹·[y, Q]

    @classmethod
    def from_plain(cls, design: Design, solved_x: Array, solved_y: Array) -> "Fit":
        """From V⁻¹·X and V⁻¹·y, for the X and y of which the design was made."""
        solved_q = design.as_q(solved_x)
        return cls(design, np.column_stack([solved_y / design.unit - solved_q @ design.ordinary, solved_q]))

    @property
    def solved_q(self) -> Array:
        """V⁻¹·Q"""
        return self.solved[:, self.design.targets :]

    @cached_property
    def covariance(self) -> Array:
        """C"""
        return np.linalg.inv(self.design.q.T @ self.solved_q)

    @cached_property
    def _correction(self) -> Array:
        """R·β̂ less its ordinary estimate."""
        return np.asarray(self.covariance @ (self.design.q.T @ self.solved[:, : self.design.targets]))

    def projected(self, solved: Array) -> Array:
        """P·B, from V⁻¹·B."""
        return np.asarray(solved - self.solved_q @ (self.covariance @ (self.design.q.T @ solved)))

    @cached_property
    def alpha(self) -> Array:
        """P·y"""
        return self.projected(self.solved[:, : self.design.targets])

    @cached_property
    def weights(self) -> Array:
        """[P·y, V⁻¹·Q], by which the covariances with the records are multiplied."""
        return np.column_stack([self.alpha, self.solved_q])

    @property
    def residuals(self) -> Array:
        """y − X·β̂"""
        return np.asarray(self.design.y - self.design.q @ self._correction)

    @property
    def squares(self) -> float:
        """yᵀ·P·y"""
        return float(np.vdot(self.residuals, self.alpha))

    @property
    def coefficients(self) -> Array:
        """β̂ in the user's units, with a column for each target."""
        return np.asarray(self.design.unit * np.linalg.solve(self.design.r, self.design.ordinary + self._correction))

    @property
    def standard_errors(self) -> Array:
        """Of β̂, if the covariance of y is V itself: the roots of the diagonal of R⁻¹·C·R⁻ᵀ."""
        inverse = np.linalg.inv(self.design.r)
        return np.asarray(np.sqrt(np.einsum("ij,jk,ik->i", inverse, self.covariance, inverse)))

    @property
    def fixed_logdet(self) -> float:
        """log det Xᵀ·V⁻¹·X"""
        return float(2 * np.log(np.abs(self.design.r.diagonal())).sum() - np.linalg.slogdet(self.covariance)[1])

    def deviance(self, logdet: float, scale: float) -> float:
        """−2 times the restricted log-likelihood for the covariance scale·V. `logdet` is V's."""
        return self.design.freedom * math.log(2 * math.pi * scale) + logdet + self.fixed_logdet + self.squares / scale

    def least_deviance(self, logdet: float) -> float:
        """At the best scale."""
        return self.deviance(logdet, self.squares / self.design.freedom)

    def means(self, x: Array) -> Array:
        """x·β̂ in the user's units, for some rows of covariates."""
        return np.asarray(self.design.unit * (self.design.as_q(x) @ (self.design.ordinary + self._correction)))

    def uncertainties(self, x: Array, seen: Array, forms: Array, prior: Array) -> tuple[Array, Array]:
        """The variance of each prediction, and the reliability of its effect.

        With c its covariances with the records, `seen` is c·V⁻¹·Q, `forms` is c·V⁻¹·cᵀ, and `prior` is M_ii.
        """
        gap = self.design.as_q(x) - seen
        variance = prior - forms + (gap @ self.covariance * gap).sum(axis=1)
        explained = forms - (seen @ self.covariance * seen).sum(axis=1)  # c·P·cᵀ
        return variance, explained / np.where(prior > 0, prior, np.nan)
