"""What MATLAB, Julia, netCDF and pandas mean by an HDF5 dataset."""

from typing import Any

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.errors import InputError
from bri_cli.formats.binary.sliceable import Decoder

_COLUMN_MAJOR_BANNERS = (b"MATLAB 7.3", b"HDF5-based Julia Data Format", b"Julia data file")
_COMPLEX_FIELDS = {("real", "imag"), ("re", "im"), ("r", "i"), ("re_", "im_")}
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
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


def text_attribute(node: Any, key: str) -> str:
    value = node.attrs.get(key, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def in_frame(dataset: Any) -> bool:
    """Is it part of a pandas object in fixed format?"""
    return text_attribute(dataset.parent, "pandas_type") in ("frame", "series")


def stores_transpose(dataset: Any, banner: bytes) -> bool:
    if in_frame(dataset):
        # pandas holds a block as columns × rows, and flags the usual case, where it turned it back.
        return dataset.name.endswith("_values") and not dataset.attrs.get("transposed", False)
    return banner.startswith(_COLUMN_MAJOR_BANNERS) or "MATLAB_class" in dataset.attrs


def is_auxiliary(dataset: Any) -> bool:
    if in_frame(dataset):
        return not dataset.name.endswith("values")
    internal = dataset.name.startswith(("/#refs#", "/#subsystem#", "/_types", "/lookup/"))
    return internal or text_attribute(dataset, "CLASS") == "DIMENSION_SCALE"


def require_whole_frame(dataset: Any, name: str) -> None:
    if in_frame(dataset) and dataset.parent.attrs.get("nblocks", 1) > 1:
        raise InputError(
            f"{name} is one of several blocks of a pandas frame, so it lacks some columns; "
            "save frame.astype(float).copy() instead."
        )


def _is_complex_pair(dtype: DType) -> bool:
    return tuple(field.lower() for field in dtype.names or ()) in _COMPLEX_FIELDS


def _is_packed(dataset: Any) -> bool:
    return "scale_factor" in dataset.attrs or "add_offset" in dataset.attrs


def number_type(dataset: Any) -> DType | None:
    """The dtype of its values once decoded; None if they are not numbers."""
    dtype: DType = dataset.dtype
    kind = text_attribute(dataset, "MATLAB_class")
    if (kind and not kind.startswith(_MATLAB_NUMBERS)) or "MATLAB_empty" in dataset.attrs:
        return None
    if _is_complex_pair(dtype):
        return np.result_type(dtype[0], np.complex64)
    if dtype.kind not in "biufc":
        return None
    if _is_packed(dataset) or _is_unsigned(dataset):
        return np.result_type(dtype, np.float64)
    return dtype


def _is_unsigned(dataset: Any) -> bool:
    return dataset.dtype.kind == "i" and text_attribute(dataset, "_Unsigned").lower() == "true"


def precision(dataset: Any) -> float:
    """Packed values are no finer than what they were packed into."""
    if not _is_packed(dataset):
        return 0.0
    dtype = dataset.dtype
    return float(np.finfo(dtype).eps) if dtype.kind in "fc" else 2.0 ** (-8 * dtype.itemsize)


def _numbers(dataset: Any, key: str, name: str) -> Array:
    values = np.ravel(dataset.attrs.get(key, []))
    if values.dtype.kind not in "biufc":
        raise InputError(f"{name} has a {key} attribute that is not a number; correct or remove it.")
    return values


def decoder(dataset: Any, name: str, turned: bool) -> Decoder | None:
    """How stored values become numbers; None if they are the numbers already."""
    stored = dataset.dtype
    if _is_complex_pair(stored):
        real, imaginary = stored.names
        return lambda values, row, column: values[real] + 1j * values[imaginary]

    fills = [*_numbers(dataset, "_FillValue", name), *_numbers(dataset, "missing_value", name)]
    netcdf = "_NCProperties" in dataset.file.attrs or "DIMENSION_LIST" in dataset.attrs
    if netcdf and "_FillValue" not in dataset.attrs and stored.str[1:] in _NETCDF_FILL:
        fills.append(_NETCDF_FILL[stored.str[1:]])
    missing = np.array([fill for fill in fills if fill == fill]).astype(stored)  # NaN is caught anyway
    valid = _numbers(dataset, "valid_range", name)
    low = valid[:1] if len(valid) else _numbers(dataset, "valid_min", name)
    high = valid[1:] if len(valid) else _numbers(dataset, "valid_max", name)
    scale, offset = _numbers(dataset, "scale_factor", name), _numbers(dataset, "add_offset", name)
    unsigned, packed = _is_unsigned(dataset), _is_packed(dataset)
    if not (len(missing) or len(low) or len(high) or packed or unsigned):
        return None
    if len(scale) > 1 or len(offset) > 1:
        raise InputError(f"{name} has several values in scale_factor or add_offset; save it unpacked.")

    def decode(values: Array, row: int, column: int) -> Array:
        absent = np.isin(values, missing)
        if unsigned:
            values = values.view(stored.str.replace("i", "u"))
        for limit, outside in ((low, np.less), (high, np.greater)):
            # A range given in unpacked units, as a float on packed integers, does not apply to them.
            if len(limit) and (limit.dtype.kind == "f") == (stored.kind == "f"):
                absent |= outside(values, limit.astype(values.dtype)[0])
        if absent.any():
            i, j = divmod(int(absent.argmax()), values.shape[1])
            at = (column + j, row + i) if turned or dataset.ndim == 1 else (row + i, column + j)
            raise InputError(
                f"{name} has a fill value or invalid value ({values[i, j]}) at row {at[0]}, column {at[1]} "
                "(counting from 0), which marks missing data; every entry must be a number."
            )
        if packed:
            values = values.astype(np.result_type(stored, np.float64))
            values *= scale[0] if len(scale) else 1
            values += offset[0] if len(offset) else 0
        return values

    return decode
