"""Stored values that are not the numbers themselves: missing-value markers, and netCDF's packing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.errors import InputError
from bri_cli.slabs import widened

# netCDF writes these where no value was given. Bytes have no default that readers treat as missing.
_NETCDF_FILL = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
Range = tuple[float, float]
_EVERYTHING = -np.inf, np.inf
R_INTEGER_NA = -(2**31)
KEYS = (
    "_FillValue",
    "missing_value",
    "valid_range",
    "valid_min",
    "valid_max",
    "scale_factor",
    "add_offset",
    "_Unsigned",
)


def netcdf_fill(stored: DType, attributes: Mapping[str, Any]) -> list[float]:
    """netCDF's default marker for this type, unless the attributes give their own."""
    kind = stored.str[1:]
    if "_FillValue" in attributes or kind not in _NETCDF_FILL:
        return []
    return [_NETCDF_FILL[kind]]


def marker_like(fill: Any) -> list[float]:
    """A store's fill value, if nobody would mean it as an entry."""
    if not isinstance(fill, int | float | np.integer | np.floating):
        return []
    return [float(fill)] if abs(float(fill)) >= 99 or fill == -9 else []


def _outside(values: Array, low: float, high: float) -> Array | bool:
    if (low, high) == _EVERYTHING:
        return False
    return np.asarray((values < low) | (values > high))


@dataclass(frozen=True)
class Decoder:
    """Stored values at (row, column) → numbers."""

    name: str
    dtype: DType  # of the numbers
    precision: float  # packed values are no finer than what they were packed into
    missing: Array
    unsigned: bool
    stored_range: Range
    unpacked_range: Range
    packing: tuple[float, float] | None
    lenient: bool  # a missing entry is NaN, and no error
    turned: bool  # the positions are those of the transpose

    def __call__(self, values: Array, row: int, column: int) -> Array:
        absent = np.isin(values, self.missing)
        given = values
        if self.unsigned:
            values = values.view(values.dtype.str.replace("i", "u"))
        absent |= _outside(values, *self.stored_range)
        values = values.astype(self.dtype, copy=bool(self.packing) or self.lenient)
        if self.packing:
            values *= self.packing[0]
            values += self.packing[1]
        absent |= _outside(values, *self.unpacked_range)
        if absent.any():
            if self.lenient:
                values[absent] = np.nan
                return values
            i, j = divmod(int(absent.argmax()), values.shape[1])
            at = (column + j, row + i) if self.turned else (row + i, column + j)
            raise InputError(
                f"{self.name} has a fill value, NA or invalid value ({given[i, j]}) at row {at[0]}, column {at[1]} "
                "(counting from 0), which marks missing data; every entry must be a number."
            )
        return values


class _Attributes:
    """Those of the CF conventions, for values of the type `stored`."""

    def __init__(self, name: str, stored: DType, attributes: Mapping[str, Any]) -> None:
        self.name = name
        self.stored = stored
        self.attributes = attributes
        flag = attributes.get("_Unsigned", "")
        text = flag.decode() if isinstance(flag, bytes) else str(flag)
        self.unsigned = stored.kind == "i" and text.lower() == "true"

    def _numbers(self, key: str) -> Array:
        values = np.ravel(self.attributes.get(key, []))
        if values.dtype.kind not in "biufc":
            raise InputError(f"{self.name} has a {key} attribute that is not a number; correct or remove it.")
        return values

    def packing(self) -> tuple[float, float] | None:
        """The scale and the offset that turn a stored value into its number."""
        scale = self._numbers("scale_factor")
        offset = self._numbers("add_offset")
        if len(scale) > 1 or len(offset) > 1:
            raise InputError(f"{self.name} has several values in scale_factor or add_offset; save it unpacked.")
        if not (len(scale) or len(offset)):
            return None
        return float(scale[0]) if len(scale) else 1.0, float(offset.sum())

    def missing(self, markers: Sequence[float]) -> Array:
        """The stored values that mark missing data. NaN is caught anyway, and one that the type cannot hold is none."""
        found = [np.empty(0, self.stored)]
        for fill in (*self._numbers("_FillValue"), *self._numbers("missing_value"), *markers):
            given = np.array([fill])
            with np.errstate(all="ignore"):
                as_stored = given.astype(self.stored)
            if fill == fill and (self.stored.kind in "fc" or self.unsigned or as_stored == given):
                found.append(as_stored)
        return np.concatenate(found)

    def _as_compared(self, end: Array) -> Array:
        """An end of the valid range, in the type in which values meet it."""
        if self.unsigned and end.itemsize == self.stored.itemsize:
            return end.astype(end.dtype.str.replace("i", "u"))
        if end.dtype.kind == self.stored.kind == "f":
            return end.astype(self.stored)
        return end

    def _is_unpacked(self, limits: Range, packing: tuple[float, float]) -> bool:
        """A range in the type of scale_factor is in unpacked units, unless no packed value could reach it."""
        kind = np.iinfo(self.stored.str.replace("i", "u") if self.unsigned else self.stored)
        low, high = sorted(packing[0] * value + packing[1] for value in (kind.min, kind.max))
        reach = high - low
        is_near = all(low - reach <= end <= high + reach for end in limits if np.isfinite(end))
        return is_near or any(end != np.round(end) for end in limits)

    def ranges(self, packing: tuple[float, float] | None) -> tuple[Range, Range]:
        """The valid range of the stored values, and that of the unpacked ones."""
        valid = self._numbers("valid_range")
        low = self._as_compared(valid[:1] if len(valid) else self._numbers("valid_min"))
        high = self._as_compared(valid[1:2] if len(valid) else self._numbers("valid_max"))
        limits = low[0] if len(low) else -np.inf, high[0] if len(high) else np.inf

        is_real = any(end.dtype.kind == "f" and len(end) for end in (low, high))
        if packing and self.stored.kind != "f" and is_real and self._is_unpacked(limits, packing):
            step = abs(packing[0])
            return _EVERYTHING, (float(limits[0]) - step, float(limits[1]) + step)
        return limits, _EVERYTHING


def decoder(
    name: str, stored: DType, attributes: Mapping[str, Any], markers: Sequence[float], *, lenient: bool, turned: bool
) -> Decoder | None:
    """From the attributes of the CF conventions, and further `markers` of missing data. None if they change nothing."""
    given = _Attributes(name, stored, attributes)
    packing = given.packing()
    missing = given.missing(markers)
    stored_range, unpacked_range = given.ranges(packing)
    if not (len(missing) or packing or given.unsigned or stored_range != _EVERYTHING):
        return None

    is_whole = stored.kind not in "fc"
    needs_fractions = packing or given.unsigned or (lenient and is_whole)  # for a NaN, in the last case
    if not packing:
        precision = 0.0
    elif is_whole:
        precision = 2.0 ** (-8 * stored.itemsize)
    else:
        precision = float(np.finfo(stored).eps)
    return Decoder(
        name=name,
        dtype=widened(stored) if needs_fractions else stored.newbyteorder("="),
        precision=precision,
        missing=missing,
        unsigned=given.unsigned,
        stored_range=stored_range,
        unpacked_range=unpacked_range,
        packing=packing,
        lenient=lenient,
        turned=turned,
    )
