"""The local runner: a thread a core, each with single-threaded BLAS."""

import sys
import threading
import time
from collections.abc import Sequence
from queue import SimpleQueue

from bri_cli.runtime.schedule import Done
from bri_cli.runtime.store import tiles
from bri_cli.runtime.store.names import Tile
from bri_cli.runtime.store.resident import LARGE, Resident
from bri_cli.runtime.tasks import Task
from bri_cli.runtime.workspace import Workspace
from bri_cli.system import blas_threads

_PATIENCE = 1.0  # seconds that an interrupted job waits for a BLAS call to return


class LocalRunner:
    def __init__(self, threads: int, resident: Resident) -> None:
        self._threads = threads
        self._resident = resident
        self._stop = threading.Event()
        self._started: set[int] = set()
        self._queue: SimpleQueue[tuple[int, Task, Sequence[Tile], Done] | None] = SimpleQueue()
        for number in range(threads):
            threading.Thread(target=self._serve, name=f"bri-{number}", daemon=True).start()

    def _serve(self) -> None:
        workspace = Workspace(self._resident, self._threads, self._stop)
        for index, task, soon, done in iter(self._queue.get, None):
            failure = None
            try:
                for tile in soon if self._resident.slot >= LARGE else ():
                    if tile not in self._resident:
                        tiles.read_ahead(tile)
                blas_threads.follow()
                workspace.run(task.run, task.reads)
            except BaseException as error:
                failure = error
            self._started.discard(index)
            done(failure)
            del task, done, failure

    def has_room(self, task: Task) -> bool:
        return len(self._started) < self._threads

    def start(self, index: int, task: Task, soon: Sequence[Tile], done: Done) -> None:
        self._started.add(index)
        self._queue.put((index, task, soon, done))

    def watch(self) -> None:
        """A thread always reports back."""

    def abandon(self) -> None:
        self._stop.set()
        hurried = isinstance(sys.exception(), KeyboardInterrupt)
        deadline = time.monotonic() + _PATIENCE
        while self._started:
            if hurried and time.monotonic() > deadline:
                return
            time.sleep(0.005)
        self._stop.clear()

    def close(self) -> None:
        for _ in range(self._threads):
            self._queue.put(None)
