"""Results as HDF5."""

import json
from collections.abc import Mapping
from contextlib import suppress
from io import BytesIO
from typing import Any

import h5py
import numpy as np

from bri_cli.errors import InputError
from bri_cli.formats.storage import Storage
from bri_cli.formats.writers.guarded import writing
from bri_cli.formats.writers.result import FORMAT_VERSION, Result, Writer, slabs


class Hdf5(Writer):
    def __init__(self, result: Result) -> None:
        super().__init__(result)
        odd = next((text for label in result.labels() for text in label if "\0" in text), None)
        if odd:
            raise InputError(f"HDF5 cannot hold the label {odd!r}; rename it, or write .csv.")

    def header(self) -> bytes | None:
        return None if self.result.edges else _header(self.result)

    def export(self, path: str, values: Storage) -> None:
        _write_blocks(path, self.result, values)

    def export_bytes(self) -> int:
        return self.result.nbytes + 2048 * len(self.result.edges or ())

    def annotate(self, descriptor: int, report: Mapping[str, Any]) -> None:
        _annotate(descriptor, self.result, report)

    def others_in(self, path: str) -> str:
        return foreign_names(path)


class _Sparse(BytesIO):
    """A file in memory that does not grow to the length of data never written."""

    def truncate(self, size: int | None = None, /) -> int:
        return size or 0


def _header(result: Result) -> bytes:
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
        kind = h5py.h5t.py_create(result.dtype)
        space = h5py.h5s.create_simple(result.stored_shape)
        offset = h5py.h5d.create(file.id, result.name.encode(), kind, space, properties).get_offset()
        del file["_"]
    return stream.getvalue().ljust(offset, b"\0")[:offset]


def _attribute(value: Any) -> Any:
    """Lists and tables become JSON text."""
    return json.dumps(value) if isinstance(value, list | dict) else value


def _annotate(descriptor: int, result: Result, report: Mapping[str, Any]) -> None:
    """Add the labels, and the report as attributes of the result and of the file."""
    with writing(descriptor, "r+") as (file, _):
        for name, labels in (("row_labels", result.rows), ("column_labels", result.columns)):
            if labels:
                strings = np.array(labels, object)
                strings = strings[:, 0] if strings.shape[1] == 1 else strings
                file.create_dataset(name, data=strings, dtype=h5py.string_dtype())
        for node in (file, file[result.name]):
            node.attrs.update({key: _attribute(x) for key, x in report.items() if x is not None and x != []})
            node.attrs["bri_format_version"] = FORMAT_VERSION


def _write_blocks(path: str, result: Result, values: Storage) -> None:
    with open(path, "w+b") as stream, writing(stream.fileno(), "w") as (file, check):
        for index, (first, height, width) in enumerate(result.parts()):
            dataset = file.create_dataset(f"{result.name}/{index}", (height, width), result.dtype)
            for rows, slab in slabs(values, first, height, width):
                dataset[rows] = slab
                check()


def foreign_names(path: str) -> str:
    """What an HDF5 file holds beside the results of bri, for a message."""
    ours = (
        "inverse",
        "block",
        "blocks",
        "diagonal",
        "solution",
        "matrix",
        "predictions",
        "row_labels",
        "column_labels",
    )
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
