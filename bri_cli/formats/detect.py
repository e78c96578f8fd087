"""Recognise a file by its content, and open the array in it."""

import os
import sys
from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import chain

from bri_cli.errors import InputError
from bri_cli.formats import foreign, views
from bri_cli.formats.binary.arrays import from_array
from bri_cli.formats.choice import choose, packed_order, unfit
from bri_cli.formats.compression import compression, compression_of, member_names, require_room, unpacked
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.id_lists import with_ids_beside
from bri_cli.formats.limits import check_order
from bri_cli.formats.nameless import Nameless
from bri_cli.formats.source import Origin, Source
from bri_cli.notices import doubt
from bri_cli.slabs import SLAB_BYTES
from bri_cli.system import files

_HDF5 = b"\x89HDF\r\n\x1a\n"
_TEXT = "text.entries:entries"
_RDS = (b"X\n\0\0\0\x02", b"X\n\0\0\0\x03")
_SIGNED = {
    (b"\x93NUMPY",): "binary.npy:entries",
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): "binary.netcdf3:entries",
    (b"SIMPLE  =",): "binary.fits:entries",
    (b"PAR1\x15",): "binary.parquet:entries",
    _RDS: "binary.rds:entries",
}
_COUNTING_FROM_ONE = "binary.matlab5:entries", "binary.rds:entries"  # as their languages do


def _is_hdf5(path: str) -> bool:
    """The signature is at 0, or after a user block of 512·2ⁿ bytes."""
    with open(path, "rb") as stream:
        offset = 0
        while signature := files.bytes_at(stream.fileno(), 8, offset):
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
        return "binary.npz:entries"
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
    found = next((reader for signatures, reader in _SIGNED.items() if head.startswith(signatures)), None)
    if found:
        return found
    if head[:3] in (b"l\x1b\x01", b"l\x1b\x00"):
        return "binary.bed:entries"
    if _is_hdf5(path) or head.startswith(b"MATLAB 7.3"):
        return "hdf5.datasets:entries"
    if head.startswith(b"MATLAB") and (head[126:128] in (b"IM", b"MI") or b" MAT-file" in head[:20]):
        return "binary.matlab5:entries"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _archive_reader(path, hints)
    if hints.raw_dtype or path.lower().endswith((".grm.bin", ".rel.bin")):
        return "binary.headerless:entries"
    packing = compression_of(head)
    if packing:
        with unpacked(path) as inner:
            head = inner.read(512)
        if head.startswith(_RDS):
            return _SIGNED[_RDS]
        if compression_of(head) or head[257:262] == b"ustar":
            raise InputError(f"{path} is another archive inside {packing}; unpack it first.")
    what = foreign.by_signature(head) or (not packing and foreign.by_structure(path, head))
    if what:
        raise InputError(f"{path} is {what}.")
    return _TEXT


def rereadable(source: str | os.PathLike[str], hints: Hints) -> str:
    """The path; or for `-`, a pipe or a compressed binary file, that of a copy."""
    path = source if isinstance(source, str) else os.fspath(source)
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("- stands for standard input, and nothing is piped in; give a file.")
        return Nameless.of(iter(partial(sys.stdin.buffer.read, SLAB_BYTES), b""), "standard input", hints.scratch)
    if files.is_pipe(path):
        with open(path, "rb") as stream:
            return Nameless.of(iter(partial(stream.read, SLAB_BYTES), b""), path, hints.scratch)
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise InputError(f"{path} is a device; give a file.")
    if (
        os.path.isfile(path)
        and os.access(path, os.R_OK)
        and not hints.raw_dtype
        and compression(path) not in (None, "zip")
    ):
        require_room(path, hints.room(os.path.getsize(path)) if hints.room else None)
        with unpacked(path) as inner:
            head = inner.read(512)
            if head.startswith((_HDF5, b"MATLAB", *sum(_SIGNED, ()))) and not head.startswith(_RDS):
                parts = chain([head], iter(partial(inner.read, SLAB_BYTES), b""))
                return Nameless.of(parts, path, hints.scratch, sources=(path,))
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


def _from_python(source: object, hints: Hints) -> Entry:
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        from bri_cli.formats.tables.entry import table_entry
        from bri_cli.formats.tables.frames import FrameTable

        entry = table_entry(FrameTable(source, hints))
    else:
        given = from_array(source)
        entry = Entry("", given.shape[:1] if given.vector else given.shape, "", "", lambda: given)
    why = unfit(entry, hints)
    if why:
        raise InputError(f"the array {why}; pass a numeric matrix.")
    return entry


def _with_origin(source: Source, path: str, entry: Entry) -> Source:
    if isinstance(path, Nameless):  # the name keeps the copy alive
        return replace(source, name=path, origin=Origin(path.sources, entry.name, checksum=path.checksum))
    if path:
        return replace(source, origin=Origin((path,), entry.name).with_files(*source.origin.files))
    return replace(source, origin=replace(source.origin, is_watched=False))


def open_matrix(given: object, hints: Hints) -> Source:
    """The matrix in a file, or a caller's array."""
    if isinstance(given, str | os.PathLike):
        path = rereadable(given, hints)
        entries = list_entries(path, hints)
        entry = choose(entries, path, hints)
    else:
        path = ""
        entry = _from_python(given, hints)
        entries = [entry]

    order = packed_order(entry) if hints.square else None
    if hints.square:
        check_order(order or entry.shape[0], path or "the array")
    source = entry.open()
    if order:
        source = views.unpacked(source, order, str(hints.symmetric))
    source = _with_origin(with_ids_beside(source, entry, entries, labelled=hints.labelled), path, entry)
    if path and _reader(path, hints) in _COUNTING_FROM_ONE:
        source = replace(source, counts_from_one=True)

    if source.reading:
        if len(entries) > 1:
            source.reading.options["dataset"] = entry.name
        source.reading.announce()
    if not hints.transposed:
        return source
    if "column-major" in entry.layout:
        doubt(f"{path} states its own orientation, which bri honours; {hints.flag}transposed transposes it once more.")
    return source.flipped()
