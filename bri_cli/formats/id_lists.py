"""Ids that a file keeps as an array or an attribute of their own, beside the numbers."""

import math
import posixpath
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from bri_cli.formats.entry import Entry
from bri_cli.formats.matrix import Labels, Matrix, as_labels

Sides = tuple[Labels | None, Labels | None]
_ROWS = re.compile(r"rows?(_?(labels|names|ids))?", re.IGNORECASE)
_COLUMNS = re.compile(r"col(umn)?s?(_?(labels|names|ids))?", re.IGNORECASE)
_BOTH = re.compile(r"(.*_)?(ids?|labels|names|samples)", re.IGNORECASE)
_NUMERIC = re.compile(r"(?i:(.*_|row|col|i)?ids?)|.*[a-z]I[Dd]s?")


def among(lists: Mapping[str, Callable[[], Labels | None]], words: Collection[str], *, square: bool) -> Sides:
    """The lists that are named as labels, or else the only one of `words`."""

    def only(names: Collection[str]) -> Labels | None:
        return lists[min(names)]() if len(names) == 1 else None

    rows, columns = (only([name for name in lists if form.fullmatch(name)]) for form in (_ROWS, _COLUMNS))
    if rows or columns:
        return rows, columns
    both = only([name for name in lists if _BOTH.fullmatch(name)]) or only(words)
    return both, both if square else None


def _whole_numbers(entry: Entry) -> Labels | None:
    matrix = entry.open()
    matrix.read(0, 0, values := np.empty(matrix.shape, matrix.dtype))
    whole = values.dtype.kind != "c" and (np.abs(values) < 2**63).all() and not (values % 1).any()
    return as_labels(values.astype(np.int64).ravel()) if whole else None


def with_ids_beside(matrix: Matrix, entry: Entry, entries: list[Entry]) -> Matrix:
    """For a matrix without labels of its own. A list with repeats holds classes, not ids."""
    found: dict[str, Callable[[], Labels | None]] = {name: ids.copy for name, ids in entry.notes.items()}
    for other in entries:
        folder, name = posixpath.split(other.name)
        count = next((size for size in other.shape if size != 1), 0)
        if other is entry or folder != posixpath.dirname(entry.name) or count not in matrix.shape:
            continue
        numbers = other.numeric and _NUMERIC.fullmatch(name) and math.prod(other.shape) == count
        if read := other.words or (partial(_whole_numbers, other) if numbers else None):
            found[name] = read
    if not found or any(matrix.labels()):
        return matrix
    lists = {name: ids for name, read in found.items() if (ids := read()) and len(set(ids)) == len(ids)}
    lists = {name: ids for name, ids in lists.items() if len(ids) in matrix.shape}
    sides = among({name: ids.copy for name, ids in lists.items()}, lists, square=len(set(matrix.shape)) == 1)
    if matrix.shape[0] == 1:  # a vector saved as a row
        sides = None, sides[1] or sides[0]
    rows, columns = (side if side and len(side) == size else None for side, size in zip(sides, matrix.shape))
    return replace(matrix, labels=lambda: (rows, columns), unshown=True) if rows or columns else matrix
