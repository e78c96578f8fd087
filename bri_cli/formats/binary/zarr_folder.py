"""Zarr, versions 2 and 3: a folder that is one array, or a group of them."""

import base64
import math
import os
import posixpath
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from bri_cli.errors import InputError, missing_extra
from bri_cli.formats import conventions
from bri_cli.formats.binary.sliceable import Sliced, warn_of_unwritten
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.source import Labels, Measured, Precision, Sides, Source, as_labels

_MARKERS = ("zarr.json", ".zarray", ".zgroup")
_COPIES = 6  # of a chunk, in Zarr's pipeline of codecs


def _dimensions(array: Any) -> list[str]:
    return list(array.attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None) or ())


def _attributes(array: Any) -> dict[str, Any]:
    """As xarray writes them. Its _FillValue is the fill value in format 2, and a float's is in base64 in format 3."""
    found = {key: array.attrs[key] for key in conventions.KEYS if key in array.attrs}
    if isinstance(found.get("_FillValue"), str):
        with suppress(ValueError):
            found["_FillValue"] = np.frombuffer(base64.b64decode(found["_FillValue"]), "<f8")
    if "_ARRAY_DIMENSIONS" in array.attrs and array.fill_value:
        found.setdefault("_FillValue", array.fill_value)
    return found


def _open(nodes: dict[str, Any], key: str, path: str, hints: Hints) -> Source:
    array = nodes[key]
    name = f"{path}:{key}"
    stored = (names for _, _, names in os.walk(os.path.join(path, array.path)))
    written = sum(name.replace(".", "").removeprefix("c").isdigit() for names in stored for name in names)
    expected = math.prod(-(-size // side) for size, side in zip(array.shape, array.shards or array.chunks))
    warn_of_unwritten(name, written, expected, array.fill_value)
    markers = conventions.marker_like(array.fill_value)
    flat = array.ndim == 1
    decode = conventions.decoder(
        name, np.dtype(array.dtype), _attributes(array), markers, lenient=hints.lenient, turned=flat
    )

    def labels() -> Sides:
        axes = [nodes.get(posixpath.join(posixpath.dirname(key), str(axis))) for axis in _dimensions(array)]
        sides = [
            Measured(as_labels(x[...]), x.attrs.get("units"))
            if x is not None and x is not array and x.shape == (n,)
            else None
            for x, n in zip(axes, array.shape)
        ]
        sides += [None, None]
        return sides[0], sides[1]

    sliced = Sliced(array, name, decode.dtype if decode else None, decode, copies=_COPIES)
    return sliced.matrix(labels=labels, precision=Precision(decode.precision if decode else 0.0))


def _words(array: Any) -> Labels:
    return as_labels(array[...])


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
            partial(_open, dict(nodes), name, path, hints),
            numeric=np.dtype(node.dtype).kind in "biufc",
            auxiliary=_dimensions(node) == [posixpath.basename(name)],
            words=partial(_words, node) if np.dtype(node.dtype).kind in "SUT" and node.ndim == 1 else None,
        )
        for name, node in nodes
        if isinstance(node, zarr.Array)
    ]
