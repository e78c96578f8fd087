"""Matrix Market: array or coordinate, with one triangle stored if it is symmetric, skew or Hermitian."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.compression import compression, decoder_memory
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.limits import MAX_DEFLATE
from bri_cli.formats.row_writer import RowWriter
from bri_cli.formats.source import Source
from bri_cli.formats.storage import Sink, Storage
from bri_cli.formats.text.lines import batches, content_lines, numbered, opened
from bri_cli.formats.text.numbers import parse, parse_plain
from bri_cli.units import MIB

_BANNER = "%%matrixmarket"
_FIELDS = {"pattern": 0, "integer": 1, "unsigned-integer": 1, "real": 1, "double": 1, "complex": 2}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
# Entries sorted together, so that those in any order cost few writes. More would not fit in the bound of every --k.
_GATHERED = 1 << 17
_REAL = np.dtype(float)


def _banner(path: str, hints: Hints) -> list[str]:
    with opened(path, hints) as stream:
        return stream.read(1024).lstrip().partition("\n")[0].lower().split()


def is_market(path: str, hints: Hints) -> bool:
    return _banner(path, hints)[:1] in ([_BANNER], [_BANNER[1:]])


@dataclass(frozen=True)
class _Header:
    coordinate: bool
    values: int  # numbers in an entry's value
    symmetry: str
    shape: tuple[int, int]
    count: int  # entries
    line: int  # of the sizes


def _kinds(path: str, hints: Hints) -> tuple[str, str, str]:
    """The layout, the field and the symmetry that the banner states."""
    match _banner(path, hints)[1:]:
        case ["matrix", "array", "pattern", _]:
            pass
        case ["matrix", "array" | "coordinate" as layout, kind, symmetry] if (
            kind in _FIELDS and symmetry in _SYMMETRIES
        ):
            return layout, kind, symmetry
    raise InputError(
        f"the first line of {path} is not a Matrix Market banner like "
        "'%%MatrixMarket matrix coordinate real general'; correct it."
    )


def _header(path: str, hints: Hints) -> _Header:
    layout, kind, symmetry = _kinds(path, hints)
    coordinate = layout == "coordinate"

    line, text = next(content_lines(path, hints), (2, ""))
    sizes = text[:200].split()
    if len(sizes) != (3 if coordinate else 2) or not all(size.isascii() and size.isdigit() for size in sizes):
        wanted = "rows, columns and entries" if coordinate else "rows and columns"
        raise InputError(f"line {line} of {path} must give the numbers of {wanted}; correct it.")
    rows = int(sizes[0])
    columns = int(sizes[1])
    if symmetry != "general" and rows != columns:
        raise InputError(f"{path} is said to be {symmetry} and is not square; correct its header.")

    if coordinate:
        count = int(sizes[2])
    elif symmetry == "general":
        count = rows * columns
    elif symmetry == "skew-symmetric":
        count = rows * (rows - 1) // 2
    else:
        count = rows * (rows + 1) // 2
    return _Header(coordinate, _FIELDS[kind], symmetry, (rows, columns), count, line)


class _Market(Storage):
    """It holds the transpose, as the format goes down the columns, unless its entries are listed by rows."""

    sequential = True

    def __init__(self, path: str, hints: Hints, header: _Header) -> None:
        self.path = path
        self.hints = hints
        self.header = header
        self.memory = (128 * _GATHERED if header.coordinate else 8 * MIB) + decoder_memory(path)
        self.shape = header.shape[::-1]
        self.dtype = np.dtype(complex if header.values == 2 else float)
        self.width = 2 * header.coordinate + header.values
        self.seconds_per_entry = 1.5e-7 * self.width * header.count / (self.shape[0] * self.shape[1])
        expansion = {None: 1, "gzip": MAX_DEFLATE}.get(compression(path), math.inf)
        if 2 * self.width * header.count - 1 > os.path.getsize(path) * expansion:
            raise self._miscounted("is too short for that")
        self.turned = True
        if header.coordinate and header.count > _GATHERED:
            rows, columns, _ = next(self._entries())
            self.turned = bool(np.count_nonzero(np.diff(rows)) >= np.count_nonzero(np.diff(columns)))
        self.shape = self.shape if self.turned else header.shape
        self.listed = header.count if header.coordinate else 0

    def _miscounted(self, what: str) -> InputError:
        return InputError(
            f"the header of {self.path} promises {self.header.count:,} entries and the file {what}; "
            "it is truncated or damaged."
        )

    def _fault(self, line: int, what: str) -> InputError:
        return InputError(f"line {line} of {self.path} {what}; correct it.")

    def _batches(self) -> Iterator[tuple[Array, Array]]:
        """Entries, and the lines that they are on."""
        finite = not self.hints.lenient
        for first, text in batches(self.path, self.hints, self.header.line):
            values = parse_plain(text, None, self.width)
            if values is not None:
                yield values, np.arange(first, first + len(values))
            elif kept := numbered(first, text):
                numbers = np.array([number for number, _ in kept])
                lines = [line for _, line in kept]
                values = parse(lines, None, _REAL, finite=finite)
                if values is None or values.shape[1] != self.width:
                    raise self._diagnose(lines, numbers)
                yield values, numbers

    def _diagnose(self, lines: list[str], numbers: Array) -> InputError:
        for number, line in zip(numbers.tolist(), lines):
            words = line.split(None, self.width)
            if len(words) != self.width:
                return self._fault(number, f"does not hold the {self.width} number(s) of one entry")
            for column, word in enumerate(words, 1):
                if parse([word], None, _REAL) is None:
                    return InputError(
                        f"line {number}, column {column} of {self.path} holds {word[:40]!r}, not a finite number; "
                        "correct it."
                    )
        return self._fault(int(numbers[0]), "starts a run of entries that cannot be read")

    def stream(self, sink: Sink) -> None:
        if not self.header.coordinate:
            symmetry = self.header.symmetry
            writer = RowWriter(
                sink, self.shape[1], None if symmetry == "general" else "upper", int(symmetry == "skew-symmetric")
            )
            for _, run, _ in self._values():
                writer.write(run)
            return
        indices = np.empty((2, _GATHERED), np.int64)
        values = np.empty(_GATHERED, self.dtype)
        count = 0
        for rows, columns, batch in self._entries():
            if count + len(batch) > _GATHERED:
                sink.add(indices[0, :count], indices[1, :count], values[:count])  # duplicates are summed
                count = 0
            place = slice(count, count + len(batch))
            count = count + len(batch)
            indices[:, place] = (columns, rows) if self.turned else (rows, columns)
            values[place] = batch
        sink.add(indices[0, :count], indices[1, :count], values[:count])

    def _values(self) -> Iterator[tuple[Array, Array, Array]]:
        """Entries, their values, and their lines."""
        header = self.header
        seen = 0
        for entries, numbers in self._batches():
            if seen + len(entries) > header.count:
                raise self._miscounted(f"has another at line {numbers[header.count - seen]}")
            values = entries[:, -1] if header.values else np.ones(len(entries))
            yield entries, entries[:, -2] + 1j * values if header.values == 2 else values, numbers
            seen += len(entries)
        if seen < header.count:
            raise self._miscounted(f"holds {seen:,}")

    def _entries(self) -> Iterator[tuple[Array, Array, Array]]:
        sides: set[int] = set()
        for entries, values, numbers in self._values():
            rows, columns = self._coordinates(entries[:, :2], numbers)
            self._require_one_triangle(rows, columns, values, numbers, sides)
            if -1 in sides:  # the upper triangle is given, and the lower is stored
                mirrored = {"skew-symmetric": -values, "hermitian": values.conj()}.get(self.header.symmetry, values)
                rows, columns, values = columns, rows, mirrored
            yield rows, columns, values

    def _coordinates(self, indices: Array, numbers: Array) -> tuple[Array, Array]:
        with np.errstate(invalid="ignore"):
            i = indices[:, 0].astype(np.int64)
            j = indices[:, 1].astype(np.int64)
        bad = (
            (i < 1)
            | (j < 1)
            | (i > self.header.shape[0])
            | (j > self.header.shape[1])
            | (i != indices[:, 0])
            | (j != indices[:, 1])
        )
        if bad.any():
            rows, columns = self.header.shape
            raise self._fault(
                int(numbers[bad.argmax()]), f"has an index outside the {rows}×{columns} matrix, counted from 1"
            )
        return i - 1, j - 1

    def _require_one_triangle(
        self, rows: Array, columns: Array, values: Array, numbers: Array, sides: set[int]
    ) -> None:
        """Entries on both sides might be a full matrix, which mirroring would double."""
        symmetry = self.header.symmetry
        side = np.sign(rows - columns)
        if symmetry == "general":
            return
        sides.update(sign for sign in (-1, 1) if (side == sign).any())
        if len(sides) > 1:
            raise InputError(
                f"{self.path} is said to be {symmetry} and has entries on both sides of the diagonal; "
                "keep one triangle, or change its banner to 'general'."
            )
        wrong = (side == 0) & ((values != 0) if symmetry == "skew-symmetric" else (values.imag != 0))
        if symmetry != "symmetric" and wrong.any():
            raise self._fault(int(numbers[wrong.argmax()]), f"has a diagonal entry that no {symmetry} matrix has")


def entries(path: str, hints: Hints) -> list[Entry]:
    header = _header(path, hints)

    def open_matrix() -> Source:
        mirror = None if header.symmetry == "general" else header.symmetry
        vector = header.shape[1] == 1 and not hints.square
        storage = _Market(path, hints, header)
        matrix = Source(storage, path, transposed=storage.turned, vector=vector)
        matrix = replace(matrix, counts_from_one=header.coordinate)
        hermitian = header.symmetry in ("hermitian", "symmetric") and header.values < 2
        return replace(
            matrix, mirror=mirror, side=mirror and ("upper" if storage.turned else "lower"), hermitian=hermitian
        )

    layout = f"Matrix Market, {'coordinate' if header.coordinate else 'array'}, {header.symmetry}"
    dtype = "complex128" if header.values == 2 else "float64"
    return [Entry(os.path.basename(path), header.shape, dtype, layout, open_matrix)]
