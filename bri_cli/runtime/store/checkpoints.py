"""What a rerun can count on.

While tiles are written as they are saved, a task is marked in its journal as soon as it ends. While they stay in
memory, marks wait for a checkpoint: the tiles are written, then all the marks at once, and only then are the
files released that the last checkpoint needed. The work goes on meanwhile.
"""

import os
import time
from array import array
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from bri_cli.errors import DamagedError
from bri_cli.runtime.store import tiles
from bri_cli.runtime.store.journal import mark
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.store.records import load_record, save_record
from bri_cli.runtime.store.resident import Buffer, Resident

# An interruption may cost a minute or a tenth of the job, whichever is more. The rest is for writing.
_SECONDS, _SHARE = 45.0, 1 / 14
_LOOK_SECONDS = 2.0  # between measurements of the scratch folder
_PENDING = ".pending"


def expected(seconds: float) -> float:
    """How many a job takes that has all its tiles in memory; on average, since its time is only an estimate."""
    intervals = min(seconds / _SECONDS, 1 / _SHARE)
    return max(0.0, min(4 / 3 * intervals - 1, intervals - 0.5))


def _portable(path: str, folder: str) -> str:
    return os.path.relpath(path, folder).replace(os.sep, "/")


class Checkpoints:
    def __init__(self, resident: Resident) -> None:
        self.resident = resident
        self.root = Shelf("")
        self._marks: dict[Tile, array[int]] = {}
        self._milestones: list[Tile] = []
        self._unneeded: list[Tile] = []
        self._since = time.monotonic()
        self._share = 0.0
        self._forced = os.environ.get("BRI_CHECKPOINT")  # seconds between checkpoints, for tests
        self._writer = ThreadPoolExecutor(1, "bri-checkpoint")
        self._writing: Future[None] | None = None
        self._abandoned = False
        self._next_look = 0.0
        self.may_grow_by: Callable[[int], bool] = lambda count: True  # the scratch folder, by so many bytes

    def resume(self, root: Shelf) -> None:
        """Start from what is on disk, and finish a checkpoint that was cut short."""
        self.drop()
        self.root = root
        if os.path.exists(root("checkpoint")):
            with suppress(DamagedError):
                self._apply(load_record(root("checkpoint")))
            os.unlink(root("checkpoint"))

    def finished(self, journal: Tile, index: int, share: float) -> None:
        """A task has ended, which was `share` of the job."""
        if self.resident.write_back:
            self._marks.setdefault(journal, array("q")).append(index)
            self._share += share
        else:
            mark(journal, [index])

    def release(self, tile: Tile) -> None:
        if self.resident.release(tile):
            return
        if self._marks or self._writing:
            self._unneeded.append(tile)
        else:
            tiles.release(tile)

    def milestone(self, tile: Tile, record: Mapping[str, ArrayLike]) -> None:
        """Save a record that vouches for earlier tiles, so it must not appear before them."""
        waits = bool(self._marks or self._writing)
        save_record(tile, record, _PENDING if waits else "")
        self._milestones += [tile] * waits

    def due(self, at_boundary: bool) -> bool:
        if not self._marks:
            return False
        if self._forced:
            return time.monotonic() - self._since >= float(self._forced)
        resident = self.resident
        if at_boundary and resident.overflowed:
            return len(resident.unsettled) + len(self._unneeded) >= resident.capacity // 2
        return self._share >= _SHARE and time.monotonic() - self._since >= _SECONDS and self._has_room()

    def _has_room(self) -> bool:
        """One in the middle of a step writes its partial sums too, so it waits while they would not fit in the plan."""
        if time.monotonic() < self._next_look:
            return False
        self._next_look = time.monotonic() + _LOOK_SECONDS
        unwritten = sum(not is_on_disk for is_on_disk in list(self.resident.unsettled.values()))
        return self.may_grow_by(unwritten * self.resident.slot)

    def take(self) -> None:
        """No task may be running."""
        self.wait()
        folder = os.path.dirname(self.root.folder)
        record = {_portable(journal, folder): np.array(marks) for journal, marks in self._marks.items()}
        record |= {_portable(tile, folder) + _PENDING: np.zeros(0) for tile in self._milestones}
        self._writing = self._writer.submit(self._write, self.resident.settle(), record, self._unneeded)
        self._marks = {}
        self._milestones = []
        self._unneeded = []
        self._since = time.monotonic()
        self._share = 0.0
        if self._forced:
            self.wait()

    def _write(
        self, dirty: list[tuple[Tile, Buffer]], record: Mapping[str, ArrayLike], unneeded: Sequence[Tile]
    ) -> None:
        try:
            while dirty and not self._abandoned:
                self.resident.write_out(*dirty.pop())  # the latest first, since tasks are waiting to change those
        finally:
            for tile, buffer in dirty:
                self.resident.write_out(tile, buffer, wanted=False)
        if not self._abandoned:
            save_record(self.root("checkpoint"), record)
            self._apply(record)
            os.unlink(self.root("checkpoint"))
            for tile in unneeded:
                tiles.release(tile)

    def _apply(self, record: Mapping[str, ArrayLike]) -> None:
        for name, marks in record.items():
            path = os.path.join(os.path.dirname(self.root.folder), name)
            with suppress(FileNotFoundError):  # done before an interruption
                if name.endswith(_PENDING):
                    os.replace(path, path.removesuffix(_PENDING))
                else:
                    mark(path, np.asarray(marks).tolist())

    def wait(self) -> None:
        """For the checkpoint in progress. Raises what stopped it."""
        if self._writing:
            self._writing.result()
            self._writing = None

    def check(self) -> None:
        if self._writing and self._writing.done():
            self._writing.result()

    def drop(self, shelf: Shelf | None = None) -> None:
        """Lose what is only in memory, of a shelf or of all."""
        self.wait()
        self.resident.clear(shelf)
        self._marks = {path: marks for path, marks in self._marks.items() if shelf and not shelf.holds(path)}
        self._milestones = [tile for tile in self._milestones if shelf and not shelf.holds(tile)]
        self._unneeded = [tile for tile in self._unneeded if shelf and not shelf.holds(tile)]

    def close(self) -> None:
        self._abandoned = True
        self._writer.shutdown()
