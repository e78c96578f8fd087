"""Parquet, a few columns of one row group at a time. Columns of text, and pandas' index, are the row labels."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError, missing_extra
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.labels import names_an_id
from bri_cli.formats.matrix import SLAB_BYTES, Labels, Matrix, Sink, Storage, spans
from bri_cli.units import MIB

_KINDS = {"double": "f8", "float": "f4", "halffloat": "f2", "bool": "u1"}
_KINDS |= {f"{sign}int{bits}": f"{sign or 'i'}{bits // 8}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_MOST_COLUMNS = 64


@contextmanager
def _arrow(path: str) -> Iterator[Any]:
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # its own pools keep what they have freed
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise missing_extra(f"{path} is a Parquet file, which", "parquet") from None
    try:
        yield pyarrow
    except (pyarrow.ArrowException, OSError) as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None):
            raise
        raise InputError(f"{path} is a truncated or damaged Parquet file ({error}); copy it again.") from error


def _numbers(array: Any, dtype: np.dtype[np.generic]) -> Array:
    """Straight from its buffers, since Arrow's own conversion imports pandas. A null is NaN."""
    valid, data = array.buffers()

    def bits(buffer: Any) -> Array:
        return np.unpackbits(np.frombuffer(buffer, "u1"), bitorder="little")[array.offset :][: len(array)]

    kind = str(array.type)
    values = bits(data) if kind == "bool" else np.frombuffer(data, _KINDS[kind])[array.offset :][: len(array)]
    return np.where(bits(valid), values, np.nan).astype(dtype) if array.null_count else values


class _Columns(Storage):
    """It holds the transpose."""

    sequential, seconds_per_entry = True, 3e-8

    def __init__(self, path: str, file: Any, names: list[str], dtype: np.dtype[np.generic]) -> None:
        self.path, self.file, self.names, self.dtype = path, file, names, dtype
        self.shape = len(names), file.metadata.num_rows
        tallest = max((file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)), default=1)
        self.step = max(1, min(_MOST_COLUMNS, SLAB_BYTES // 8 // max(1, tallest)))
        self.memory = 12 * MIB + 4 * 8 * tallest * self.step

    def stream(self, sink: Sink) -> None:
        with _arrow(self.path):
            first = 0
            for group in range(self.file.num_row_groups):
                for part in spans(0, len(self.names), self.step):
                    table = self.file.read_row_group(group, self.names[part], use_threads=False)
                    for j, name in enumerate(self.names[part], part.start):
                        at = first
                        for chunk in table.column(name).chunks:
                            sink.write(j, at, _numbers(chunk, self.dtype)[None])
                            at += len(chunk)
                first += self.file.metadata.row_group(group).num_rows


def entries(path: str, hints: Hints) -> list[Entry]:
    with _arrow(path) as arrow:
        file = arrow.parquet.ParquetFile(path, pre_buffer=False)
        schema = file.schema_arrow
        kinds = {field.name: str(field.type) for field in schema}
        index = (schema.pandas_metadata or {}).get("index_columns", [])
    if len(kinds) < len(schema) or any(
        kind.startswith(("list", "large_list", "fixed_size_list", "struct", "decimal")) for kind in kinds.values()
    ):
        return [
            Entry.refused(
                "the table",
                "made of nested, decimal or repeated columns; give each column of the matrix a float column",
            )
        ]
    rows = file.metadata.num_rows
    ids = [name for name, kind in kinds.items() if name in index or kind not in _KINDS]
    if not hints.columns and not (hints.square and len(kinds) - len(ids) == rows):
        ids += [name for name, kind in kinds.items() if "int" in kind and name not in ids and names_an_id(name)]
    target = (hints.target or [name for name in kinds if name not in index][-1]) if hints.target is not None else None
    words = target if target in ids and kinds[target] not in _KINDS else None
    names = [name for name in kinds if name not in ids]
    dtype = np.dtype("f4" if all(kinds[name] == "float" for name in names) else "f8")

    def labels() -> tuple[Labels | None, Labels | None]:
        with _arrow(path):
            table = file.read(ids, use_threads=False)
            found = list(zip(*(map(str, table.column(name).to_pylist()) for name in ids if name != words)))
        counted = [x for x in index if isinstance(x, dict) and (x["start"], x["step"]) != (0, 1)]
        if not found and counted:
            found = [(str(counted[0]["start"] + i * counted[0]["step"]),) for i in range(rows)]
        return found or None, [(name,) for name in names]

    def response() -> Array:
        with _arrow(path):
            found = file.read([words], use_threads=False).column(0).to_pylist()
        if None in found:
            raise InputError(f"row {found.index(None)} (counting from 0) of {path} has a missing {words}; remove it.")
        return np.array(list(map(str, found)), object)

    def open_matrix() -> Matrix:
        reading = f"{rows:,}×{len(names):,} numbers" + f"; labels in {', '.join(ids[:8])}" * bool(ids)
        flat = len(names) == 1 and not hints.square
        return Matrix(
            _Columns(path, file, names, dtype),
            path,
            transposed=True,
            vector=flat,
            labels=labels,
            reading=reading,
            response=response if words else None,
        )

    return [Entry(os.path.basename(path), (rows, len(names)), dtype.name, "Parquet", open_matrix)]
