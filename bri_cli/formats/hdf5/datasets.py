"""HDF5: finding datasets and reaching their numbers. `hdf5_dialects` says what they mean."""

import logging
import os
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

import h5py

from bri_cli.errors import InputError, missing_extra
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.binary.sliceable import Sliced
from bri_cli.formats.hdf5 import dialects
from bri_cli.formats.hdf5.labels import find_labels
from bri_cli.formats.matrix import Entry, Hints, Matrix

log = logging.getLogger("bri")
_ERRORS = (OSError, KeyError, RuntimeError, ValueError, TypeError)


def entries(path: str, hints: Hints) -> list[Entry]:
    with open(path, "rb") as stream:
        banner = stream.read(128)
    found: list[Entry] = []

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset):
            found.append(_entry(path, name, node, banner))
        elif "MATLAB_sparse" in node.attrs:
            found.append(Entry(name, (), "MATLAB sparse", "", partial(_refuse_sparse, path, name), False))

    def visit_link(name: str) -> None:
        """Each object once. One that HDF5 cannot open, as JLD2 can write, does not hide the others."""
        try:
            if isinstance(file.get(name, getlink=True), h5py.HardLink) and (node := file[name]) not in seen:
                seen.add(node)
                visit(name, node)
        except _ERRORS as error:
            log.warning("%s in %s cannot be read, and is left out (%s).", name, path, error)

    seen: set[Any] = set()
    try:
        # No lock: read-only folders and some network file systems cannot give one.
        file = _open_file(path)
        _cap_metadata_cache(file)
        file.id.links.visit(lambda name: visit_link(name.decode(errors="replace")))
        wanted = (hints.dataset or "").strip("/")
        if wanted and all(entry.name != wanted for entry in found) and wanted in file:
            visit(wanted, file[wanted])  # a link, which the walk does not follow
    except _ERRORS as error:
        raise InputError(f"{path} is a truncated or damaged HDF5 file ({error}); copy it again.") from error
    return found


def _open_file(path: str) -> Any:
    try:
        return h5py.File(path, "r", locking=False, rdcc_nbytes=0)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r", rdcc_nbytes=0)  # this process has it open already, with a lock


def _cap_metadata_cache(file: Any) -> None:
    """The index of many small chunks takes several times its nominal size in the cache."""
    config = file.id.get_mdc_config()
    config.set_initial_size = True
    config.initial_size = config.min_size = config.max_size = 1 << 18
    file.id.set_mdc_config(config)


def _refuse_sparse(path: str, name: str) -> Matrix:
    raise InputError(f"{name} in {path} is a sparse v7.3 variable; save it with -v7, or as full({name}).")


def _entry(path: str, name: str, dataset: Any, banner: bytes) -> Entry:
    try:
        dtype = dialects.number_type(dataset)
        described = str(dataset.dtype) if dtype is None else dtype.name
    except (TypeError, ValueError):  # a type that NumPy cannot express
        dtype, described = None, "opaque"
    turned = dialects.stores_transpose(dataset, banner)
    layout = "HDF5, " + ("chunks " + "×".join(map(str, dataset.chunks)) if dataset.chunks else "contiguous")
    layout += "".join(f", {name}" for _, name in _filters(dataset)) + (", column-major" if turned else "")
    shape = tuple(dataset.shape or ())
    opener = partial(_open, path, f"{path}:{name}", dataset, turned)
    auxiliary = dialects.is_auxiliary(dataset)
    return Entry(name, shape[::-1] if turned else shape, described, layout, opener, dtype is not None, auxiliary)


def _filters(dataset: Any) -> list[tuple[int, str]]:
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(i) for i in range(properties.get_nfilters())]
    return [(code, (name.decode(errors="replace").split() or [str(code)])[0]) for code, _, _, name in filters]


def _load_filters(dataset: Any, name: str) -> None:
    for code, label in _filters(dataset):
        if h5py.h5z.filter_avail(code):
            continue
        try:
            import_module("hdf5plugin")
        except ImportError:
            raise missing_extra(f"{name} is compressed with {label}, which", "hdf5plugin") from None
        if not h5py.h5z.filter_avail(code):
            raise InputError(f"{name} uses the unknown HDF5 filter {code} ({label}); save it with gzip.")


def _open(path: str, name: str, dataset: Any, turned: bool) -> Matrix:
    _load_filters(dataset, name)
    dialects.require_whole_frame(dataset, name)
    decode = dialects.decoder(dataset, name, turned)
    sliced = Sliced(dataset, name, dialects.number_type(dataset), decode)
    matrix = sliced.matrix(precision=dialects.precision(dataset))
    home = dataset.file.filename
    elsewhere = _other_files(dataset, name)
    offset = None if elsewhere or dataset.chunks or not dataset.id.get_storage_size() else dataset.id.get_offset()
    if offset is not None and decode is None and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype):
        matrix = replace(matrix, storage=RawFile(home, sliced.shape, dataset.dtype, offset))
    if turned and not matrix.vector:
        matrix = matrix.flipped()
    labels = partial(find_labels, dataset, matrix.shape, turned)
    return replace(matrix, labels=labels, files=(home, *elsewhere))


def _other_files(dataset: Any, name: str) -> list[str]:
    """The files behind a virtual or external dataset. HDF5 would read a missing one as zeros."""
    home = dataset.file.filename
    names = [part[0] for part in dataset.external or ()]
    if dataset.is_virtual:
        names += [home if part.file_name == "." else part.file_name for part in dataset.virtual_sources()]
    files = []
    for other in dict.fromkeys(names):
        places = [os.path.join(os.path.dirname(home), other), other]
        present = [place for place in places if os.path.exists(place)]
        if not present:
            raise InputError(f"{name} keeps its numbers in {other}, which is missing; put it beside {home}.")
        files += present
    return files
