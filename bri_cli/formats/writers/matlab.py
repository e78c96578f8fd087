"""Results as MATLAB's v7.3 dialect of HDF5."""

from typing import Any

import h5py
import numpy as np

from bri_cli.formats.source import Labels
from bri_cli.formats.storage import Storage
from bri_cli.formats.writers.guarded import writing
from bri_cli.formats.writers.hdf5 import foreign_names
from bri_cli.formats.writers.result import FORMAT_VERSION, Result, Writer
from bri_cli.slabs import spans

_SIDE = 512


class Matlab(Writer):
    def export(self, path: str, values: Storage) -> None:
        _write(path, self.result, values)

    def export_bytes(self) -> int:
        height, width = self.result.shape
        parts = len(self.result.edges or ())
        return (height + _SIDE) * (width + _SIDE) * self.result.dtype.itemsize + 2048 * parts

    def others_in(self, path: str) -> str:
        return foreign_names(path)


def _set_class(dataset: Any, name: str) -> None:
    """As MATLAB writes it: a string that fills its type, and is marked as ending in a null. matio needs that."""
    kind = h5py.h5t.C_S1.copy()
    kind.set_size(len(name))
    attribute = h5py.h5a.create(dataset.id, b"MATLAB_class", kind, h5py.h5s.create(h5py.h5s.SCALAR))
    attribute.write(np.array(name.encode()), mtype=kind)


def _write(path: str, result: Result, values: Storage) -> None:
    """MATLAB reads HDF5 column-major, so the datasets hold transposes."""
    real = np.finfo(result.dtype).dtype
    stored = np.dtype([("real", real), ("imag", real)]) if result.dtype.kind == "c" else real
    with open(path, "w+b") as stream:
        with writing(stream.fileno(), "w", userblock_size=512) as (file, check):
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
