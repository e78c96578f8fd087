"""The process: signals, messages and the exit status."""

import gc
import logging
import os
import signal
import sys
from contextlib import suppress
from typing import NoReturn

import click

from bri_cli.cli.commands import bri
from bri_cli.errors import BriError, Interrupted, ResourceError
from bri_cli.system import process
from bri_cli.units import MIB, size


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        erase = process.line_eraser() if sys.stderr.isatty() else ""  # a progress bar may be on this line
        with suppress(OSError):  # a lost log must not end hours of work
            print(f"{erase}bri: {'warning: ' * (record.levelno > logging.INFO)}{record.getMessage()}", file=sys.stderr)


def _stop(number: int) -> None:
    raise Interrupted(number)


def _say(message: str, error: BaseException) -> None:
    with suppress(OSError):
        print(" ".join([f"bri: {message}", *getattr(error, "__notes__", ())]), file=sys.stderr)


def _require_address_space() -> None:
    """Below this the numerical libraries fail to load, or hang as they do."""
    for limit, least in zip(process.address_limits(), (320 * MIB, 160 * MIB)):
        if limit is not None and limit < least:
            raise ResourceError(
                f"the limit on virtual memory (ulimit -v or -d) is {size(limit)}, too small to load BLAS; raise it, "
                "and cap real memory with --memory."
            )


def _run() -> int:
    try:
        # A job turns its own failures into bri's errors, so what is left of the system's comes from printing.
        with process.printing_to(sys.stdout), bri.make_context("bri", sys.argv[1:]) as context:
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
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would try again as it ends
        if isinstance(error, BrokenPipeError):
            return process.CLOSED_PIPE
        _say(f"error: standard output cannot be written ({error.strerror or error}); check its disk.", error)
        return ResourceError.status
    return 0


def main() -> NoReturn:
    if os.environ.get("_BRI_COMPLETE"):
        bri.main(prog_name="bri")
    log = logging.getLogger("bri")
    log.addHandler(_Messages())
    log.propagate = False
    process.become_the_command(_stop)
    status = _run()
    if status > 128:  # do not wait for a thread that is still inside BLAS
        with suppress(OSError):
            sys.stderr.flush()
        os._exit(status)
    gc.freeze()  # or the interpreter ends by searching all modules for cycles, a sixth of a small job's time
    sys.exit(status)
