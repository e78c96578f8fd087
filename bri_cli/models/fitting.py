"""The model fitted to its records: with the noise as given, or estimated by REML."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.blas import Array
from bri_cli.errors import InputError, SingularError
from bri_cli.matrices.grouped import Effect, grouped
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.shifted import shifted
from bri_cli.models import curves, reml
from bri_cli.models.backend import Backend, System
from bri_cli.models.blup import Design, Fit
from bri_cli.notices import doubt, warn
from bri_cli.runtime.store.records import Record

log = logging.getLogger("bri")
_MOST_EXCESS = 10  # of the records' variance over that which is given
_REACH, _REACH_IN_SINGLE = 1e6, 1e3  # of the ratio of noise to scale, from the size of the matrix's diagonal


@dataclass(frozen=True)
class Observations:
    """One entry for each record."""

    rows: Array  # of the matrix; that is Z
    y: Array
    x: Array
    weights: Array  # the diagonal of W
    groups: dict[str, Array] = field(default_factory=dict)  # for each further random effect, the record's level

    def effects(self, variances: Sequence[float]) -> list[Effect]:
        return [Effect(groups, variance) for groups, variance in zip(self.groups.values(), variances)]

    def covariance(self, matrix: Matrix, noise: float, variances: Sequence[float] = ()) -> Matrix:
        """Z·M·Zᵀ + noise·W⁻¹, and the further random effects with these `variances`."""
        return grouped(shifted(matrix.take(self.rows, self.rows), ridge=noise / self.weights), self.effects(variances))


@dataclass(frozen=True)
class Fitted:
    """cov(y) = scale·H, with H = Z·M·Zᵀ + ratio·W⁻¹ and the further effects. The fit and the system are those of H."""

    matrix: Matrix  # M
    fit: Fit
    system: System
    verdict: Verdict
    ratio: float
    random: tuple[float, ...] = ()  # the variances of the further effects, over the scale
    estimate: float | None = None  # the scale in the design's unit, if it is not 1 in the user's
    factorizations: int = 1
    approximate_likelihood: float | None = None

    @property
    def log_scale(self) -> float:
        return 0.0 if self.estimate is None else math.log(self.estimate) + 2 * math.log(self.fit.design.unit)

    @property
    def scale(self) -> float | None:
        """None if a double cannot hold it."""
        if self.estimate is None:
            return 1.0
        scale = self.estimate * self.fit.design.unit * self.fit.design.unit
        return scale if np.finfo(float).tiny < scale < math.inf else None

    @property
    def standard_errors(self) -> Array:
        return np.asarray(self.fit.standard_errors * math.exp(self.log_scale / 2))

    @property
    def logdet(self) -> float | None:
        """Of cov(y); None if the method gives no determinant."""
        logdet = self.system.facts().logdet
        return None if logdet is None else logdet + len(self.fit.solved) * self.log_scale

    @property
    def log_likelihood(self) -> float | None:
        """−½·((n − p)·log 2π + log det V + log det Xᵀ·V⁻¹·X + yᵀ·P·y), with V = cov(y)."""
        logdet = self.system.facts().logdet
        if logdet is None:
            return self.approximate_likelihood

        design = self.fit.design
        squares = self.fit.squares / self.estimate if self.estimate else self.fit.squares * design.unit * design.unit
        deviance = design.freedom * (math.log(2 * math.pi) + self.log_scale) + logdet + self.fit.fixed_logdet + squares
        return -deviance / 2 if math.isfinite(deviance) else None


def solved(system: System, design: Design) -> Record:
    x, verdict = system.solve(design.columns)
    figures = np.array([verdict.residual, verdict.rcond, verdict.error], float)
    return {"solved": x.astype(float), "verdict": figures}


def fit_of(backend: Backend, system: System, design: Design) -> tuple[Fit, Verdict]:
    """The last one of a job. It is remembered, since what follows may use the factors up."""
    known = backend.remember("fit", partial(solved, system, design))
    return Fit(design, known["solved"]), Verdict(*known["verdict"].tolist())


def design_to_estimate(observations: Observations) -> Design:
    design = Design.of(observations.x, observations.y)
    left = design.unit * np.abs(design.y).max()
    if not left > 1e-13 * np.abs(observations.y).max() or design.freedom < 2:
        raise InputError(
            "the mean and the covariates leave no variance in the target to estimate; check --target, or give --noise."
        )
    return design


def size_of(matrix: Matrix, observations: Observations) -> float:
    """The ratio at which the noise is as large as M's diagonal."""
    size = float((observations.covariance(matrix, 0.0).diagonal() * observations.weights).mean())
    if not size > 0:
        raise InputError(f"{matrix.name} is no covariance: the mean of its diagonal is not positive; check --scale.")
    return size


def _doubt_variances(v: Matrix, design: Design) -> None:
    """The records should vary about as much as the given variances allow."""
    allowed = math.sqrt(max(0.0, v.diagonal().mean()))
    found = design.unit * float(np.linalg.norm(design.y)) / math.sqrt(design.freedom)
    if found > math.sqrt(_MOST_EXCESS) * allowed > 0:
        doubt(
            f"the records have a standard deviation of {found:.3g} about their fixed effects, but the matrix and "
            f"--noise allow only {allowed:.3g}; give the matrix's variance with --scale, or leave out --noise to have "
            "both estimated."
        )


def with_noise(
    backend: Backend, matrix: Matrix, observations: Observations, noise: float, random: Sequence[float] = ()
) -> Fitted:
    """The model in which `matrix`, `noise` and the variances of the further effects are as they are given."""
    design = Design.of(observations.x, observations.y)
    v = observations.covariance(matrix, noise, random)
    _doubt_variances(v, design)

    system = backend.system(v, "")
    fit, verdict = fit_of(backend, system, design)
    return Fitted(matrix, fit, system, verdict, noise, tuple(random))


class _Estimation:
    """Factors H wherever REML's search asks, and remembers each step."""

    def __init__(self, backend: Backend, matrix: Matrix, observations: Observations) -> None:
        self.backend = backend
        self.matrix = matrix
        self.observations = observations
        self.design = design_to_estimate(observations)
        self.size = size_of(matrix, observations)
        below = _REACH if backend.dtype.itemsize > 4 else _REACH_IN_SINGLE
        t = math.log(self.size)
        self.search = reml.Search((t - math.log(below), t + math.log(_REACH)), self.design.freedom)

    def _measure(self, system: System, t: float, key: str) -> Record:
        log.info("REML step %d: the noise is %.4g times the matrix", len(self.search.t) + 1, math.exp(t))
        step = {"t": np.asarray(t), "key": np.asarray(key)}
        try:
            logdet = system.facts().logdet or 0.0
        except SingularError:
            return step | {"deviance": np.asarray(np.inf)}

        with self.backend.uncounted():
            fit = Fit(self.design, solved(system, self.design)["solved"])
            step["deviance"] = np.asarray(fit.least_deviance(logdet))
            if self.search.needs_curve(t):
                step |= curves.measure(t, fit, self.observations.weights, lambda b: system.solve(b)[0].astype(float))
        return step

    def _step(self, t: float) -> System:
        """Take the next step at t, unless an earlier run has taken it already."""
        count = len(self.search.t)
        # Release 0.3.0 called the factors of every step "step…", and may have begun those at another t.
        key = f"trial{count}" if count else "step0"
        earlier = self.backend.recall(f"step.{count}")
        if earlier:
            t = float(earlier["t"])
            key = str(earlier.get("key", f"step{count}"))

        system = self.backend.system(self.observations.covariance(self.matrix, math.exp(t)), key)
        self.search.add(self.backend.remember(f"step.{count}", partial(self._measure, system, t, key)))
        return system

    def _comment(self) -> None:
        """Warn of an estimate that may mean little."""
        search = self.search
        name = self.matrix.name
        remedy = "or give --noise and --scale"
        if search.t[-1] > search.bounds[1] - 1 and search.is_at_bound:
            warn(
                f"the REML estimate of the matrix's scale is at its boundary, as good as 0; check the model, {remedy}."
            )
        elif search.is_at_bound and search.has_wall:
            warn(
                f"{name} has a negative eigenvalue, and the REML estimate of the noise is at its boundary, the least "
                f"that makes up for that; check the matrix, {remedy}."
            )
        elif search.is_at_bound:
            warn(f"the REML estimate of the noise is at its boundary, as good as 0; check the model, {remedy}.")
        elif not search.has_converged:
            warn(
                f"REML has not converged in {len(search.t)} factorizations; the likelihood may be flat, so consider "
                "--noise."
            )
        if search.least_ratio > self.size / 2:
            warn(f"{name} is far from positive semidefinite, so it may be no covariance; check the file.")

    def run(self) -> Fitted:
        system = self._step(math.log(self.size))
        if self.search.is_flat:
            raise InputError(
                f"{self.matrix.name} acts on these records as noise does, so the two cannot be told apart; give "
                "--noise."
            )
        for t in iter(self.search.next, None):
            system.discard()
            system = self._step(t)

        fit, verdict = fit_of(self.backend, system, self.design)
        self._comment()
        return Fitted(
            matrix=self.matrix,
            fit=fit,
            system=system,
            verdict=verdict,
            ratio=math.exp(self.search.t[-1]),
            estimate=fit.squares / self.design.freedom,
            factorizations=len(self.search.t),
        )


def by_reml(backend: Backend, matrix: Matrix, observations: Observations) -> Fitted:
    """The model in which the noise, and a factor on `matrix`, have the highest restricted likelihood."""
    return _Estimation(backend, matrix, observations).run()
