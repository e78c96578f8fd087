"""Warnings. Each goes to the log and into the report, and under --strict one about the input stops the job."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from bri_cli.errors import DoubtError

log = logging.getLogger("bri")


@dataclass
class Notices:
    """The warnings of one job."""

    strict: bool = False
    warnings: list[str] = field(default_factory=list)

    @contextmanager
    def collected(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: ContextVar[Notices | None] = ContextVar("notices", default=None)


def current() -> Notices:
    return _current.get() or Notices()


def warn(text: str, *args: object) -> None:
    """Say it once a job. `args` fill `text` as they do in logging."""
    text, said = text % args if args else text, current().warnings
    if text not in said:
        said.append(text)
        log.warning("%s", text)


def doubt(text: str, *args: object) -> None:
    """Warn that the input may not have been read as it was meant."""
    if current().strict:
        raise DoubtError(f"--strict allows no doubt, and {text % args if args else text}")
    warn(text, *args)
