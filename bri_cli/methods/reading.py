"""The plan of a job that only reads matrices, as `verify` does. It has threads and tiles, but no solver."""

from dataclasses import replace
from typing import NoReturn

from bri_cli.methods.common.plan import Method, Needs, Plan
from bri_cli.methods.factoring.cost import tiling_for
from bri_cli.runtime.memory import ceil_div


def _no_solver(*_: object) -> NoReturn:
    raise TypeError("a job that only reads has no solver")


def plan(needs: Needs) -> Plan:
    tiling, bound = tiling_for(replace(needs, stored=None), resident=False)
    return Plan(
        method="",
        k=needs.k or ceil_div(needs.m, tiling.tile),
        dtype=needs.dtype,
        tiling=tiling,
        threads=tiling.threads,
        bound=bound,
        open=_no_solver,
        seconds=lambda: needs.matrix.product_cost(1).seconds if needs.matrix else 0.0,
        traffic=lambda _: 0.0,
    )


METHOD = Method((), plan, scratch=False, cluster=False)
