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
    return [] if "_FillValue" in attributes or stored.str[1:] not in _NETCDF_FILL else [_NETCDF_FILL[stored.str[1:]]]


def marker_like(fill: Any) -> list[float]:
    """A store's fill value, if nobody would mean it as an entry."""
    return (
        [float(fill)]
        if isinstance(fill, int | float | np.integer | np.floating) and (abs(float(fill)) >= 99 or fill == -9)
        else []
    )


def _outside(values: Array, low: float, high: float) -> Array | bool:
    return (low, high) != (-np.inf, np.inf) and (values < low) | (values > high)


@dataclass(frozen=True)
class Decoder:
    """Stored values at (row, column) → numbers."""

    name: str
    dtype: DType  # of the numbers
    precision: float  # packed values are no finer than what they were packed into
    missing: Array
    unsigned: bool
    stored_range: tuple[float, float]
    unpacked_range: tuple[float, float]
    packing: tuple[float, float] | None
    lenient: bool  # a missing entry is NaN, and no error
    turned: bool  # the positions are those of the transpose

    def __call__(self, values: Array, row: int, column: int) -> Array:
        absent, given = np.isin(values, self.missing), values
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


def decoder(
    name: str, stored: DType, attributes: Mapping[str, Any], markers: Sequence[float], *, lenient: bool, turned: bool
) -> Decoder | None:
    """From the attributes of the CF conventions, and further `markers` of missing data. None if they change nothing."""

    def numbers(key: str) -> Array:
        values = np.ravel(attributes.get(key, []))
        if values.dtype.kind not in "biufc":
            raise InputError(f"{name} has a {key} attribute that is not a number; correct or remove it.")
        return values

    flag = attributes.get("_Unsigned", "")
    unsigned = stored.kind == "i" and (flag.decode() if isinstance(flag, bytes) else str(flag)).lower() == "true"
    scale, offset = numbers("scale_factor"), numbers("add_offset")
    if len(scale) > 1 or len(offset) > 1:
        raise InputError(f"{name} has several values in scale_factor or add_offset; save it unpacked.")
    packing = (float(scale[0]) if len(scale) else 1.0, float(offset.sum())) if len(scale) + len(offset) else None
    # NaN is caught anyway, and a marker that the type cannot hold marks nothing.
    fills = [np.array([fill]) for fill in (*numbers("_FillValue"), *numbers("missing_value"), *markers) if fill == fill]
    with np.errstate(all="ignore"):
        missing = [x.astype(stored) for x in fills if stored.kind in "fc" or unsigned or x.astype(stored) == x]

    valid = numbers("valid_range")
    given = (valid[:1], valid[1:2]) if len(valid) else (numbers("valid_min"), numbers("valid_max"))
    ends = [
        end.astype(end.dtype.str.replace("i", "u")) if unsigned and end.itemsize == stored.itemsize else end
        for end in given
    ]
    ends = [end.astype(stored) if end.dtype.kind == stored.kind == "f" else end for end in ends]
    limits, everything = (
        (ends[0][0] if len(ends[0]) else -np.inf, ends[1][0] if len(ends[1]) else np.inf),
        (-np.inf, np.inf),
    )
    ranges = limits, everything
    if packing and stored.kind != "f" and any(end.dtype.kind == "f" and len(end) for end in ends):
        # A range in the type of scale_factor is in unpacked units, unless no packed value could reach it.
        kind = np.iinfo(stored.str.replace("i", "u") if unsigned else stored)
        low, high = sorted(packing[0] * x + packing[1] for x in (kind.min, kind.max))
        near = [low - (high - low) <= x <= high + (high - low) for x in limits if np.isfinite(x)]
        if all(near) or any(x != np.round(x) for x in limits):
            ranges = everything, (float(limits[0]) - abs(packing[0]), float(limits[1]) + abs(packing[0]))
    if not (missing or packing or unsigned or limits != everything):
        return None
    dtype = (
        widened(stored) if packing or unsigned or (lenient and stored.kind not in "fc") else stored.newbyteorder("=")
    )
    precision = (
        0.0 if not packing else float(np.finfo(stored).eps) if stored.kind in "fc" else 2.0 ** (-8 * stored.itemsize)
    )
    marks = np.concatenate(missing) if missing else np.empty(0, stored)
    return Decoder(name, dtype, precision, marks, unsigned, *ranges, packing, lenient=lenient, turned=turned)
