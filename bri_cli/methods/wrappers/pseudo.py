"""The Moore–Penrose inverse: with Z spanning the null space, M⁺ = (M + s·Z·Zᴴ)⁻¹ − Z·Zᴴ/s."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.algorithms.iterative.null_space import ARRAYS, SPARE, WIDEST, Zero, negative_eigenvalue, null_space
from bri_cli.algorithms.null_part import NullPart
from bri_cli.blas import Array
from bri_cli.errors import (
    CheckError,
    InputError,
    NotPositiveDefiniteError,
    NotSymmetricError,
    ResourceError,
    SingularError,
)
from bri_cli.matrices import views
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.scaling import Scaling, scale
from bri_cli.matrices.shifted import shifted
from bri_cli.matrices.survey import ENTRY_FLOPS, random_probes
from bri_cli.matrices.updated import Updated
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
from bri_cli.slabs import widened
from bri_cli.system import machine

_CLEAR = 1000  # times its rounding: an eigenvalue of the scaled matrix that is no zero


class Pseudo(Solver):
    def __init__(self, inner: Solver, null: NullPart) -> None:
        """`inner` has M + s·Z·Zᴴ, and `null` is Z·Zᴴ/s."""
        self.inner = inner
        self.null = null
        self.engine = inner.engine
        self.m = inner.m
        self.dtype = inner.dtype

    def facts(self) -> Facts:
        """The determinant is that of the nonzero eigenvalues."""
        facts = self.inner.facts()
        null = self.null
        filled = np.concatenate([np.linalg.norm(null.y, axis=0).astype(float) ** 2, null.d[null.d > 0]])  # each is 1/s
        logdet = (facts.logdet or 0) + math.fsum(np.log(filled))
        details = {"rank": self.m - null.nullity}
        return replace(facts, logdet=logdet, positive_definite=not null.nullity, details=details)

    def kept_factors(self) -> tuple[Factors, NullPart | None]:
        return self.inner.kept_factors()[0], self.null if self.null.nullity else None

    def require_same_matrix(self) -> None:
        self.inner.require_same_matrix()

    def answer(self, question: Question, target: Target) -> Verdict:
        if self.null.nullity and isinstance(question, Whole | Part | Diagonal):
            question = replace(question, less=self.null)
        elif self.null.nullity and isinstance(question, Solve):
            question = replace(question, rhs=self._in_range(question))
        return self.inner.answer(question, target)

    def _in_range(self, question: Solve) -> Matrix:
        """B − Z·Zᴴ·B, on which M + s·Z·Zᴴ acts as M does."""
        rhs = views.with_zero_rows(question.rhs, self.null.d > 0)
        y = self.null.y.conj() if question.transposed else self.null.y
        if not y.size:
            return rhs

        dtype = widened(np.result_type(y.dtype, rhs.dtype))
        z = (y / np.linalg.norm(y, axis=0)).astype(dtype)
        weights = np.zeros((rhs.shape[1], z.shape[1]), dtype)
        for rows, values in rhs.slabs(dtype):
            blas.gemm(weights, values, z[rows], -1, ops="CN")
        return Updated(rhs, z, weights)


def room(needs: Needs) -> int:
    """The memory that is set aside to find the null space in."""
    vector = ARRAYS * needs.m * needs.dtype.itemsize
    options = needs.options
    if "k" in options:
        free = min(HELD, block_bound(needs.m, options["k"] or 1, needs.dtype.itemsize) // 12)
    else:
        free = (int(options.get("memory") or machine.available_memory() // 8) - BASE) // 5
    return vector * min(needs.m, WIDEST, max(2 * SPARE, free // vector))


def _filling(weight: float) -> float:
    """What an empty row gets on its diagonal. It is a power of four, so that its entry of the result is exactly 0."""
    return float(4.0 ** round(math.log(weight, 4)))


def _filled(matrix: Matrix, empty: Array, weight: float) -> Matrix:
    if not len(empty):
        return matrix
    ridges = np.zeros(matrix.shape[0])
    ridges[empty] = _filling(weight)
    return shifted(matrix, ridge=ridges)


def _basis(engine: Engine, matrix: Matrix, shelf: Shelf, needs: Needs, zero: Zero) -> Array:
    """Of the null space, as rows, from the factors of M + δ·I."""
    definite = shifted(matrix, ridge=zero.delta).as_hermitian()
    rest = factor_flops(engine.grid, engine.blocking, hermitian=True) + answer_flops(needs, hermitian=True)
    try:
        nearby = Decomposition(engine, definite, engine.make(shelf), lambda _: rest, rough=True).unchecked_cholesky()
    except NotPositiveDefiniteError:
        raise negative_eigenvalue() from None

    def solve(rows: Array) -> Array:
        b = np.conjugate(rows.T, order="C") * zero.delta
        scale(b, nearby.scaling.rows, None)
        x = nearby.solve(engine.run, b)
        scale(x, nearby.scaling.columns, None)
        return np.conjugate(x.T, order="C")

    widest = room(needs) // (ARRAYS * needs.m * engine.dtype.itemsize)
    return null_space(solve, needs.m, engine.dtype, zero, widest)


def _basis_if_exact(engine: Engine, matrix: Matrix, shelf: Shelf, needs: Needs, norm: float) -> Array | None:
    """A text with few digits may be exact. A null space to the last bit shows that, since rounding would spoil it."""
    if not matrix.precision.is_printed:
        return None
    with suppress(SingularError, ResourceError):
        basis = _basis(engine, matrix, shelf, needs, Zero.of(needs.m, norm, engine.dtype, 0.0, 0.0))
        return basis if len(basis) else None
    return None


def _find(engine: Engine, matrix: Matrix, shelf: Shelf, needs: Needs) -> Record:
    m = needs.m
    engine.progress.begin(ENTRY_FLOPS * m**2)
    try:
        diagonal = matrix.hermitian_diagonal(engine.dtype)
        probes = random_probes(m, engine.dtype)
        unscaled = Scaling.none(m)
        survey = matrix.survey(engine.run, engine.grid, unscaled, probes, diagonal=diagonal, records=engine.make(shelf))
    except NotSymmetricError as error:
        raise InputError(f"{error.finding}, as --pseudo needs; make it so with --symmetric.") from None
    if not survey.norm:
        raise SingularError("the matrix is all zeros; check the file.", advised=True)

    empty = np.flatnonzero(survey.row_max == 0)
    weight = float(diagonal[survey.row_max > 0].mean(dtype=float))
    if not weight > 0:
        raise negative_eigenvalue()
    filled = _filled(matrix, empty, weight)
    zero = Zero.of(m, survey.norm, engine.dtype, matrix.precision.relative, matrix.precision.absolute)
    own = shelf.part("filled") if len(empty) else shelf
    try:
        basis = _basis(engine, filled, own, needs, zero)
    except (SingularError, ResourceError):
        engine.drop(own.part("cholesky"))
        exact = _basis_if_exact(engine, filled, shelf.part("exact"), needs, survey.norm)
        if exact is None:
            raise
        basis = exact
    basis[:, empty] = 0

    why = ""
    if len(basis):
        if not np.abs(blas.product(basis, survey.left)).max() <= 8 * zero.worst:  # Zᴴ·M·X
            raise CheckError("the null space failed its check against the input; add a ridge with --ridge.")
        why = _doubtful(engine, matrix.as_hermitian(), basis, diagonal, survey.norm)
    return {"basis": basis, "empty": empty, "weight": np.asarray(weight), "doubt": np.asarray(why)}


def _doubtful(engine: Engine, matrix: Matrix, basis: Array, diagonal: Array, norm: float) -> str:
    """Why an eigenvalue that is dropped may be a true one, if it may."""
    z = np.conjugate(basis.T, order="C").astype(widened(basis.dtype))
    dropped = z.conj().T @ matrix.multiply(z, engine.run)
    m = len(z)
    stated = Zero.of(m, norm, basis.dtype, 0.0 if matrix.precision.is_printed else matrix.precision.relative, 0.0)
    largest = np.linalg.eigvalsh(dropped)[-1]
    if largest > stated.worst:
        return f"an eigenvalue of {largest:.1e} is taken for the rounding of the printed digits"
    # In the units that make the diagonal 1, the eigenvalues on this space are those of Zᴴ·M·Z against Zᴴ·D·Z.
    units = np.where(diagonal > 0, diagonal, diagonal.max()).astype(float)
    sizes, vectors = np.linalg.eigh(z.conj().T @ (units[:, None] * z))
    whitened = vectors / np.sqrt(np.maximum(sizes, units.min()))
    rounding = max(matrix.precision.relative, float(np.finfo(basis.dtype).eps))
    if np.linalg.eigvalsh(whitened.conj().T @ dropped @ whitened)[-1] > min(1e-2, _CLEAR * m * rounding):
        return f"an eigenvalue of {largest:.1e} is dropped that other units for the rows would keep"
    return ""


def opened(engine: Engine, matrix: Matrix, shelf: Shelf, needs: Needs, inner: Callable[[Matrix], Solver]) -> Solver:
    """A solver for the pseudo-inverse. `inner` opens one for a positive definite matrix."""
    found = engine.remember(shelf("null"), partial(_find, engine, matrix, shelf.part("search"), needs))
    engine.drop(shelf.part("search"))
    z = np.conjugate(found["basis"].T, order="C")
    weight = float(found["weight"])
    empty = found.get("empty", np.zeros(0, int))

    d = np.zeros(len(z))
    d[empty] = 1 / _filling(weight)
    null = NullPart.of(z / weight**0.5, d)
    why = str(found.get("doubt", ""))
    if why:
        doubt(
            f"--pseudo finds rank {len(z) - null.nullity:,}, but {why}; if it is real, leave out --pseudo, or give "
            "more digits or like units."
        )

    regular = _filled(matrix, empty, weight)
    if z.size:
        regular = Updated(regular, weight * z, z)
    return Pseudo(inner(regular.as_hermitian()), null)
