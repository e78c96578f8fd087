"""Exact cross-validation from one factorization (An, Liu and Venkatesh 2007).

With the variances held and β estimated again, the errors of the records f that are held out are (P_ff)⁻¹·(P·y)_f.
P is V⁻¹ less a matrix of low rank, so that takes only the diagonal blocks of V⁻¹.
"""

from itertools import pairwise

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.blas import Array
from bri_cli.errors import SingularError
from bri_cli.matrices import views
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.updated import Updated
from bri_cli.models.backend import Backend, System
from bri_cli.models.blup import Fit


def spans_of(edges: Array) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(edges.tolist())]


def _lost_fold() -> SingularError:
    return SingularError("a fold's block of the inverse is singular to working precision.")


def _block_of_p(blocks: Matrix, fit: Fit, fold: slice) -> Matrix:
    """P_ff = (V⁻¹)_ff − G·C·Gᵀ, where G is the fold's rows of V⁻¹·Q."""
    size = fold.stop - fold.start
    own = views.run_of_rows(blocks, fold).take(None, np.arange(size))
    g = fit.solved_q[fold]
    return Updated(own, -g @ fit.covariance, g).as_hermitian()


def _errors_of_fold(backend: Backend, p: Matrix, alpha: Array, key: str) -> Array:
    square = backend.room(p.shape[0])
    if square is None:
        system = backend.system(p, key)
        errors = system.solve(alpha)[0]
        system.discard()
        return errors

    p.read(0, 0, square)
    if blas.potrf(square):
        raise _lost_fold()
    errors = np.array(alpha, square.dtype, order="C")
    blas.trsm(errors, square, "L", op="C")
    blas.trsm(errors, square, "L")
    return errors


def held_out_errors(backend: Backend, system: System, fit: Fit, edges: Array, key: str) -> tuple[Array, Verdict]:
    """For each record, y less its prediction from the other folds. The folds lie between `edges`.

    That uses up the `system` of the fit. Further work is kept within `key`.
    """
    blocks, verdict = system.diagonal_blocks(edges)
    if blocks.shape[1] == 1:  # each record is a fold
        g = fit.solved_q
        diagonal = blocks.window(slice(0, len(g)), slice(0, 1))[:, 0] - (g @ fit.covariance * g).sum(axis=1)
        if not (diagonal > 0).all():
            raise _lost_fold()
        return fit.design.unit * fit.alpha / diagonal[:, None], verdict

    errors = np.empty_like(fit.alpha)
    for fold in spans_of(edges):
        p = _block_of_p(blocks, fit, fold)
        errors[fold] = _errors_of_fold(backend, p, fit.alpha[fold], f"{key}/block{fold.start}")
    return fit.design.unit * errors, verdict
