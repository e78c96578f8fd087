"""Signs of life from a long pass over a file, before the job has anything else to count."""

import io
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

log = logging.getLogger("bri")
_FIRST_LINE, _LONGEST_GAP = 10.0, 600.0  # seconds
_counted = ContextVar("counted", default=False)


def next_line(began: float, now: float) -> float:
    """When a log is next told of progress. The gap between lines grows with the run."""
    return now + min(_LONGEST_GAP, max(_FIRST_LINE, (now - began) / 2))


@contextmanager
def counted_elsewhere() -> Iterator[None]:
    token = _counted.set(True)
    try:
        yield
    finally:
        _counted.reset(token)


class _Watched(io.FileIO):
    def __init__(self, path: str) -> None:
        super().__init__(path)
        self._path = path
        self._began = time.monotonic()
        self._next_line = next_line(self._began, self._began)

    def readinto(self, buffer: Any) -> int | None:
        now = time.monotonic()
        if now >= self._next_line and not _counted.get():
            self._next_line = next_line(self._began, now)
            log.info("scanning %s, %d%% done", self._path, 100 * self.tell() / max(1, os.fstat(self.fileno()).st_size))
        return super().readinto(buffer)


def watched(path: str) -> io.BufferedReader:
    """The file, open for reading."""
    return io.BufferedReader(_Watched(path))
