"""Factors for the Moore–Penrose inverse: with Z spanning the null space, M⁺ = (M + s·Z·Zᴴ)⁻¹ − Z·Zᴴ/s."""

from dataclasses import replace
from functools import partial

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.checks.survey import ENTRY_FLOPS, Pass, hermitian_diagonal, random_probes
from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.algorithms.iterative.null_space import ARRAYS, Zero, negative_eigenvalue, null_space
from bri_cli.algorithms.scaling import Scaling, scale
from bri_cli.blas import Array
from bri_cli.errors import CheckError, InputError, NotPositiveDefiniteError, NotSymmetricError, SingularError
from bri_cli.formats import views
from bri_cli.formats.matrix import Matrix, bands, widened
from bri_cli.job.decomposition import Decomposition
from bri_cli.job.engine import Engine
from bri_cli.job.input.problem import Problem
from bri_cli.job.options import Options
from bri_cli.job.plan import Work, factor_flops, null_space_bytes
from bri_cli.runtime.store.records import Record


def _find(engine: Engine, matrix: Matrix, problem: Problem, widest: int, work: Work) -> Record:
    m, dtype, shelf = problem.m, engine.dtype, engine.shelf("search")
    engine.progress.begin(ENTRY_FLOPS * m**2)
    try:
        diagonal, probes = hermitian_diagonal(matrix, dtype), random_probes(m, dtype)
        survey = Pass(matrix, engine.grid, Scaling.none(m), probes, None, diagonal).run(engine.run, shelf)
    except NotSymmetricError as error:
        raise InputError(f"{error.finding}, as --pseudo needs; make it so with --symmetric.") from None
    zero = Zero.of(m, survey.norm, dtype, problem.rounding, problem.quantum)
    if not survey.norm:
        raise SingularError("the matrix is all zeros; check the file.")
    shifted = replace(matrix, shift=matrix.shift + zero.delta, hermitian=True)
    rest = factor_flops(engine.grid, engine.blocking, hermitian=True) + work.flops(shifted.hermitian)
    try:
        nearby = Decomposition(engine, shifted, shelf, lambda _: rest, rough=True).unchecked_cholesky()
    except NotPositiveDefiniteError:
        raise negative_eigenvalue() from None

    def solve(rows: Array) -> Array:
        scale(b := np.conjugate(rows.T, order="C") * zero.delta, nearby.scaling.rows, None)
        scale(b := nearby.solve(engine.run, b), nearby.scaling.columns, None)
        return np.conjugate(b.T, order="C")

    basis = null_space(solve, m, dtype, zero, widest)
    if len(basis) and not np.abs(blas.product(basis, survey.left)).max() <= 8 * zero.worst:  # Zᴴ·M·X
        raise CheckError("the null space failed its check against the input; add a ridge with --ridge.")
    return {"basis": basis, "weight": np.asarray(diagonal.mean(dtype=float))}


def factors(engine: Engine, matrix: Matrix, problem: Problem, options: Options, work: Work) -> Factors:
    root = engine.state.root
    widest = null_space_bytes(problem, options) // (ARRAYS * problem.m * engine.dtype.itemsize)
    found = engine.remember(root("null"), partial(_find, engine, matrix, problem, widest, work))
    engine.drop(root.part("search"))
    z, weight = np.conjugate(found["basis"].T, order="C"), float(found["weight"])
    whole = replace(views.updated(matrix, weight * z, z) if z.size else matrix, hermitian=True)
    plain = Decomposition(engine, whole, root, work.flops, work.measures_rcond).run("cholesky")
    z /= weight**0.5
    return replace(plain, scaling=replace(plain.scaling, null=(z, z))) if z.size else plain


def in_range(rhs: Matrix, factors: Factors) -> Matrix:
    """B − Z·Zᴴ·B, on which M + s·Z·Zᴴ acts as M does."""
    if not factors.scaling.null:
        return rhs
    y = factors.scaling.null[0]
    z = (y / np.linalg.norm(y, axis=0)).astype(dtype := widened(np.result_type(y.dtype, rhs.dtype)))
    weights = np.zeros((rhs.shape[1], z.shape[1]), dtype)
    for rows in bands(len(z), rhs.shape[1] * dtype.itemsize):
        rhs.read(rows.start, 0, values := np.empty((rows.stop - rows.start, rhs.shape[1]), dtype))
        blas.gemm(weights, values, z[rows], -1, ops="CN")
    return views.updated(rhs, z, weights)
