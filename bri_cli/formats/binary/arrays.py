"""What a Python caller passes: arrays, lists, sparse matrices, and labelled frames of pandas and xarray."""

from dataclasses import replace
from typing import Any

import numpy as np

from bri_cli.errors import InputError
from bri_cli.formats.binary.sliceable import Sliced
from bri_cli.formats.source import Labels, Measured, Origin, Source, as_labels
from bri_cli.formats.sparse import Compressed, tidied
from bri_cli.formats.storage import require_numeric


def index_labels(index: Any) -> Labels:
    return [tuple(map(str, label if isinstance(label, tuple) else (label,))) for label in index]


def _from_series(series: Any) -> Source:
    if series.dtype.kind not in "biufc":
        raise InputError(f"the Series holds {series.dtype} values, not numbers; convert it with astype(float).")
    values = series.to_numpy() if isinstance(series.dtype, np.dtype) else series.to_numpy(float, na_value=np.nan)
    labels = index_labels(series.index)
    named = any(series.index.names)
    numbered = not named and list(series.index) == list(range(len(series)))
    return replace(from_array(values), labels=lambda: (labels, None), unshown=numbered, named_ids=named)


def ids_along(array: Any, axis: str) -> Labels | None:
    """Its index, or else its only coordinate of distinct strings."""
    if axis in array.indexes:
        return Measured(index_labels(array.indexes[axis]), array[axis].attrs.get("units"))
    lists = [as_labels(x.values) for x in array.coords.values() if x.dims == (axis,) and x.dtype.kind in "OSUT"]
    lists = [ids for ids in lists if len(set(ids)) == len(ids)]
    return lists[0] if len(lists) == 1 else None


def _from_xarray(array: Any) -> Source:
    matrix = from_array(array.variable)
    sides = [*(ids_along(array, axis) for axis in array.dims), None]
    return replace(matrix, labels=lambda: (sides[0], sides[1]), named_ids=True)


def _from_sparse(array: Any) -> Source:
    matrix = array.tocsr()
    if not matrix.has_canonical_format:  # the caller's array stays as it is
        matrix = tidied(matrix.copy())
    return Source(Compressed(matrix), "the array", Origin(is_watched=False))


def from_array(array: Any) -> Source:
    """Any array but a DataFrame, which is a table."""
    if hasattr(array, "iloc"):
        return _from_series(array)
    if hasattr(array, "indexes") and hasattr(array, "variable"):
        return _from_xarray(array)
    if hasattr(array, "tocsr") and array.ndim == 2:
        return _from_sparse(array)
    if hasattr(array, "tocsr"):
        array = array.toarray()
    if isinstance(array, list | tuple):
        try:
            array = np.asarray(array)
        except ValueError:
            raise InputError("the rows of the list differ in length; pass a rectangular array.") from None
    if not (hasattr(array, "shape") and hasattr(array, "dtype") and hasattr(array, "__getitem__")):
        raise InputError(f"a {type(array).__name__} is no matrix; pass a path or a sliceable 2-D array.")
    if len(array.shape) not in (1, 2):
        raise InputError(f"the array has shape {tuple(array.shape)}; pass a 2-D one.")
    try:
        require_numeric(np.dtype(array.dtype), "the array")
    except TypeError:
        raise InputError(f"the array's type {array.dtype} is not NumPy's; convert it with numpy.asarray.") from None
    # The file behind an h5py dataset or a memory map must not become the output.
    file = getattr(getattr(array, "file", array), "filename", None)
    return Sliced(array, "the array").matrix(origin=Origin((str(file),) if file else (), is_watched=False))
