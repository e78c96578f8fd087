"""The local runner: a thread a core, each with single-threaded BLAS and a workspace of its own."""

import sys
import threading
import time
from queue import SimpleQueue

from bri_cli.blas import DType
from bri_cli.runtime.schedule import Outcomes
from bri_cli.runtime.tasks import Task
from bri_cli.runtime.workspace import Workspace

_PATIENCE = 1.0  # seconds that an interrupted job waits for a BLAS call to return


class LocalRunner:
    def __init__(self, lanes: int, slot_size: int, dtype: DType) -> None:
        self._stop = threading.Event()
        self.workspaces = [Workspace(slot_size, dtype, self._stop) for _ in range(lanes)]
        self._busy: set[int] = set()
        self._queues: list[SimpleQueue[tuple[int, Task, Outcomes] | None]] = []
        for lane in range(lanes):
            self._queues.append(SimpleQueue())
            threading.Thread(target=self._serve, args=(lane,), name=f"bri-{lane}", daemon=True).start()

    def _serve(self, lane: int) -> None:
        for index, task, outcomes in iter(self._queues[lane].get, None):
            failure = None
            try:
                self.workspaces[lane].run(task.run, task.reads)
            except BaseException as error:
                failure = error
            del task
            self._busy.discard(lane)
            outcomes.put((index, failure))

    def has_room(self, task: Task) -> bool:
        return len(self._busy) < len(self._queues)

    def start(self, index: int, task: Task, outcomes: Outcomes) -> None:
        lane = next(lane for lane in range(len(self._queues)) if lane not in self._busy)
        self._busy.add(lane)
        self._queues[lane].put((index, task, outcomes))

    def watch(self) -> None:
        """A thread always reports back."""

    def abandon(self) -> None:
        self._stop.set()
        hurried = isinstance(sys.exception(), KeyboardInterrupt)
        deadline = time.monotonic() + _PATIENCE
        while self._busy:
            if hurried and time.monotonic() > deadline:
                return
            time.sleep(0.005)
        self._stop.clear()

    def close(self) -> None:
        for queue in self._queues:
            queue.put(None)
        self.workspaces = []
