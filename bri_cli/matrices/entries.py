"""Anything whose entries can be read, and how they are read most cheaply."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.errors import InputError
from bri_cli.slabs import SLAB_BYTES, bands, spans, widened

_SLABS_AHEAD = 32
_SIDE = 256  # of the squares in which a triangle is looked at
_BAND = 64  # the order of the squares in which a diagonal is read


@dataclass(frozen=True)
class Access:
    """How a matrix likes to be read. A line is a row, or a column if it goes `by_columns`."""

    by_columns: bool = False
    in_long_runs: bool = False  # long runs of a few lines cost much less than squares
    cheap_side: str | None = None  # the triangle of its lines that comes in the file's order: "lower" or "upper"
    is_mirrored: bool = False  # the other triangle is made from that one
    seconds_per_entry: float = 0.0  # rough cost of decoding or computing one


class Entries(ABC):
    """The part of a `Matrix` on which the default product and the default survey are built."""

    shape: tuple[int, int]
    dtype: DType
    name: str
    hermitian = False  # it is known to be so without looking
    access = Access()

    @abstractmethod
    def read(self, row: int, column: int, out: Array) -> None:
        """Fill `out` with the entries from (row, column) on."""

    @property
    @abstractmethod
    def T(self) -> "Entries":
        """The transpose."""

    def announce(self, lines: slice, along: slice) -> None:  # noqa: B027
        """This part of these lines will be read soon."""

    def given_entry(self, row: int, column: int) -> complex:
        """One entry as the input has it, before any arithmetic that could overflow."""
        entry = np.empty((1, 1), widened(self.dtype))
        self.read(row, column, entry)
        return complex(entry[0, 0])

    def labels_of(self, row: int, column: int) -> list[str]:
        """What the input calls the row and the column of an entry, for a message."""
        return []

    def window(self, rows: slice, columns: slice, dtype: DType | None = None) -> Array:
        """Some entries in a new array, by default in at least double precision."""
        out = np.empty((rows.stop - rows.start, columns.stop - columns.start), dtype or widened(self.dtype))
        self.read(rows.start, columns.start, out)
        return out

    def slabs(self, dtype: DType) -> Iterator[tuple[slice, Array]]:
        """All of it, a few rows at a time."""
        for rows in bands(self.shape[0], self.shape[1] * dtype.itemsize):
            yield rows, self.window(rows, slice(0, self.shape[1]), dtype)

    def diagonal(self) -> Array:
        """In at least double precision. Raises if an entry of it is not finite."""
        diagonal = np.empty(self.shape[0], widened(self.dtype))
        for part in spans(0, self.shape[0], _BAND):
            diagonal[part] = self.window(part, part).diagonal()
            self.require_finite(part.start, part.start, np.diag(diagonal[part]))
        return diagonal

    def _has_entries(self, near: slice, far: slice, side: str) -> bool:
        """Whether the square of these two spans has a nonzero entry on one side of the diagonal."""
        if near == far:
            square = self.window(near, near)
            return bool((np.tril(square, -1) if side == "lower" else np.triu(square, 1)).any())
        return bool((self.window(far, near) if side == "lower" else self.window(near, far)).any())

    def filled_sides(self) -> set[str]:
        """Which of "lower" and "upper" have an entry. The search starts at the diagonal, which mostly settles it."""
        parts = list(spans(0, self.shape[0], _SIDE))
        filled: set[str] = set()
        for distance in range(len(parts)):
            for near, far in zip(parts, parts[distance:]):
                filled |= {side for side in {"lower", "upper"} - filled if self._has_entries(near, far, side)}
                if len(filled) == 2:
                    return filled
        return filled

    def require_finite(self, row: int, column: int, values: Array) -> None:
        """Name the first entry of `values`, read at (row, column), that is NaN or infinite."""
        for part in bands(len(values), values.shape[1] * 8):
            is_bad = ~np.isfinite(values[part])
            if is_bad.any():
                i, j = divmod(int(is_bad.argmax()), values.shape[1])
                raise self.not_finite(row + part.start + i, column + j, values.dtype)

    def not_finite(self, row: int, column: int, dtype: DType) -> InputError:
        where = f"at row {row}, column {column} (counting from 0)"
        labels = self.labels_of(row, column)
        if labels:
            where += f", labelled {' and '.join(map(repr, labels))}"

        given = self.given_entry(row, column)
        if np.isfinite(given):
            return InputError(f"{self.name} overflows {dtype} {where}; use a wider --dtype or a smaller --scale.")
        what = "a missing value or NaN" if np.isnan(given) else "infinity"
        return InputError(f"{self.name} has {what} {where}; every entry must be a finite number.")

    def read_along(self, row: int, column: int, tiles: Sequence[Array]) -> None:
        """Fill tiles that adjoin along its lines, from (row, column) on, reading each of those lines once."""
        if self.access.by_columns:
            self.T._read_along_rows(column, row, [tile.T for tile in tiles])
        else:
            self._read_along_rows(row, column, tiles)

    def _read_along_rows(self, row: int, column: int, tiles: Sequence[Array]) -> None:
        access = self.access
        together: list[Array] = []  # that adjoin, up to `column`
        for tile in tiles:
            side = "lower" if column < row else "upper"
            is_stored = not access.is_mirrored or (column != row and side == access.cheap_side)
            if access.in_long_runs and is_stored:
                together.append(tile)
            else:
                self._read_in_runs(row, column, together)
                together = []
                self.read(row, column, tile)
            column += tile.shape[1]
        self._read_in_runs(row, column, together)

    def _read_in_runs(self, row: int, stop: int, tiles: Sequence[Array]) -> None:
        """Fill tiles that end at the column `stop`, by slabs that span them all."""
        if not tiles:
            return
        edges = np.cumsum([0, *(tile.shape[1] for tile in tiles)]).tolist()
        columns = slice(stop - edges[-1], stop)
        height = len(tiles[0])
        step = max(1, SLAB_BYTES // (edges[-1] * tiles[0].itemsize))
        slab = np.empty((step, edges[-1]), tiles[0].dtype)

        announced = 0
        for rows in spans(0, height, step):
            if announced < min(height, rows.start + _SLABS_AHEAD * step):
                ahead = min(height, announced + _SLABS_AHEAD * step)
                self.announce(slice(row + announced, row + ahead), columns)
                announced = ahead
            part = slab[: rows.stop - rows.start]
            self.read(row + rows.start, columns.start, part)
            for tile, left in zip(tiles, edges):
                tile[rows] = part[:, left : left + tile.shape[1]]
