"""netCDF's classic formats (CDF-1, 2 and 5), read in place. SciPy's reader would map or load the whole file."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.errors import InputError
from bri_cli.formats import conventions
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.binary.sliceable import decoded
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.limits import MAX_HEADER, MAX_LABEL
from bri_cli.formats.source import Labels, Measured, Source, as_labels
from bri_cli.formats.storage import Storage

_TYPES = dict(enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], 1))


@dataclass(frozen=True)
class _Variable:
    axes: list[str]
    shape: tuple[int, ...]
    attributes: dict[str, Any]
    dtype: DType
    begin: int
    by_records: bool  # its rows alternate with those of other variables

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize


class _Header:
    def __init__(self, stream: IO[bytes]) -> None:
        self.stream = stream
        version = stream.read(4)[3]
        self.width = 8 if version == 5 else 4
        records = self._number()
        axes = [(self._name(), self._number()) for _ in self._list()]
        self._attributes()
        self.variables: dict[str, _Variable] = {}
        for _ in self._list():
            name = self._name()
            own = [axes[self._number()] for _ in range(self._number())]
            attributes = self._attributes()
            dtype = np.dtype(_TYPES[self._number(4)])
            _ = self._number()
            shape = tuple(size or records for _, size in own)
            begin = self._number(4 if version == 1 else 8)
            by_records = bool(own) and not own[0][1]
            self.variables[name] = _Variable([axis for axis, _ in own], shape, attributes, dtype, begin, by_records)
        sizes = [variable.row_bytes for variable in self.variables.values() if variable.by_records]
        self.record_bytes = sizes[0] if len(sizes) == 1 else sum(size + -size % 4 for size in sizes)

    def _bytes(self, count: int) -> bytes:
        if self.stream.tell() + count > MAX_HEADER or len(data := self.stream.read(count + -count % 4)) < count:
            raise ValueError(f"its header is cut short, or over the limit of {MAX_HEADER:,} bytes")
        return data[:count]

    def _number(self, width: int = 0) -> int:
        return int.from_bytes(self._bytes(width or self.width))

    def _name(self) -> str:
        return self._bytes(self._number()).decode(errors="replace")

    def _list(self) -> range:
        self._number(4)  # its tag
        return range(self._number())

    def _attributes(self) -> dict[str, Any]:
        found = {}
        for _ in self._list():
            name = self._name()
            dtype = np.dtype(_TYPES[self._number(4)])
            data = self._bytes(self._number() * dtype.itemsize)
            found[name] = data if dtype.kind == "S" else np.frombuffer(data, dtype)
        return found


class _Records(Storage):
    by_rows = True

    def __init__(self, path: str, variable: _Variable, shape: tuple[int, int], stride: int) -> None:
        self.shape = shape
        self.dtype = variable.dtype
        self.stride = stride
        self.bytes = RawFile(path, (1, (shape[0] - 1) * stride + variable.row_bytes), np.dtype("u1"), variable.begin)

    def read(self, row: int, column: int, out: Array) -> None:
        line = np.empty((1, out.shape[1] * self.dtype.itemsize), "u1")
        for i in range(len(out)):
            self.bytes.read(0, (row + i) * self.stride + column * self.dtype.itemsize, line)
            out[i] = line.view(self.dtype)[0]


def _stored(path: str, header: _Header, variable: _Variable) -> Storage:
    shape = variable.shape[0], math.prod(variable.shape[1:])
    if variable.by_records and header.record_bytes != variable.row_bytes:
        return _Records(path, variable, shape, header.record_bytes)
    return RawFile(path, shape, variable.dtype, variable.begin)


def _labels(path: str, header: _Header, variable: _Variable) -> Labels:
    storage = _stored(path, header, variable)
    values = np.empty(storage.shape, variable.dtype)
    storage.read(0, 0, values)
    return as_labels(values)


def _holds_words(variable: _Variable) -> bool:
    return variable.dtype.kind == "S" and len(variable.shape) == 2 and variable.shape[1] <= MAX_LABEL


def _coordinates(path: str, header: _Header, axis: str) -> Labels | None:
    variable = header.variables.get(axis)
    if not variable or variable.axes[:1] != [axis] or len(variable.axes) != 1 + (variable.dtype.kind == "S"):
        return None
    return Measured(_labels(path, header, variable), variable.attributes.get("units"))


def _open(path: str, header: _Header, key: str, hints: Hints) -> Source:
    variable = header.variables[key]
    name = f"{path}:{key}"
    markers = conventions.netcdf_fill(variable.dtype, variable.attributes)
    decode = conventions.decoder(
        name, variable.dtype, variable.attributes, markers, lenient=hints.lenient, turned=False
    )
    matrix = decoded(Source(_stored(path, header, variable), name, vector=len(variable.shape) == 1), decode)
    sides = [None if axis == key else _coordinates(path, header, axis) for axis in variable.axes] + [None]
    return replace(matrix, labels=lambda: (sides[0], sides[1]), named_ids=True)


def entries(path: str, hints: Hints) -> list[Entry]:
    try:
        with open(path, "rb") as stream:
            header = _Header(stream)
    except (KeyError, IndexError, ValueError) as error:
        raise InputError(f"{path} is a truncated or damaged netCDF file ({error}); copy it again.") from error
    return [
        Entry(
            key,
            variable.shape,
            variable.dtype.name,
            "classic netCDF",
            partial(_open, path, header, key, hints),
            numeric=variable.dtype.kind != "S",
            auxiliary=variable.axes == [key],
            words=partial(_labels, path, header, variable) if _holds_words(variable) else None,
        )
        for key, variable in header.variables.items()
    ]
