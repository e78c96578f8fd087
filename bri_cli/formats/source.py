"""An array of a file, as its author meant it. Every format gives one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.formats.grounds import Reading
from bri_cli.formats.storage import Storage
from bri_cli.slabs import bands, on_diagonal

Labels = list[tuple[str, ...]]  # one tuple a row or column, one string a level
Sides = tuple[Labels | None, Labels | None]  # the labels of rows, and of columns


class Measured(Labels):
    """Labels that are coordinates, and mean nothing without their `units`."""

    def __init__(self, labels: Labels, units: object) -> None:
        super().__init__(labels)
        self.units = (units.decode(errors="replace") if isinstance(units, bytes) else str(units or "")).strip("\0 ")


def as_labels(values: Any) -> Labels:
    """Labels from a 1-D array, or a 2-D one with a column a level."""

    def text(value: Any) -> str:
        return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)

    rows = np.asarray(values).reshape(len(values), -1)
    if rows.dtype == "S1":  # netCDF's strings, a character an entry
        return [(text(b"".join(row)).rstrip(),) for row in rows]
    return [tuple(map(text, row)) for row in rows]


def picked(labels: Labels | None, indices: Array | None) -> Labels | None:
    """Some of the labels, if there are any. None is all of them, as is every one in its place."""
    if not labels or indices is None or np.array_equal(indices, np.arange(len(labels))):
        return labels
    return [labels[i] for i in indices.tolist()]


@dataclass(frozen=True)
class Precision:
    """How far numbers may have been rounded."""

    relative: float = 0.0
    absolute: float = 0.0  # of numbers that are printed with a fixed count of decimals
    is_printed: bool = False  # both are only hunches, from the digits of a text

    def stored_as(self, dtype: DType) -> "Precision":
        """With the rounding of that type too."""
        own = float(np.finfo(dtype).eps) if dtype.kind in "fc" else 0.0
        return replace(self, relative=max(own, self.relative))


@dataclass(frozen=True)
class Origin:
    """Where a source comes from, by which a job knows it again."""

    files: tuple[str, ...] = ()  # every file or folder that it depends on
    entry: str = ""  # which array of its file it is
    is_watched: bool = True  # a change in its entries shows as a change in `files`
    checksum: str = ""  # for input that has no file to watch

    def with_files(self, *files: str) -> "Origin":
        return replace(self, files=tuple(dict.fromkeys((*self.files, *files))))


def _no_labels() -> Sides:
    return None, None


@dataclass(frozen=True)
class Source:
    """Stored numbers, and what their file says about them. `matrices.Stored` makes a matrix of one."""

    storage: Storage
    name: str
    origin: Origin = field(default_factory=Origin)
    precision: Precision = field(default_factory=Precision)

    # How the storage holds it
    transposed: bool = False
    mirror: str | None = None  # one triangle is stored: "symmetric", "skew-symmetric" or "hermitian"
    side: str | None = None  # which triangle of the storage that is, if known: "lower" or "upper"
    cheaper: str | None = None  # both triangles can be read, but this one in the file's own order
    vector: bool = False  # the file holds a 1-D array
    hermitian: bool = False  # it is known to be so without looking

    # What its rows and columns are called
    labels: Callable[[], Sides] = _no_labels
    unshown: bool = False  # its labels are the default row numbers of a frame, which no result carries
    named_ids: bool = False  # its row labels are ids even if they count the rows
    counts_from_one: bool = False  # its file or its language numbers rows so
    alleles: Callable[[], dict[str, str]] | None = None  # of genotypes: the one that each marker's column counts

    # How a table was understood
    reading: Reading | None = None
    sheet: Any = None  # its `Sheet`, which knows the columns
    scrutiny: Callable[[Storage], None] | None = None  # raises doubts, given `storage.base` with random access

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.storage.shape
        return (columns, rows) if self.transposed else (rows, columns)

    @property
    def dtype(self) -> DType:
        return self.storage.dtype

    def flipped(self) -> "Source":
        """Its transpose."""
        return replace(self, transposed=not self.transposed, labels=lambda: self.labels()[::-1], named_ids=False)

    def rebased(self, base: Storage) -> "Source":
        """The same, read from a copy of its stored numbers."""
        return replace(self, storage=self.storage.rebased(base))

    def bare(self) -> "Source":
        """Without its labels and its table, which cannot travel to another process."""
        return replace(
            self, labels=_no_labels, alleles=None, sheet=None, scrutiny=None, reading=None, name=str(self.name)
        )

    def read(self, row: int, column: int, out: Array) -> None:
        """Fill `out` with the entries from (row, column) on."""
        is_above = row + len(out) <= column
        is_below = column + out.shape[1] <= row
        if not self.side:
            is_all_stored = is_all_mirrored = False
        elif (self.side == "lower") != self.transposed:
            is_all_stored = is_below
            is_all_mirrored = is_above
        else:
            is_all_stored = is_above
            is_all_mirrored = is_below

        if is_all_mirrored:
            out[...] = 0
        else:
            self._fetch(row, column, out)
        if self.mirror and not is_all_stored:
            self._add_mirror(row, column, out)

    def slabs(self, dtype: DType) -> Iterator[tuple[slice, Array]]:
        """All of it, a few rows at a time."""
        for rows in bands(self.shape[0], self.shape[1] * dtype.itemsize):
            values = np.empty((rows.stop - rows.start, self.shape[1]), dtype)
            self.read(rows.start, 0, values)
            yield rows, values

    def _fetch(self, row: int, column: int, out: Array) -> None:
        if self.transposed:
            self.storage.read(column, row, out.T)
        else:
            self.storage.read(row, column, out)

    def _add_mirror(self, row: int, column: int, out: Array) -> None:
        for part in bands(out.shape[1], out.shape[0] * out.itemsize):
            first = column + part.start
            image = np.empty((part.stop - part.start, out.shape[0]), out.dtype)
            self._fetch(first, row, image)
            on = on_diagonal(first, row, image.shape)
            image[on - first, on - row] = 0  # the diagonal is there already

            if self.mirror == "hermitian":
                np.conjugate(image, out=image)
            elif self.mirror == "skew-symmetric":
                np.negative(image, out=image)
            out[:, part] += image.T

    def names_of(self, row: int, column: int) -> list[str]:
        """The labels that an entry has."""
        if self.unshown:
            return []
        return ["/".join(side[at]) for side, at in zip(self.labels(), (row, column)) if side]
