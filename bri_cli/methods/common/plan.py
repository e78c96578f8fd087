"""What a method is told of a job, and what it says the job will take."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from bri_cli.algorithms.factorization.factors import Factors, StoredFactors
from bri_cli.blas import DType
from bri_cli.formats.source import Source
from bri_cli.formats.sparse import Compressed
from bri_cli.matrices.matrix import Matrix
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.common.questions import Question
from bri_cli.methods.common.solver import Solver
from bri_cli.methods.common.tiling import Tiling
from bri_cli.options import Options
from bri_cli.runtime.memory import BLOCKS, Footprint, block_bound
from bri_cli.runtime.spool import HELD, SMALL_SPOOL, is_read_in_place, spool_bytes
from bri_cli.runtime.store.names import Shelf
from bri_cli.system import machine
from bri_cli.units import MIB

_HOSTED = 72 * MIB  # what a host program holds beyond this does not count against the bound of --k


@dataclass(frozen=True)
class Needs:
    options: Options
    dtype: DType
    footprint: Footprint
    threads: int  # that may be used
    questions: Sequence[Question] = ()
    matrix: Matrix | None = None
    source: Source | None = None  # from which its numbers or its points are read
    stored: StoredFactors | None = None  # the factors of a folder, in place of both
    repeats: int = 1  # matrices like it, of which each is asked the questions
    k: int | None = None  # blocks a side
    bounded: bool = False  # the memory bound follows from k
    host: int = 0  # bytes of a calling program, which do not count against that bound
    workers: int = 0
    earlier: dict[str, Any] | None = None  # the manifest of a job to continue
    disk: float = math.inf  # bytes that are free for the method's scratch
    definite: bool = False  # the matrix must be positive definite
    lasting: bool = False  # more questions will come, so memory is worth more than these show

    @property
    def m(self) -> int:
        return self.footprint.m

    @property
    def factors(self) -> Factors | None:
        """Those of a folder, if they are tiles."""
        return self.stored if isinstance(self.stored, Factors) else None

    @property
    def input_traffic(self) -> int:
        """The bytes of one pass over the matrix."""
        if not self.source or isinstance(self.source.storage, Compressed):
            return 0
        return input_traffic(self.source)

    @property
    def decoder_bytes(self) -> int:
        """What a thread holds to decode the input, in a job without scratch that reads it in place."""
        if self.source and is_read_in_place(self.source):
            return self.source.storage.base.memory
        return 0

    def holding(self, count: int) -> "Needs":
        """For a job that holds so many bytes more throughout."""
        return replace(self, footprint=replace(self.footprint, extra=self.footprint.extra + count))

    def hosted(self, base: int) -> "Needs":
        """In a process that holds so many bytes before the work starts."""
        return replace(self, footprint=replace(self.footprint, base=base), host=max(0, base - _HOSTED))

    def allowance(self, k: int | None, blocks: int = BLOCKS) -> tuple[int, int | None]:
        """The bytes that a plan may use, and the bound that was promised, if any."""
        footprint = self.footprint
        available = machine.available_memory(self.threads)
        limits = [int(cap)] if (cap := self.options.get("memory")) else []
        if k and self.bounded:
            beyond = max(0, footprint.extra - HELD) + self.host
            limits.append(block_bound(self.m, k, self.dtype.itemsize, blocks) + beyond)
        if limits:
            return min(*limits, available * 9 // 10), min(limits)
        return min(available * 9 // 10, max(available // 4, footprint.base + 64 * MIB)), None


class Opener(Protocol):
    def __call__(self, engine: Engine, matrix: Matrix | None, shelf: Shelf, /) -> Solver:
        """A solver for `matrix`, or for the stored factors, which keeps its work on `shelf`."""


@dataclass(frozen=True)
class Plan:
    method: str
    k: int
    dtype: DType  # of its tiles
    tiling: Tiling
    threads: int  # that are used
    bound: int
    open: Opener
    seconds: Callable[[], float]  # an estimate, from the rate at which this machine multiplies now
    traffic: Callable[[float], float]  # bytes, beside one reading of the input and the output, in so many seconds
    scratch_bytes: int = 0  # at most, by the factorization that is expected
    least_scratch: int = 0  # if a matrix that may be Hermitian is so
    factor_bytes: int = 0  # of a folder that keeps them
    details: dict[str, Any] = field(default_factory=dict)  # for a dry run
    travels: bool = False  # on a cluster the input itself is read by the workers
    announce: Callable[[], None] = lambda: None  # says what the user should know first, or refuses


@dataclass(frozen=True)
class Method:
    takes: tuple[type[Question], ...]
    plan: Callable[[Needs], Plan]
    scratch: bool = True  # it needs a scratch folder
    cluster: bool = True  # it can run on one, which always takes a scratch folder
    by_columns: bool = False  # a part of the inverse costs a solve for each of its columns
    # How its jobs are told apart, from the usual [command, parameters, options, dtype] and the result's name and type
    recipe: Callable[[Needs, list[Any], str, DType], list[Any]] = lambda needs, usual, name, dtype: usual


def input_traffic(source: Source) -> int:
    """The bytes of one reading."""
    base = source.storage.base
    files = source.origin.files
    stored = base.shape[0] * base.shape[1] * base.dtype.itemsize
    if source.side:
        stored //= 2
    if not (base.sequential or base.listed):
        return stored if files else 0

    encoded = sum(os.path.getsize(path) for path in files if os.path.isfile(path))
    if spool_bytes(source) > SMALL_SPOOL:  # a decoded copy is written, checksummed and read
        return encoded + 3 * stored
    return encoded
