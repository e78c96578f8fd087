"""The rule that makes overlap, resuming and Dask one mechanism.

An algorithm yields phases, and a phase yields tasks. A task declares the tiles that it reads and writes, and
no tile is written by two tasks. So a task can start as soon as its inputs exist, and can run twice, or on
another machine, without harm.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.workspace import Workspace


@dataclass(frozen=True, slots=True)
class Task:
    run: Callable[[Workspace], None]
    reads: Sequence[Tile] = ()  # in order of use, for read-ahead
    writes: Sequence[Tile] = ()
    flops: float = 0.0
    here: bool = False  # it touches the input or the output, so it stays in the main process
    critical: bool = False  # much else waits for it


@dataclass(frozen=True, slots=True)
class Free:
    """No later task reads these tiles."""

    tiles: Sequence[Tile]


@dataclass(frozen=True)
class Boundary:
    """No sum is half done here, so a checkpoint writes only what must be written anyway."""


Step = Task | Free | Boundary
Steps = Iterable[Step]


@dataclass(frozen=True)
class Phase:
    name: str
    steps: Steps  # in an order that is valid when run one by one, and the same on every run
    shelf: Shelf | None = None  # where progress is recorded; None repeats the phase after an interruption


Run = Callable[[Phase], None]
Each = Callable[[Callable[[slice], None], list[slice]], None]  # `for_each`, with its run and its name given


def bundled(steps: Callable[[], Steps]) -> list[Step]:
    """Many steps as one task, whose intermediate tiles stay in memory. Its inputs are freed after it."""
    reads: dict[Tile, None] = {}
    writes: dict[Tile, None] = {}
    freed: list[Tile] = []
    flops = 0.0
    frees = False
    for step in steps():
        if isinstance(step, Task):
            reads |= {tile: None for tile in step.reads if tile not in writes}
            writes |= dict.fromkeys(step.writes)
            flops += step.flops
        elif isinstance(step, Free):
            frees = True
            for tile in step.tiles:
                if tile in writes:
                    del writes[tile]
                else:
                    freed.append(tile)
    task = Task(partial(run_in_turn, steps, list(writes)), list(reads), list(writes), flops)
    return [task, Free(freed)] if frees else [task]


def run_in_turn(steps: Callable[[], Steps], results: Sequence[Tile], workspace: Workspace) -> None:
    """Run steps inside a task. Of the tiles that they write, only `results` outlive it."""
    own: set[Tile] = set()
    kept = set(results)
    for step in steps():
        if isinstance(step, Task):
            transient = [tile for tile in step.writes if tile not in kept]
            own.update(transient)
            workspace.run(step.run, step.reads, transient)
        elif isinstance(step, Free):
            for tile in step.tiles:
                (workspace.resident.release if tile in own else workspace.resident.forget)(tile)
                own.discard(tile)


def for_each(run: Run, name: str, work: Callable[[slice], None], parts: Iterable[slice]) -> None:
    """Do work that uses no tiles, on all threads of this process."""

    def task(part: slice, _: Workspace) -> None:
        work(part)

    run(Phase(name, (Task(partial(task, part), here=True) for part in parts)))
