"""Finding the null space of a positive semidefinite matrix, for --pseudo, with the factors of any method."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.iterative.null_space import ARRAYS, SPARE, WIDEST, Zero, negative_eigenvalue, null_space
from bri_cli.blas import Array
from bri_cli.errors import (
    CheckError,
    InputError,
    NotPositiveDefiniteError,
    NotSymmetricError,
    ResourceError,
    SingularError,
)
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.scaling import Scaling, scale
from bri_cli.matrices.shifted import shifted
from bri_cli.matrices.survey import ENTRY_FLOPS, random_probes
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.common.plan import Needs
from bri_cli.notices import doubt
from bri_cli.runtime.memory import BASE, block_bound
from bri_cli.runtime.spool import HELD
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.store.records import Record
from bri_cli.slabs import widened
from bri_cli.system import machine

_CLEAR = 1000  # times its rounding: an eigenvalue of the scaled matrix that is no zero


# Factors a positive definite matrix on a shelf, without a check. Returns its scaling, and what gives Ñ·B.
Nearby = Callable[[Matrix, Shelf], tuple[Scaling, Callable[[Array], Array]]]


def room(needs: Needs) -> int:
    """The memory that is set aside to find the null space in."""
    vector = ARRAYS * needs.m * needs.dtype.itemsize
    options = needs.options
    if "k" in options:
        free = min(HELD, block_bound(needs.m, options["k"] or 1, needs.dtype.itemsize) // 12)
    else:
        free = (int(options.get("memory") or machine.available_memory() // 8) - BASE) // 5
    return vector * min(needs.m, WIDEST, max(2 * SPARE, free // vector))


def not_hermitian(error: NotSymmetricError) -> InputError:
    return InputError(f"{error.finding}, as --pseudo needs; make it so with --symmetric.")


def filling(weight: float) -> float:
    """What an empty row gets on its diagonal. It is a power of four, so that its entry of the result is exactly 0."""
    return float(4.0 ** round(math.log(weight, 4)))


def filled(matrix: Matrix, empty: Array, weight: float) -> Matrix:
    if not len(empty):
        return matrix
    ridges = np.zeros(matrix.shape[0])
    ridges[empty] = filling(weight)
    return shifted(matrix, ridge=ridges)


def _basis(engine: Engine, matrix: Matrix, shelf: Shelf, needs: Needs, nearby: Nearby, zero: Zero) -> Array:
    """Of the null space, as rows, from the factors of M + δ·I."""
    definite = shifted(matrix, ridge=zero.delta).as_hermitian()
    try:
        scaling, solve_scaled = nearby(definite, shelf)
    except NotPositiveDefiniteError:
        raise negative_eigenvalue() from None

    def solve(rows: Array) -> Array:
        b = np.conjugate(rows.T, order="C") * zero.delta
        scale(b, scaling.rows, None)
        x = solve_scaled(b)
        scale(x, scaling.columns, None)
        return np.conjugate(x.T, order="C")

    widest = room(needs) // (ARRAYS * needs.m * engine.dtype.itemsize)
    return null_space(solve, needs.m, engine.dtype, zero, widest)


def _basis_if_exact(
    engine: Engine, matrix: Matrix, shelf: Shelf, needs: Needs, nearby: Nearby, norm: float
) -> Array | None:
    """A text with few digits may be exact. A null space to the last bit shows that, since rounding would spoil it."""
    if not matrix.precision.is_printed:
        return None
    with suppress(SingularError, ResourceError):
        basis = _basis(engine, matrix, shelf, needs, nearby, Zero.of(needs.m, norm, engine.dtype, 0.0, 0.0))
        return basis if len(basis) else None
    return None


def found(engine: Engine, matrix: Matrix, shelf: Shelf, needs: Needs, nearby: Nearby) -> Record:
    """The `basis` as rows, the rows that are `empty` and need no vector, and the mean diagonal as a `weight`."""
    record = engine.remember(shelf("null"), partial(_search, engine, matrix, shelf.part("search"), needs, nearby))
    engine.drop(shelf.part("search"))
    record = {"empty": np.zeros(0, int)} | record

    why = str(record.get("doubt", ""))
    if why:
        rank = needs.m - len(record["basis"]) - len(record["empty"])
        doubt(
            f"--pseudo finds rank {rank:,}, but {why}; if it is real, leave out --pseudo, or give more digits or like "
            "units."
        )
    return record


def _search(engine: Engine, matrix: Matrix, shelf: Shelf, needs: Needs, nearby: Nearby) -> Record:
    m = needs.m
    engine.progress.begin(ENTRY_FLOPS * m**2)
    try:
        diagonal = matrix.hermitian_diagonal(engine.dtype)
        probes = random_probes(m, engine.dtype)
        unscaled = Scaling.none(m)
        survey = matrix.survey(engine.run, engine.grid, unscaled, probes, diagonal=diagonal, records=engine.make(shelf))
    except NotSymmetricError as error:
        raise not_hermitian(error) from None
    if not survey.norm:
        raise SingularError("the matrix is all zeros; check the file.", advised=True)

    empty = np.flatnonzero(survey.row_max == 0)
    weight = float(diagonal[survey.row_max > 0].mean(dtype=float))
    if not weight > 0:
        raise negative_eigenvalue()
    regular = filled(matrix, empty, weight)
    zero = Zero.of(m, survey.norm, engine.dtype, matrix.precision.relative, matrix.precision.absolute)
    own = shelf.part("filled") if len(empty) else shelf
    try:
        basis = _basis(engine, regular, own, needs, nearby, zero)
    except (SingularError, ResourceError):
        engine.drop(own.part("cholesky"))
        exact = _basis_if_exact(engine, regular, shelf.part("exact"), needs, nearby, survey.norm)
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
