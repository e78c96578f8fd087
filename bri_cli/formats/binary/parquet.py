"""Parquet, a few columns of one row group at a time."""

import json
import os
import re
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from functools import cached_property
from itertools import takewhile
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError, missing_extra
from bri_cli.formats.binary.parquet_index import Index
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.labels import are_row_numbers
from bri_cli.formats.source import Labels, Source
from bri_cli.formats.storage import Sink, Storage
from bri_cli.formats.tables.entry import table_entry
from bri_cli.formats.tables.frames import Typed, spelled
from bri_cli.formats.tables.model import BATCH_ROWS, Layout, Take
from bri_cli.slabs import SLAB_BYTES, spans
from bri_cli.system import heap
from bri_cli.units import MIB

_KINDS = {"double": "f8", "float": "f4", "halffloat": "f2", "bool": "u1"}
_KINDS |= {f"{sign}int{bits}": f"{sign or 'i'}{bits // 8}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_LEVEL = r"""(?:'[^']*'|"[^"]*"|[^'",() ]+)"""
_MOST_COLUMNS = 64
_PARSED = 10  # times its bytes: the memory that an index takes


def _arrow(path: str) -> Any:
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # its own pools keep what they have freed
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise missing_extra(f"{path} is a Parquet file, which", "parquet") from None
    return pyarrow


def _visit(index: Index, use: Callable[[Any], None], done: Callable[[], bool] = bool) -> None:
    """Use the file as each part of its index shows it, until `done`. No two parts are in memory at once."""
    arrow = _arrow(index.path)

    def visit(part: bytes) -> None:
        metadata = arrow.parquet.read_metadata(arrow.BufferReader(part))
        with arrow.parquet.ParquetFile(index.path, metadata=metadata, pre_buffer=False) as file:
            use(file)

    # Arrow's code takes 30 MiB once loaded, of which reading needs a part and the job none.
    code = os.path.realpath(os.path.dirname(arrow.__file__))
    heap.drop_code(code)
    try:
        for part in takewhile(lambda _: not done(), index.parts()):
            visit(part)
    except (arrow.ArrowException, OSError, UnicodeError, json.JSONDecodeError) as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None):
            raise
        raise InputError(f"{index.path} is a truncated or damaged Parquet file ({error}); copy it again.") from error
    finally:
        heap.drop_code(code)
        heap.trim()


def _numbers(array: Any, dtype: np.dtype[np.generic]) -> Array:
    """Straight from its buffers, since Arrow's own conversion imports pandas. A null is NaN."""
    kind = str(array.type)
    if "decimal" in kind:
        return np.array([np.nan if x is None else float(x) for x in array.to_pylist()])
    valid, data = array.buffers()

    def bits(buffer: Any) -> Array:
        return np.unpackbits(np.frombuffer(buffer, "u1"), bitorder="little")[array.offset :][: len(array)]

    values = bits(data) if kind == "bool" else np.frombuffer(data, _KINDS[kind])[array.offset :][: len(array)]
    return np.where(bits(valid), values, np.nan).astype(dtype) if array.null_count else values


def _texts(array: Any) -> list[str]:
    """Its cells as a CSV file would have them."""
    kind = str(array.type)
    if not kind.startswith(("timestamp", "duration")):
        return spelled(array.to_pylist())
    unit = array.type.unit  # Arrow's own conversion of these imports pandas
    ticks = np.frombuffer(array.buffers()[1], "i8")[array.offset :][: len(array)]
    moments = (
        ticks.view(f"M8[{unit}]").astype("M8[us]") if kind[0] == "t" else ticks.view(f"m8[{unit}]").astype("m8[us]")
    )
    zone = getattr(array.type, "tz", None)
    if not zone:
        return spelled(moments.tolist())
    place = ZoneInfo(zone) if zone[0] not in "+-" else datetime.strptime(zone, "%z").tzinfo
    return spelled([x and x.replace(tzinfo=UTC).astimezone(place) for x in moments.tolist()])


def _groups(count: int, height: int) -> Iterator[slice]:
    """Runs of columns that are read together."""
    return spans(0, count, max(1, min(_MOST_COLUMNS, SLAB_BYTES // 8 // max(1, height))))


class _Columns(Storage):
    """It holds the transpose."""

    sequential, seconds_per_entry = True, 3e-8

    def __init__(self, index: Index, names: list[str], rows: int, dtype: np.dtype[np.generic]) -> None:
        self.index = index
        self.names = names
        self.shape = (len(names), rows)
        self.dtype = dtype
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

    def _send(self, file: Any, group: int, first: int, sink: Sink) -> int:
        height = int(file.metadata.row_group(group).num_rows)
        for part in _groups(len(self.names), height):
            table = file.read_row_group(group, self.names[part], use_threads=False)
            for j, name in enumerate(self.names[part], part.start):
                at = first
                for chunk in table.column(name).chunks:
                    sink.write(j, at, _numbers(chunk, self.dtype)[None])
                    at += len(chunk)
        return height


def _levels(name: str) -> tuple[str, ...]:
    """pandas writes a column of several levels as the text of a tuple."""
    if not re.fullmatch(rf"\({_LEVEL}(, {_LEVEL})+\)", name):
        return (name,)
    return tuple(level[1:-1] if level[0] in "'\"" else level for level in re.findall(_LEVEL, name[1:-1]))


def _schema(file: Any) -> tuple[int, list[tuple[str, str]], dict[str, Any]]:
    """The number of rows, each column's name and type, and what pandas says of them."""
    schema = file.schema_arrow
    fields = [(field.name, str(field.type)) for field in schema]
    return file.metadata.num_rows, fields, schema.pandas_metadata or {}


class Parquet(Typed):
    described = "Parquet"

    def __init__(self, parts: Index, hints: Hints, rows: int, kinds: dict[str, str], notes: dict[str, Any]) -> None:
        super().__init__(parts.path, hints)
        index = notes.get("index_columns", [])
        self.parts = parts
        self.rows = rows
        self.kinds = kinds
        self.indexes = index
        self.fields = [name for name in kinds if name not in index]
        self.width = len(self.fields)
        self.names = [_levels(name) for name in self.fields]
        self.words = frozenset(
            j for j, x in enumerate(self.fields) if kinds[x] not in _KINDS and "decimal" not in kinds[x]
        )
        levelled = {x.get("field_name") for x in notes.get("columns", []) if x.get("pandas_type") == "categorical"}
        self.categorical = frozenset(j for j, name in enumerate(self.fields) if name in levelled)
        self.index_names = tuple(name for name in index if isinstance(name, str))
        self.read_head()

    @property
    def count(self) -> int:
        return self.rows

    def _read(self, fields: list[str], count: int) -> list[list[str]]:
        found: dict[str, list[str]] = {name: [] for name in fields}

        def take(file: Any) -> None:
            for group in takewhile(lambda _: len(found[fields[0]]) < count, range(file.num_row_groups)):
                for part in _groups(len(found), file.metadata.row_group(group).num_rows):
                    names = list(found)[part]
                    table = file.read_row_group(group, names, use_threads=False)
                    for name in names:
                        for chunk in table.column(name).slice(0, count - len(found[name])).chunks:
                            found[name] += _texts(chunk)

        _visit(self.parts, take, lambda: not fields or len(found[fields[0]]) >= count)
        if any(len(column) < count for column in found.values()):
            raise InputError(f"the row groups of {self.name} do not add up to its rows; it is damaged.")
        return [found[name] for name in fields]

    def texts(self, columns: Sequence[int], rows: slice) -> list[list[str]]:
        return [column[rows] for column in self._read([self.fields[j] for j in columns], rows.stop)]

    def scan(self, skip: int, columns: Sequence[int], take: Take) -> None:
        fields = [self.fields[j] for j in columns]
        count = 0

        def send(file: Any) -> None:
            nonlocal count
            for batch in file.iter_batches(BATCH_ROWS, columns=list(dict.fromkeys(fields)), use_threads=False):
                take([_texts(batch.column(name)) for name in fields])
                count += batch.num_rows

        _visit(self.parts, send)
        if count != self.rows:
            raise InputError(f"the row groups of {self.name} do not add up to its rows; it is damaged.")

    @cached_property
    def _index(self) -> tuple[Labels | None, bool]:
        """That of pandas: columns of its own, or a range."""
        stored = [name for name in self.indexes if isinstance(name, str) and name in self.kinds]
        if stored:
            labels = list(zip(*self._read(stored, self.rows)))
            return labels, not (stored[0].startswith("__index_level_") and labels and are_row_numbers(labels))
        for span in (x for x in self.indexes if isinstance(x, dict)):
            numbers = range(span["start"], span["stop"], span["step"])
            if len(numbers) == self.rows and (span["name"] or numbers != range(self.rows)):
                return [(str(i),) for i in numbers], bool(span["name"]) or numbers != range(1, self.rows + 1)
        return None, False

    def index(self) -> tuple[Labels | None, bool]:
        return self._index

    def numbers(self, layout: Layout) -> Source:
        fields = [self.fields[j] for j in layout.numbers]
        wordy = [self.fields[j] for j in layout.numbers if j in self.words]
        if wordy:
            raise InputError(
                f"column {wordy[0]!r} of {self.name} holds {self.kinds[wordy[0]]}, not numbers; leave it out."
            )
        dtype = np.dtype("f4" if all(self.kinds[name] == "float" for name in fields) else "f8")
        flat = len(fields) == 1 and not self.hints.square
        return Source(_Columns(self.parts, fields, self.rows, dtype), self.name, transposed=True, vector=flat)


def entries(path: str, hints: Hints) -> list[Entry]:
    schemas: list[Any] = []
    parts = Index(path)
    _visit(parts, lambda file: schemas.append(_schema(file)), lambda: bool(schemas))
    rows, fields, notes = schemas[0]
    nested = [name for name, kind in fields if "<" in kind and not kind.startswith("dictionary")]
    if nested or len(dict(fields)) < len(fields):
        what = f"made with the nested column {nested[0]!r}" if nested else "made of columns whose names repeat"
        return [Entry.refused("the table", f"{what}; give each column of the matrix a float column of its own")]
    return [table_entry(Parquet(parts, hints, rows, dict(fields), notes))]
