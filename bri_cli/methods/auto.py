"""--method auto: the sparse method if its plan is clearly the cheaper one, and else the tiled factorization."""

import logging
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial

from bri_cli.errors import ResourceError
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.sparse import entries_of
from bri_cli.matrices.survey import ENTRY_FLOPS
from bri_cli.methods import direct, sparse
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.common.plan import Needs, Plan
from bri_cli.methods.common.solver import Solver
from bri_cli.methods.factoring.cost import answer_flops
from bri_cli.options import on_cluster
from bri_cli.runtime.store.names import Shelf

log = logging.getLogger("bri")

_FLOPS = 9e10  # of the nominal machine, so that the choice is the same on any real one
_CLEARLY = 3  # times as fast
_LEAST_ORDER = 2000
_OUT_OF_REACH = 6 * 3600  # nominal seconds, for which a job would rather be told what memory the sparse method needs


def _tiled_seconds(needs: Needs) -> float:
    """By Cholesky, on the nominal machine."""
    flops = needs.m**3 / 3 + ENTRY_FLOPS * needs.m**2 + answer_flops(needs, hermitian=True)
    return needs.repeats * flops / _FLOPS


def _open(needs: Needs, planned: Plan, engine: Engine, matrix: Matrix | None, shelf: Shelf) -> Solver:
    """Pivots that are put off can make the fronts outgrow their plan."""
    assert matrix
    if not direct.has_taken_over(engine):
        try:
            return planned.open(engine, matrix, shelf)
        except ResourceError:
            if _tiled_seconds(needs) > _OUT_OF_REACH:
                raise
    engine.drop(shelf.part("sparse"))
    return direct.take_over(needs, engine, matrix, shelf, "the fronts have outgrown the memory; factoring in tiles")


def _by_fronts(needs: Needs) -> Plan:
    planned = sparse.plan(needs)
    announce = partial(log.info, "the matrix is sparse, so auto takes --method sparse")
    return replace(planned, open=partial(_open, needs, planned), announce=announce)


def plan(needs: Needs) -> Plan:
    if needs.stored:
        return sparse.plan(needs) if needs.stored.method == "sparse" else direct.plan(needs)
    if needs.earlier:
        return _by_fronts(needs) if needs.earlier.get("method") == "sparse" else direct.plan(needs)
    if entries_of(needs.matrix) is None or needs.m < _LEAST_ORDER or on_cluster(needs.options):
        return direct.plan(needs)

    tiled = _tiled_seconds(needs)
    with suppress(ResourceError) if tiled < _OUT_OF_REACH else nullcontext():
        if _CLEARLY * sparse.nominal_seconds(needs) < tiled:
            return _by_fronts(needs)
    return direct.plan(needs)


METHOD = replace(direct.METHOD, plan=plan)
