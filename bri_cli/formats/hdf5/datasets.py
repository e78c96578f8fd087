"""HDF5: finding datasets. `sources` reaches their numbers, and `dialects` says what those mean."""

from dataclasses import replace
from functools import partial
from typing import Any

import h5py

from bri_cli.errors import InputError
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.binary.sliceable import Sliced, decoded
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.hdf5 import dialects, sources, sparse
from bri_cli.formats.hdf5.labels import find_labels, listed_attributes, matlab_words
from bri_cli.formats.source import Origin, Precision, Source
from bri_cli.formats.text.listings import octave
from bri_cli.notices import doubt

_ERRORS = (OSError, KeyError, RuntimeError, ValueError, TypeError)


def entries(path: str, hints: Hints) -> list[Entry]:
    with open(path, "rb") as stream:
        banner = stream.read(128)
    found: list[Entry] = []
    seen: set[Any] = set()

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and "range" in dialects.octave_type(node) and node.dtype.names:
            found.append(
                octave.range_entry(name, f"{path}:{name}", *(float(node[()][key]) for key in node.dtype.names))
            )
        elif isinstance(node, h5py.Dataset):
            found.append(_entry(path, name, node, banner, hints))
        elif matrix := sparse.entry(path, name, node):
            found.append(matrix)
        elif refusal := dialects.refusal(node):
            found.append(Entry.refused(name, refusal))

    def visit_link(name: str) -> None:
        """Each object once. One that HDF5 cannot open, as JLD2 can write, does not hide the others."""
        try:
            link = file.get(name, getlink=True)
            if isinstance(link, h5py.SoftLink):
                return
            node = sources.follow(file, name, f"{path}:{name}")
            if node in seen:
                return
            seen.add(node)
            visit(name, node)
            if isinstance(link, h5py.ExternalLink) and isinstance(node, h5py.Group):
                node.visititems(lambda inner, each: visit(f"{name}/{inner}", each))
        except InputError as error:
            broken.append(error)
        except _ERRORS as error:
            doubt("%s in %s cannot be read, and is left out (%s).", name, path, error)

    broken: list[InputError] = []
    try:
        file = sources.open_file(path)
        file.id.links.visit(lambda name: visit_link(name.decode(errors="replace")))
        wanted = (hints.dataset or "").strip("/")
        if wanted and all(entry.name != wanted for entry in found) and file.get(wanted, getlink=True):
            visit(wanted, sources.follow(file, wanted, f"{path}:{wanted}"))  # a link, which the walk does not follow
    except _ERRORS as error:
        raise InputError(f"{path} is a truncated or damaged HDF5 file ({error}); copy it again.") from error
    if broken and not any(entry.numeric for entry in found):
        raise broken[0]
    if not wanted:
        for fault in broken:
            doubt("%s", fault)
    return found


def _entry(path: str, name: str, dataset: Any, banner: bytes, hints: Hints) -> Entry:
    try:
        dtype = dialects.number_type(dataset)
        described = str(dataset.dtype) if dtype is None else dtype.name
    except (TypeError, ValueError):  # a type that NumPy cannot express
        dtype = None
        described = "opaque"
    stated = dialects.stores_transpose(dataset, banner)
    by_octave = bool(dialects.octave_type(dataset))
    turned = stated or (by_octave and not hints.transposed)  # for Octave, --transposed says what bri sees anyway

    layout = ["HDF5", "chunks " + "×".join(map(str, dataset.chunks)) if dataset.chunks else "contiguous"]
    layout += [name for _, name in sources.filters(dataset)]
    if stated:
        layout.append("column-major")
    if by_octave:
        layout.append("by columns as Octave writes")

    shape = tuple(dataset.shape or ())
    kind = dialects.text_attribute(dataset, "MATLAB_class")
    # By name, since a dataset whose numbers are elsewhere must be opened afresh.
    opener = partial(_open, dataset.file, dataset.name, f"{path}:{name}", hints, turned=turned)
    return Entry(
        name,
        shape[::-1] if turned else shape,
        described,
        ", ".join(layout),
        opener,
        numeric=dtype is not None,
        auxiliary=dialects.is_auxiliary(dataset),
        words=partial(matlab_words, dataset) if kind == "char" or (kind == "cell" and 1 in shape) else None,
        notes=listed_attributes(dataset),
    )


def _offset(dataset: Any) -> int | None:
    """Where its numbers start, if they lie in its file one after another as NumPy would hold them."""
    if dataset.is_virtual or dataset.external or dataset.chunks or not dataset.id.get_storage_size():
        return None
    if dataset.id.get_type() != h5py.h5t.py_create(dataset.dtype):
        return None
    offset: int | None = dataset.id.get_offset()
    return offset


def _open(file: Any, key: str, name: str, hints: Hints, *, turned: bool) -> Source:
    files: list[str] = []
    try:
        array = sources.readable(file[key], name, files)
    except _ERRORS as error:
        raise InputError(f"{name} or one of its sources is damaged ({error}); copy it again.") from error

    dataset = array if isinstance(array, h5py.Dataset) else file[key]
    dialects.require_whole_frame(dataset, name)
    if dialects.is_from_r(dataset) and dataset.ndim == 2 and not hints.transposed:
        doubt(
            f"{name} was written by R's rhdf5, which stores the transpose unless native=TRUE; add "
            f"{hints.flag}transposed for the matrix as R sees it."
        )

    unpack = dialects.decoder(dataset, name, lenient=hints.lenient, turned=turned)
    decode = unpack or dialects.pair_decoder(dataset)
    if unpack:
        sliced = Sliced(array, name, unpack.dtype, decode)
        matrix = sliced.matrix(precision=Precision(unpack.precision))
    else:
        sliced = Sliced(array, name, dialects.number_type(dataset), decode)
        matrix = sliced.matrix(precision=Precision())

    offset = _offset(dataset)
    if offset is not None and decode is unpack:  # it is faster to read the file without HDF5
        stored = Source(RawFile(file.filename, sliced.shape, dataset.dtype, offset), name)
        matrix = replace(matrix, storage=decoded(stored, unpack).storage)
    if turned and not matrix.vector:
        matrix = matrix.flipped()

    labels = partial(find_labels, dataset, matrix.shape, turned)
    return replace(matrix, labels=labels, origin=Origin().with_files(*files))
