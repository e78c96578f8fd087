"""The plan of --method sparse, and the solver that it opens."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from bri_cli.algorithms.sparse.factors import SparseFactors
from bri_cli.algorithms.sparse.grounding import NullSpace
from bri_cli.blas import Array
from bri_cli.errors import NotSymmetricError
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.scaling import Scaling
from bri_cli.matrices.shifted import shifted
from bri_cli.matrices.sparse import entries_of
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.common.plan import Needs, Plan
from bri_cli.methods.common.solver import Solver
from bri_cli.methods.common.tiling import Tiling
from bri_cli.methods.multifrontal.cost import Estimate, allowed_bytes
from bri_cli.methods.multifrontal.decomposition import Decomposition, walker
from bri_cli.methods.multifrontal.projected import Projected, has_null_space, record_of
from bri_cli.methods.multifrontal.solver import Multifrontal
from bri_cli.methods.wrappers import null_search
from bri_cli.runtime import meter
from bri_cli.runtime.blocking import Blocking
from bri_cli.runtime.memory import refuse
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.workspace import TILES_A_TASK

_TILE = 256  # for the check of a whole inverse
_NOMINAL_FLOPS = 45e9  # of one core


def _nearby(
    engine: Engine, estimate: Estimate, matrix: Matrix, shelf: Shelf
) -> tuple[Scaling, Callable[[Array], Array]]:
    factors = Decomposition(engine, estimate, matrix, shelf).unchecked_cholesky()
    return factors.scaling, partial(factors.solve, walker=walker(engine, estimate, 0))


def _null_space(engine: Engine, estimate: Estimate, matrix: Matrix, shelf: Shelf) -> NullSpace:
    try:
        matrix.hermitian_diagonal(engine.dtype)
    except NotSymmetricError as error:
        raise null_search.not_hermitian(error) from None

    entries = entries_of(matrix)
    known = NullSpace.of_laplacian(entries) if entries is not None and entries.nnz else None
    if known:
        return known
    found = null_search.found(engine, matrix, engine.make(shelf), estimate.needs, partial(_nearby, engine, estimate))
    return NullSpace.of_basis(found["basis"], found["empty"], float(found["weight"]))


def _factors(engine: Engine, estimate: Estimate, matrix: Matrix, shelf: Shelf) -> SparseFactors:
    needs = estimate.needs
    if "pseudo" not in needs.options:
        return Decomposition(engine, estimate, matrix, shelf).run(definite=needs.definite)

    null = _null_space(engine, estimate, matrix, shelf)
    grounded = shifted(matrix, ridge=null.ridges).as_hermitian()
    factors = Decomposition(engine, estimate, grounded, shelf).run(definite=True)
    return replace(factors, found=factors.found | record_of(null))


def _open(estimate: Estimate, engine: Engine, matrix: Matrix | None, shelf: Shelf) -> Solver:
    factors = _factors(engine, estimate, matrix, shelf.part("sparse")) if matrix else estimate.needs.stored
    assert isinstance(factors, SparseFactors)
    kind = Projected if has_null_space(factors) else Multifrontal
    return kind(engine, estimate, factors)


def _seconds(estimate: Estimate) -> float:
    rate = meter.multiply_rate(384, estimate.needs.dtype, 1, 0.05)
    return 0.7 + estimate.nominal_seconds * math.sqrt(max(1.0, _NOMINAL_FLOPS / rate))  # half of the time is Python's


def planned(needs: Needs) -> Plan:
    estimate = Estimate.of(needs)
    if estimate.least_peak > allowed_bytes(needs):
        raise refuse(estimate.least_peak, allowed_bytes(needs))

    # A matrix that may be positive definite may yet need LU, whose fronts may then grow.
    is_final = bool(needs.stored) or needs.definite or "pseudo" in needs.options
    details = {"fronts": len(estimate.sizes.parents), "largest_front": estimate.sizes.largest_front}
    if estimate.definite and not is_final:
        details["scratch_bytes_with_lu"] = estimate.scratch_bytes(hermitian=False)

    usual, bound = needs.allowance(needs.k)
    return Plan(
        method="sparse",
        k=needs.k or 1,
        dtype=needs.dtype,
        tiling=Tiling(min(needs.m, _TILE), 1, TILES_A_TASK, estimate.peak, Blocking()),
        threads=estimate.threads,
        bound=bound or (max(usual, estimate.peak) if is_final else allowed_bytes(needs)),
        open=partial(_open, estimate),
        seconds=partial(_seconds, estimate),
        traffic=estimate.traffic,
        scratch_bytes=estimate.scratch_bytes(hermitian=estimate.definite),
        least_scratch=estimate.scratch_bytes(hermitian=estimate.definite),
        factor_bytes=estimate.factor_bytes(hermitian=estimate.definite),
        details=details,
    )
