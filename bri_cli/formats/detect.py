"""Recognise a file by its content, and choose the array in it."""

import logging
import math
import os
from dataclasses import replace
from importlib import import_module

from bri_cli.errors import InputError
from bri_cli.formats.limits import check_order
from bri_cli.formats.matrix import Entry, Hints, Matrix

log = logging.getLogger("bri")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_FOREIGN = {
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): "classic netCDF; convert it with nccopy -k nc4",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which bri never loads; use numpy.save",
    (b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "compressed with bzip2, xz or zstd; unpack it, or use gzip",
    (b"\xd0\xcf\x11\xe0",): "an Excel workbook; export it as CSV",
    (b"PAR1\x15", b"ARROW1"): "a Parquet or Arrow table; export it as CSV or HDF5",
}


def _is_hdf5(path: str) -> bool:
    """The signature is at 0, or after a user block of 512·2ⁿ bytes."""
    with open(path, "rb") as stream:
        offset = 0
        while signature := os.pread(stream.fileno(), 8, offset):
            if signature == _HDF5:
                return True
            offset = max(512, 2 * offset)
    return False


def _reader(path: str, hints: Hints) -> tuple[str, str]:
    """The module and function that list the arrays in `path`."""
    if os.path.isdir(path):
        return "binary.zarr_folder", "entries"
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path} is a pipe or device, and bri reads its input twice; save it to a file.")
    with open(path, "rb") as stream:
        head = stream.read(128)
    if not head:
        raise InputError(f"{path} is empty; give a file that holds a matrix.")
    if head.startswith(b"\x93NUMPY"):
        return "binary.npy", "npy_entries"
    if _is_hdf5(path) or head.startswith(b"MATLAB 7.3"):
        return "hdf5.datasets", "entries"
    if head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI"):
        return "binary.matlab5", "entries"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "binary.npy", "npz_entries"
    if hints.raw_dtype or path.lower().endswith((".grm.bin", ".rel.bin")):
        return "binary.headerless", "entries"
    for signatures, what in _FOREIGN.items():
        if head.startswith(signatures):
            raise InputError(f"{path} is {what}.")
    return "text.delimited", "entries"


def is_text(path: str, hints: Hints) -> bool:
    return os.path.isfile(path) and _reader(path, hints)[0] == "text.delimited"


def list_entries(path: str, hints: Hints) -> list[Entry]:
    try:
        module, function = _reader(path, hints)
        entries: list[Entry] = getattr(import_module(f"bri_cli.formats.{module}"), function)(path, hints)
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or path} does not exist; check the path.") from error
    except (PermissionError, NotADirectoryError) as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    return entries


def _describe(entries: list[Entry]) -> str:
    shown = [f"{e.name} ({'×'.join(map(str, e.shape)) or 'scalar'} {e.dtype})" for e in entries[:60]]
    return ", ".join(shown) + (f" and {len(entries) - 60} more (see bri info)" if len(entries) > 60 else "")


def _unfit(entry: Entry, hints: Hints) -> str | None:
    """Why `entry` cannot be what is wanted."""
    if not entry.numeric:
        return f"is not numeric ({entry.dtype})"
    if 0 in entry.shape:
        return "is empty"
    size = "×".join(map(str, entry.shape)) or "a scalar"
    if hints.square and (len(entry.shape) != 2 or entry.shape[0] != entry.shape[1]):
        return f"is {size}, not a square matrix"
    return None if len(entry.shape) in (1, 2) else f"is {size}, not a vector or table"


def choose(entries: list[Entry], path: str, hints: Hints) -> Entry:
    flag = f"{hints.flag}dataset"
    if hints.dataset is not None:
        wanted = hints.dataset.strip("/")
        names = wanted, f"{wanted}/block0_values", f"{wanted}/values"  # a pandas key names a group
        named = [entry for entry in entries if entry.name in names]
        if not named:
            raise InputError(f"{path} has no {wanted!r}; give {flag} one of: {_describe(entries)}.")
        entries = named[:1]
    usable = [entry for entry in entries if not _unfit(entry, hints)]
    usable = [entry for entry in usable if not entry.auxiliary or hints.dataset]
    usable = [entry for entry in usable if math.prod(entry.shape) > 1] or usable
    if hints.rows is not None:
        usable = [entry for entry in usable if entry.shape[0] == hints.rows] or usable
    if len(usable) == 1:
        return usable[0]
    if usable:
        raise InputError(f"{path} holds several matrices; choose one with {flag}: {_describe(usable)}.")
    if len(entries) == 1 and entries[0].dtype == "MATLAB sparse":
        return entries[0]  # opening it says what to do
    if len(entries) == 1 and (why := _unfit(entries[0], hints)):
        raise InputError(f"the array in {path} {why}; give a file that holds a numeric matrix.")
    want = "square numeric matrix" if hints.square else "numeric table"
    raise InputError(f"{path} holds no {want}; it has: {_describe(entries) or 'nothing'}.")


def open_matrix(source: object, hints: Hints) -> Matrix:
    """The matrix in a file, or a caller's array."""
    if isinstance(source, str | os.PathLike):
        path = os.fspath(source)
        entry = choose(list_entries(path, hints), path, hints)
        if hints.square:
            check_order(entry.shape[0], path)
        matrix = entry.open()
        matrix = replace(matrix, files=tuple(dict.fromkeys((path, *matrix.files))))
        if hints.transposed and "column-major" in entry.layout:
            log.warning("%s states its own orientation, which bri honours; --transposed transposes it once more.", path)
    else:
        from bri_cli.formats.binary.sliceable import from_array

        matrix = from_array(source)
        shape = matrix.shape[:1] if matrix.vector else matrix.shape
        if why := _unfit(Entry("", shape, "", "", lambda: matrix), hints):
            raise InputError(f"the array {why}; pass a numeric matrix.")
        if hints.square:
            check_order(shape[0], "the array")
    return matrix.flipped() if hints.transposed else matrix
