"""Where a dataset's numbers really are: in chunks, in other files, or in other datasets.

HDF5 gives the fill value, and no error, for whatever it cannot find. So every source is looked for here first.
"""

import gc
import math
import os
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import h5py
import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError, missing_extra
from bri_cli.formats.binary.sliceable import warn_of_unwritten
from bri_cli.formats.limits import MAX_NESTING
from bri_cli.notices import doubt

_PIECE = 1 << 18  # entries of a virtual dataset to take at once, where its sources have no chunks


def open_file(path: str) -> Any:
    """No lock: read-only folders and some network file systems cannot give one."""
    try:
        file = h5py.File(path, "r", locking=False, rdcc_nbytes=0)
    except OSError as error:
        if "locking" not in str(error):
            raise
        file = h5py.File(path, "r", rdcc_nbytes=0)  # this process has it open already, with a lock
    # The index of many small chunks takes several times its nominal size in the cache.
    config = file.id.get_mdc_config()
    config.set_initial_size = True
    config.initial_size = config.min_size = config.max_size = 1 << 18
    file.id.set_mdc_config(config)
    return file


def filters(dataset: Any) -> list[tuple[int, str]]:
    properties = dataset.id.get_create_plist()
    found = [properties.get_filter(i) for i in range(properties.get_nfilters())]
    return [(code, (name.decode(errors="replace").split() or [str(code)])[0]) for code, _, _, name in found]


def _load_filters(dataset: Any, name: str) -> None:
    for code, label in filters(dataset):
        if h5py.h5z.filter_avail(code):
            continue
        try:
            import_module("hdf5plugin")
        except ImportError:
            raise missing_extra(f"{name} is compressed with {label}, which", "hdf5plugin") from None
        if not h5py.h5z.filter_avail(code):
            raise InputError(f"{name} uses the unknown HDF5 filter {code} ({label}); save it with gzip.")


def locate(other: str, home: str, name: str) -> str:
    """A file that `home` names: beside it, or from the current folder, or beside it after both were moved."""
    folder = os.path.dirname(home)
    for place in (os.path.join(folder, other), os.path.join(folder, os.path.basename(other)), other):
        if os.path.isfile(place):
            return place
    raise InputError(f"{name} keeps its numbers in {other}, which is missing; put it beside {home}.")


def follow(file: Any, key: str, name: str) -> Any:
    """The object at `key`, also through links to other files."""
    for _ in range(MAX_NESTING):
        link = file.get(key, getlink=True)
        if link is None:
            raise InputError(
                f"{name} keeps its numbers in {key} of {file.filename}, which has no such dataset; restore it."
            )
        if not isinstance(link, h5py.ExternalLink):
            try:
                return file[key]
            except KeyError:  # an earlier job's handle, not yet collected, may have it open with another folder
                gc.collect()
                return file[key]
        file = open_file(locate(link.filename, file.filename, name))
        key = link.path
    raise InputError(f"{name} is behind more than {MAX_NESTING} links; name the dataset itself.")


def _reopened(dataset: Any, folder: str) -> Any:
    """With relative paths taken from `folder`. The library keeps those of the first opening, so that one ends."""
    file = dataset.file
    key = dataset.name
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    access.set_efile_prefix(os.fsencode(os.path.abspath(folder)))
    access.set_virtual_prefix(os.fsencode(os.path.abspath(folder)))
    dataset.id.close()
    return h5py.Dataset(h5py.h5d.open(file.id, key.encode(), access), readonly=True)


def _slices(space: Any, shape: tuple[int, ...]) -> list[slice] | None:
    """A selection, if it is evenly spaced along each axis."""
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return [slice(0, size, 1) for size in shape]
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return None
    found = []
    for start, stride, count, block in zip(*space.get_regular_hyperslab()):
        if h5py.h5s.UNLIMITED in (count, block) or not (count == 1 or block in (1, stride)):
            return None
        step = stride if block == 1 and count > 1 else 1
        found.append(slice(start, start + (count * block - 1) * step + 1, step))
    return found


def _lengths(slices: list[slice]) -> list[int]:
    return [len(range(part.start, part.stop, part.step)) for part in slices]


@dataclass(frozen=True)
class _Mapping:
    path: str
    key: str
    source: list[slice]
    target: list[slice]


class _Virtual:
    """Slices like the dataset, with one source open at a time. The library would keep them all, with their caches."""

    def __init__(self, dataset: Any, mappings: list[_Mapping], chunks: tuple[int, ...], name: str) -> None:
        self.shape = dataset.shape
        self.dtype = dataset.dtype
        self.fill = dataset.fillvalue
        self.chunks = chunks
        self.mappings = mappings
        self.name = name
        self.open: tuple[tuple[str, str], Any] = (("", ""), None)
        self.bounds = np.array([[(part.start, part.stop) for part in x.target] for x in mappings]).reshape(
            -1, len(chunks), 2
        )

    def _source(self, mapping: _Mapping) -> Any:
        if self.open[0] != (mapping.path, mapping.key):
            self.open = (("", ""), None)
            dataset = follow(open_file(mapping.path), mapping.key, self.name)
            self.open = (mapping.path, mapping.key), readable(dataset, self.name, None)
        return self.open[1]

    def __getitem__(self, index: Any) -> Array:
        wanted = [range(size)[part] for part, size in zip(np.index_exp[index], self.shape)]
        out = np.full([len(axis) for axis in wanted], self.fill, self.dtype)
        near = np.ones(len(self.mappings), bool)
        for axis, part in enumerate(wanted):
            near &= (self.bounds[:, axis, 0] < part.stop) & (self.bounds[:, axis, 1] > part.start)
        for mapping in (self.mappings[i] for i in np.flatnonzero(near)):
            # For each axis: which of the mapping's entries are wanted, and where they go.
            pairs = [
                np.intersect1d(
                    np.arange(x.start, x.stop, x.step),
                    np.arange(part.start, part.stop, part.step),
                    assume_unique=True,
                    return_indices=True,
                )[1:]
                for x, part in zip(mapping.target, wanted)
            ]
            if not all(len(taken) for taken, _ in pairs):
                continue
            long = iter(taken for (taken, _), length in zip(pairs, _lengths(mapping.target)) if length > 1)
            source = [
                _narrowed(part, next(long)) if length > 1 else part
                for part, length in zip(mapping.source, _lengths(mapping.source))
            ]
            place = tuple(_narrowed(slice(0, 0, 1), places) for _, places in pairs)
            out[place] = np.reshape(self._source(mapping)[tuple(source)], out[place].shape)
        return out


def _narrowed(part: slice, taken: Array) -> slice:
    """The evenly spaced entries `taken` of `part`."""
    step = int(taken[1] - taken[0]) if len(taken) > 1 else 1
    return slice(part.start + int(taken[0]) * part.step, part.start + int(taken[-1]) * part.step + 1, step * part.step)


def _fits(chosen: list[slice], shape: tuple[int, ...], count: int) -> bool:
    """Whether a dataset of this shape has the `chosen` entries, and they are so many."""
    if len(chosen) != len(shape) or math.prod(_lengths(chosen)) != count:
        return False
    return all(part.stop <= size for part, size in zip(chosen, shape))


def _long_sides(parts: list[slice]) -> list[int]:
    return [length for length in _lengths(parts) if length > 1]


def _chunk(mapping: _Mapping, chosen: list[slice], stored: tuple[int, ...] | None) -> list[int]:
    """The piece in which a mapping is best read: its source's `stored` chunk, or else a few rows."""
    lengths = _lengths(chosen)
    sides = iter(side for side, length in zip(stored or lengths, lengths) if length > 1)
    chunk = [min(length, next(sides)) if length > 1 else 1 for length in _lengths(mapping.target)]
    if not stored:
        chunk[0] = max(1, min(chunk[0], _PIECE // math.prod(chunk[1:])))
    return chunk


def _virtual(dataset: Any, name: str, files: list[str] | None, depth: int) -> Any:
    """A virtual dataset, once all its sources have been found. Only if they map to plain boxes does bri read them."""
    if depth > MAX_NESTING:
        raise InputError(f"{name} nests virtual datasets more than {MAX_NESTING} deep, or refers to itself; repack it.")
    home = dataset.file.filename
    parts = dataset.virtual_sources()
    mappings = []
    chunks = [1] * dataset.ndim

    for part in parts:
        path = home if part.file_name == "." else locate(part.file_name, home, name)
        source = follow(open_file(path), part.dset_name, name)
        if not isinstance(source, h5py.Dataset):
            raise InputError(
                f"{name} keeps its numbers in {part.dset_name} of {path}, which is no dataset; restore it."
            )

        chosen = _slices(part.src_space, source.shape)
        if chosen and not _fits(chosen, source.shape, part.vspace.get_select_npoints()):
            raise InputError(
                f"{name} takes other entries from {path} than that holds; it is truncated or was replaced."
            )

        stored = getattr(readable(source, f"{path}:{part.dset_name}", files, depth + 1), "chunks", None)
        target = _slices(part.vspace, dataset.shape)
        if chosen and target and _long_sides(chosen) == _long_sides(target):
            mappings.append(_Mapping(path, part.dset_name, chosen, target))
            chunks = max(chunks, _chunk(mappings[-1], chosen, stored), key=math.prod)

    covered = sum(part.vspace.get_select_npoints() for part in parts)
    if files is not None and covered < dataset.size:
        doubt(
            f"part of the virtual dataset {name} has no source and was never written, so it is read as "
            f"{dataset.fillvalue}."
        )
    if len(mappings) < len(parts):
        return _reopened(dataset, os.path.dirname(home))
    return _Virtual(dataset, mappings, tuple(chunks), name)


def readable(dataset: Any, name: str, files: list[str] | None, depth: int = 0) -> Any:
    """Something that slices as the dataset should. With `files` to add its sources to, it also warns of gaps."""
    home = dataset.file.filename
    found = files if files is not None else []
    found.append(home)
    _load_filters(dataset, name)
    if dataset.is_virtual:
        return _virtual(dataset, name, files, depth)
    if dataset.external:
        left = dataset.nbytes
        folders = set()
        for other, offset, size in dataset.external:
            path = locate(other, home, name)
            found.append(path)
            if os.path.getsize(path) < offset + min(size, left):
                raise InputError(f"{name} keeps its numbers in {path}, which is truncated; copy it again.")
            if not path.endswith(other):
                raise InputError(f"{name} keeps its numbers in {other}, which is missing; move {path} there.")
            folders.add(path.removesuffix(other))
            left = max(0, left - size)
        if len(folders) > 1:
            raise InputError(f"the files that hold {name} are in several folders; put them all beside {home}.")
        return _reopened(dataset, folders.pop())
    if files is not None and dataset.chunks:
        expected = math.prod(-(-size // side) for size, side in zip(dataset.shape, dataset.chunks))
        warn_of_unwritten(name, dataset.id.get_num_chunks(), expected, dataset.fillvalue)
    elif files is not None and not dataset.id.get_storage_size():
        warn_of_unwritten(name, 0, 1, dataset.fillvalue)
    return dataset
