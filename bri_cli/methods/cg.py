"""--method cg: block conjugate gradients on a positive definite matrix, which is only multiplied by. No scratch."""

import logging
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from bri_cli.algorithms.checks.residuals import Probed, Verdict
from bri_cli.algorithms.inverse.right_side import RightSide
from bri_cli.algorithms.iterative import cg, neighbours
from bri_cli.algorithms.iterative.nystrom import Sampler
from bri_cli.algorithms.iterative.operator import Operator
from bri_cli.algorithms.iterative.rounds import Rounds
from bri_cli.algorithms.multipole.summation import with_fast_product
from bri_cli.blas import Array
from bri_cli.errors import NotSymmetricError
from bri_cli.matrices.bordered import without_border
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.scaling import Scaling, exponents, scale
from bri_cli.matrices.survey import random_probes
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.common.plan import Method, Needs, Plan
from bri_cli.methods.common.questions import Diagonal, Forms, Part, Solve, Whole, columns_of
from bri_cli.methods.common.solver import Advance, Facts, Group, Solver
from bri_cli.methods.common.tiling import Tiling
from bri_cli.methods.gradients.room import LARGE, Budget, Room
from bri_cli.methods.wrappers import bordered
from bri_cli.runtime import meter
from bri_cli.runtime.blocking import Blocking
from bri_cli.runtime.memory import ceil_div
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.workspace import TILES_A_TASK
from bri_cli.system import blas_threads, machine
from bri_cli.units import MIB, duration, memory_flag

log = logging.getLogger("bri")

_USUAL_PASSES = 15  # a group, for estimates
_WORST_ERROR = 1e-7  # relative: a hundred times the aim
_WORTH_THREADS = 1e8  # operations


def _all_cores(room: Room, m: int) -> AbstractContextManager[None]:
    """For the steps between passes, if they are long enough."""
    if room.threads > 1 and (room.vectors + room.rank) ** 2 * m > _WORTH_THREADS:
        return blas_threads.limited(room.threads)
    return nullcontext()


class Iterated(Solver):
    def __init__(self, room: Room, engine: Engine, matrix: Matrix) -> None:
        self.engine = engine
        self.room = room
        self.m = matrix.shape[0]
        self.dtype = engine.dtype
        self.width = room.width
        self._all_cores = partial(_all_cores, room, self.m)
        given = matrix
        matrix = with_fast_product(matrix)

        grid = engine.grid_for(self.m)
        probes = random_probes(self.m, self.dtype)
        try:
            diagonal = matrix.hermitian_diagonal(self.dtype)
            if diagonal.min() <= 0:
                raise cg.not_definite(f"diagonal entry {int(diagonal.argmin())} is not positive")
            self.scaling = Scaling.of_diagonal(diagonal, self.dtype)
            self.h = Operator(matrix.as_hermitian(), self.scaling, grid, engine.run)
            if matrix.hermitian and matrix.has_own_product:
                self.probed = self.h.probed(probes, diagonal)
            else:
                survey = matrix.survey(engine.run, grid, self.scaling, probes, diagonal=diagonal)
                self.probed = Probed(probes, survey.right, survey.left, survey.norm)
        except NotSymmetricError as error:
            raise cg.not_definite(error.finding, symmetric=False) from None

        self.h.passes = 1
        self.h.plain = None if matrix is given else given
        self.gradients = cg.Gradients(self.h, self._preconditioner(diagonal), self._all_cores)

    def _preconditioner(self, diagonal: Array) -> cg.Preconditioner | None:
        room = self.room
        rank = min(room.rank, self.m // 4)
        from_neighbours = neighbours.if_better(self.h, rank, room.spare, room.vectors, room.threads)
        if from_neighbours or not rank:
            return from_neighbours

        scaled_diagonal = np.ldexp(diagonal, 2 * self.scaling.rows)
        sampler = Sampler(self.h, scaled_diagonal, self.probed.norm, self._all_cores)
        return sampler.nystrom(np.empty((rank, self.m), self.dtype))

    def facts(self) -> Facts:
        helper = self.gradients.preconditioner
        details = {"passes": self.h.passes, "preconditioner": helper.name if helper else "none"}
        return Facts("cg", positive_definite=True, details=details, promised_error=_WORST_ERROR)

    def surveyed(self) -> tuple[Scaling, Probed]:
        return self.scaling, self.probed

    def solutions(self, group: Group, advance: Advance) -> tuple[Array, Verdict]:
        """Rows x with x·M̃ = b solve for M̃ᵀ, which is the conjugate of M̃."""
        count = group.rhs.shape[1]
        right = RightSide(group.rhs, self.scaling, self.dtype)
        powers = np.zeros(count, np.int32)  # that bring the largest entry of each row near 1

        def read(b: Array) -> None:
            right.read(0, 0, b.T)
            if not group.transposed:
                np.conjugate(b, out=b)
            powers[:] = exponents(_largest(b))
            scale(b, -powers, None)

        beyond_width = max(0, count - self.width)
        extra = max(1, self.room.extra - beyond_width)
        x, verdict = Rounds(self.gradients, self.probed, read, count, group.tolerance).solve(extra, advance)

        scale(x, powers + right.powers, self.scaling.columns)
        right.require_normal(slice(0, count), _largest(x))
        if not group.transposed:
            np.conjugate(x, out=x)
        return x, verdict.with_units(self.scaling, self.probed.norm)


def _open(room: Room, engine: Engine, matrix: Matrix | None, _: Shelf) -> Solver:
    assert matrix
    with engine.progress.paused():  # the number of passes is unknown, so these do not count
        return bordered.opened(matrix, partial(Iterated, room, engine))


def _largest(rows: Array) -> Array:
    return np.array([np.abs(row).max() for row in rows])


def _seconds(needs: Needs, room: Room, groups: int) -> float:
    assert needs.matrix
    m = needs.m
    cores = min(room.threads, machine.cores())
    rate = 0.8 * meter.multiply_rate(min(m, 384), needs.dtype, cores, 0.1 if m > 2000 else 0.005)
    product = needs.matrix.as_hermitian().product_cost(room.vectors)

    preparing = 2 * product.seconds / cores + 2 * m * room.rank**2 / rate  # the survey, and Nyström's factor
    between_passes = 2 * m * room.vectors * (7 * room.vectors + 2 * room.rank)  # operations
    each_pass = product.seconds / cores + (product.flops + between_passes) / rate
    return float(0.5 + needs.repeats * preparing + groups * _USUAL_PASSES * each_pass)


def _announce(budget: Budget, room: Room, groups: int) -> None:
    needs = budget.needs
    lacking = budget.for_neighbours(room.vectors, room.threads)[0] - room.spare
    if needs.m > LARGE and lacking > 0:
        more = memory_flag(budget.total + 2 * lacking + 20 * MIB)
        log.info("%s would leave room for a preconditioner from near neighbours, which may save most passes.", more)
    if groups > 1 and log.isEnabledFor(logging.INFO) and not needs.lasting:
        text = "cg in %s groups: about %s if each takes %d passes, which depends on the matrix"
        log.info(text, f"{groups:,}", duration(_seconds(needs, room, groups)), _USUAL_PASSES)


def plan(needs: Needs) -> Plan:
    assert needs.matrix
    needs = replace(needs, matrix=with_fast_product(without_border(needs.matrix)))
    counts = [columns_of(question, needs.m) for question in needs.questions]
    total, bound = needs.allowance(needs.k, (needs.k or 0) + 4)
    budget = Budget(needs, total)
    room = budget.room(max(counts))

    groups = needs.repeats * sum(ceil_div(count, room.width) for count in counts)
    passes = groups * _USUAL_PASSES
    return Plan(
        method="cg",
        k=needs.k or 1,
        dtype=needs.dtype,
        tiling=Tiling(room.tile, room.threads, TILES_A_TASK * room.threads, room.peak, Blocking(room.threads)),
        threads=room.threads,
        bound=bound or room.peak,
        open=partial(_open, room),
        seconds=partial(_seconds, needs, room, groups),
        traffic=lambda _: needs.input_traffic * passes / 2,  # each reads one triangle
        details={"passes": 1 + passes},
        announce=partial(_announce, budget, room, groups),
    )


METHOD = Method(
    (Whole, Part, Diagonal, Solve, Forms),
    plan,
    scratch=False,
    cluster=False,
    by_columns=True,
    recipe=lambda needs, usual, name, dtype: [*usual[:3], dtype.name],
)
