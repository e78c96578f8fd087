"""The model of bri predict, fitted to its records: with the noise as given, or estimated by REML."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.algorithms.models import curves, reml
from bri_cli.algorithms.models.blup import Design, Fit
from bri_cli.blas import Array
from bri_cli.errors import InputError, SingularError
from bri_cli.formats import views
from bri_cli.formats.computed.kernel import Kernel, of_some_points
from bri_cli.formats.matrix import Matrix
from bri_cli.job.input.records import Records
from bri_cli.job.life import Job
from bri_cli.methods.common.solver import Solver
from bri_cli.notices import doubt, warn
from bri_cli.runtime.store.records import Record

log = logging.getLogger("bri")
_MOST_EXCESS = 10  # of the records' variance over that which is given


def covariance(matrix: Matrix, records: Records, noise: float) -> Matrix:
    """Z·M·Zᵀ + noise·W⁻¹. Two records of one row share its shift, which a kernel of their points would not give."""
    rows, ridges = records.rows, noise / records.weights
    if isinstance(matrix.storage, Kernel) and not (matrix.shift and (np.diff(rows) == 0).any()):
        return replace(of_some_points(matrix, rows), scale=matrix.scale, shift=matrix.shift, ridges=ridges)
    return replace(views.selected(matrix, rows, rows), ridges=ridges)


@dataclass(frozen=True)
class Fitted:
    """cov(y) = scale·(Z·M·Zᵀ + ratio·W⁻¹), and the fit and the solver are for that sum."""

    fit: Fit
    solver: Solver
    verdict: Verdict
    ratio: float
    scale: float = 1.0
    factorizations: int = 1


def _solved(solver: Solver, design: Design) -> Record:
    solved, verdict = solver.times(design.columns)
    return {
        "solved": solved.astype(float),
        "verdict": np.array([verdict.residual, verdict.rcond, verdict.error], float),
    }


def _fitted(job: Job, solver: Solver, design: Design, ratio: float, *, remembered: bool = True) -> Fitted:
    compute = partial(_solved, solver, design)
    known = job.engine.remember(job.engine.root("fit"), compute) if remembered else compute()
    return Fitted(Fit(design, known["solved"]), solver, Verdict(*known["verdict"].tolist()), ratio)


def _step(
    job: Job, search: reml.Search, design: Design, weights: Array, t: float, key: str, opened: Callable[[], Solver]
) -> Record:
    log.info("REML step %d: the noise is %.4g times the matrix", len(search.t) + 1, math.exp(t))
    found = {"t": np.asarray(t), "key": np.asarray(key)}
    try:
        solver = opened()
    except SingularError:
        return found | {"deviance": np.asarray(np.inf)}
    with job.engine.progress.paused():
        fit = Fit(design, _solved(solver, design)["solved"])
        found["deviance"] = np.asarray(fit.deviance(solver.facts().logdet or 0.0, fit.squares / design.freedom))
        if search.needs_curve(t):
            found |= curves.measure(t, fit, weights, lambda b: solver.times(b)[0].astype(float))
    return found


def fitted(job: Job, matrix: Matrix, records: Records, noise: float | None) -> Fitted:
    engine, design = job.engine, Design.of(records.x, records.y)
    if noise is not None:
        _doubt_variances(covariance(matrix, records, noise), design)
        return _fitted(job, job.solver(covariance(matrix, records, noise)), design, noise)
    if not design.unit * np.abs(design.y).max() > 1e-13 * np.abs(records.y).max() or design.freedom < 2:
        raise InputError(
            "the mean and the covariates leave no variance in the target to estimate; check --target, or give --noise."
        )
    if not (size := float((covariance(matrix, records, 0.0).diagonal() * records.weights).mean())) > 0:
        raise InputError(f"{matrix.name} is no covariance: the mean of its diagonal is not positive; check --scale.")
    t, reach = math.log(size), math.log(1e6 if job.problem.dtype.itemsize > 4 else 1e3)
    search = reml.Search((t - reach, t + math.log(1e6)), design.freedom)
    while True:
        count = len(search.t)
        key = f"trial{count}" if count else "step0"
        if known := engine.recall(engine.root("step", count)):
            t, key = float(known["t"]), str(known.get("key", f"step{count}"))
        shelf = engine.root.part(key)
        opened = cache(partial(job.solver, covariance(matrix, records, math.exp(t)), shelf))
        step = engine.remember(
            engine.root("step", count), partial(_step, job, search, design, records.weights, t, key, opened)
        )
        search.add(step)
        if search.is_flat:
            raise InputError(
                f"{matrix.name} acts on these records as noise does, so the two cannot be told apart; give --noise."
            )
        if (following := search.next()) is None:
            break
        engine.drop(shelf)
        t = following
    found = _fitted(job, opened(), design, math.exp(t), remembered=False)
    _comment(search, matrix.name, size)
    return replace(found, scale=found.fit.squares / design.freedom, factorizations=len(search.t))


def _comment(search: reml.Search, name: str, size: float) -> None:
    """Warn of an estimate that may mean little. `size` is the mean of the matrix's diagonal."""
    is_low = search.t[-1] < search.bounds[1] - 1
    if search.is_at_bound and is_low and search.has_wall:
        warn(
            f"{name} has a negative eigenvalue, and the REML estimate of the noise is at its boundary, the least that "
            "makes up for that; check the matrix, or give --noise and --scale."
        )
    elif search.is_at_bound:
        what = "the noise" if is_low else "the matrix's scale"
        warn(
            f"the REML estimate of {what} is at its boundary, as good as 0; check the model, or give --noise and "
            "--scale."
        )
    elif not search.has_converged:
        warn(
            f"REML has not converged in {len(search.t)} factorizations; the likelihood may be flat, so consider "
            "--noise."
        )
    if search.least_ratio > size / 2:
        warn(f"{name} is far from positive semidefinite, so it may be no covariance; check the file.")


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
