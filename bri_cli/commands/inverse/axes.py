"""The axes of an `Inverse`: the labels of pandas and xarray, in and out."""

from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.binary.arrays import ids_along, index_labels
from bri_cli.formats.labels import Match, as_number, row_numbers, some
from bri_cli.formats.source import Labels, Source
from bri_cli.formats.storage import Held
from bri_cli.job.input.problem import Problem
from bri_cli.job.input.roster import Roster
from bri_cli.job.input.second import ids_of_both
from bri_cli.options import Options


class UnknownId(InputError, KeyError):
    """An id in `loc` is not the matrix's."""

    __str__ = InputError.__str__


def is_pandas(value: object) -> bool:
    return hasattr(value, "iloc")


def is_xarray(value: object) -> bool:
    return hasattr(value, "coords")


def _index(value: Any, axis: int) -> Any:
    return value.axes[axis] if is_pandas(value) else value.get_index(value.dims[axis])


def _labels(value: Any, axis: int) -> Labels | None:
    """None for a dimension of a DataArray that has no coordinate."""
    return index_labels(value.axes[axis]) if is_pandas(value) else ids_along(value, value.dims[axis])


def _as_numbers(labels: Labels) -> Labels:
    return [tuple(map(as_number, label)) for label in labels]


def _spelled_as(labels: Labels, given: list[Any]) -> Any:
    """A pandas index, with the very values of one of the `given` ones if it has them all."""
    import pandas

    for spell in (list, _as_numbers):  # 01 and 001 are one id only if nothing is spelled as they are
        wanted = spell(labels)
        for index in given:
            places = {label: i for i, label in enumerate(spell(index_labels(index)))}
            if len(set(wanted)) == len(set(labels)) and all(label in places for label in wanted):
                return index[[places[label] for label in wanted]]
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
        indexes = []
        if is_pandas(source) or is_xarray(source):
            indexes = [_index(source, axis) for axis in range(source.ndim)]

        dims = tuple(source.dims[::-1]) if is_xarray(source) else ()
        if dims and "kernel" in options:
            dims = source.dims[0], f"{source.dims[0]}_2"

        rows = problem.columns
        columns = problem.file_rows or problem.columns
        named = bool(problem.roster and problem.roster.named)
        if is_pandas(source) and not columns and problem.roster:  # pandas goes by its default index too
            rows = columns = [(str(i),) for i in problem.roster.rows.tolist()]
        return cls(problem.m, rows, columns, named, options, indexes, dims)

    @property
    def T(self) -> "Axes":
        return replace(self, rows=self.columns, columns=self.rows, dims=self.dims[::-1])

    def is_summed_over_rows(self, operand: Any) -> bool:
        """Whether xarray would multiply by the transpose, since it sums over the dimension that both have."""
        if not (self.dims and is_xarray(operand)):
            return False
        return self.dims[0] in operand.dims and self.dims[1] not in operand.dims

    def standing(self, operand: Any) -> Any:
        """A DataArray with the dimension of the sum first. Its name shows which that is, or else its labels do."""
        if not (is_xarray(operand) and operand.ndim == 2):
            return operand
        if self.dims and self.dims[1] in operand.dims:
            return operand.transpose(self.dims[1], ...)

        own = set(self.columns or ())
        first, second = (len(own & set(_labels(operand, axis) or ())) for axis in (0, 1))
        return operand.T if second > first else operand

    def aligned(self, operand: Any) -> Array:
        """Its numbers, with a row for each column of the inverse."""
        values = np.asarray(operand)
        labels = _labels(operand, 0)
        if not self.columns:
            return values

        is_named = is_pandas(operand) and any(operand.index.names)
        table = Source(Held(np.empty((len(values), 0))), "the operand", labels=lambda: (labels, None))
        roster = Roster.of(self.columns, None, self.m, named=self.named)
        ids = ids_of_both(roster, replace(table, named_ids=is_named), self.options)
        order = ids and Match(*ids, table.name).whole()
        return values if order is None else values[order]

    def like(self, operand: Any, x: Array) -> Any:
        """N·operand, as the operand's kind."""
        own = _index(operand, 0)
        index = _spelled_as(self.rows, [*self.indexes, own]) if self.rows else own
        if is_pandas(operand) and x.ndim == 2:
            return type(operand)(x, index, columns=operand.columns)
        if is_pandas(operand):
            return type(operand)(x, index, name=operand.name)

        first, *rest = operand.dims
        if self.dims and first == self.dims[1] and self.dims[0] not in rest:
            first = self.dims[0]
        coordinates = {dim: operand[dim].variable for dim in rest if dim in operand.coords}
        coordinates[first] = index.to_flat_index().rename(first)
        return type(operand)(x, coordinates, (first, *rest), operand.name)

    def places(self, key: Any) -> tuple[Any, Any]:
        """The positions of the ids in an index of `loc`."""
        if not (isinstance(key, tuple) and len(key) == 2):
            key = key, slice(None)
        return self._along(key[0], self.rows), self._along(key[1], self.columns)

    def _along(self, wanted: Any, side: Labels | None) -> Any:
        side = side or row_numbers(self.m)
        if isinstance(wanted, slice):
            return self._between(wanted, side)
        if isinstance(wanted, tuple) or not np.ndim(wanted):
            return _places([wanted.item() if is_xarray(wanted) else wanted], side)[0]
        if str(getattr(wanted, "dtype", "")) == "boolean" or np.asarray(wanted).dtype == bool:
            return self._masked(wanted, side)
        return _places(wanted.values if is_xarray(wanted) else wanted, side)

    def _between(self, ends: slice, side: Labels) -> Array:
        """Both ends count, as in pandas."""
        start, stop = (None if end is None else int(_places([end], side)[0]) for end in (ends.start, ends.stop))
        step = ends.step or 1
        if stop is not None:
            stop += 1 if step > 0 else -1
        return np.arange(self.m)[start : None if stop == -1 else stop : step]

    def _masked(self, mask: Any, side: Labels) -> Array:
        labels = _labels(mask, 0) if is_pandas(mask) or is_xarray(mask) else None
        flags = mask.to_numpy(bool, na_value=False) if is_pandas(mask) else np.asarray(mask, bool)
        if labels and labels != side:
            places = Match(labels, side, "the mask").places()
            if (places < 0).any():
                raise UnknownId(f"the mask has no id {some(x for x, at in zip(side, places) if at < 0)}.")
            flags = flags[places]
        if len(flags) != self.m:
            raise IndexError(f"a mask of {len(flags):,} values does not fit an inverse of order {self.m:,}")
        return np.flatnonzero(flags)

    def _wrapped(self, values: Array, indexes: list[Any], dims: list[Any]) -> Any:
        if self.dims:
            import xarray

            return xarray.DataArray(values, {dim: x.to_flat_index().rename(dim) for dim, x in zip(dims, indexes)}, dims)
        import pandas

        return pandas.DataFrame(values, *indexes) if values.ndim == 2 else pandas.Series(values, *indexes)

    def part(self, values: Array, rows: Any, columns: Any) -> Any:
        """A frame; or without pandas, the bare numbers. A single id drops its axis."""
        kept = {axis: places for axis, places in enumerate((rows, columns)) if np.ndim(places)}
        values = values.reshape([len(places) for places in kept.values()])
        if not (kept and find_spec("pandas")):
            return values[()]

        given = self.indexes
        if not (given or self.rows):
            given = [np.arange(self.m)]
        indexes = []
        for axis, places in kept.items():
            side = (self.rows, self.columns)[axis] or row_numbers(self.m)
            indexes.append(_spelled_as([side[i] for i in places.tolist()], given))
        return self._wrapped(values, indexes, [self.dims[axis] for axis in kept if self.dims])

    def vector(self, values: Array) -> Any:
        """With the labels of the rows, if the matrix was of pandas or xarray."""
        if not self.indexes:
            return values
        return self._wrapped(values, [_spelled_as(self.rows or row_numbers(self.m), self.indexes)], list(self.dims[:1]))


def _places(wanted: Any, side: Labels) -> Array:
    labels = index_labels(wanted)
    if not labels:
        return np.zeros(0, int)
    places = Match(side, labels, "loc").places()
    if (places < 0).any():
        raise UnknownId(f"the matrix has no id {some(x for x, at in zip(labels, places) if at < 0)}.")
    return places
