"""The one planner: it tells a method what the job needs, and adds what every job takes."""

import logging
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from typing import TypeVar

from bri_cli.errors import InputError, ResourceError
from bri_cli.formats.matrix import Matrix
from bri_cli.job.input.problem import Problem
from bri_cli.job.request import Request
from bri_cli.methods.common.plan import Method, Needs, Plan
from bri_cli.methods.common.questions import Factorization
from bri_cli.options import METHODS, Options, on_cluster
from bri_cli.runtime.memory import BASE, MOST_THREADS, SMALLEST_TILE, Footprint
from bri_cli.runtime.spool import HELD, SMALL_SPOOL, spool_bytes
from bri_cli.system import machine, process
from bri_cli.units import MIB, memory_flag

log = logging.getLogger("bri")
T = TypeVar("T")
_GROWTH, _MOST_FURTHER_GROWTH = 4 * MIB, 8 * MIB


def base_memory() -> int:
    """What the process will hold beside its work.

    A library goes on growing once it is used, by its code, caches and threads, and a larger one grows more. So
    whatever has been loaded beyond bri's own libraries is allowed half as much again.
    """
    loaded = machine.rss() + _GROWTH
    further_growth = min(max(0, loaded - BASE) // 2, _MOST_FURTHER_GROWTH)
    return max(BASE, loaded + further_growth)


def _method(name: str) -> Method:
    method: Method = import_module(f"bri_cli.methods.{METHODS[name]}").METHOD
    return method


def method_for(request: Request, options: Options) -> Method:
    """Raises if the one that the options name cannot do this."""
    method = _method(name := options.get("method", "auto"))
    if "pseudo" in options and name not in ("auto", "cholesky"):
        raise InputError(f"--pseudo works by Cholesky; leave out --method {name}.")
    if on_cluster(options) and not method.cluster:
        raise InputError(f"--method {name} has no scratch folder to share with a cluster; use --threads in its place.")
    if not all(isinstance(question, method.takes) for question in request.questions):
        able = [x for x in METHODS if all(isinstance(question, _method(x).takes) for question in request.questions)]
        kept = any(isinstance(question, Factorization) for question in request.questions)
        why = "keeps no factors, which {} needs" if kept else "cannot do what {} needs"
        raise InputError(
            f"--method {name} {why.format(request.purpose or request.command)}; use {', '.join(able[:-1])} or "
            f"{able[-1]}."
        )
    return method


def inputs_of(problem: Problem, request: Request) -> list[Matrix]:
    return [matrix for matrix in (problem.matrix, *request.others) if matrix]


def needs_of(problem: Problem, request: Request, options: Options, *, held: int = 0, scratch: bool = True) -> Needs:
    """`held` is the memory of the result. Without `scratch`, larger inputs are decoded into memory."""
    inputs, base = inputs_of(problem, request), base_memory()
    held += request.memory + sum(x for x in map(spool_bytes, inputs) if x <= (SMALL_SPOOL if scratch else HELD))
    held += request.room * (request.room <= HELD)
    held += 3 * problem.null.nbytes if problem.null is not None else 0
    reader = max((matrix.storage.base.memory for matrix in inputs), default=0)
    return Needs(
        options,
        problem.dtype,
        Footprint(problem.m, problem.dtype.itemsize, base, reader, held),
        machine.threads_in_address_space(options.get("threads") or machine.cores()),
        request.questions,
        problem.matrix,
        problem.factors,
        request.repeats,
        k=options.get("k") or request.k,
        bounded="k" in options or (bool(request.k) and "memory" not in options),
        workers=options.get("workers") or 0,
        definite=request.definite,
        lasting=request.lasting,
    ).hosted(base)


def within_bounds(needs: Needs, attempt: Callable[[Needs], T]) -> T:
    """What `attempt` gives under the tightest bound that it does not refuse."""
    options, choices = needs.options, [needs]
    if needs.bounded and process.is_the_command and not on_cluster(options):  # no host, only a reader's library
        choices.insert(0, replace(needs, host=0))
    if needs.bounded and ("memory" in options or "k" not in options):  # --memory allows more, or k was only a default
        choices.append(replace(needs, bounded=False))
    for choice in choices[:-1]:
        try:
            return attempt(choice)
        except ResourceError:
            continue
    return attempt(choices[-1])


def note_idle_threads(needs: Needs, plan: Plan) -> None:
    m, wanted, tile = needs.m, min(needs.threads, MOST_THREADS), plan.tiling.tile
    if plan.scratch_bytes and not needs.workers and plan.threads < min(wanted, (m // SMALLEST_TILE) ** 2):
        memory = needs.footprint.peak(max(tile, min(2 * SMALLEST_TILE, m // wanted)), wanted)
        log.info(
            "the memory bound leaves room for %d of %d threads; %s%s would use them all.",
            plan.threads, wanted, memory_flag(memory), " in place of --k" * ("k" in needs.options),
        )  # fmt: skip
