"""R's saveRDS: a matrix or a named vector, or a list of them. Its bytes are only parsed, and nothing is evaluated.

The libraries for this format hold the whole object. Here a long vector is skipped, and streamed when it is wanted.
"""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats import conventions
from bri_cli.formats.binary import r_sparse
from bri_cli.formats.binary.r_objects import RUN, Object, Parser, Unreadable
from bri_cli.formats.compression import decoder_memory, unpacked
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.limits import MAX_ORDER
from bri_cli.formats.row_writer import RowWriter
from bri_cli.formats.source import Labels, Sides, Source
from bri_cli.formats.storage import Sink, Storage
from bri_cli.slabs import SLAB_BYTES, spans

_CONVERT = "in R, write saveRDS(as.matrix(M), 'M.rds')"


def _runs(path: str, vector: Object) -> Iterator[Array]:
    """Its numbers in order, with NaN for NA."""
    if vector.range:
        for part in spans(0, vector.length, RUN):
            yield vector.range[0] + vector.range[1] * np.arange(part.start, part.stop, dtype=float)
        return
    stored = np.dtype(vector.kind)
    with unpacked(path) as stream:
        for part in spans(0, vector.start, SLAB_BYTES):
            stream.read(part.stop - part.start)
        for part in spans(0, vector.length, RUN):
            values = np.frombuffer(stream.read((part.stop - part.start) * stored.itemsize), stored)
            yield np.where(values == conventions.R_INTEGER_NA, np.nan, values) if stored.kind == "i" else values


class _Columns(Storage):
    """It holds the transpose: R goes down the columns."""

    sequential, seconds_per_entry = True, 5e-8

    def __init__(self, path: str, vector: Object, shape: tuple[int, int]) -> None:
        self.path = path
        self.vector = vector
        self.shape = (shape[1], shape[0])
        self.dtype = np.result_type(vector.kind, float)
        self.memory = 8 * SLAB_BYTES + decoder_memory(path)

    def stream(self, sink: Sink) -> None:
        writer = RowWriter(sink, self.shape[1])
        for values in _runs(self.path, self.vector):
            writer.write(values)


def _strings(path: str, vector: Object) -> list[str]:
    """As R prints them. A factor gives its levels."""
    if not vector.kind:
        return [str(item) for item in vector.items]
    numbers = [x for run in _runs(path, vector) for x in run.real.tolist()] if vector.length <= MAX_ORDER else []
    levels = _strings(path, vector.attributes["levels"]) if "levels" in vector.attributes else None
    if levels:
        return [levels[int(x) - 1] if 1 <= x <= len(levels) else "NA" for x in numbers]
    return [f"{x:.0f}" if x % 1 == 0 else f"{x:.15g}" for x in numbers]


def _labels(path: str, vector: Object | None) -> Labels | None:
    return [(name,) for name in _strings(path, vector)] or None if vector else None


def _open(path: str, value: Object, shape: tuple[int, ...]) -> Source:
    def labels() -> Sides:
        sides = [*(value.attribute("dimnames") or [value.attributes.get("names")]), None]
        return _labels(path, sides[0]), _labels(path, sides[1])

    storage = _Columns(path, value, (shape[0], math.prod(shape[1:])))
    return Source(storage, path, transposed=True, vector=len(shape) == 1, labels=cache(labels))


def _sparse_entry(path: str, name: str, value: Object) -> Entry:
    def labels() -> Sides:
        sides = [*value.attribute("Dimnames"), None, None]
        return _labels(path, sides[0]), _labels(path, sides[1])

    opener = partial(r_sparse.source, path, value, partial(_runs, path), cache(labels), decoder_memory(path))
    shape = tuple(map(int, value.attribute("Dim")))
    return Entry(name, shape, "float64", f"RDS, {value.attribute('class')[0]}", opener)


def _entries(path: str, name: str, value: Object, depth: int = 0) -> Iterator[Entry]:
    """The arrays that an R object is or holds."""
    classes = set(value.attribute("class"))
    unread = {"dist", "integer64"} & classes
    opener = partial(_open, path, value)
    is_deep = depth > 1

    if value.is_text or "factor" in classes:
        count = value.length or len(value.items)
        words = partial(_labels, path, value)
        yield Entry(name, (count,), "character", "RDS", partial(opener, ()), False, words=words, hidden=is_deep)
    elif len(value.attribute("Dim")) == 2 and any(map(r_sparse.NAME.fullmatch, classes)):
        yield replace(_sparse_entry(path, name, value), hidden=is_deep)
    elif "Dim" in value.attributes and classes:
        what = f"a {min(classes)} of R's package Matrix; {_CONVERT}, or as(M, 'CsparseMatrix') if it is sparse"
        yield Entry.refused(name, what, tuple(value.attribute("Dim")))
    elif unread:
        yield Entry.refused(name, f"an R {min(unread)}; {_CONVERT}")
    elif value.kind:
        shape = tuple(map(int, value.attribute("dim"))) or (value.length,)
        if math.prod(shape) != value.length:
            raise EOFError("its dimensions do not fit its length")
        yield Entry(name, shape, np.dtype(value.kind).name, "RDS, column-major", partial(opener, shape), hidden=is_deep)
    elif "data.frame" in classes:
        numeric = sum(bool(isinstance(x, Object) and x.kind) for x in value.items)
        yield replace(Entry.refused(name, f"an R data.frame; {_CONVERT}"), auxiliary=numeric < 2 and depth > 0)
        for column in _items(path, name, value, depth):
            yield replace(column, auxiliary=True, hidden=True)  # it may hold ids
    else:
        yield from _items(path, name, value, depth)


def _items(path: str, name: str, value: Object, depth: int) -> Iterator[Entry]:
    """The arrays of a list, each named by its path in that."""
    names = value.attribute("names")
    parent = f"{name}/" if depth else ""
    for i, item in enumerate(value.items):
        if isinstance(item, Object):
            own = names[i] if i < len(names) and names[i] else str(i + 1)
            yield from _entries(path, parent + own, item, depth + 1)


def entries(path: str, hints: Hints) -> list[Entry]:
    try:
        with unpacked(path) as stream:
            try:
                value = Parser(stream).object()
            except (IndexError, AttributeError, TypeError) as error:
                raise EOFError("an object is malformed") from error
            stream.read(1)  # reaches the checksum
            found = list(_entries(path, os.path.basename(path), value))
            if found:
                return found
    except Unreadable:
        pass
    raise InputError(f"{path} is an RDS file of another R object than a plain matrix; {_CONVERT}.")
