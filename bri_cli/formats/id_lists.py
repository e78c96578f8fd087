"""Ids that a file keeps as an array or an attribute of their own, beside the numbers."""

import math
import posixpath
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from bri_cli.formats.entry import Entry
from bri_cli.formats.source import Labels, Sides, Source, as_labels
from bri_cli.notices import doubt

Reader = Callable[[], Labels | None]
_ROWS = re.compile(r"rows?(_?(labels|names|ids))?", re.IGNORECASE)
_COLUMNS = re.compile(r"col(umn)?s?(_?(labels|names|ids))?", re.IGNORECASE)
_BOTH = re.compile(r"(.*_)?(ids?|labels|names|samples)", re.IGNORECASE)
_NUMERIC = re.compile(r"(?i:(.*_|row|col|i)?ids?)|.*[a-z]I[Dd]s?")


def among(lists: Mapping[str, Reader], words: Collection[str], *, square: bool) -> Sides:
    """The lists that are named as labels, or else the only one of `words`."""

    def only(names: Collection[str]) -> Labels | None:
        return lists[min(names)]() if len(names) == 1 else None

    rows, columns = (only([name for name in lists if form.fullmatch(name)]) for form in (_ROWS, _COLUMNS))
    if rows or columns:
        return rows, columns
    both = only([name for name in lists if _BOTH.fullmatch(name)]) or only(words)
    return both, both if square else None


def doubt_unread(what: str, path: str) -> None:
    doubt(f"{what} in {path} may be ids, but cannot be read as such, and are not used; give the ids with --labels.")


def _whole_numbers(entry: Entry) -> Labels | None:
    """None unless each is exact, which a double of 16 digits need not be."""
    matrix = entry.open()
    values = np.empty(matrix.shape, matrix.dtype)
    matrix.read(0, 0, values)
    if values.dtype.kind in "iu":
        return as_labels(values.ravel())
    exact = values.dtype.kind == "f" and (np.abs(values) < 2.0 ** (np.finfo(values.dtype).nmant + 1)).all()
    return as_labels(values.astype(np.int64).ravel()) if exact and not (values % 1).any() else None


def _lists_beside(entry: Entry, entries: list[Entry], sizes: Collection[int]) -> dict[str, Reader]:
    """Those that may be ids, by name: in its own group, or else in any other."""
    found: dict[bool, dict[str, Reader]] = {True: {name: ids.copy for name, ids in entry.notes.items()}, False: {}}
    for other in entries:
        folder, name = posixpath.split(other.name)
        count = next((size for size in other.shape if size != 1), 0)
        near = folder == posixpath.dirname(entry.name)
        if other is entry or count not in sizes or not (near or other.hidden or entry.hidden):
            continue
        if other.words:
            found[near][name] = other.words
        elif math.prod(other.shape) == count and other.numeric and _NUMERIC.fullmatch(name):
            found[near][name] = partial(_whole_numbers, other)
        elif math.prod(other.shape) == count and not other.numeric and not other.refusal:
            found[near][name] = lambda: None
    return found[True] or found[False]


def with_ids_beside(matrix: Source, entry: Entry, entries: list[Entry], *, labelled: bool) -> Source:
    """For a matrix without labels of its own. A list with repeats holds classes, not ids."""
    found = _lists_beside(entry, entries, set(matrix.shape) - {1})
    if not found or labelled or any(matrix.labels()):
        return matrix
    read = {name: reader() for name, reader in found.items()}
    lists = {name: ids for name, ids in read.items() if ids and len(ids) in matrix.shape}
    lists = {name: ids for name, ids in lists.items() if len(set(ids)) == len(ids) or _NUMERIC.fullmatch(name)}
    sides = among({name: ids.copy for name, ids in lists.items()}, lists, square=len(set(matrix.shape)) == 1)
    if matrix.shape[0] == 1:  # a vector saved as a row
        sides = None, sides[1] or sides[0]
    rows, columns = (side if side and len(side) == size else None for side, size in zip(sides, matrix.shape))
    if rows or columns:
        return replace(matrix, labels=lambda: (rows, columns), named_ids=True)
    unread = [name for name, ids in read.items() if ids is None or name in lists]
    if unread:
        doubt_unread(" and ".join(map(repr, unread)), matrix.name)
    return matrix
