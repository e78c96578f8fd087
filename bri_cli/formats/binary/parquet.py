"""Parquet, a few columns of one row group at a time. Columns of text, and pandas' index, are the row labels."""

import json
import logging
import os
import re
from collections.abc import Callable
from functools import cache
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from bri_cli import heap
from bri_cli.blas import Array
from bri_cli.errors import InputError, missing_extra
from bri_cli.formats.binary.parquet_index import Index
from bri_cli.formats.columns import unused_categories
from bri_cli.formats.conventions import Codes
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.labels import names_an_id
from bri_cli.formats.matrix import SLAB_BYTES, Labels, Matrix, Sink, Storage, spans
from bri_cli.units import MIB

log = logging.getLogger("bri")
T = TypeVar("T")
_KINDS = {"double": "f8", "float": "f4", "halffloat": "f2", "bool": "u1"}
_KINDS |= {f"{sign}int{bits}": f"{sign or 'i'}{bits // 8}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_LEVEL = r"""(?:'[^']*'|"[^"]*"|[^'",() ]+)"""
_MOST_COLUMNS, _SAMPLED = 64, 1000
_PARSED = 10  # times its bytes: the memory that an index takes


def _arrow(path: str) -> Any:
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # its own pools keep what they have freed
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise missing_extra(f"{path} is a Parquet file, which", "parquet") from None
    return pyarrow


def _visit(index: Index, use: Callable[[Any], T], parts: int | None = None) -> list[T]:
    """Use the file as each part of its index shows it. No two parts are in memory at once."""
    arrow = _arrow(index.path)

    def visit(part: bytes) -> T:
        metadata = arrow.parquet.read_metadata(arrow.BufferReader(part))
        with arrow.parquet.ParquetFile(index.path, metadata=metadata, pre_buffer=False) as file:
            return use(file)

    # Arrow's code takes 30 MiB once loaded, of which reading needs a part and the job none.
    heap.drop_code(code := os.path.realpath(os.path.dirname(arrow.__file__)))
    try:
        return [visit(part) for part in islice(index.parts(), parts)]
    except (arrow.ArrowException, OSError, UnicodeError, json.JSONDecodeError) as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None):
            raise
        raise InputError(f"{index.path} is a truncated or damaged Parquet file ({error}); copy it again.") from error
    finally:
        heap.drop_code(code)
        heap.trim()


def _numbers(array: Any, dtype: np.dtype[np.generic]) -> Array:
    """Straight from its buffers, since Arrow's own conversion imports pandas. A null is NaN."""
    valid, data = array.buffers()

    def bits(buffer: Any) -> Array:
        return np.unpackbits(np.frombuffer(buffer, "u1"), bitorder="little")[array.offset :][: len(array)]

    kind = str(array.type)
    values = bits(data) if kind == "bool" else np.frombuffer(data, _KINDS[kind])[array.offset :][: len(array)]
    return np.where(bits(valid), values, np.nan).astype(dtype) if array.null_count else values


def _cells(index: Index, names: list[str]) -> list[list[Any]]:
    """Some whole columns."""
    columns: list[list[Any]] = [[] for _ in names]

    def take(file: Any) -> None:
        for group in range(file.num_row_groups):
            table = file.read_row_group(group, names, use_threads=False)
            for name, column in zip(names, columns):
                column += table.column(name).to_pylist()

    if names:
        _visit(index, take)
    return columns


class _Columns(Storage):
    """It holds the transpose."""

    sequential, seconds_per_entry = True, 3e-8

    def __init__(
        self, index: Index, names: list[str], rows: int, dtype: np.dtype[np.generic], codes: Codes | None
    ) -> None:
        self.index, self.names, self.shape, self.dtype = index, names, (len(names), rows), dtype
        self.codes = codes
        self.memory = 12 * MIB + _PARSED * index.largest + 4 * max(8 * rows, SLAB_BYTES)

    def stream(self, sink: Sink) -> None:
        first = 0

        def send(file: Any) -> None:
            nonlocal first
            for group in range(file.num_row_groups):
                first += self._send(file, group, first, sink)

        _visit(self.index, send)
        if first != self.shape[1]:
            raise InputError(f"the row groups of {self.index.path} do not add up to its rows; it is damaged.")
        if self.codes and first > 2:
            self.codes.warn(lambda j: f"column {self.names[j]!r} of {self.index.path}")
        self.codes = None

    def _send(self, file: Any, group: int, first: int, sink: Sink) -> int:
        height = int(file.metadata.row_group(group).num_rows)
        for part in spans(0, len(self.names), max(1, min(_MOST_COLUMNS, SLAB_BYTES // 8 // max(1, height)))):
            table = file.read_row_group(group, self.names[part], use_threads=False)
            for j, name in enumerate(self.names[part], part.start):
                at = first
                for chunk in table.column(name).chunks:
                    sink.write(j, at, (values := _numbers(chunk, self.dtype))[None])
                    if self.codes:
                        self.codes.see(values[:, None], j)
                    at += len(chunk)
        return height


def _levels(name: str) -> tuple[str, ...]:
    """pandas writes a column of several levels as the text of a tuple."""
    if not re.fullmatch(rf"\({_LEVEL}(, {_LEVEL})+\)", name):
        return (name,)
    return tuple(level[1:-1] if level[0] in "'\"" else level for level in re.findall(_LEVEL, name[1:-1]))


def _schema(file: Any) -> tuple[int, list[tuple[str, str]], list[Any]]:
    """The number of rows, each column's name and type, and pandas' index."""
    schema = file.schema_arrow
    fields = [(field.name, str(field.type)) for field in schema]
    return file.metadata.num_rows, fields, (schema.pandas_metadata or {}).get("index_columns", [])


def _first_cells(index: Index, names: list[str]) -> dict[str, list[Any]]:
    def take(file: Any) -> Any:
        return file.read_row_group(0, names, use_threads=False).slice(0, _SAMPLED).to_pydict()

    found: Any = _visit(index, lambda file: take(file) if file.num_row_groups else {}, parts=1)[0] if names else {}
    return {name: found.get(name, []) for name in names}


def _roles(
    parts: Index, kinds: dict[str, str], index: list[Any], rows: int, hints: Hints
) -> tuple[list[str], str | None]:
    """The columns that are no numbers to compute with, and the one of them that is the response."""
    own = [name for name in kinds if name not in index]
    ids = [name for name in kinds if name in index or kinds[name] not in _KINDS]
    named = [name for name in own if names_an_id(name) and name != hints.target]
    some = _first_cells(parts, [name for name in own if name in ids or name in named][:_MOST_COLUMNS])
    distinct = {name for name, cells in some.items() if len(set(cells)) == len(cells)}
    named = [name for name in named if name in distinct or name.lower().endswith("id")]
    counters = [name for name in named if name not in ids and all(x is None or x % 1 == 0 for x in some.get(name, ()))]
    square = hints.square and len(kinds) - len(ids) == rows and (ids or len(counters) > 1)  # not just with its index
    ids += counters if not hints.columns and not square else []
    target = hints.target
    if target in ("", "-1"):
        target = next((name for name in reversed(own) if not (name in named and name in ids)), None)
    if hints.square is False and hints.rows is None and not hints.columns:
        for name in (x for x in some if x in ids and x != target and x not in distinct and not names_an_id(x)):
            if len(set(some[name])) > 1:
                log.warning("%s.", unused_categories(repr(name), parts.path, hints.flag))
    return ids, target if target in ids and kinds[target] not in _KINDS else None


def entries(path: str, hints: Hints) -> list[Entry]:
    [(rows, fields, index)] = _visit(parts := Index(path), _schema, parts=1)
    kinds = dict(fields)
    if len(kinds) < len(fields) or any(
        kind.startswith(("list", "large_list", "fixed_size_list", "struct", "decimal")) for kind in kinds.values()
    ):
        return [
            Entry.refused(
                "the table",
                "made of nested, decimal or repeated columns; give each column of the matrix a float column",
            )
        ]
    ids, words = _roles(parts, kinds, index, rows, hints)
    names = [name for name in kinds if name not in ids]
    dtype = np.dtype("f4" if all(kinds[name] == "float" for name in names) else "f8")

    def labels() -> tuple[Labels | None, Labels | None]:
        found = list(zip(*(map(str, cells) for cells in _cells(parts, [name for name in ids if name != words]))))
        counted = [x for x in index if isinstance(x, dict) and (x["start"], x["step"]) != (0, 1)]
        if not found and counted:
            found = [(str(counted[0]["start"] + i * counted[0]["step"]),) for i in range(rows)]
        return found or None, [_levels(name) for name in names]

    def response() -> Array:
        return np.array(_cells(parts, [str(words)])[0], object)

    def open_matrix() -> Matrix:
        reading = f"{rows:,}×{len(names):,} numbers" + f"; labels in {', '.join(ids[:8])}" * bool(ids)
        flat = len(names) == 1 and not hints.square
        return Matrix(
            _Columns(parts, names, rows, dtype, None if hints.square else Codes(len(names))),
            path,
            transposed=True,
            vector=flat,
            labels=cache(labels),
            reading=reading,
            response=response if words else None,
        )

    return [Entry(os.path.basename(path), (rows, len(names)), dtype.name, "Parquet", open_matrix)]
