"""The one interface behind which every format sits."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.errors import InputError
from bri_cli.formats.grounds import Reading

SLAB_BYTES = 1 << 19  # the size of a temporary array
_SLABS_AHEAD = 32
Labels = list[tuple[str, ...]]  # one tuple a row or column, one string a level


class Measured(Labels):
    """Labels that are coordinates, and mean nothing without their `units`."""

    def __init__(self, labels: Labels, units: object) -> None:
        super().__init__(labels)
        self.units = (units.decode(errors="replace") if isinstance(units, bytes) else str(units or "")).strip("\0 ")


def spans(start: int, stop: int, step: int) -> Iterator[slice]:
    for first in range(start, stop, step):
        yield slice(first, min(first + step, stop))


def bands(rows: int, row_bytes: int) -> Iterator[slice]:
    """Runs of rows small enough to be temporaries."""
    return spans(0, rows, max(1, SLAB_BYTES // max(1, row_bytes)))


def widened(dtype: DType) -> DType:
    """At least double precision."""
    return np.result_type(dtype, np.float64)


def require_numeric(dtype: DType, name: str) -> None:
    if dtype.kind not in "biufc":
        raise InputError(f"{name} holds {dtype} values, not numbers; save it as a numeric array.")


class Sink(Protocol):
    """Somewhere to put numbers. It starts as zeros."""

    def write(self, row: int, column: int, values: Array) -> None: ...

    def add(self, rows: Array, columns: Array, values: Array) -> bool:
        """Add to scattered entries. Was one of them given before?"""


class Storage:
    """A 2-D array as its file lays it out. A format implements `read`, or sets `sequential` and `stream`."""

    shape: tuple[int, int]
    dtype: DType
    sequential = False  # worth reading only from start to end
    memory = 0  # bytes that reading needs, beyond a few slabs
    seconds_per_entry = 0.0  # rough cost of decoding, for time estimates
    listed = 0  # entries that `stream` sends, if not all of them
    by_rows = False  # long runs of a few rows cost much less than squares

    def announce(self, rows: slice, columns: slice) -> None:
        """These entries will be read soon."""

    def read(self, row: int, column: int, out: Array) -> None:
        """Fill `out` with the entries from (row, column) on."""
        out[...] = 0
        self.stream(Held(out, row, column))

    def stream(self, sink: Sink) -> None:
        """Send every entry to `sink`, in the order that the file likes."""
        for columns in spans(0, self.shape[1], SLAB_BYTES // 8):
            width = columns.stop - columns.start
            for rows in bands(self.shape[0], width * self.dtype.itemsize):
                slab = np.empty((rows.stop - rows.start, width), self.dtype)
                self.read(rows.start, columns.start, slab)
                sink.write(rows.start, columns.start, slab)

    @property
    def seekable(self) -> bool:
        """Can a window be read without a pass over everything?"""
        return type(self).read is not Storage.read

    @property
    def base(self) -> "Storage":
        """The stored numbers from which the entries come."""
        return self

    def rebased(self, base: "Storage") -> "Storage":
        """The same entries, from a copy of `self.base`."""
        return base


class Held(Storage):
    """An array in memory that holds the entries from (row, column) on, and ignores the others."""

    def __init__(self, values: Array, row: int = 0, column: int = 0) -> None:
        self.values, self.row, self.column = values, row, column
        self.shape, self.dtype = (values.shape[0], values.shape[1]), values.dtype

    def read(self, row: int, column: int, out: Array) -> None:
        out[...] = self.values[row - self.row :, column - self.column :][: out.shape[0], : out.shape[1]]

    def write(self, row: int, column: int, values: Array) -> None:
        row, column = row - self.row, column - self.column
        values = values[max(0, -row) :, max(0, -column) :]
        target = self.values[max(0, row) :, max(0, column) :][: values.shape[0], : values.shape[1]]
        target[...] = values[: target.shape[0], : target.shape[1]]

    def add(self, rows: Array, columns: Array, values: Array) -> bool:
        rows, columns = rows - self.row, columns - self.column
        inside = (rows >= 0) & (rows < self.shape[0]) & (columns >= 0) & (columns < self.shape[1])
        at = rows[inside], columns[inside]
        repeated = self.values[at].any() or (np.diff(np.sort(at[0] * self.shape[1] + at[1])) == 0).any()
        np.add.at(self.values, at, values[inside])
        return bool(repeated)


def _no_labels() -> tuple[Labels | None, Labels | None]:
    return None, None


@dataclass(frozen=True)
class Matrix:
    """A matrix as its author meant it: storage, and what the file says about it."""

    storage: Storage
    name: str
    transposed: bool = False  # the storage holds the transpose
    mirror: str | None = None  # one triangle is stored: "symmetric", "skew-symmetric" or "hermitian"
    side: str | None = None  # which triangle of the storage that is, if known: "lower" or "upper"
    cheaper: str | None = None  # both triangles can be read, but this one in the file's own order
    vector: bool = False  # the file holds a 1-D array
    hermitian: bool = False  # known to be so without looking
    precision: float = 0.0  # relative rounding of the stored numbers, where their dtype does not tell
    labels: Callable[[], tuple[Labels | None, Labels | None]] = _no_labels  # of rows, of columns
    files: tuple[str, ...] = field(default=())  # every file or folder that it depends on
    watched: bool = True  # a change in its entries shows as a change in `files`
    scale: float = 1.0
    shift: float = 0.0
    ridge: float = 0.0  # times the mean of the diagonal, to be added by `resolved`
    ridges: Array | None = None  # added to the diagonal, as the shift is
    quantum: float = 0.0  # absolute rounding, of numbers printed with a fixed count of decimals
    printed: bool = False  # `precision` and `quantum` are hunches, from the digits of a text
    unshown: bool = False  # its labels are the default row numbers of a frame, which no result carries
    named_ids: bool = False  # its row labels are ids even if they count the rows
    reading: Reading | None = None  # how its file was understood
    sheet: Any = None  # the `Sheet` of a table, whose columns were chosen as it was laid out
    counts_from_one: bool = False  # its file or its language numbers rows so
    entry: str = ""  # which array of its file it is
    scrutiny: Callable[[Storage], None] | None = None  # raises doubts, given `storage.base` with random access
    contents: str = ""  # a checksum, for input that has no file to watch

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.storage.shape
        return (columns, rows) if self.transposed else (rows, columns)

    @property
    def dtype(self) -> DType:
        return self.storage.dtype

    @property
    def rounding(self) -> float:
        own = float(np.finfo(self.dtype).eps) if self.dtype.kind in "fc" else 0.0
        return max(own, self.precision)

    def flipped(self) -> "Matrix":
        return replace(self, transposed=not self.transposed, labels=lambda: self.labels()[::-1], named_ids=False)

    def rebased(self, base: Storage) -> "Matrix":
        return replace(self, storage=self.storage.rebased(base))

    def resolved(self) -> "Matrix":
        """With its ridge turned into a shift. That reads the diagonal, so the storage should have random access."""
        if not self.ridge:
            return self
        return replace(self, shift=self.shift + self.ridge * float(self.diagonal().real.mean()), ridge=0.0)

    def diagonal(self) -> Array:
        diagonal = np.empty(self.shape[0], widened(self.dtype))
        for part in spans(0, self.shape[0], 64):
            self.read(part.start, part.start, square := np.empty((part.stop - part.start,) * 2, diagonal.dtype))
            diagonal[part] = square.diagonal()
            self.require_finite(part.start, part.start, np.diag(diagonal[part]))
        return diagonal

    def bare(self) -> "Matrix":
        """Without its labels, which cannot travel to another process."""
        return replace(self, labels=_no_labels, sheet=None, scrutiny=None, reading=None, name=str(self.name))

    def read(self, row: int, column: int, out: Array) -> None:
        """Fill `out` with the entries of scale·M + shift·I from (row, column) on."""
        wide = np.result_type(widened(self.dtype), out.dtype)
        if (self.scale != 1 or self.shift or self.ridges is not None) and wide != out.dtype:  # round last
            for part in bands(len(out), out.shape[1] * wide.itemsize):
                self.read(row + part.start, column, exact := np.empty(out[part].shape, wide))
                out[part] = exact
            return
        above, below = row + len(out) <= column, column + out.shape[1] <= row
        lower = (self.side == "lower") != self.transposed
        if self.side and (above if lower else below):
            out[...] = 0
        else:
            self._fetch(row, column, out, self.transposed)
        if self.mirror and not (self.side and (below if lower else above)):
            self._add_mirror(row, column, out)
        if self.scale != 1:
            out *= self.scale
        if self.shift or self.ridges is not None:
            on = np.arange(max(row, column), min(row + out.shape[0], column + out.shape[1]))
            out[on - row, on - column] += self.shift + (0 if self.ridges is None else self.ridges[on])

    def slabs(self, dtype: DType) -> Iterator[tuple[slice, Array]]:
        """All of it, a few rows at a time."""
        for rows in bands(self.shape[0], self.shape[1] * dtype.itemsize):
            self.read(rows.start, 0, values := np.empty((rows.stop - rows.start, self.shape[1]), dtype))
            yield rows, values

    def read_along(self, row: int, column: int, tiles: Sequence[Array]) -> None:
        """Fill arrays that adjoin along the rows of the storage, reading each of those rows once."""
        if not self.storage.by_rows:
            return self._read_each(row, column, tiles)
        views = [tile.T if self.transposed else tile for tile in tiles]
        first, start = (column, row) if self.transposed else (row, column)
        edges, height = np.cumsum([0, *(view.shape[1] for view in views)]).tolist(), len(views[0])
        if self.mirror and len(tiles) > 1 and start <= first < start + edges[-1]:  # the diagonal tile needs both sides
            at = edges.index(first - start)
            for a, b in ((0, at), (at, at + 1), (at + 1, len(tiles))):
                if b > a:
                    place = (start + edges[a], first) if self.transposed else (first, start + edges[a])
                    self.read_along(place[0], place[1], tiles[a:b])
            return
        if self.mirror and not (self.side == ("lower" if start < first else "upper") and start != first):
            return self._read_each(row, column, tiles)
        stored, wanted = self.flipped() if self.transposed else self, slice(start, start + edges[-1])
        step = max(1, SLAB_BYTES // (edges[-1] * views[0].itemsize))
        slab, announced = np.empty((step, edges[-1]), views[0].dtype), 0
        for rows in spans(0, height, step):
            if announced < min(height, rows.start + _SLABS_AHEAD * step):
                ahead = slice(first + announced, first + min(height, announced + _SLABS_AHEAD * step))
                self.storage.announce(ahead, wanted)
                announced = ahead.stop - first
            stored.read(first + rows.start, start, part := slab[: rows.stop - rows.start])
            for view, left in zip(views, edges):
                view[rows] = part[:, left : left + view.shape[1]]

    def _read_each(self, row: int, column: int, tiles: Sequence[Array]) -> None:
        for tile in tiles:
            self.read(row, column, tile)
            row, column = (row + len(tile), column) if self.transposed else (row, column + tile.shape[1])

    def _fetch(self, row: int, column: int, out: Array, transposed: bool) -> None:
        if transposed:
            self.storage.read(column, row, out.T)
        else:
            self.storage.read(row, column, out)

    def _add_mirror(self, row: int, column: int, out: Array) -> None:
        for part in bands(out.shape[1], out.shape[0] * out.itemsize):
            first = column + part.start
            other = np.empty((part.stop - part.start, out.shape[0]), out.dtype)
            self._fetch(first, row, other, self.transposed)
            on = np.arange(max(row, first), min(row + out.shape[0], column + part.stop))
            other[on - first, on - row] = 0
            if self.mirror == "hermitian":
                np.conjugate(other, out=other)
            out[:, part] += -other.T if self.mirror == "skew-symmetric" else other.T

    def require_finite(self, row: int, column: int, values: Array) -> None:
        """Name the first entry of `values`, read at (row, column), that is NaN or infinite."""
        for part in bands(len(values), values.shape[1] * 8):
            bad = ~np.isfinite(values[part])
            if not bad.any():
                continue
            i, j = divmod(int(bad.argmax()), values.shape[1])
            i, j = i + row + part.start, j + column
            stored = np.empty((1, 1), widened(self.dtype))
            replace(self, scale=1.0, shift=0.0, ridges=None).read(i, j, stored)
            where = f"at row {i}, column {j} (counting from 0)"
            if not self.unshown and (names := ["/".join(side[at]) for side, at in zip(self.labels(), (i, j)) if side]):
                where += f", labelled {' and '.join(map(repr, names))}"
            if np.isfinite(stored[0, 0]):
                raise InputError(
                    f"{self.name} overflows {values.dtype} {where}; use a wider --dtype or a smaller --scale."
                )
            what = "a missing value or NaN" if np.isnan(stored[0, 0]) else "infinity"
            raise InputError(f"{self.name} has {what} {where}; every entry must be a finite number.")


def as_labels(values: Any) -> Labels:
    """Labels from a 1-D array, or a 2-D one with a column a level."""

    def text(value: Any) -> str:
        return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)

    rows = np.asarray(values).reshape(len(values), -1)
    if rows.dtype == "S1":  # netCDF's strings, a character an entry
        return [(text(b"".join(row)).rstrip(),) for row in rows]
    return [tuple(map(text, row)) for row in rows]
