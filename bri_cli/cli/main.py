"""The process: signals, messages and the exit status."""

import io
import logging
import os
import resource
import signal
import sys
from contextlib import suppress
from types import FrameType
from typing import NoReturn

import click

from bri_cli.system import process
from bri_cli.cli.commands import bri
from bri_cli.errors import BriError, Interrupted, ResourceError
from bri_cli.units import MIB, size

_STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        erase = "\r\x1b[K" if sys.stderr.isatty() else ""  # a progress bar may be on this line
        with suppress(OSError):  # a lost log must not end hours of work
            print(f"{erase}bri: {'warning: ' * (record.levelno > logging.INFO)}{record.getMessage()}", file=sys.stderr)


def _stop(number: int, frame: FrameType | None) -> None:
    for each in _STOPPING:  # a second signal ends the process at once, which is as safe
        signal.signal(each, signal.SIG_DFL)
    raise Interrupted(number)


def _say(message: str, error: BaseException) -> None:
    with suppress(OSError):
        print(" ".join([f"bri: {message}", *getattr(error, "__notes__", ())]), file=sys.stderr)


def _require_address_space() -> None:
    """Below this the numerical libraries fail to load, or hang as they do."""
    for which, least in ((resource.RLIMIT_AS, 320 * MIB), (resource.RLIMIT_DATA, 160 * MIB)):
        if 0 <= (limit := resource.getrlimit(which)[0]) < least:
            raise ResourceError(
                f"the limit on virtual memory (ulimit -v or -d) is {size(limit)}, too small to load BLAS; raise it, "
                "and cap real memory with --memory."
            )


def _run() -> int:
    try:
        with bri.make_context("bri", sys.argv[1:]) as context:
            if not {"-h", "--help"} & set(sys.argv):
                _require_address_space()
            bri.invoke(context)
        sys.stdout.flush()
    except click.exceptions.Exit as done:
        return done.exit_code
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except BriError as error:
        _say(f"error: {error}", error)
        return error.status
    except Interrupted as stop:
        _say(f"stopped by {signal.Signals(stop.status - 128).name}.", stop)
        return stop.status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    return 0


def main() -> NoReturn:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a dataset's name, in an ASCII locale
    log = logging.getLogger("bri")
    log.addHandler(_Messages())
    log.propagate = False
    for number in _STOPPING:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            signal.signal(number, _stop)
    # OpenBLAS would start a spinning thread a core, twice over, that the job's own threads never use.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    process.is_the_command = True
    status = _run()
    if status > 128:  # do not wait for a thread that is still inside BLAS
        with suppress(OSError):
            sys.stderr.flush()
        os._exit(status)
    sys.exit(status)
