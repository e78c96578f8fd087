"""The one planner: it tells a method what the job needs, and adds what every job takes."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from typing import TypeVar

from bri_cli.errors import InputError, ResourceError
from bri_cli.formats.source import Source
from bri_cli.job.disk import Disks
from bri_cli.job.input.problem import Problem
from bri_cli.job.request import Request
from bri_cli.methods.common.plan import Method, Needs, Plan
from bri_cli.methods.common.questions import Factorization, Pattern
from bri_cli.options import METHODS, Options, on_cluster
from bri_cli.runtime.memory import BASE, MOST_THREADS, SMALLEST_TILE, Footprint
from bri_cli.runtime.spool import HELD, SMALL_SPOOL, copied_bytes, spool_bytes
from bri_cli.system import heap, machine, process
from bri_cli.units import MIB, memory_flag

log = logging.getLogger("bri")
T = TypeVar("T")
_GROWTH, _MOST_FURTHER_GROWTH = 4 * MIB, 8 * MIB


def base_memory() -> int:
    """What the process will hold beside its work.

    A library goes on growing once it is used, by its code, caches and threads, and a larger one grows more. So
    whatever has been loaded beyond bri's own libraries is allowed half as much again.
    """
    heap.trim()
    loaded = machine.rss() + _GROWTH
    further_growth = min(max(0, loaded - BASE) // 2, _MOST_FURTHER_GROWTH)
    return max(BASE, loaded + further_growth)


def _method(name: str) -> Method:
    method: Method = import_module(f"bri_cli.methods.{METHODS[name]}").METHOD
    return method


def _takes(method: Method, request: Request) -> bool:
    return all(isinstance(question, method.takes) for question in request.questions)


def method_for(request: Request, options: Options) -> Method:
    """Raises if the one that the options name cannot do this."""
    if request.method:
        return request.method
    name = options.get("method", "auto")
    method = _method(name)
    if "pseudo" in options and name not in ("auto", "cholesky", "sparse"):
        raise InputError(f"--pseudo works by Cholesky; leave out --method {name}.")
    if on_cluster(options) and method.scratch and not method.cluster:
        raise InputError(f"--method {name} does not run on a cluster; use --threads in its place.")
    if on_cluster(options) and not method.cluster:
        raise InputError(f"--method {name} has no scratch folder to share with a cluster; use --threads in its place.")
    if _takes(method, request):
        return method

    purpose = request.purpose or request.command
    if any(isinstance(question, Factorization) for question in request.questions):
        why = f"keeps no factors, which {purpose} needs"
    else:
        why = f"cannot do what {purpose} needs"
    able = [other for other in METHODS if other != "sparse" and _takes(_method(other), request)]
    raise InputError(f"--method {name} {why}; use {', '.join(able[:-1])} or {able[-1]}. {request.shortcut}".strip())


def inputs_of(problem: Problem, request: Request) -> list[Source]:
    return [source for source in (problem.source, *request.others) if source]


def bytes_beside(problem: Problem, request: Request, *, scratch: bool) -> int:
    """The disk that a job takes beside its method's and its output, with or without a `scratch` folder."""
    total = request.scratch + sum(copied_bytes(source, scratch=scratch) for source in inputs_of(problem, request))
    if request.room > HELD:
        total += request.room
    return total


def needs_of(problem: Problem, request: Request, options: Options, *, held: int = 0, scratch: bool = True) -> Needs:
    """`held` is the memory of the result. Without `scratch`, larger inputs are decoded into memory."""
    inputs = inputs_of(problem, request)
    largest_in_memory = SMALL_SPOOL if scratch else HELD
    held += request.memory + sum(size for size in map(spool_bytes, inputs) if size <= largest_in_memory)
    if request.room <= HELD:
        held += request.room
    if problem.null:
        held += 3 * problem.null.nbytes

    base = base_memory()
    reader = max((source.storage.base.memory for source in inputs), default=0)
    needs = Needs(
        options=options,
        dtype=problem.dtype,
        footprint=Footprint(problem.m, problem.dtype.itemsize, base, reader, held),
        threads=machine.threads_in_address_space(options.get("threads") or machine.cores()),
        questions=request.questions,
        matrix=problem.matrix,
        source=problem.source,
        stored=problem.factors,
        repeats=request.repeats,
        k=options.get("k") or request.k,
        bounded="k" in options or (bool(request.k) and "memory" not in options),
        workers=options.get("workers") or 0,
        definite=request.definite,
        lasting=request.lasting,
    )
    return needs.hosted(base)


def within_bounds(needs: Needs, attempt: Callable[[Needs], T]) -> T:
    """What `attempt` gives under the tightest bound that it does not refuse."""
    options = needs.options
    choices = [needs]
    if needs.bounded and process.is_the_command and not on_cluster(options):  # no host, only a reader's library
        libraries = needs.footprint.base - BASE
        choices = [replace(needs, host=0), needs, replace(needs, host=libraries)]
    if needs.bounded and ("memory" in options or "k" not in options):  # --memory allows more, or k was only a default
        choices.append(replace(needs, bounded=False))

    for choice in choices[:-1]:
        with suppress(ResourceError):
            return attempt(choice)
    return attempt(choices[-1])


def plan_for_disks(method: Method, needs: Needs, disks: Disks) -> Plan:
    """The method's best plan within the memory and the free disk."""
    is_pattern = any(isinstance(question, Pattern) for question in needs.questions)
    inverse = needs.m**2 * needs.dtype.itemsize if is_pattern else 0  # from which a dense method picks the entries
    plan = within_bounds(replace(needs, disk=disks.free_for_scratch() - inverse), method.plan)
    if disks.output.expect_factors(plan.factor_bytes):  # which leaves less
        plan = within_bounds(replace(needs, disk=disks.free_for_scratch()), method.plan)

    if plan.method == "sparse":
        return plan
    return replace(plan, scratch_bytes=plan.scratch_bytes + inverse, least_scratch=plan.least_scratch + inverse)


def note_idle_threads(needs: Needs, plan: Plan) -> None:
    """Say what memory would use all cores, if the bound leaves some idle."""
    wanted = min(needs.threads, MOST_THREADS)
    useful = min(wanted, (needs.m // SMALLEST_TILE) ** 2)
    if not plan.scratch_bytes or plan.method == "sparse" or needs.workers or plan.threads >= useful:
        return

    tile = max(plan.tiling.tile, min(2 * SMALLEST_TILE, needs.m // wanted))
    option = memory_flag(needs.footprint.peak(tile, wanted))
    if "k" in needs.options:
        option += " in place of --k"
    log.info("the memory bound leaves room for %d of %d threads; %s would use them all.", plan.threads, wanted, option)
