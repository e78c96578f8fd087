"""What a solver works with: a runner, memory for tiles, and a place for what must outlive an interruption."""

import math
import os
from collections.abc import Callable
from typing import TYPE_CHECKING

from bri_cli.blas import DType
from bri_cli.matrices.grid import Grid
from bri_cli.methods.common.tiling import Tiling
from bri_cli.runtime import schedule
from bri_cli.runtime.memory import Footprint
from bri_cli.runtime.progress import Progress
from bri_cli.runtime.runners.local import LocalRunner
from bri_cli.runtime.store.checkpoints import Checkpoints
from bri_cli.runtime.store.ledger import Ledger
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.store.records import Record, load_record, save_record
from bri_cli.runtime.store.resident import Resident
from bri_cli.runtime.store.state import State
from bri_cli.runtime.tasks import Phase
from bri_cli.runtime.workspace import Workspace

if TYPE_CHECKING:
    from bri_cli.runtime.runners.cluster import Cluster, ClusterRunner


class Engine:
    """Records go to the scratch folder `state`; a job without one has them in its `ledger`."""

    def __init__(self, m: int, dtype: DType, tiling: Tiling, progress: Progress) -> None:
        self.m = m
        self.progress = progress
        self.resumed = False
        self.remote_traffic = 0
        self.state: State | None = None
        self.ledger = Ledger()
        self.cluster: Cluster | None = None
        self.remote: ClusterRunner | None = None
        self.on_work: Callable[[], None] = lambda: None  # told when there is something to continue from
        self.require_disk: Callable[[int], None] = lambda count: None  # raises if it lacks so many bytes of scratch
        self.planned_scratch = math.inf
        self._fit(dtype, tiling)

    def _fit(self, dtype: DType, tiling: Tiling) -> None:
        self.grid = Grid(self.m, tiling.tile)
        self.dtype = dtype
        self.blocking = tiling.blocking
        self.resident = Resident(tiling.capacity, Footprint(self.m, dtype.itemsize).slot_size(tiling.tile), dtype)
        self.checkpoints = Checkpoints(self.resident)
        self.checkpoints.may_grow_by = self._may_grow_by
        self.local = LocalRunner(tiling.threads, self.resident)
        self.workspace = Workspace(self.resident)  # for use between phases

    def require_scratch(self, count: int) -> None:
        """For a job that turns out to need so many bytes."""
        self.require_disk(count)
        self.planned_scratch = max(self.planned_scratch, count)

    def _may_grow_by(self, count: int) -> bool:
        return self.state is None or self.state.used_bytes() + count <= self.planned_scratch

    def start(self) -> None:
        """From what is on disk."""
        if self.state:
            self.checkpoints.resume(self.root)
            self.resident.write_back = self.blocking.shared and not self.cluster
        if self.state and self.cluster:
            from bri_cli.runtime.runners.cluster import ClusterRunner

            self.remote = ClusterRunner(self.cluster, self.local, self.state.folder, self.resident)

    def fit(self, dtype: DType, tiling: Tiling) -> None:
        """For other tiles, with which it must `start` again. Those in memory are lost."""
        self.close()
        self._fit(dtype, tiling)

    def run(self, phase: Phase) -> None:
        self.on_work()
        self.workspace.let_go()
        window = schedule.Lookahead.of(self.blocking, len(self.grid))
        schedule.run_phase(phase, self.remote or self.local, self.checkpoints, self.progress, window)

    def grid_for(self, order: int) -> Grid:
        return Grid(order, min(order, self.grid.tile))

    @property
    def root(self) -> Shelf:
        return self.state.root if self.state else Shelf("job")

    def make(self, shelf: Shelf) -> Shelf:
        return self.state.make(shelf) if self.state else shelf

    def drop(self, shelf: Shelf) -> None:
        """Remove a shelf and its parts, from memory and from disk."""
        if self.state:
            self.checkpoints.drop(shelf)
            self.state.drop(shelf)
        else:
            entries = self.ledger.entries.items()
            self.ledger.rewrite({name: x for name, x in entries if not shelf.holds(name.replace("/", os.sep))})

    def recall(self, tile: Tile) -> Record | None:
        if self.state:
            return load_record(tile) if os.path.exists(tile) else None
        return self.ledger.entries.get(tile.replace(os.sep, "/"))

    def note(self, tile: Tile, record: Record) -> Record:
        self.on_work()
        if self.state:
            save_record(tile, record)
        else:
            self.ledger.add(tile.replace(os.sep, "/"), record)
        return record

    def remember(self, tile: Tile, compute: Callable[[], Record]) -> Record:
        """A small result, computed once however often the job is interrupted."""
        return self.recall(tile) or self.note(tile, compute())

    def close(self) -> None:
        self.progress.close()
        remote = self.remote
        if remote:
            self.remote = None
            self.remote_traffic = self.remote_traffic + remote.close()
        self.local.close()
        self.checkpoints.close()
        self.checkpoints.may_grow_by = lambda count: True  # a cycle of references would keep the input open
        self.workspace.let_go()
        self.resident.clear()
        self.resident.trim()
