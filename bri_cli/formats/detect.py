"""Recognise a file by its content, and choose the array in it."""

import logging
import math
import os
import sys
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path

from bri_cli.errors import InputError, NotSquareError
from bri_cli.formats import foreign, views
from bri_cli.formats.compression import compression_of, member_names, unpacked
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.id_lists import with_ids_beside
from bri_cli.formats.limits import check_order
from bri_cli.formats.matrix import SLAB_BYTES, Matrix
from bri_cli.formats.nameless import Nameless

log = logging.getLogger("bri")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_TEXT = "text.entries:entries"
_RDS = (b"X\n\0\0\0\x02", b"X\n\0\0\0\x03")
_SIGNED = {
    (b"\x93NUMPY",): "binary.npy:npy_entries",
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): "binary.netcdf3:entries",
    (b"SIMPLE  =",): "binary.fits:entries",
    (b"PAR1\x15",): "binary.parquet:entries",
    _RDS: "binary.rds:entries",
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


def _archive_reader(path: str, hints: Hints) -> str:
    import zipfile

    try:
        with zipfile.ZipFile(path) as archive:
            names = member_names(archive)
    except (zipfile.BadZipFile, EOFError, NotImplementedError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}); copy or save it again.") from error
    if "xl/workbook.xml" in names:
        return "text.spreadsheet:entries"
    if any(name.endswith(".npy") for name in names):
        return "binary.npy:npz_entries"
    if "content.xml" in names:
        raise InputError(f"{path} is an OpenDocument spreadsheet; save it as .xlsx or CSV.")
    if any(name.endswith("data.pkl") for name in names):
        raise InputError(f"{path} is a PyTorch file, a pickle, which bri never loads; use numpy.save.")
    if len(names) == 1 or hints.dataset in names:
        return _TEXT
    listed = f"; choose one with {hints.flag}dataset: {', '.join(names[:20])}" if names else ""
    raise InputError(f"{path} is a zip archive of {len(names)} files{listed}.")


def _reader(path: str, hints: Hints) -> str:
    """The module and function that list the arrays in `path`."""
    if os.path.isdir(path):
        return "binary.zarr_folder:entries"
    with open(path, "rb") as stream:
        head = stream.read(128)
    if not head:
        raise InputError(f"{path} is empty; give a file that holds a matrix.")
    if found := next((reader for signatures, reader in _SIGNED.items() if head.startswith(signatures)), None):
        return found
    if _is_hdf5(path) or head.startswith(b"MATLAB 7.3"):
        return "hdf5.datasets:entries"
    if head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI"):
        return "binary.matlab5:entries"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _archive_reader(path, hints)
    if hints.raw_dtype or path.lower().endswith((".grm.bin", ".rel.bin")):
        return "binary.headerless:entries"
    if packing := compression_of(head):
        with unpacked(path) as inner:
            head = inner.read(512)
        if head.startswith(_RDS):
            return _SIGNED[_RDS]
        if compression_of(head) or head.startswith((_HDF5, b"MATLAB", *sum(_SIGNED, ()))) or head[257:262] == b"ustar":
            raise InputError(f"{path} is a binary file or another archive inside {packing}; unpack it first.")
    if what := foreign.by_signature(head) or (not packing and foreign.by_structure(path, head)):
        raise InputError(f"{path} is {what}.")
    return _TEXT


def rereadable(source: str | os.PathLike[str], hints: Hints) -> str:
    """The path; or for `-` and pipes, that of a copy."""
    path = source if isinstance(source, str) else os.fspath(source)
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("- stands for standard input, and nothing is piped in; give a file.")
        return Nameless.of(iter(partial(sys.stdin.buffer.read, SLAB_BYTES), b""), "standard input", hints.scratch)
    if Path(path).is_fifo():
        with open(path, "rb") as stream:
            return Nameless.of(iter(partial(stream.read, SLAB_BYTES), b""), path, hints.scratch)
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise InputError(f"{path} is a device; give a file.")
    return path


def list_entries(path: str, hints: Hints) -> list[Entry]:
    try:
        module, function = _reader(path, hints).split(":")
        entries: list[Entry] = getattr(import_module(f"bri_cli.formats.{module}"), function)(path, hints)
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or path} does not exist; check the path.") from error
    except (PermissionError, NotADirectoryError) as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    return entries


def _describe(entries: list[Entry]) -> str:
    shown = [f"{e.name} ({'×'.join(map(str, e.shape)) or 'scalar'} {e.dtype})" for e in entries[:60]]
    return ", ".join(shown) + (f" and {len(entries) - 60} more (see bri info)" if len(entries) > 60 else "")


def _packed_order(entry: Entry) -> int | None:
    count = math.prod(entry.shape)
    return views.packed_order(count) if count > 1 and len(entry.shape) <= 2 and count in entry.shape else None


def _unfit(entry: Entry, hints: Hints) -> str | None:
    """Why `entry` cannot be what is wanted."""
    if not entry.numeric:
        return f"is not numeric ({entry.dtype})"
    if 0 in entry.shape:
        return "is empty"
    size = "×".join(map(str, entry.shape)) or "a scalar"
    if hints.square and (len(entry.shape) != 2 or entry.shape[0] != entry.shape[1]):
        return (
            None
            if _packed_order(entry) and hints.symmetric in ("lower", "upper")
            else f"is {size}, not a square matrix"
        )
    return None if len(entry.shape) in (1, 2) else f"is {size}, not a vector or table"


def _refusal(entries: list[Entry], path: str, hints: Hints) -> InputError:
    packed = hints.square and any(entry.numeric and _packed_order(entry) for entry in entries)
    remedy = "if it is one triangle by rows, give --symmetric lower or upper"
    kind = NotSquareError if hints.square else InputError
    if len(entries) == 1 and (why := _unfit(entries[0], hints)):
        return kind(f"the array in {path} {why}; {remedy if packed else 'give a file that holds a numeric matrix'}.")
    want = "square numeric matrix" if hints.square else "numeric table"
    return kind(f"{path} holds no {want}; it has: {_describe(entries) or 'nothing'}{f'; {remedy}' * bool(packed)}.")


def choose(entries: list[Entry], path: str, hints: Hints) -> Entry:
    flag = f"{hints.flag}dataset"
    if hints.dataset is not None:
        wanted = hints.dataset.strip("/")
        names = wanted, *(f"{wanted}/{part}" for part in ("block0_values", "values", "value"))  # a key may name a group
        named = [entry for entry in entries if entry.name in names]
        if not named:
            raise InputError(f"{path} has no {wanted!r}; give {flag} one of: {_describe(entries)}.")
        entries = named[:1]
    usable = [entry for entry in entries if not _unfit(entry, hints)]
    usable = [entry for entry in usable if not entry.auxiliary or hints.dataset]
    usable = [entry for entry in usable if math.prod(entry.shape) > 1] or usable
    if hints.square:
        usable = [entry for entry in usable if not _packed_order(entry)] or usable
    if hints.rows is not None:
        axis = -1 if hints.transposed else 0
        usable = [
            entry
            for entry in usable
            if entry.shape[axis] in (hints.rows, hints.fewer_rows) or entry.shape == (1, hints.rows)
        ] or usable
    usable = [entry for entry in usable if entry.name != hints.taken] or usable
    if len(usable) == 1 and usable[0].name == hints.taken and not hints.dataset and len(entries) > 1:
        raise InputError(
            f"{path} holds the matrix and no other array that fits; choose with {flag}: {_describe(entries)}."
        )
    if len(usable) == 1:
        return usable[0]
    if usable:
        raise InputError(f"{path} holds several matrices; choose one with {flag}: {_describe(usable)}.")
    if refused := next((entry for entry in entries if entry.refusal), None):
        raise InputError(f"{refused.name} in {path} is {refused.refusal}.")
    raise _refusal(entries, path, hints)


def open_matrix(source: object, hints: Hints) -> Matrix:
    """The matrix in a file, or a caller's array."""
    if isinstance(source, str | os.PathLike):
        path = rereadable(source, hints)
        entry = choose(entries := list_entries(path, hints), path, hints)
    else:
        from bri_cli.formats.binary.arrays import from_array

        path, given = "", from_array(source)
        entry = Entry("", given.shape[:1] if given.vector else given.shape, "", "", lambda: given)
        entries = [entry]
        if why := _unfit(entry, hints):
            raise InputError(f"the array {why}; pass a numeric matrix.")
    order = _packed_order(entry) if hints.square else None
    if hints.square:
        check_order(order or entry.shape[0], path or "the array")
    matrix = entry.open()
    if order:
        matrix = views.unpacked(matrix, order, str(hints.symmetric))
    matrix = with_ids_beside(matrix, entry, entries)
    if isinstance(path, Nameless):
        matrix = replace(matrix, name=path, files=(), contents=path.checksum)  # the name keeps the copy alive
    elif path:
        matrix = replace(matrix, files=tuple(dict.fromkeys((path, *matrix.files))), entry=entry.name)
    if hints.transposed and "column-major" in entry.layout:
        log.warning(
            "%s states its own orientation, which bri honours; %stransposed transposes it once more.", path, hints.flag
        )
    return matrix.flipped() if hints.transposed else matrix
