"""Results as HDF5, and as MATLAB's v7.3 dialect of it."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from io import BytesIO, RawIOBase
from typing import Any

import h5py
import numpy as np

from bri_cli.formats.binary.raw import write_at
from bri_cli.formats.matrix import SLAB_BYTES, Labels, Storage, spans
from bri_cli.formats.writers.result import FORMAT_VERSION, Result, slabs

_SIDE = 512


class _Sparse(BytesIO):
    """A file in memory that does not grow to the length of data never written."""

    def truncate(self, size: int | None = None, /) -> int:
        return size or 0


class _Guarded(RawIOBase):
    """A file for the library, which crashes if a write fails. The first failure is kept, and raised outside it."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor, self.position = descriptor, 0
        self.failure: OSError | None = None
        self.lost: list[tuple[int, bytes]] = []  # small writes since then, which the library may read back

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, os.fstat(self.descriptor).st_size)[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        view[:] = os.pread(self.descriptor, len(view), self.position).ljust(len(view), b"\0")
        for start, data in self.lost:
            if (first := max(start, self.position)) < (stop := min(start + len(data), self.position + len(view))):
                view[first - self.position : stop - self.position] = data[first - start : stop - start]
        self.position += len(view)
        return len(view)

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        self._attempt(lambda: write_at(self.descriptor, view, self.position))
        if self.failure and len(view) < SLAB_BYTES:
            self.lost.append((self.position, bytes(view)))
        self.position += len(view)
        return len(view)

    def truncate(self, size: int | None = None, /) -> int:
        self._attempt(lambda: os.ftruncate(self.descriptor, size or 0))
        return size or 0

    def _attempt(self, change: Callable[[], None]) -> None:
        try:
            if not self.failure:
                change()
        except OSError as error:
            self.failure = error

    def check(self) -> None:
        if self.failure:
            raise self.failure


@contextmanager
def _writing(descriptor: int, mode: str, **options: Any) -> Iterator[tuple[Any, Callable[[], None]]]:
    """An HDF5 file, and a function that raises if the disk has refused something."""
    guard = _Guarded(descriptor)
    with h5py.File(guard, mode, **options) as file:
        yield file, guard.check
    guard.check()


def _set_class(dataset: Any, name: str) -> None:
    """As MATLAB writes it: a string that fills its type, and is marked as ending in a null. matio needs that."""
    kind = h5py.h5t.C_S1.copy()
    kind.set_size(len(name))
    attribute = h5py.h5a.create(dataset.id, b"MATLAB_class", kind, h5py.h5s.create(h5py.h5s.SCALAR))
    attribute.write(np.array(name.encode()), mtype=kind)


def header_bytes(result: Result) -> bytes:
    """The start of a file whose one contiguous dataset follows directly.

    The numbers are then written without the library, so a killed job cannot corrupt any metadata.
    """
    stream = _Sparse()
    with h5py.File(stream, "w", alignment_threshold=4096, alignment_interval=4096) as file:
        file["_"] = h5py.SoftLink("/")  # makes the group's table now, so that it does not land after the data
        properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        properties.set_obj_track_times(False)
        kind, space = h5py.h5t.py_create(result.dtype), h5py.h5s.create_simple(result.stored_shape)
        offset = h5py.h5d.create(file.id, result.name.encode(), kind, space, properties).get_offset()
        del file["_"]
    return stream.getvalue().ljust(offset, b"\0")[:offset]


def annotate(descriptor: int, result: Result, report: Mapping[str, Any]) -> None:
    """Add the labels, and the report as attributes of the result and of the file."""
    with _writing(descriptor, "r+") as (file, _):
        for name, labels in (("row_labels", result.rows), ("column_labels", result.columns)):
            if labels:
                strings = np.array(labels, object)
                strings = strings[:, 0] if strings.shape[1] == 1 else strings
                file.create_dataset(name, data=strings, dtype=h5py.string_dtype())
        for node in (file, file[result.name]):
            node.attrs.update({key: value for key, value in report.items() if value is not None})
            node.attrs["bri_format_version"] = FORMAT_VERSION


def write_blocks(path: str, result: Result, values: Storage) -> None:
    with open(path, "w+b") as stream, _writing(stream.fileno(), "w") as (file, check):
        for index, (first, height, width) in enumerate(result.parts()):
            dataset = file.create_dataset(f"{result.name}/{index}", (height, width), result.dtype)
            for rows, slab in slabs(values, first, height, width):
                dataset[rows] = slab
                check()


def write_matlab(path: str, result: Result, values: Storage) -> None:
    """MATLAB reads HDF5 column-major, so the datasets hold transposes."""
    real = np.finfo(result.dtype).dtype
    stored = np.dtype([("real", real), ("imag", real)]) if result.dtype.kind == "c" else real
    with open(path, "w+b") as stream:
        with _writing(stream.fileno(), "w", userblock_size=512) as (file, check):
            for index, (first, height, width) in enumerate(result.parts()):
                name = result.name if result.edges is None else f"{result.name}_{index}"
                chunks = min(width, _SIDE), min(height, _SIDE)
                dataset = file.create_dataset(name, (width, height), stored, chunks=chunks)
                _set_class(dataset, "double" if real == np.float64 else "single")
                for rows in spans(0, height, _SIDE):
                    for columns in spans(0, width, _SIDE):
                        part = np.empty((columns.stop - columns.start, rows.stop - rows.start), result.dtype)
                        values.read(first + rows.start, columns.start, part.T)
                        dataset[columns, rows] = part.view(stored)
                        check()
            for name, labels in (("row_labels", result.rows), ("column_labels", result.columns)):
                if labels:
                    _write_characters(file, name, labels)
            file.attrs["bri_format_version"] = FORMAT_VERSION
        stream.seek(0)
        banner = b"MATLAB 7.3 MAT-file, Platform: bri, HDF5 schema 1.00 ."
        stream.write(banner.ljust(116) + bytes(8) + b"\x00\x02IM")


def _write_characters(file: Any, name: str, labels: Labels) -> None:
    """A char matrix with a label a row, padded with spaces; `cellstr` undoes that."""
    units = [np.frombuffer("/".join(label).encode("utf-16-le", "replace"), "<u2") for label in labels]
    characters = np.full((max(1, *map(len, units)), len(units)), ord(" "), "<u2")
    for index, unit in enumerate(units):
        characters[: len(unit), index] = unit
    dataset = file.create_dataset(name, data=characters)
    _set_class(dataset, "char")
    dataset.attrs["MATLAB_int_decode"] = np.int32(2)


def foreign_names(path: str) -> str:
    """What an HDF5 file holds beside the results of bri, for a message."""
    ours = ("inverse", "block", "blocks", "diagonal", "solution", "matrix", "row_labels", "column_labels")
    with suppress(OSError, RuntimeError), h5py.File(path, "r", locking=False) as file:
        by_bri = "bri_format_version" in file.attrs
        names = [name for name in file if not (by_bri and (name in ours or name.startswith("blocks_")))]
        return ", ".join(map(repr, names[:8])) + f" and {len(names) - 8} more" * (len(names) > 8)
    return ""


def recorded_method(path: str) -> str | None:
    """By which bri computed the result in this file."""
    with suppress(OSError, RuntimeError), h5py.File(path, "r", locking=False) as file:
        return str(file.attrs.get("method")) if "bri_format_version" in file.attrs else None
    return None
