"""An output file, whose extension picks its format."""

import io
import os
import stat
import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from pathlib import Path

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.writers.endings import writer_for
from bri_cli.formats.writers.result import Result, Writer
from bri_cli.job.output.staging import Named, Output, Printed
from bri_cli.job.report import Report
from bri_cli.options import Options
from bri_cli.system import files

_SYNC_SECONDS = 0.05


class _Values(RawFile):
    unsynced = False

    def write(self, row: int, column: int, values: Array) -> None:
        super().write(row, column, values)
        self.unsynced = True


class File(Named):
    """A format with a header is written in place in the partial file. Others are exported from it."""

    values: _Values

    def __init__(
        self, result: Result, path: str, inputs: Sequence[str], force: bool, writer: Writer | None = None
    ) -> None:
        super().__init__(result, path, inputs, force)
        if os.path.exists(self.path) and not os.path.isfile(self.path):
            raise InputError(f"the output {path} is a folder or a device; give a file name.")
        self.writer = writer or writer_for(path, result)
        self.one_triangle = self.writer.one_triangle
        header = self.writer.header()
        self.header = header or b""
        self.export = header is None
        self.end = len(self.header) + result.nbytes
        self.disk = self.end + sum(len(text) * 4 + 64 for label in result.labels() for text in label) + (1 << 15)
        if self.export:
            self.disk += self.writer.export_bytes()
        else:
            self.ready = self.partial
        self._closing = threading.Event()
        self._syncing = False

    def traffic(self) -> int:
        return super().traffic() + (self.disk if self.export else 0)

    def stage(self, scratch: str, *, resume: bool) -> None:
        assert self.lock
        descriptor = self.lock.descriptor
        self.discard_ready()
        self.kept = resume and os.fstat(descriptor).st_size >= self.end
        if not self.kept:
            if os.fstat(descriptor).st_size:
                files.truncate(descriptor, 0)
            files.truncate(descriptor, self.end)
        files.write_at(descriptor, self.header, 0)  # also undoes a sealing that was cut short
        self.values = _Values(self.partial, self.result.shape, self.result.dtype, len(self.header), descriptor)
        if not self.export and self.end > 1 << 24 and not self._syncing:
            self._syncing = True
            threading.Thread(target=self._keep_syncing, daemon=True).start()

    def _keep_syncing(self) -> None:
        """So that the last sync has little left to wait for."""
        with suppress(OSError):
            while not self._closing.wait(_SYNC_SECONDS):
                if self.values.unsynced:  # even an empty sync makes the scratch files on that disk wait
                    self.values.unsynced = False
                    files.sync_path(self.partial)  # by its own descriptor, so the last sync still sees any error

    def seal(self, report: Callable[[], Report]) -> Report:
        assert self.lock
        self._closing.set()
        if self.export:
            self.writer.export(self.ready, self.values)
        else:
            files.sync(self.lock.descriptor)  # while the ledger is still there, for this may take long
            files.truncate(self.lock.descriptor, self.end)
        final = report()
        with open(self.ready, "r+b") if self.export else nullcontext() as stream:
            # On SMB a lock keeps even its own process from opening the file again.
            self.writer.annotate(
                stream.fileno() if stream else self.lock.descriptor, final.as_dict() | {"sign": final.sign}
            )
        if os.path.isfile(self.path):  # a replaced output keeps its permissions
            os.chmod(self.ready, stat.S_IMODE(os.stat(self.path).st_mode) | stat.S_IWUSR)
        if self.export:
            files.sync_path(self.ready)
        else:
            files.sync(self.lock.descriptor)
        return final

    def require_free(self) -> None:
        if self.force:
            return
        others = self.writer.others_in(self.path)
        if others:
            raise InputError(
                f"{self.given} already exists and holds {others}; choose another name. --force would replace the "
                "whole file, and all of that would be lost."
            )
        super().require_free()
        suffix, contents = self.writer.companion() or ("", b"")
        path = Path(self.path + suffix)
        if suffix and path.exists() and (path.stat().st_size != len(contents) or path.read_bytes() != contents):
            raise InputError(f"{path} already exists; add --force to replace it, or choose another name.")

    def publish(self, report: Report) -> None:
        self.require_free()
        suffix, contents = self.writer.companion() or ("", b"")
        if contents:
            staged = self.ready + suffix
            Path(staged).write_bytes(contents)
            files.sync_path(staged)
            self.rename(staged, self.path + suffix)
        elif suffix:
            Path(self.path + suffix).unlink(missing_ok=True)
        super().publish(report)

    def close(self, *, keep: bool) -> None:
        self._closing.set()
        values = getattr(self, "values", None)
        if isinstance(values, RawFile):
            values.close()  # it shares the lock
        super().close(keep=keep)


def destination(out: object, result: Result, inputs: Sequence[str], options: Options, *, bare: bool = False) -> Output:
    """On a stream, a `bare` result has no labels."""
    if out is None:
        return Output(result)
    if isinstance(out, str | os.PathLike):
        return File(result, os.fspath(out), inputs, options.get("force", False))
    if result.pattern is not None:
        raise InputError("--pattern writes a sparse matrix; name a .mtx or .npz file for it.")
    if isinstance(out, io.TextIOBase):
        return Printed(result.bare() if bare else result, out)  # type: ignore[arg-type]
    raise InputError(f"the output must be a path, a text stream or None, not a {type(out).__name__}.")
