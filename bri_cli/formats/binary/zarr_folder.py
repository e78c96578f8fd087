"""Zarr, versions 2 and 3: a folder that is one array, or a group of them."""

import os
from functools import partial
from typing import Any

import numpy as np

from bri_cli.errors import InputError, missing_extra
from bri_cli.formats.binary.sliceable import Sliced
from bri_cli.formats.matrix import Entry, Hints, Matrix

_MARKERS = ("zarr.json", ".zarray", ".zgroup")
_COPIES = 6  # of a chunk, in Zarr's pipeline of codecs


def _open(array: Any, name: str) -> Matrix:
    if packed := {"scale_factor", "add_offset"} & set(array.attrs):
        raise InputError(f"{name} is packed with {min(packed)}; save it unpacked, or as netCDF-4.")
    return Sliced(array, name, copies=_COPIES).matrix()


def entries(path: str, hints: Hints) -> list[Entry]:
    if not any(os.path.exists(os.path.join(path, marker)) for marker in _MARKERS):
        raise InputError(
            f"{path} is a folder, but neither a Zarr store nor a finished factor folder; give a matrix file."
        )
    try:
        import zarr
    except ImportError:
        raise missing_extra(f"{path} is a Zarr store, which", "zarr") from None
    try:
        root = zarr.open(path, mode="r")
        own = os.path.basename(os.path.normpath(path))
        nodes = sorted(root.members(max_depth=None)) if isinstance(root, zarr.Group) else [(own, root)]
    except Exception as error:  # Zarr raises whatever its JSON and codec layers do
        raise InputError(f"{path} is a damaged Zarr store ({error}); save it again.") from error
    return [
        Entry(
            name,
            tuple(node.shape),
            str(node.dtype),
            "Zarr, chunks " + "×".join(map(str, node.chunks)),
            partial(_open, node, f"{path}:{name}"),
            np.dtype(node.dtype).kind in "biufc",
        )
        for name, node in nodes
        if isinstance(node, zarr.Array)
    ]
