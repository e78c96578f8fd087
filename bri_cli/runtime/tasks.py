"""The rule that makes overlap, resuming and Dask one mechanism.

An algorithm yields phases, and a phase yields tasks. A task declares the tiles that it reads and writes, and
no tile is written by two tasks. So a task can start as soon as its inputs exist, and can run twice, or on
another machine, without harm.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.workspace import Workspace


@dataclass(frozen=True)
class Task:
    run: Callable[[Workspace], None]
    reads: Sequence[Tile] = ()  # in order of use, for read-ahead
    writes: Sequence[Tile] = ()
    flops: float = 0.0
    here: bool = False  # it touches the input or the output, so it stays in the main process


@dataclass(frozen=True)
class Free:
    """No later task reads these tiles."""

    tiles: Sequence[Tile]


Steps = Iterable[Task | Free]


@dataclass(frozen=True)
class Phase:
    name: str
    steps: Steps  # in an order that is valid when run one by one, and the same on every run
    ahead: int  # how many tiles may be written ahead of the oldest unfinished task
    shelf: Shelf | None  # where progress is recorded; None repeats the phase after an interruption


Run = Callable[[Phase], None]
