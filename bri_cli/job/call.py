"""What surrounds every call of a command: its warnings, its meter, and the system's failures as bri's own."""

import errno
import gc
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

from bri_cli.errors import BriError, InputError, ResourceError
from bri_cli.notices import Notices
from bri_cli.runtime.meter import Meter
from bri_cli.system import files, process

P = ParamSpec("P")
T = TypeVar("T")
_meter: ContextVar[Meter | None] = ContextVar("meter", default=None)


def meter() -> Meter:
    """It has run since the outermost call began."""
    return _meter.get() or Meter()


@contextmanager
def plain_errors() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (OSError, MemoryError) as cause:
        error: Exception
        if isinstance(cause, MemoryError) or cause.errno == errno.ENOMEM:
            error = ResourceError("the system ran out of memory; set a smaller --memory.")
        elif process.is_closed_pipe(cause):
            raise
        elif files.is_disk_full(cause):
            error = ResourceError(f"the disk is full ({os.strerror(cause.errno or 0)}); make room and run again.")
        else:
            where = f"{cause.filename}: " if cause.filename else ""
            error = InputError(f"{where}{cause.strerror or cause}; check the path, its permissions and the disk.")
        for note in getattr(cause, "__notes__", ()):
            error.add_note(note)
        raise error from cause


def command(function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if _meter.get():
            return function(*args, **kwargs)
        token = _meter.set(Meter())
        try:
            with Notices(bool(kwargs.get("strict"))).collected(), plain_errors():
                return function(*args, **kwargs)
        except (BriError, KeyboardInterrupt) as error:
            cause: BaseException | None = error
            while cause:  # their frames would keep the input open
                cause.__traceback__, cause = None, cause.__cause__ or cause.__context__
            gc.collect()
            raise
        finally:
            _meter.reset(token)

    return call
