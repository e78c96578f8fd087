"""Row and column labels of an HDF5 dataset, wherever its writer keeps them."""

from contextlib import suppress
from functools import partial
from typing import Any

import h5py
import numpy as np

from bri_cli.formats import id_lists
from bri_cli.formats.hdf5.dialects import in_frame, text_attribute
from bri_cli.formats.limits import MAX_LABEL
from bri_cli.formats.source import Labels, Measured, Sides, as_labels


def find_labels(dataset: Any, shape: tuple[int, int], turned: bool) -> Sides:
    try:
        if in_frame(dataset):
            group = dataset.parent
            rows = _axis(group, "axis1") or _axis(group, "index")
            columns = _axis(group, "block0_items")
        else:
            scales = [_scale(axis) for axis in dataset.dims] + [None]
            rows, columns = (scales[1], scales[0]) if turned and dataset.ndim == 2 else scales[:2]
            if rows is None and columns is None:
                rows, columns = _neighbours(dataset, shape)
    except (OSError, KeyError, RuntimeError, TypeError):  # unreadable labels do not spoil the numbers
        id_lists.doubt_unread(f"the labels of {dataset.name}", dataset.file.filename)
        return None, None
    return (rows if rows and len(rows) == shape[0] else None, columns if columns and len(columns) == shape[1] else None)


def _axis(group: Any, key: str) -> Labels | None:
    """A pandas index. One of mixed types is pickled, and so cannot be read."""
    if text_attribute(group, f"{key}_variety") == "multi":
        levels = []
        for level in range(int(group.attrs[f"{key}_nlevels"])):
            names = as_labels(group[f"{key}_level{level}"][...])
            levels.append([names[code][0] for code in group[f"{key}_label{level}"][...]])
        return list(zip(*levels))
    if key not in group:
        return None
    if group[key].dtype.kind == "O":
        raise TypeError("it is pickled")
    kind = text_attribute(group[key], "kind")
    values = group[key][...]
    return as_labels(values.view(kind if "[" in kind else "M8[ns]") if kind.startswith("datetime64") else values)


def _scale(axis: Any) -> Labels | None:
    """A dimension scale; netCDF makes a placeholder for a dimension without a variable."""
    if len(axis) and "not a netCDF variable" not in text_attribute(axis[0], "NAME"):
        return Measured(as_labels(axis[0][...]), axis[0].attrs.get("units"))
    return None


def _characters(node: Any) -> Labels | None:
    """A MATLAB char matrix with a label a row, as bri writes them."""
    if not isinstance(node, h5py.Dataset) or text_attribute(node, "MATLAB_class") != "char" or node.ndim != 2:
        return None
    if node.shape[0] > MAX_LABEL:
        return None
    return [(row.astype("<u2").tobytes().decode("utf-16-le", "replace").rstrip(),) for row in node[...].T]


def _neighbours(dataset: Any, shape: tuple[int, int]) -> Sides:
    """Datasets beside it that are named as labels, or else its only list of strings or OMX lookup."""
    if "MATLAB_class" in dataset.attrs:
        return _characters(dataset.parent.get("row_labels")), _characters(dataset.parent.get("column_labels"))
    omx = "OMX_VERSION" in dataset.file.attrs and "lookup" in dataset.file
    group = dataset.file["lookup"] if omx else dataset.parent
    nodes = {name: group.get(name) for name in group}
    lists = {
        name: node
        for name, node in nodes.items()
        if isinstance(node, h5py.Dataset) and node != dataset and node.shape and node.shape[0] in shape
        if (node.ndim == 1 and np.issubdtype(node.dtype, np.integer)) or h5py.check_string_dtype(node.dtype)
    }
    words = [name for name, node in lists.items() if omx or h5py.check_string_dtype(node.dtype)]
    readers = {name: partial(as_labels, node) for name, node in lists.items()}
    return id_lists.among(readers, words, square=shape[0] == shape[1])


def matlab_words(dataset: Any) -> Labels | None:
    """Of a char matrix, or a cell array of strings."""
    with suppress(OSError, KeyError, RuntimeError, TypeError, ValueError):
        if text_attribute(dataset, "MATLAB_class") == "char":
            return _characters(dataset)
        cells = [_characters(dataset.file[reference]) or [] for reference in dataset[...].ravel()]
        return [cell[0] for cell in cells] if all(len(cell) == 1 for cell in cells) else None
    return None


def listed_attributes(dataset: Any) -> dict[str, Labels]:
    """Those that have a string for each row or column."""
    found = {}
    for key in dataset.attrs:
        with suppress(OSError, KeyError, RuntimeError, TypeError, ValueError):
            stored = dataset.attrs.get_id(key)
            if h5py.check_string_dtype(stored.dtype) and stored.shape in [
                (n,) for n in dataset.shape if n > dataset.ndim
            ]:
                found[key] = as_labels(dataset.attrs[key])
    return found
