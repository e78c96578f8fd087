"""What surrounds every call of a command: its warnings, its meter, and the system's failures as bri's own."""

import errno
import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

from bri_cli.errors import BriError, InputError, ResourceError
from bri_cli.notices import Notices
from bri_cli.runtime.meter import Meter
from bri_cli.system import files

P = ParamSpec("P")
T = TypeVar("T")
_meter: ContextVar[Meter | None] = ContextVar("meter", default=None)


def meter() -> Meter:
    """It has run since the outermost call began."""
    return _meter.get() or Meter()


def _as_bri_error(cause: OSError | MemoryError) -> BriError:
    if isinstance(cause, MemoryError) or cause.errno == errno.ENOMEM:
        return ResourceError("the system ran out of memory; set a smaller --memory.")

    said = cause.strerror or str(cause)
    if files.is_disk_full(cause):
        return ResourceError(
            f"the disk is full, or allows no larger file ({said}); make room or choose another, and run again."
        )
    if cause.filename:
        said = f"{cause.filename}: {said}"
    return InputError(f"{said}; check the path, its permissions and the disk.")


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn the system's failures into bri's own. A reader of the output that has gone is no failure."""
    try:
        with np.errstate(all="ignore"):
            yield
    except BrokenPipeError:
        raise
    except (OSError, MemoryError) as cause:
        error = _as_bri_error(cause)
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
                cause.__traceback__ = None
                cause = cause.__cause__ or cause.__context__
            gc.collect()
            raise
        finally:
            _meter.reset(token)

    return call
