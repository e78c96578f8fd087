"""Results as HDF5, and as MATLAB's v7.3 dialect of it."""

from collections.abc import Mapping
from io import BytesIO
from typing import Any

import h5py
import numpy as np

from bri_cli.formats.matrix import Labels, Storage, spans
from bri_cli.formats.writers.result import FORMAT_VERSION, Result, slabs

_SIDE = 512


class _Sparse(BytesIO):
    """A file in memory that does not grow to the length of data never written."""

    def truncate(self, size: int | None = None, /) -> int:
        return size or 0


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


def annotate(path: str, result: Result, report: Mapping[str, Any]) -> None:
    """Add the labels, and the report as attributes of the result and of the file."""
    with open(path, "r+b") as stream, h5py.File(stream, "r+") as file:
        for name, labels in (("row_labels", result.rows), ("column_labels", result.columns)):
            if labels:
                strings = np.array(labels, object)
                strings = strings[:, 0] if strings.shape[1] == 1 else strings
                file.create_dataset(name, data=strings, dtype=h5py.string_dtype())
        for node in (file, file[result.name]):
            node.attrs.update({key: value for key, value in report.items() if value is not None})
            node.attrs["bri_format_version"] = FORMAT_VERSION


def write_blocks(path: str, result: Result, values: Storage) -> None:
    with open(path, "w+b") as stream, h5py.File(stream, "w") as file:
        for index, (first, height, width) in enumerate(result.parts()):
            dataset = file.create_dataset(f"{result.name}/{index}", (height, width), result.dtype)
            for rows, slab in slabs(values, first, height, width):
                dataset[rows] = slab


def write_matlab(path: str, result: Result, values: Storage) -> None:
    """MATLAB reads HDF5 column-major, so the datasets hold transposes."""
    real = np.finfo(result.dtype).dtype
    stored = np.dtype([("real", real), ("imag", real)]) if result.dtype.kind == "c" else real
    with open(path, "w+b") as stream:
        with h5py.File(stream, "w", userblock_size=512) as file:
            for index, (first, height, width) in enumerate(result.parts()):
                name = result.name if result.edges is None else f"{result.name}_{index}"
                chunks = min(width, _SIDE), min(height, _SIDE)
                dataset = file.create_dataset(name, (width, height), stored, chunks=chunks)
                dataset.attrs["MATLAB_class"] = np.bytes_("double" if real == np.float64 else "single")
                for rows in spans(0, height, _SIDE):
                    for columns in spans(0, width, _SIDE):
                        part = np.empty((columns.stop - columns.start, rows.stop - rows.start), result.dtype)
                        values.read(first + rows.start, columns.start, part.T)
                        dataset[columns, rows] = part.view(stored)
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
    dataset.attrs["MATLAB_class"] = np.bytes_("char")
    dataset.attrs["MATLAB_int_decode"] = np.int32(2)
