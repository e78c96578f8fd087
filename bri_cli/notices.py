"""Warnings. Each goes to the log and into the report, and under --strict one about the input stops the job."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from bri_cli.errors import DoubtError

log = logging.getLogger("bri")
_MOST_ALIKE = 4
_NO_MORE = " Further warnings like this are not shown."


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


def _kind(text: str) -> str:
    """What is left of a warning without its names and numbers."""
    return re.sub(r"'[^']*'|\d[\d,.]*", "", text)


def warn(text: str, *args: object) -> None:
    """Say it once a job, unless several like it have been said. `args` fill `text` as they do in logging."""
    text = text % args if args else text
    said = current().warnings
    alike = sum(_kind(other) == _kind(text) for other in said)
    if text in said:
        return
    if alike == _MOST_ALIKE:
        if any(_kind(other) == _kind(text + _NO_MORE) for other in said):
            return
        text += _NO_MORE
    said.append(text)
    log.warning("%s", text)


def doubt(text: str, *args: object) -> None:
    """Warn that the input may not have been read as it was meant."""
    if current().strict:
        raise DoubtError(f"--strict allows no doubt, and {text % args if args else text}")
    warn(text, *args)
