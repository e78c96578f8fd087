"""SciPy's save_npz, streamed. scipy.sparse.load_npz would hold every entry."""

import math
import os
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.errors import InputError
from bri_cli.formats.binary.npy import ZIP_ERRORS, read_header
from bri_cli.formats.entry import Entry
from bri_cli.formats.limits import MAX_ORDER
from bri_cli.formats.source import Source
from bri_cli.formats.sparse import by_lines
from bri_cli.formats.storage import Sink, Storage
from bri_cli.slabs import SLAB_BYTES, spans

_RUN = SLAB_BYTES // 8


class _Array:
    """One array of the archive, from start to end."""

    def __init__(self, stack: ExitStack, archive: zipfile.ZipFile, name: str) -> None:
        self.stream = stack.enter_context(archive.open(name + ".npy"))
        self.shape, self.fortran, self.dtype = read_header(self.stream, str(archive.filename))
        self.size = math.prod(self.shape)
        if self.dtype.kind not in "biufcSU" or (self.fortran and len(self.shape) > 2):
            raise EOFError(f"{name} is not a plain array")

    def take(self, count: int) -> Array:
        data = self.stream.read(count * self.dtype.itemsize)
        if len(data) < count * self.dtype.itemsize:
            raise EOFError("it holds less than its header promises")
        return np.frombuffer(data, self.dtype)

    def whole(self) -> Array:
        if self.size * self.dtype.itemsize > 16 * MAX_ORDER:
            raise EOFError("an index is over the limit")
        return self.take(self.size)


class _Sparse(Storage):
    """For a matrix that is stored by columns, it holds the transpose."""

    sequential = True
    memory = 24 * SLAB_BYTES

    def __init__(self, path: str, form: str, shape: tuple[int, int], dtype: DType, listed: int) -> None:
        self.path = path
        self.form = form
        self.shape = shape
        self.dtype = dtype
        self.listed = listed
        self.seconds_per_entry = 5e-8 * listed / max(1, shape[0] * shape[1])

    def _entries(self, stack: ExitStack) -> Iterator[tuple[Array, Array, Array]]:
        archive = stack.enter_context(zipfile.ZipFile(self.path))
        data = _Array(stack, archive, "data")
        if self.form == "coo":
            rows = _Array(stack, archive, "row")
            columns = _Array(stack, archive, "col")
            for count in (run.stop - run.start for run in spans(0, data.size, _RUN)):
                yield rows.take(count), columns.take(count), data.take(count)
        elif self.form == "dia":
            offsets = _Array(stack, archive, "offsets").whole()
            for run in spans(0, data.size, _RUN):
                diagonal, at = np.unravel_index(
                    np.arange(run.start, run.stop), data.shape, "F" if data.fortran else "C"
                )
                down = at - offsets[diagonal]
                values = data.take(len(at))
                inside = (at < self.shape[1]) & (down >= 0) & (down < self.shape[0])
                yield down[inside], at[inside], values[inside]
        else:
            starts = _Array(stack, archive, "indptr").whole()
            indices = _Array(stack, archive, "indices")
            height, width = data.shape[1:] if self.form == "bsr" else (1, 1)
            down, across = np.divmod(np.arange(height * width), width)
            for major in by_lines(starts, max(1, _RUN // (height * width))):
                minor = indices.take(len(major)).astype(np.int64)
                values = data.take(len(major) * height * width)
                yield (major[:, None] * height + down).ravel(), (minor[:, None] * width + across).ravel(), values

    def stream(self, sink: Sink) -> None:
        try:
            with ExitStack() as stack:
                for rows, columns, values in self._entries(stack):
                    if any(((at < 0) | (at >= size)).any() for at, size in zip((rows, columns), self.shape)):
                        raise EOFError("an index is out of range")
                    sink.add(rows.astype(np.int64), columns.astype(np.int64), values)
        except (*ZIP_ERRORS, KeyError) as error:
            raise InputError(f"{self.path} is damaged ({error}); copy or save it again.") from error


def entry(path: str, archive: zipfile.ZipFile) -> Entry:
    with ExitStack() as stack:
        form = "".join(_Array(stack, archive, "format").whole().astype(str))
        shape = tuple(_Array(stack, archive, "shape").whole().tolist())
        data = _Array(stack, archive, "data")
    dtype = data.dtype
    if form not in ("csr", "csc", "coo", "bsr", "dia") or len(shape) != 2:
        return Entry.refused("the array", f"a sparse {form} array of {len(shape)} dimension(s); save a 2-D one as CSR")

    def open_matrix() -> Source:
        stored = shape[::-1] if form == "csc" else shape
        return Source(_Sparse(path, form, (stored[0], stored[1]), dtype, data.size), path, transposed=form == "csc")

    return Entry(
        os.path.basename(path), shape, dtype.name, f"SciPy sparse, {form}", open_matrix, numeric=dtype.kind in "biufc"
    )
