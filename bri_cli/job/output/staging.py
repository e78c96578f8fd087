"""Where a result goes. It is staged while the job runs, and appears whole or not at all."""

import os
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TextIO

import numpy as np

from bri_cli.errors import InputError
from bri_cli.formats.storage import Held, Storage
from bri_cli.formats.writers.result import Result
from bri_cli.formats.writers.text import write_abridged, write_text
from bri_cli.job.report import Report
from bri_cli.runtime.spool import temporary_file
from bri_cli.runtime.store.receipts import Staged
from bri_cli.runtime.store.state import digest
from bri_cli.system import files, process
from bri_cli.system.locks import Busy, Lock


class Output:
    """A result that is returned to the caller, in memory."""

    path = ""  # of a file
    values: Staged
    one_triangle = False  # so the result must be symmetric
    kept = False  # the staged values are those of an earlier run

    def __init__(self, result: Result) -> None:
        self.result = result
        self.memory = result.nbytes
        self.disk = 0
        self.scratch = 0

    def traffic(self) -> int:
        """The bytes that it takes to write it, and to check it as it is read back."""
        return 0 if self.memory else 2 * self.result.nbytes

    def expect_factors(self, count: int) -> bool:
        """The plan has found that the factors take so many bytes. Returns whether that changes its own `disk`."""
        return False

    def require_free(self) -> None:
        """Raise if it would replace something."""

    def claim(self) -> None:
        """Keep other jobs away."""

    def stage(self, scratch: str, *, resume: bool) -> None:
        self.values = Held(np.zeros(self.result.shape, self.result.dtype))

    def seal(self, report: Callable[[], Report]) -> Report:
        """Finish the output under a temporary name. `report` is called as late as possible."""
        return report()

    def publish(self, report: Report) -> None:
        assert isinstance(self.values, Held)
        values = self.values.values
        result = self.result
        report._labels = result.rows, result.columns
        if result.pattern is not None:
            report.result = result.as_sparse(values)
        elif result.edges:
            report.result = [values[first : first + height, :width] for first, height, width in result.parts()]
        else:
            report.result = values.reshape(result.stored_shape)

    def close(self, *, keep: bool) -> None:
        """Let go, and unless `keep`, remove what is staged."""


class Printed(Output):
    """CSV on a stream."""

    def __init__(self, result: Result, stream: TextIO) -> None:
        super().__init__(result)
        self.stream = stream
        if result.nbytes > 1 << 20:
            self.memory = 0
            self.scratch = result.nbytes

    def stage(self, scratch: str, *, resume: bool) -> None:
        if self.memory:
            return super().stage(scratch, resume=resume)
        self.values = temporary_file(scratch, self.result.shape, self.result.dtype)

    def publish(self, report: Report) -> None:
        assert isinstance(self.values, Storage)
        with process.printing_to(self.stream):
            if self.stream.isatty() and not self.result.labels():
                write_abridged(self.stream, self.result, self.values)
            else:
                write_text(self.stream, self.result, self.values, ",")
            self.stream.flush()


class Named(Output):
    """Something that takes its name by one rename, from `ready`."""

    def __init__(self, result: Result, path: str, inputs: Sequence[str], force: bool) -> None:
        super().__init__(result)
        self.given = path
        self.path = os.path.realpath(path)
        self.force = force
        self.parent, name = self.staging_place()
        self.partial = os.path.join(self.parent, f".{name}.bri-partial")
        self.ready = os.path.join(self.parent, f".{name}.bri-ready")
        self.memory = 0
        self.lock: Lock | None = None
        for source in map(os.path.realpath, inputs):
            same = os.path.exists(self.path) and os.path.samefile(source, self.path)
            if same or files.nested(source, self.path):
                raise InputError(f"the output {path} would replace or alter the input; choose another name.")
        if not os.path.isdir(self.parent):
            raise InputError(f"the output's folder {self.parent} does not exist; create it first.")
        if not os.access(self.parent, os.W_OK | os.X_OK):
            raise InputError(f"the output's folder {self.parent} is not writable; choose another.")

    def staging_place(self) -> tuple[str, str]:
        parent, name = os.path.split(self.path)
        return parent, name if len(os.fsencode(name)) < 200 else digest(name)

    def require_free(self) -> None:
        if os.path.lexists(self.path) and not self.force:
            raise InputError(f"{self.given} already exists; add --force to replace it, or choose another name.")

    def is_sealed_as(self, mark: list[int], path: str) -> bool:
        return mark == self.mark(path)

    def claim(self) -> None:
        try:
            self.lock = Lock(self.partial, 0o666)
        except Busy as busy:
            unless = f" (if none is running, delete {busy.args[0]})" if busy.args else ""
            raise InputError(
                f"another bri job is already writing {self.given}; wait for it, or choose another name{unless}."
            ) from None

    @staticmethod
    def mark(path: str) -> list[int] | None:
        """Tells a finished output from any other file, and survives a rename."""
        with suppress(FileNotFoundError):
            status = os.stat(path)
            return [status.st_ino, status.st_size, status.st_mtime_ns]
        return None

    def publish(self, report: Report) -> None:
        self.require_free()
        self.rename(self.ready, self.path)
        self.sync_parent()

    @staticmethod
    def rename(source: str, target: str) -> None:
        try:
            os.replace(source, target)
        except OSError as error:
            if not files.is_held_open(error):
                raise
            raise InputError(
                f"{target} cannot be replaced: another program has it open, or it is read-only; close it."
            ) from error

    def sync_parent(self) -> None:
        with suppress(OSError):  # not every file system syncs folders
            files.sync_path(self.parent)

    def discard_ready(self) -> None:
        if os.path.isdir(self.ready):
            shutil.rmtree(self.ready)
        elif self.ready != self.partial and os.path.lexists(self.ready):
            os.unlink(self.ready)

    def close(self, *, keep: bool) -> None:
        if self.lock is None:
            return
        try:
            if self.lock.in_place() and not (keep and os.fstat(self.lock.descriptor).st_size):
                if not keep:
                    self.discard_ready()
                os.unlink(self.partial)
        finally:
            self.lock.release()
            self.lock = None
