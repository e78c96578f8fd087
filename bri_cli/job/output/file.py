"""An output file, whose extension picks its format."""

import io
import os
import stat
import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path

import numpy as np

from bri_cli.errors import InputError
from bri_cli.formats.binary import npy
from bri_cli.formats.binary.raw import RawFile, write_at
from bri_cli.formats.matrix import Storage
from bri_cli.formats.writers import hdf5
from bri_cli.formats.writers.result import Result
from bri_cli.formats.writers.text import not_symmetric, write_lower_list, write_market, write_text
from bri_cli.job import factor_folder
from bri_cli.job.output.staging import Named, Output, Printed
from bri_cli.job.report import Report

Export = Callable[[str, Storage], None]
_FORMATS = {".h5": "hdf5", ".hdf5": "hdf5", ".hdf": "hdf5", ".npy": "npy", ".csv": ",", ".tsv": "\t", ".mat": "mat"}
_FORMATS |= {".mtx": "mtx", ".giv": "giv"}
_SYNC_SECONDS = 0.3


class File(Named):
    """HDF5 and .npy are written in place in the partial file. Other formats are exported from it."""

    def __init__(
        self, result: Result, path: str, inputs: Sequence[str], force: bool, export: Export | None = None
    ) -> None:
        super().__init__(result, path, inputs, force)
        if os.path.exists(self.path) and not os.path.isfile(self.path):
            raise InputError(f"the output {path} is a folder or a device; give a file name.")
        self.format = _FORMATS.get(os.path.splitext(path)[1].lower(), "")
        if not self.format:
            raise InputError(
                f"the output {path} has no known extension; use .h5, .npy, .csv, .tsv, .mat, .mtx or .giv."
            )
        self.one_triangle = self.format == "giv"
        if self.one_triangle and (result.name not in ("inverse", "matrix") or result.dtype.kind == "c"):
            raise not_symmetric()
        if self.format == "mtx" and result.edges:
            raise InputError("a Matrix Market file holds one matrix; write the blocks to .h5.")
        self.export = export or self._exporter()
        self.header = b"" if self.export else self._header()
        self.end = len(self.header) + result.nbytes
        labels = sum(len(text) * 4 + 64 for side in (result.rows, result.columns) for x in side or () for text in x)
        self.disk = self.end + labels + (1 << 15)
        if self.export:
            numbers = result.nbytes // np.finfo(result.dtype).dtype.itemsize
            rounded = (result.shape[0] + 512) * (result.shape[1] + 512) * result.dtype.itemsize
            self.disk += rounded if self.format in ("mat", "hdf5") else 25 * numbers + 128 * result.shape[0]
            self.disk += 2048 * len(result.edges or ())
        else:
            self.ready = self.partial
        self._closing, self._syncing = threading.Event(), False

    def traffic(self, *, read_back: bool) -> int:
        return super().traffic(read_back=read_back) + (self.disk if self.export else 0)

    def _exporter(self) -> Export | None:
        def text(path: str, values: Storage) -> None:
            with open(path, "w", encoding="utf-8", newline="") as stream:
                lists = {"mtx": write_market, "giv": write_lower_list}
                lists.get(self.format, partial(write_text, delimiter=self.format))(stream, self.result, values)

        if self.format == "mat":
            return lambda path, values: hdf5.write_matlab(path, self.result, values)
        if self.format == "hdf5" and self.result.edges:
            return lambda path, values: hdf5.write_blocks(path, self.result, values)
        return None if self.format in ("hdf5", "npy") else text

    def _header(self) -> bytes:
        result = self.result
        if self.format == "hdf5":
            return hdf5.header_bytes(result)
        if not result.edges:
            return npy.header_bytes(result.stored_shape, result.dtype)
        m, b = result.shape
        if m % b:
            raise InputError("blocks of unequal size do not fit in one .npy array; write them to .h5.")
        return npy.header_bytes((m // b, b, b), result.dtype)

    def stage(self, scratch: str, *, resume: bool) -> None:
        assert self.lock
        descriptor = self.lock.descriptor
        self.discard_ready()
        self.kept = resume and os.fstat(descriptor).st_size >= self.end
        if not self.kept:
            if os.fstat(descriptor).st_size:
                os.ftruncate(descriptor, 0)
            os.ftruncate(descriptor, self.end)
        write_at(descriptor, self.header, 0)  # also undoes a sealing that was cut short
        self.values = RawFile(self.partial, self.result.shape, self.result.dtype, len(self.header), descriptor)
        if not self.export and self.end > 1 << 24 and not self._syncing:
            self._syncing = True
            threading.Thread(target=self._keep_syncing, daemon=True).start()

    def _keep_syncing(self) -> None:
        """So that the last sync has little left to wait for."""
        descriptor = os.open(self.partial, os.O_RDONLY)  # its own, so the last sync still sees any error
        with suppress(OSError):
            while not self._closing.wait(_SYNC_SECONDS):
                os.fsync(descriptor)
        os.close(descriptor)

    def seal(self, report: Callable[[], Report]) -> Report:
        assert self.lock
        self._closing.set()
        if self.export:
            self.export(self.ready, self.values)
        else:
            os.ftruncate(self.lock.descriptor, self.end)
            os.fsync(self.lock.descriptor)
        final = report()
        if self.format == "hdf5":
            with open(self.ready, "r+b") if self.export else nullcontext() as stream:
                # On SMB a lock keeps even its own process from opening the file again.
                descriptor = stream.fileno() if stream else self.lock.descriptor
                hdf5.annotate(descriptor, self.result, final.as_dict() | {"sign": final.sign})
        if os.path.isfile(self.path):  # a replaced output keeps its permissions
            os.chmod(self.ready, stat.S_IMODE(os.stat(self.path).st_mode) | stat.S_IWUSR)
        if self.export:
            factor_folder.sync(self.ready)
        else:
            os.fsync(self.lock.descriptor)
        return final

    def require_free(self) -> None:
        if self.force:
            return
        if self.format in ("hdf5", "mat") and (others := hdf5.foreign_names(self.path)):
            raise InputError(
                f"{self.given} already exists and holds {others}; choose another name. --force would replace the "
                "whole file, and all of that would be lost."
            )
        super().require_free()
        if self.one_triangle and os.path.lexists(ids := self.path + ".id") and not self._has_our_ids(ids):
            raise InputError(f"{ids} already exists; add --force to replace it, or choose another name.")

    def _ids(self) -> bytes:
        """A tab after a lone id keeps its spaces from parting it."""
        labels = self.result.rows or self.result.columns or ()
        return "".join("\t".join(x) + "\t" * (len(x) == 1 and " " in x[0]) + "\n" for x in labels).encode()

    def _has_our_ids(self, path: str) -> bool:
        return os.path.getsize(path) == len(ids := self._ids()) and Path(path).read_bytes() == ids

    def publish(self, report: Report) -> None:
        """The ids of a .giv file go beside it, and old ones must not stay there."""
        self.require_free()
        if self.one_triangle and self._ids():
            Path(staged := self.ready + ".id").write_bytes(self._ids())
            factor_folder.sync(staged)
            os.replace(staged, self.path + ".id")
        elif self.one_triangle:
            Path(self.path + ".id").unlink(missing_ok=True)
        super().publish(report)

    def close(self, *, keep: bool) -> None:
        self._closing.set()
        if isinstance(values := getattr(self, "values", None), RawFile):
            values.close()  # it shares the lock
        super().close(keep=keep)


def destination(out: object, result: Result, inputs: Sequence[str], force: bool) -> Output:
    if out is None:
        return Output(result)
    if isinstance(out, str | os.PathLike):
        return File(result, os.fspath(out), inputs, force)
    if isinstance(out, io.TextIOBase):
        return Printed(result, out)  # type: ignore[arg-type]
    raise InputError(f"the output must be a path, a text stream or None, not a {type(out).__name__}.")
