"""NumPy's indexing, for a matrix of which only parts can be computed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.slabs import spans

Part = Callable[[Array, Array], Array]  # gives some rows and columns, both in ascending order
_COLUMNS = 256  # that are computed at once, for entries that lie scattered
_WASTE = 16  # a part with so many times the entries that are wanted is not computed at once


def _unrepeated(indices: Array) -> Array:
    """Without the copies that broadcasting has made along an axis."""
    return np.asarray(indices[tuple(slice(None) if stride else slice(1) for stride in indices.strides)])


def _distinct(indices: Array, m: int) -> tuple[Array, Array]:
    """The distinct ones in ascending order, and the place of each among those."""
    is_present = np.zeros(m, bool)
    is_present[indices] = True
    return np.flatnonzero(is_present), (np.cumsum(is_present, dtype=np.int32) - 1)[indices]


def _scattered(part: Part, rows: Array, columns: Array, dtype: DType) -> Array:
    """Single entries, by a few columns at a time."""
    found = np.empty(rows.shape, dtype)
    distinct = np.unique(columns)
    for span in spans(0, len(distinct), _COLUMNS):
        is_here = np.isin(columns, distinct[span])
        own_rows, places = np.unique(rows[is_here], return_inverse=True)
        found[is_here] = part(own_rows, distinct[span])[places, np.searchsorted(distinct[span], columns[is_here])]
    return found


def indexed(part: Part, m: int, dtype: DType, key: Any) -> Any:
    """N[key]. NumPy itself applies the key, to matrices of row and column numbers that take no memory."""
    numbers = np.arange(m, dtype=np.int32)
    rows = np.asarray(np.broadcast_to(numbers[:, None], (m, m))[key])
    columns = np.asarray(np.broadcast_to(numbers, (m, m))[key])
    shape = rows.shape
    if not rows.size:
        return np.zeros(shape, dtype)

    distinct_rows, row_places = _distinct(_unrepeated(rows), m)
    distinct_columns, column_places = _distinct(_unrepeated(columns), m)
    if len(distinct_columns) > _COLUMNS and len(distinct_rows) * len(distinct_columns) > _WASTE * rows.size:
        return _scattered(part, rows, columns, dtype)

    values = part(distinct_rows, distinct_columns)
    is_in_order = all((np.diff(places.ravel()) == 1).all() for places in (row_places, column_places))
    if values.shape == shape and row_places.shape == (shape[0], 1) and is_in_order:  # spare a copy
        return values
    return values[np.broadcast_to(row_places, shape), np.broadcast_to(column_places, shape)]
