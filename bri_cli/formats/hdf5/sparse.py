"""The sparse matrices of MATLAB's v7.3 format and of Octave's HDF5. Each is a group that lists entries by columns."""

from typing import Any

import numpy as np

from bri_cli.errors import InputError
from bri_cli.formats.entry import Entry
from bri_cli.formats.hdf5 import dialects
from bri_cli.formats.source import Source
from bri_cli.formats.sparse import by_lines
from bri_cli.formats.storage import Sink, Storage
from bri_cli.slabs import SLAB_BYTES


class _Columns(Storage):
    """It holds the transpose."""

    sequential = True
    memory = 16 * SLAB_BYTES

    def __init__(self, name: str, shape: tuple[int, int], starts: Any, rows: Any, values: Any) -> None:
        """A matrix of zeros has neither `rows` nor `values`."""
        self.name = name
        self.shape = shape[1], shape[0]
        self.starts = starts
        self.rows = rows
        self.values = values
        self.listed = 0 if values is None else values.size
        self.decode = None if values is None else dialects.pair_decoder(values)
        self.dtype = np.dtype(complex if self.decode else float)
        self.seconds_per_entry = 5e-8 * self.listed / max(1, shape[0] * shape[1])

    def stream(self, sink: Sink) -> None:
        try:
            self._send(sink)
        except (OSError, TypeError, ValueError) as error:
            raise InputError(f"{self.name} is a damaged sparse matrix ({error}); copy or save it again.") from error

    def _send(self, sink: Sink) -> None:
        done = 0
        for columns in by_lines(np.ravel(self.starts).astype(np.int64), SLAB_BYTES // 16):
            run = slice(done, done + len(columns))
            rows = self.rows[run].ravel().astype(np.int64)
            values = self.values[run].ravel()
            if not len(rows) == len(values) == len(columns):
                raise ValueError("it holds less than its index promises")
            if min(rows.min(), columns.min()) < 0 or rows.max() >= self.shape[1] or columns.max() >= self.shape[0]:
                raise ValueError("an index is out of range")
            sink.add(columns, rows, self.decode(values, 0, 0) if self.decode else values.astype(float))
            done = run.stop


def entry(path: str, name: str, group: Any) -> Entry | None:
    """If the group is such a matrix."""
    if "MATLAB_sparse" in group.attrs:
        layout = "MATLAB v7.3, sparse, column-major"
        shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1
        storage = _Columns(f"{path}:{name}", shape, group["jc"], group.get("ir"), group.get("data"))
    elif dialects.octave_type(group).startswith("sparse"):
        layout = "HDF5, sparse as Octave writes, column-major"
        shape = int(group["nr"][()]), int(group["nc"][()])
        storage = _Columns(f"{path}:{name}", shape, group["cidx"], group.get("ridx"), group.get("data"))
    else:
        return None
    return Entry(name, shape, storage.dtype.name, layout, lambda: Source(storage, storage.name, transposed=True))
