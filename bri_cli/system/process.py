"""This process: whose it is, its signals, its streams and its limits. It loads no numerical library."""

import ctypes
import errno
import io
import os
import shutil
import signal
import stat
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from types import FrameType
from typing import TextIO

from bri_cli import system

is_the_command = False  # it runs one job, for the command line; otherwise a host program is calling
CLOSED_PIPE = 128 + 13  # the exit status, on every system
BLAS_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)  # the last is for Apple's Accelerate
_STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


def become_the_command(stop: Callable[[int], None]) -> None:
    """`stop` is called with the number of a signal that asks the job to end."""
    global is_the_command

    def handle(number: int, frame: FrameType | None) -> None:
        for each in _STOPPING:  # a second signal ends the process at once, which is as safe
            signal.signal(each, signal.SIG_DFL)
        stop(number)

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a console or a locale that is not UTF-8
    for number in _STOPPING:
        if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            signal.signal(number, handle)
    # BLAS would start a spinning thread a core, twice over. Accelerate can be governed only here, before it loads.
    for name in BLAS_VARIABLES:
        os.environ.setdefault(name, "1")
    is_the_command = True


def never_collect(thing: object) -> None:
    """Keep an object alive even as the interpreter ends, so that none of its clean-up runs."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(thing))


def line_eraser() -> str:
    """What clears a terminal's line. A Windows console may not know the escape for that."""
    return "\r" + " " * (shutil.get_terminal_size().columns - 1) + "\r" if system.WINDOWS else "\r\x1b[K"


def _is_pipe(stream: TextIO) -> bool:
    try:
        return stat.S_ISFIFO(os.fstat(stream.fileno()).st_mode)
    except (OSError, ValueError):
        return False


@contextmanager
def printing_to(stream: TextIO) -> Iterator[None]:
    """Raise `BrokenPipeError` if the reader of `stream` has gone.

    Windows calls that an invalid argument. So it does a dropped share or a quota, but those do not strike a pipe.
    """
    try:
        yield
    except OSError as error:
        if system.WINDOWS and error.errno == errno.EINVAL and _is_pipe(stream):
            raise BrokenPipeError(errno.EPIPE, "the reader has gone") from error
        raise


def stdout_for_tables() -> TextIO:
    """Standard output. Unless it is a terminal, it gets the very bytes that a file would."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", newline="")
    return sys.stdout


def own_python() -> tuple[str, dict[str, str]]:
    """The program that starts this Python again, and what to add to its environment.

    In a virtual environment on Windows, `sys.executable` is a launcher, whose memory is not that of its child.
    """
    base = getattr(sys, "_base_executable", sys.executable)
    if system.WINDOWS and base != sys.executable:
        return base, {"__PYVENV_LAUNCHER__": sys.executable}
    return sys.executable, {}


def address_limits() -> tuple[int | None, int | None]:
    """Those of `ulimit -v` and `ulimit -d`, which only Linux enforces on maps."""
    if sys.platform == "linux":
        import resource

        space, data = (resource.getrlimit(which)[0] for which in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        return space if space >= 0 else None, data if data >= 0 else None
    else:
        return None, None


@contextmanager
def environment_kept() -> Iterator[None]:
    """Undo what a library sets in the environment for its child processes."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in set(os.environ) - set(before):
            del os.environ[name]
        os.environ.update({name: value for name, value in before.items() if os.environ.get(name) != value})


def mend_dasks_clock() -> None:
    """On Windows, Dask waits for five equal readings of the clock, which Wine's is too fine to give."""
    if system.WINDOWS and len({time.time() for _ in range(10)}) > 2 and find_spec("distributed"):
        clock = getattr(import_module("distributed.metrics"), "_WindowsTime", None)
        if clock:
            clock.resync = lambda self: setattr(self, "delta", self.base_timer() - time.perf_counter())


@contextmanager
def ended_by_signals() -> Iterator[None]:
    """Around a long call during which Python runs no handler. A signal to stop then ends the command at once."""
    has_handlers = is_the_command and threading.current_thread() is threading.main_thread()
    numbers = [
        number for number in (signal.SIGINT, signal.SIGTERM) if has_handlers and callable(signal.getsignal(number))
    ]
    handlers = [signal.signal(number, signal.SIG_DFL) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, handlers):
            signal.signal(number, handler)
