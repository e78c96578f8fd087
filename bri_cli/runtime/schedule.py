"""Run a phase: start the earliest task whose inputs exist, record it, and release what it used."""

import os
from collections import Counter, deque
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Protocol

from bri_cli.runtime.progress import Progress
from bri_cli.runtime.store import tiles
from bri_cli.runtime.store.journal import Journal
from bri_cli.runtime.store.names import Tile
from bri_cli.runtime.tasks import Free, Phase, Task

Outcomes = SimpleQueue[tuple[int, BaseException | None]]
_POLL_SECONDS = 0.5
_MOST_PENDING = 256  # tasks in view at once; each holds a list of up to 2k names


class Runner(Protocol):
    def has_room(self, task: Task) -> bool: ...

    def start(self, index: int, task: Task, outcomes: Outcomes) -> None:
        """Run `task`, and then put its index and its error, if any, in `outcomes`."""

    def watch(self) -> None:
        """Called while nothing finishes. Raises if nothing ever will."""

    def abandon(self) -> None:
        """Stop the tasks that are running."""


@dataclass
class _Entry:
    index: int
    task: Task
    waiting_for: set[Tile]
    started: bool = False

    @property
    def load(self) -> int:
        return max(1, len(self.task.writes))


class _Window:
    """The tasks from the oldest unfinished one to as far ahead as the scratch space allows."""

    def __init__(self, phase: Phase, journal: Journal, progress: Progress, most: int) -> None:
        self.steps, self.ahead, self.most = enumerate(phase.steps), phase.ahead, most
        self.journal, self.progress = journal, progress
        self.pending: dict[int, _Entry] = {}
        self.span: deque[tuple[int, int]] = deque()  # index and load of each task in the window
        self.load = 0
        self.unwritten: set[Tile] = set()
        self.users: Counter[Tile] = Counter()
        self.doomed: set[Tile] = set()

    def fill(self) -> None:
        while self.span and self.span[0][0] not in self.pending:
            self.load -= self.span.popleft()[1]
        while self.load < self.ahead and len(self.pending) < self.most:
            index, step = next(self.steps, (0, None))
            if step is None:
                return
            if isinstance(step, Free):
                for tile in step.tiles:
                    if tile in self.users:
                        self.doomed.add(tile)
                    else:
                        tiles.release(tile)
            elif index in self.journal:
                self.progress.advance(step.flops, earlier=True)
            else:
                entry = self.pending[index] = _Entry(index, step, self.unwritten.intersection(step.reads))
                self.span.append((index, entry.load))
                self.load += entry.load
                self.unwritten.update(step.writes)
                self.users.update({*step.reads, *step.writes})

    def finish(self, index: int) -> None:
        task = self.pending.pop(index).task
        self.journal.add(index)  # before its inputs go: until now, a rerun would need them
        self.progress.advance(task.flops)
        self.unwritten.difference_update(task.writes)
        for entry in self.pending.values():
            entry.waiting_for.difference_update(task.writes)
        for tile in {*task.reads, *task.writes}:
            self.users[tile] -= 1
            if not self.users[tile]:
                del self.users[tile]
                if tile in self.doomed:
                    self.doomed.remove(tile)
                    tiles.release(tile)


def run_phase(phase: Phase, runner: Runner, progress: Progress, width: int) -> None:
    descriptor = None
    if phase.shelf:
        descriptor = os.open(phase.shelf("journal", phase.name), os.O_RDWR | os.O_CREAT, 0o600)
    try:
        progress.label = phase.name
        window = _Window(phase, Journal(descriptor), progress, max(_MOST_PENDING, 16 * width))
        outcomes: Outcomes = SimpleQueue()
        window.fill()
        while window.pending:
            for entry in window.pending.values():
                if not entry.started and not entry.waiting_for and runner.has_room(entry.task):
                    entry.started = True
                    runner.start(entry.index, entry.task, outcomes)
            try:
                index, error = outcomes.get(timeout=_POLL_SECONDS)
            except Empty:
                runner.watch()
                continue
            if error:
                raise error
            window.finish(index)
            window.fill()
    except BaseException:
        runner.abandon()
        raise
    finally:
        if descriptor is not None:
            os.close(descriptor)
