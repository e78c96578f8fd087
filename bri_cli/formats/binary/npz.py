"""NumPy's .npz: arrays in a zip archive."""

import zipfile
from functools import partial

import numpy as np

from bri_cli.blas import DType
from bri_cli.errors import InputError
from bri_cli.formats.binary import sparse_npz
from bri_cli.formats.binary.npy import ZIP_ERRORS, array_entry, read_header
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.storage import Sink, Storage
from bri_cli.slabs import SLAB_BYTES, bands


class _Member(Storage):
    """An array in a zip archive. Even a stored one is streamed, which checks its CRC."""

    sequential = True
    seconds_per_entry = 5e-8

    def __init__(self, path: str, member: str, shape: tuple[int, int], dtype: DType) -> None:
        self.path = path
        self.member = member
        self.shape = shape
        self.dtype = dtype

    def stream(self, sink: Sink) -> None:
        rows, columns = self.shape
        try:
            with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as stream:
                read_header(stream, self.path)
                for part in bands(rows, columns * self.dtype.itemsize):
                    values = np.empty((part.stop - part.start, columns), self.dtype)
                    data = stream.read(values.nbytes)
                    if len(data) < values.nbytes:
                        raise EOFError("it holds less than its header promises")
                    sink.write(part.start, 0, np.frombuffer(data, self.dtype).reshape(values.shape))
                while stream.read(SLAB_BYTES):
                    pass
        except ZIP_ERRORS as error:
            raise InputError(f"{self.path} is damaged ({error}); copy or save it again.") from error


def entries(path: str, hints: Hints) -> list[Entry]:
    def storage(member: str, shape: tuple[int, int], dtype: DType, offset: int) -> Storage:
        return _Member(path, member, shape, dtype)

    found = []
    try:
        with zipfile.ZipFile(path) as archive:
            names = set(archive.namelist())
            if {"format.npy", "data.npy", "shape.npy"} <= names:
                return [sparse_npz.entry(path, archive)]
            for info in archive.infolist():
                if info.filename.endswith(".npy"):
                    layout = ".npz, " + ("deflated" if info.compress_type else "stored")
                    with archive.open(info) as stream:
                        member = partial(storage, info.filename)
                        found.append(array_entry(path, info.filename[:-4], stream, info.file_size, layout, member))
    except ZIP_ERRORS as error:
        raise InputError(f"{path} is truncated or damaged ({error}); copy or save it again.") from error
    return found
