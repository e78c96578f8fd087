"""Run a phase: start the earliest task whose inputs exist, record it, and release what it used."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from heapq import heappop, heappush
from typing import Protocol

from bri_cli.runtime.blocking import Blocking
from bri_cli.runtime.progress import Progress
from bri_cli.runtime.store.checkpoints import Checkpoints
from bri_cli.runtime.store.journal import Journal
from bri_cli.runtime.store.names import Tile
from bri_cli.runtime.tasks import Boundary, Free, Phase, Task

Done = Callable[[BaseException | None], None]
_POLL_SECONDS = 0.5


class Runner(Protocol):
    def has_room(self, task: Task) -> bool: ...

    def start(self, index: int, task: Task, soon: Sequence[Tile], done: Done) -> None:
        """Run `task`, and then call `done` with its error, if any. Other tasks will `soon` read these tiles."""

    def watch(self) -> None:
        """Called now and then. Raises if no task will ever end."""

    def abandon(self) -> None:
        """Stop the tasks that are running."""


@dataclass(frozen=True)
class Lookahead:
    """How far the scheduler looks past the oldest unfinished task. It bounds memory and scratch space."""

    tasks: int
    tiles: int  # that those tasks write
    columns: int = 0  # or so many times what the largest of them writes, if that is more
    fetched: int = 0  # tiles that are fetched before their tasks start

    @classmethod
    def of(cls, blocking: Blocking, n: int) -> "Lookahead":
        """For n tiles a side. A shared patch must be in view, or its tiles would seem unwanted."""
        threads = blocking.threads
        if not blocking.shared:
            return cls(max(256, 16 * threads), n + 4 * threads, threads + 3)
        count = max(blocking.area, min(n, blocking.panel) * n) + 2 * n + 8 * threads
        return cls(count, count + n, fetched=2 * n + 4 * threads)


@dataclass(slots=True)
class _Entry:
    index: int
    task: Task
    waiting: int = 0  # for so many tiles
    boundary: bool = False  # one lies between it and the task before
    fetched: int = 0  # tiles, on its behalf
    started: bool = False
    over: bool = False


@dataclass
class Schedule:
    """The state of a phase. It starts nothing itself, so a simulation can drive it too."""

    phase: Phase
    checkpoints: Checkpoints
    progress: Progress
    window: Lookahead
    running: int = 0
    users: dict[Tile, list[int]] = field(default_factory=dict)  # unfinished tasks in view

    def __post_init__(self) -> None:
        self._path = self.phase.shelf("journal", self.phase.name) if self.phase.shelf else None
        self._journal = Journal(self._path)
        self._steps = iter(self.phase.steps)
        self._index = -1
        self._next: _Entry | None = None  # the first task beyond the window
        self._span: deque[_Entry] = deque()
        self._unfetched: deque[_Entry] = deque()
        self._load = self._largest = self._lead = 0
        self._waiters: dict[Tile, list[_Entry]] = {}  # for each tile that is yet to be written
        self._freed: set[Tile] = set()
        self._ready: dict[bool, list[tuple[bool, int, _Entry]]] = {False: [], True: []}  # by `here`
        self._draining = False
        self._fill()

    @property
    def over(self) -> bool:
        return not self._span

    def _advance(self) -> _Entry | None:
        """To the next task that is not done."""
        boundary = False
        for step in self._steps:
            if isinstance(step, Boundary):
                boundary = True
                continue
            self._index += 1
            if isinstance(step, Free):
                for tile in step.tiles:
                    if tile in self.users:
                        self._freed.add(tile)
                    else:
                        self.checkpoints.release(tile)
            elif self._index in self._journal:
                self.progress.advance(step.flops, earlier=True)
            else:
                return _Entry(self._index, step, boundary=boundary)
        return None

    def _fill(self) -> None:
        window = self.window
        entry = self._next or self._advance()
        while (
            entry and len(self._span) < window.tasks and self._load < max(window.tiles, window.columns * self._largest)
        ):
            task = entry.task
            load = max(1, len(entry.task.writes))
            self._span.append(entry)
            self._load = self._load + load
            self._largest = max(self._largest, load)
            for tile in {*task.reads, *task.writes}:
                self.users.setdefault(tile, []).append(entry.index)
                if tile in self._waiters:
                    self._waiters[tile].append(entry)
                    entry.waiting += 1
            self._waiters |= {tile: [] for tile in task.writes}
            if not entry.waiting:
                self._offer(entry)
            if window.fetched:
                self._unfetched.append(entry)
            entry = self._advance()
        self._next = entry

    def _offer(self, entry: _Entry) -> None:
        heappush(self._ready[entry.task.here], (not entry.task.critical, entry.index, entry))

    def take(self, has_room: Callable[[Task], bool]) -> _Entry | None:
        """A task to start now. None starts while a checkpoint waits for those that are running."""
        if self._draining and not self.running:
            self.checkpoints.take()
            self._draining = False
        queues = [queue for queue in self._ready.values() if queue and has_room(queue[0][2].task)]
        if self._draining or not queues:
            return None
        entry = heappop(min(queues, key=lambda queue: queue[0][:2]))[2]
        entry.started = True
        self.running = self.running + 1
        self._lead = self._lead - entry.fetched
        return entry

    def soon(self) -> list[Tile]:
        """Tiles to fetch from the disk. They are needed in bursts, so the lead is counted in tiles and not in tasks."""
        found: list[Tile] = []
        while self._unfetched and self._lead < self.window.fetched:
            entry = self._unfetched.popleft()
            if not entry.started:
                first = (t for t in entry.task.reads if t not in self._waiters and self.users[t][0] == entry.index)
                found += (absent := [tile for tile in first if tile not in self.checkpoints.resident])
                entry.fetched = len(absent)
                self._lead = self._lead + len(absent)
        return found

    def finish(self, entry: _Entry) -> None:
        task = entry.task
        entry.over = True
        self.running = self.running - 1
        if self._path:  # before its inputs go: until now, a rerun would need them
            self.checkpoints.finished(self._path, entry.index, self.progress.share_of(task.flops))
        self.progress.advance(task.flops)
        for tile in task.writes:
            for waiter in self._waiters.pop(tile):
                waiter.waiting -= 1
                if not waiter.waiting:
                    self._offer(waiter)
        for tile in {*task.reads, *task.writes}:
            self.users[tile].remove(entry.index)
            if not self.users[tile]:
                del self.users[tile]
                if tile in self._freed:
                    self._freed.remove(tile)
                    self.checkpoints.release(tile)
        at_boundary = False
        while self._span and self._span[0].over:
            self._load -= max(1, len(self._span.popleft().task.writes))
            following = self._span[0] if self._span else self._next
            at_boundary |= bool(following and following.boundary)
        self._draining = self._draining or (self._path is not None and self.checkpoints.due(at_boundary))
        self._fill()


class _Relay:
    """The thread that ends a task starts the next, so none waits for the main one to wake."""

    def __init__(self, schedule: Schedule, runner: Runner) -> None:
        self.schedule = schedule
        self.runner = runner
        self.lock = threading.RLock()
        self.ended = threading.Event()
        self.failure: BaseException | None = None  # the first

    def proceed(self, entry: _Entry | None = None, failure: BaseException | None = None) -> None:
        schedule = self.schedule
        runner = self.runner
        with self.lock:
            self.failure = self.failure or failure
            try:
                if entry and not self.failure:
                    schedule.finish(entry)
                while not self.failure and (following := schedule.take(runner.has_room)):
                    runner.start(following.index, following.task, schedule.soon(), partial(self.proceed, following))
            except BaseException as error:
                self.failure = self.failure or error
            if self.failure or schedule.over:
                self.ended.set()


def run_phase(phase: Phase, runner: Runner, checkpoints: Checkpoints, progress: Progress, window: Lookahead) -> None:
    progress.label = phase.name
    relay = _Relay(Schedule(phase, checkpoints, progress, window), runner)
    checkpoints.resident.wanted = relay.schedule.users
    try:
        relay.proceed()
        while not relay.ended.wait(_POLL_SECONDS):
            checkpoints.check()
            runner.watch()
            relay.proceed()  # a cluster may have grown
        if relay.failure:
            raise relay.failure
    except BaseException as error:
        with relay.lock:
            relay.failure = relay.failure or error
        runner.abandon()
        raise
    finally:
        checkpoints.resident.wanted = {}
