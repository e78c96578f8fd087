"""The axes of an `Inverse`: NumPy's indices, and the labels of pandas and xarray, in and out."""

from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.labels import Match, as_number, row_numbers, some
from bri_cli.formats.matrix import Held, Labels, Matrix
from bri_cli.job.input.problem import Problem
from bri_cli.job.input.roster import Roster
from bri_cli.job.input.second import ids_of_both
from bri_cli.options import Options


def outer_indices(key: Any, m: int) -> tuple[Array, Array, tuple[Any, ...]]:
    """The distinct rows and columns that a NumPy index touches, and the index that gives the same from just those."""
    keys = list(key) if isinstance(key, tuple) else [key]
    if len(keys) == 1 and np.ndim(keys[0]) == 2 and np.asarray(keys[0]).dtype == bool and np.shape(keys[0]) == (m, m):
        keys = list(np.nonzero(keys[0]))
    if (lacking := 2 - sum(x is not None and x is not ... for x in keys)) < 0:
        raise IndexError("too many indices for an inverse, which has two dimensions")
    at = next((i for i, x in enumerate(keys) if x is ...), len(keys))
    keys[at : at + 1] = [slice(None)] * lacking
    touched, within = [], list[Any]()
    for x in keys:
        if x is None:
            within.append(None)
            continue
        distinct, places = np.unique(chosen := np.arange(m)[x], return_inverse=True)
        touched.append(distinct)
        within.append(
            slice(None, None, -1 if (x.step or 1) < 0 else 1)
            if isinstance(x, slice)
            else places.reshape(np.shape(chosen))
        )
    return touched[0], touched[1], tuple(within)


def is_labelled(value: object) -> bool:
    return hasattr(value, "iloc") or hasattr(value, "coords")


def _index(value: Any, axis: int) -> Any:
    return value.axes[axis] if hasattr(value, "iloc") else value.get_index(value.dims[axis])


def _label(key: object) -> tuple[str, ...]:
    return tuple(map(str, key if isinstance(key, tuple) else (key,)))


def _spelled_as(labels: Labels, given: list[Any]) -> Any:
    """A pandas index, with the very values of one of the `given` ones if it has them all."""
    import pandas

    for index in given:
        places = {tuple(map(as_number, _label(key))): i for i, key in enumerate(index)}
        if None not in (found := [places.get(tuple(map(as_number, label))) for label in labels]):
            return index[found]
    return pandas.Index([label if len(label) > 1 else label[0] for label in labels])


@dataclass(frozen=True)
class Axes:
    m: int
    rows: Labels | None  # of the inverse
    columns: Labels | None
    named: bool  # they are ids, and not just row numbers
    options: Options
    indexes: list[Any]  # of the caller's matrix, if it had any
    dims: tuple[Any, ...] = ()  # of the inverse, if that was a DataArray

    @classmethod
    def of(cls, problem: Problem, source: Any, options: Options) -> "Axes":
        indexes = [_index(source, axis) for axis in range(source.ndim)] if is_labelled(source) else []
        dims = tuple(source.dims) if hasattr(source, "coords") else ()
        dims = (dims[0], f"{dims[0]}_2") if dims and "kernel" in options else dims[::-1]
        named = bool(problem.roster and problem.roster.named)
        return cls(problem.m, problem.columns, problem.file_rows or problem.columns, named, options, indexes, dims)

    @property
    def T(self) -> "Axes":
        return replace(self, rows=self.columns, columns=self.rows, dims=self.dims[::-1])

    def aligned(self, operand: Any) -> Array:
        """Its numbers, with a row for each column of the inverse."""
        index, values = _index(operand, 0), np.asarray(operand)
        table = Matrix(Held(np.empty((len(values), 0))), "the operand", labels=lambda: (list(map(_label, index)), None))
        table = replace(table, named_ids=hasattr(operand, "iloc") and any(index.names))
        if not self.columns:
            return values
        ids = ids_of_both(Roster.of(self.columns, None, self.m, named=self.named), table, self.options)
        order = ids and Match(*ids, table.name).whole()
        return values if order is None else values[order]

    def like(self, operand: Any, x: Array) -> Any:
        """N·operand, as the operand's kind."""
        own = _index(operand, 0)
        index = _spelled_as(self.rows, [*self.indexes, own]) if self.rows else own
        if hasattr(operand, "iloc"):
            return type(operand)(x, index, **({"columns": operand.columns} if x.ndim == 2 else {"name": operand.name}))
        first, rest = operand.dims[0], operand.dims[1:]
        coordinates = {first: index.to_flat_index().rename(first)} | {
            dim: operand[dim] for dim in rest if dim in operand.coords
        }
        return type(operand)(x, coordinates, operand.dims, operand.name)

    def places(self, key: Any) -> tuple[Any, Any]:
        """The positions of the ids in an index of `loc`."""
        found: list[Any] = []
        for wanted, side in zip(
            key if isinstance(key, tuple) and len(key) == 2 else (key, slice(None)), (self.rows, self.columns)
        ):
            if isinstance(wanted, slice):
                ends = [None if end is None else self._places([end], side)[0] for end in (wanted.start, wanted.stop)]
                found.append(np.arange(self.m)[ends[0] : ends[1] if ends[1] is None else ends[1] + 1 : wanted.step])
            elif isinstance(wanted, tuple) or not np.ndim(wanted):
                found.append(self._places([wanted], side)[0])
            elif len(wanted) == self.m and np.asarray(wanted).dtype == bool:
                found.append(np.flatnonzero(wanted))
            else:
                found.append(self._places(wanted.values if hasattr(wanted, "coords") else wanted, side))
        return found[0], found[1]

    def _places(self, wanted: Any, side: Labels | None) -> Array:
        if not (labels := list(map(_label, wanted))):
            return np.zeros(0, int)
        if ((places := Match(side or row_numbers(self.m), labels, "loc").places()) < 0).any():
            raise UnknownId(f"the matrix has no id {some(x for x, at in zip(labels, places) if at < 0)}.")
        return places

    def _wrapped(self, values: Array, indexes: list[Any], dims: list[Any]) -> Any:
        if self.dims:
            import xarray

            return xarray.DataArray(values, {dim: x.to_flat_index().rename(dim) for dim, x in zip(dims, indexes)}, dims)
        import pandas

        return pandas.DataFrame(values, *indexes) if values.ndim == 2 else pandas.Series(values, *indexes)

    def part(self, values: Array, rows: Any, columns: Any) -> Any:
        """A frame; or without pandas, the bare numbers. A single id drops its axis."""
        kept = [(axis, own) for axis, own in enumerate((rows, columns)) if np.ndim(own)]
        values = values.reshape([len(own) for _, own in kept])
        if not (kept and find_spec("pandas")):
            return values[()]
        sides = [side or row_numbers(self.m) for side in (self.rows, self.columns)]
        given = self.indexes or ([] if self.rows else [np.arange(self.m)])
        indexes = [_spelled_as([sides[axis][i] for i in own.tolist()], given) for axis, own in kept]
        return self._wrapped(values, indexes, [self.dims[axis] for axis, _ in kept if self.dims])

    def vector(self, values: Array) -> Any:
        if not self.indexes:
            return values
        return self._wrapped(values, [_spelled_as(self.rows or row_numbers(self.m), self.indexes)], list(self.dims[:1]))


class UnknownId(InputError, KeyError):
    """An id in `loc` is not the matrix's."""

    __str__ = InputError.__str__
