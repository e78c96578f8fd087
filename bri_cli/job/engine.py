"""What a running job works with: its runner, its scratch folder and its progress."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING

import xxhash

from bri_cli.algorithms.grid import Grid
from bri_cli.blas import DType
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.matrix import SLAB_BYTES, Matrix
from bri_cli.job.input.spool import SMALL_SPOOL, decode, in_memory, spool_bytes
from bri_cli.job.layout import Layout
from bri_cli.runtime import schedule
from bri_cli.runtime.memory import Footprint
from bri_cli.runtime.progress import Progress
from bri_cli.runtime.runners.local import LocalRunner
from bri_cli.runtime.store.checkpoints import Checkpoints
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.store.records import Record, load_record, save_record
from bri_cli.runtime.store.resident import Resident
from bri_cli.runtime.store.state import State, read_note, write_note
from bri_cli.runtime.tasks import Phase
from bri_cli.runtime.workspace import Workspace

if TYPE_CHECKING:
    from bri_cli.runtime.runners.cluster import ClusterRunner


class Engine:
    state: State  # absent in a job without scratch

    def __init__(self, m: int, dtype: DType, layout: Layout, progress: Progress) -> None:
        self.grid, self.dtype, self.blocking, self.progress = Grid(m, layout.tile), dtype, layout.blocking, progress
        self.resident = Resident(layout.capacity, Footprint(m, dtype.itemsize).slot_size(layout.tile), dtype)
        self.checkpoints = Checkpoints(self.resident)
        self.local = LocalRunner(layout.threads, self.resident)
        self.remote: ClusterRunner | None = None
        self.workspace = Workspace(self.resident)  # for the job's own use between phases
        self.on_work: Callable[[], None] = lambda: None  # told when there is something to continue from

    def run(self, phase: Phase) -> None:
        self.on_work()
        self.workspace.let_go()
        window = schedule.Window.of(self.blocking, len(self.grid))
        schedule.run_phase(phase, self.remote or self.local, self.checkpoints, self.progress, window)

    def shelf(self, name: str) -> Shelf:
        return self.state.make(self.state.root.part(name))

    def drop(self, shelf: Shelf) -> None:
        """Remove a shelf and its parts, from memory and from disk."""
        self.checkpoints.drop(shelf)
        self.state.drop(shelf)

    def remember(self, tile: Tile, compute: Callable[[], Record]) -> Record:
        """A small result, computed once however often the job is interrupted."""
        if not os.path.exists(tile):
            save_record(tile, compute())
        return load_record(tile)

    def spooled(self, matrix: Matrix, name: str, always: bool = False) -> Matrix:
        """The matrix with random access: a file that can only be read in order is decoded once, to scratch."""
        base = matrix.storage.base
        if not (base.sequential or always):
            return matrix
        if spool_bytes(matrix) <= SMALL_SPOOL and not always:
            return in_memory(matrix)
        self.progress.note(f"reading {matrix.name}")
        path = self.state.root(name)
        note = read_note(path + ".json")
        if not (note and os.path.exists(path) and note.get("numbers") == _file_digest(path)):
            decode(matrix, RawFile.create(path, base.shape, base.dtype), self.progress)
            write_note(path + ".json", {"numbers": _file_digest(path)})
        self.on_work()
        return matrix.rebased(RawFile(path, base.shape, base.dtype))

    def close(self) -> None:
        self.progress.close()
        self.local.close()
        self.checkpoints.close()
        self.workspace.let_go()
        self.resident.clear()
        self.resident.trim()


def _file_digest(path: str) -> str:
    digest = xxhash.xxh3_64()
    with open(path, "rb", buffering=0) as stream:
        while data := stream.read(SLAB_BYTES):
            digest.update(data)
    return digest.hexdigest()
