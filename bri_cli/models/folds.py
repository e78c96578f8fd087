"""Exact cross-validation from one factorization (An, Liu and Venkatesh 2007).

With the variances held and β estimated again, the errors of the records f that are held out are (P_ff)⁻¹·(P·y)_f.
P is V⁻¹ less a matrix of low rank, so that takes only the diagonal blocks of V⁻¹.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.blas import Array
from bri_cli.errors import SingularError
from bri_cli.matrices import views
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.updated import Updated
from bri_cli.models.backend import Backend, System
from bri_cli.models.blup import Design, Fit
from bri_cli.models.fitting import solved
from bri_cli.models.predictions import Model
from bri_cli.runtime.store.records import Record

_ALL_OF_IT = 1e-10  # how far from 1 the share of a fixed effect in one fold may be, if the others have none
_SOME_OF_IT = 1e-6  # the share of a record in such an effect


def spans_of(edges: Array) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(edges.tolist())]


def _lost_fold() -> SingularError:
    return SingularError("a fold's block of the inverse is singular to working precision.")


class HeldOut(NamedTuple):
    """For each record. Where the other folds cannot estimate its fixed effects, both figures are NaN."""

    errors: Array  # y less its prediction from the other folds
    variances: Array  # of those errors, if V is the covariance of y; they may be NaN unless they are asked for
    verdict: Verdict


def _unestimable(q: Array) -> Array:
    """From a fold's rows of Q: an orthonormal basis of the fixed effects that only this fold shows."""
    u, sizes, _ = np.linalg.svd(q, full_matrices=False)
    return np.asarray(u[:, sizes > 1 - _ALL_OF_IT])


def _block_of_p(blocks: Matrix, fit: Fit, fold: slice, null: Array) -> Matrix:
    """P_ff = (V⁻¹)_ff − G·C·Gᵀ, where G is the fold's rows of V⁻¹·Q. Its `null` space is filled in."""
    size = fold.stop - fold.start
    own = views.run_of_rows(blocks, fold).take(None, np.arange(size))
    g = fit.solved_q[fold]
    weight = own.window(slice(0, 1), slice(0, 1))[0, 0]
    return Updated(
        own, np.column_stack([-g @ fit.covariance, weight * null]), np.column_stack([g, null])
    ).as_hermitian()


def _of_fold(backend: Backend, p: Matrix, alpha: Array, key: str, *, variances: bool) -> tuple[Array, Array | float]:
    """P_ff⁻¹·α, and the diagonal of P_ff⁻¹ if that is asked for."""
    size = p.shape[0]
    square = backend.room(size)
    if square is None:
        system = backend.system(p, key)
        errors = system.solve(alpha)[0]
        column = system.diagonal_blocks(np.arange(size + 1))[0] if variances else None
        system.discard()
        return errors, column.window(slice(0, size), slice(0, 1))[:, 0] if column else np.nan

    p.read(0, 0, square)
    if blas.potrf(square):
        raise _lost_fold()
    errors = np.array(alpha, square.dtype, order="C")
    blas.trsm(errors, square, "L", op="C")
    blas.trsm(errors, square, "L")
    if not variances:
        return errors, np.nan
    blas.potri(square)
    return errors, square.diagonal().copy()


def held_out(backend: Backend, system: System, fit: Fit, edges: Array, key: str, *, variances: bool = False) -> HeldOut:
    """The folds lie between `edges`. That uses up the `system` of the fit. Further work is kept within `key`."""
    blocks, verdict = system.diagonal_blocks(edges)
    q = fit.design.q
    if blocks.shape[1] == 1:  # each record is a fold
        g = fit.solved_q
        diagonal = blocks.window(slice(0, len(g)), slice(0, 1))[:, 0] - (g @ fit.covariance * g).sum(axis=1)
        diagonal[np.linalg.norm(q, axis=1) > 1 - _ALL_OF_IT] = np.nan
        if (diagonal <= 0).any():
            raise _lost_fold()
        return HeldOut(fit.design.unit * fit.alpha / diagonal[:, None], 1 / diagonal, verdict)

    errors = np.empty_like(fit.alpha)
    spread = np.empty(len(errors))
    for fold in spans_of(edges):
        null = _unestimable(q[fold])
        p = _block_of_p(blocks, fit, fold, null)
        errors[fold], spread[fold] = _of_fold(
            backend, p, fit.alpha[fold], f"{key}/block{fold.start}", variances=variances
        )
        is_lost = np.linalg.norm(null, axis=1) > _SOME_OF_IT
        errors[fold][is_lost] = spread[fold][is_lost] = np.nan
    return HeldOut(fit.design.unit * errors, spread, verdict)


def _refitted(backend: Backend, v: Matrix, design: Design, fold: slice, key: str, *, variances: bool) -> Record:
    own = np.arange(fold.start, fold.stop)
    rest = np.delete(np.arange(len(design.y)), fold)
    _, sizes, directions = np.linalg.svd(design.q[rest], full_matrices=False)
    x = design.q @ directions[sizes**2 > 2 * _ALL_OF_IT].T  # the fixed effects that the others show

    system = backend.system(v.take(rest, rest), key)
    others = Design.of(x[rest], design.y[rest])
    known = solved(system, others)
    fit = Fit(others, known["solved"])
    cross = v.take(own, rest)
    products = backend.multiply(cross, fit.weights)
    errors = design.y[own] - fit.means(x[own]) - others.unit * products[:, :1]

    spread = np.full(len(own), np.nan)
    if variances:
        spread = fit.uncertainties(x[own], products[:, 1:], system.forms(cross.T), v.take(own, own).diagonal())[0]
    system.discard()

    is_lost = np.linalg.norm(_unestimable(design.q[own]), axis=1) > _SOME_OF_IT
    errors[is_lost] = spread[is_lost] = np.nan
    return {"errors": design.unit * errors, "variances": spread, "verdict": known["verdict"]}


def by_refitting(backend: Backend, v: Matrix, design: Design, edges: Array, key: str, *, variances: bool) -> HeldOut:
    """The same as `held_out`, for one target. Each fold takes a system of its own."""
    folds = []
    for fold in spans_of(edges):
        refit = partial(_refitted, backend, v, design, fold, f"{key}/fold{fold.start}", variances=variances)
        folds.append(backend.remember(f"{key}/fold.{fold.start}", refit))
    worst = max((fold["verdict"].tolist() for fold in folds), key=lambda figures: figures[0])
    errors, spread = (np.concatenate([fold[name] for fold in folds]) for name in ("errors", "variances"))
    return HeldOut(errors, spread, Verdict(*worst))


def trains_each_fold(*, by_columns: bool, edges: Array) -> bool:
    """Whether that is cheaper, as it is where a block of V⁻¹ takes a solve for each of its columns."""
    return by_columns and int(np.diff(edges).max()) > 1


def cross_validated(model: Model, edges: Array, *, variances: bool) -> tuple[Array, Array]:
    """The errors of the held-out predictions, and their variances. After this, the model's system is used up."""
    backend = model.backend
    fitted = model.fitted

    def compute() -> Record:
        if trains_each_fold(by_columns=backend.by_columns, edges=edges):
            found = by_refitting(backend, model.h, fitted.fit.design, edges, "folds", variances=variances)
        else:
            found = held_out(backend, fitted.system, fitted.fit, edges, "folds", variances=variances)
        return {"errors": found.errors[:, 0], "variances": found.variances}

    record = backend.remember("held", compute)
    return record["errors"], record["variances"] * (fitted.scale or np.nan)
