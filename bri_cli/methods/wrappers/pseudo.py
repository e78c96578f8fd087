"""The Moore–Penrose inverse: with Z spanning the null space, M⁺ = (M + s·Z·Zᴴ)⁻¹ − Z·Zᴴ/s."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.algorithms.checks.survey import ENTRY_FLOPS, Pass, hermitian_diagonal, random_probes
from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.algorithms.iterative.null_space import ARRAYS, SPARE, Zero, negative_eigenvalue, null_space
from bri_cli.algorithms.iterative.operator import product
from bri_cli.algorithms.scaling import LowRank, Scaling, scale
from bri_cli.blas import Array
from bri_cli.errors import CheckError, InputError, NotPositiveDefiniteError, NotSymmetricError, SingularError
from bri_cli.formats import views
from bri_cli.formats.matrix import Matrix, widened
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.common.plan import Needs
from bri_cli.methods.common.questions import Diagonal, Part, Question, Solve, Target, Whole
from bri_cli.methods.common.solver import Facts, Solver
from bri_cli.methods.factoring.cost import answer_flops, factor_flops
from bri_cli.methods.factoring.decomposition import Decomposition
from bri_cli.notices import doubt
from bri_cli.runtime.memory import BASE, block_bound
from bri_cli.runtime.spool import HELD
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.store.records import Record
from bri_cli.system import machine

_WIDEST = 512  # vectors in which the null space is sought
_CLEAR = 1000  # times its rounding: an eigenvalue of the scaled matrix that is no zero


class Pseudo(Solver):
    def __init__(self, inner: Solver, y: Array) -> None:
        """`inner` has M + s·Z·Zᴴ, and y = Z/√s."""
        self.inner, self.y, self.engine, self.m, self.dtype = inner, y, inner.engine, inner.m, inner.dtype

    def facts(self) -> Facts:
        """The determinant is that of the nonzero eigenvalues."""
        facts, nullity = self.inner.facts(), self.y.shape[1]
        logdet = (facts.logdet or 0) + 2 * math.fsum(np.log(np.linalg.norm(self.y, axis=0)))
        return replace(facts, logdet=logdet, positive_definite=not nullity, details={"rank": self.m - nullity})

    def kept_factors(self) -> tuple[Factors, Array | None]:
        return self.inner.kept_factors()[0], self.y if self.y.size else None

    def require_same_matrix(self) -> None:
        self.inner.require_same_matrix()

    def answer(self, question: Question, target: Target) -> Verdict:
        if self.y.size and isinstance(question, Whole | Part | Diagonal):
            question = replace(question, less=LowRank(self.y, self.y))
        elif self.y.size and isinstance(question, Solve):
            question = replace(question, rhs=self._in_range(question))
        return self.inner.answer(question, target)

    def _in_range(self, question: Solve) -> Matrix:
        """B − Z·Zᴴ·B, on which M + s·Z·Zᴴ acts as M does."""
        rhs, y = question.rhs, self.y.conj() if question.transposed else self.y
        z = (y / np.linalg.norm(y, axis=0)).astype(dtype := widened(np.result_type(y.dtype, rhs.dtype)))
        weights = np.zeros((rhs.shape[1], z.shape[1]), dtype)
        for rows, values in rhs.slabs(dtype):
            blas.gemm(weights, values, z[rows], -1, ops="CN")
        return views.updated(rhs, z, weights)


def room(needs: Needs) -> int:
    """The memory that is set aside to find the null space in."""
    vector, options = ARRAYS * needs.m * needs.dtype.itemsize, needs.options
    if "k" in options:
        free = min(HELD, block_bound(needs.m, options["k"] or 1, needs.dtype.itemsize) // 12)
    else:
        free = (int(options.get("memory") or machine.available_memory() // 8) - BASE) // 5
    return vector * min(needs.m, _WIDEST, max(2 * SPARE, free // vector))


def _find(engine: Engine, matrix: Matrix, shelf: Shelf, needs: Needs) -> Record:
    m, dtype, quantum = needs.m, engine.dtype, matrix.quantum * abs(matrix.scale)
    engine.progress.begin(ENTRY_FLOPS * m**2)
    try:
        diagonal, probes = hermitian_diagonal(matrix, dtype), random_probes(m, dtype)
        survey = Pass(matrix, engine.grid, Scaling.none(m), probes, None, diagonal).run(engine.run, engine.make(shelf))
    except NotSymmetricError as error:
        raise InputError(f"{error.finding}, as --pseudo needs; make it so with --symmetric.") from None
    if not survey.norm:
        raise SingularError("the matrix is all zeros; check the file.", advised=True)
    zero = Zero.of(m, survey.norm, dtype, matrix.rounding, quantum)
    shifted = replace(matrix, shift=matrix.shift + zero.delta, hermitian=True)
    rest = factor_flops(engine.grid, engine.blocking, hermitian=True) + answer_flops(needs, hermitian=True)
    try:
        nearby = Decomposition(engine, shifted, shelf, lambda _: rest, rough=True).unchecked_cholesky()
    except NotPositiveDefiniteError:
        raise negative_eigenvalue() from None

    def solve(rows: Array) -> Array:
        scale(b := np.conjugate(rows.T, order="C") * zero.delta, nearby.scaling.rows, None)
        scale(b := nearby.solve(engine.run, b), nearby.scaling.columns, None)
        return np.conjugate(b.T, order="C")

    basis = null_space(solve, m, dtype, zero, room(needs) // (ARRAYS * m * dtype.itemsize))
    if len(basis) and not np.abs(blas.product(basis, survey.left)).max() <= 8 * zero.worst:  # Zᴴ·M·X
        raise CheckError("the null space failed its check against the input; add a ridge with --ridge.")
    why = _doubtful(engine, replace(matrix, hermitian=True), basis, diagonal, survey.norm) if len(basis) else ""
    return {"basis": basis, "weight": np.asarray(diagonal.mean(dtype=float)), "doubt": np.asarray(why)}


def _doubtful(engine: Engine, matrix: Matrix, basis: Array, diagonal: Array, norm: float) -> str:
    """Why an eigenvalue that is dropped may be a true one, if it may."""
    z = np.conjugate(basis.T, order="C").astype(widened(basis.dtype))
    dropped, m = z.conj().T @ product(engine.run, matrix, z), len(z)
    stated = Zero.of(m, norm, basis.dtype, 0.0 if matrix.printed else matrix.rounding, 0.0)
    if (largest := np.linalg.eigvalsh(dropped)[-1]) > stated.worst:
        return f"an eigenvalue of {largest:.1e} is taken for the rounding of the printed digits"
    # In the units that make the diagonal 1, the eigenvalues on this space are those of Zᴴ·M·Z against Zᴴ·D·Z.
    units = np.where(diagonal > 0, diagonal, diagonal.max()).astype(float)
    sizes, vectors = np.linalg.eigh(z.conj().T @ (units[:, None] * z))
    whitened = vectors / np.sqrt(np.maximum(sizes, units.min()))
    rounding = max(matrix.rounding, float(np.finfo(basis.dtype).eps))
    if np.linalg.eigvalsh(whitened.conj().T @ dropped @ whitened)[-1] > min(1e-2, _CLEAR * m * rounding):
        return f"an eigenvalue of {largest:.1e} is dropped that other units for the rows would keep"
    return ""


def opened(engine: Engine, matrix: Matrix, shelf: Shelf, needs: Needs, inner: Callable[[Matrix], Solver]) -> Solver:
    found = engine.remember(shelf("null"), partial(_find, engine, matrix, shelf.part("search"), needs))
    engine.drop(shelf.part("search"))
    z, weight = np.conjugate(found["basis"].T, order="C"), float(found["weight"])
    if why := str(found.get("doubt", "")):
        doubt(
            f"--pseudo finds rank {len(z) - z.shape[1]:,}, but {why}; if it is real, leave out --pseudo, or give more "
            "digits or like units."
        )
    solver = inner(replace(views.updated(matrix, weight * z, z) if z.size else matrix, hermitian=True))
    return Pseudo(solver, z / weight**0.5)
