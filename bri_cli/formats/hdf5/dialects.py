"""What MATLAB, Octave, R, Julia, netCDF and pandas mean by an HDF5 dataset."""

from typing import Any

import numpy as np

from bri_cli.blas import DType
from bri_cli.errors import InputError
from bri_cli.formats import conventions
from bri_cli.formats.binary.sliceable import Decoder

_COLUMN_MAJOR_BANNERS = (b"MATLAB 7.3", b"HDF5-based Julia Data Format", b"Julia data file")
_COMPLEX_FIELDS = {("real", "imag"), ("re", "im"), ("r", "i"), ("re_", "im_")}
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_OCTAVE_NUMBERS = ("matrix", "scalar", "bool")


def text_attribute(node: Any, key: str) -> str:
    value = node.attrs.get(key, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def in_frame(dataset: Any) -> bool:
    """Is it part of a pandas object in fixed format?"""
    return text_attribute(dataset.parent, "pandas_type") in ("frame", "series")


def octave_type(node: Any) -> str:
    """Octave keeps a variable as a group of its `type` and its `value`."""
    group = node.parent
    if "OCTAVE_NEW_FORMAT" not in group.attrs or "type" not in group:
        return ""
    return str(group["type"][()].decode(errors="replace"))


def is_from_r(dataset: Any) -> bool:
    return "rhdf5-NA.OK" in dataset.attrs or "storage.mode" in dataset.attrs


def refusal(node: Any) -> str:
    """For a group that holds a matrix in a form that bri does not read."""
    if text_attribute(node, "pandas_type").endswith("_table"):
        return "a pandas frame in table format; save it with to_hdf(format='fixed'), or with to_parquet"
    return ""


def stores_transpose(dataset: Any, banner: bytes) -> bool:
    if in_frame(dataset):
        # pandas holds a block as columns × rows, and flags the usual case, where it turned it back.
        return dataset.name.endswith("_values") and not dataset.attrs.get("transposed", False)
    return banner.startswith(_COLUMN_MAJOR_BANNERS) or "MATLAB_class" in dataset.attrs


def is_auxiliary(dataset: Any) -> bool:
    if in_frame(dataset):
        return not dataset.name.endswith("values")
    kind = octave_type(dataset) or octave_type(dataset.parent)
    if kind:
        return not (kind.endswith(_OCTAVE_NUMBERS) and dataset.name.endswith("/value"))
    internal = "MATLAB_sparse" in dataset.parent.attrs or (
        dataset.name.startswith(("/#refs#", "/#subsystem#", "/_types", "/lookup/")) or "/_i_table/" in dataset.name
    )
    return internal or text_attribute(dataset, "CLASS") == "DIMENSION_SCALE"


def require_whole_frame(dataset: Any, name: str) -> None:
    if in_frame(dataset) and dataset.parent.attrs.get("nblocks", 1) > 1:
        raise InputError(
            f"{name} is one of several blocks of a pandas frame, so it lacks some columns; "
            "save frame.astype(float).copy() instead."
        )


def _is_complex_pair(dtype: DType) -> bool:
    return tuple(field.lower() for field in dtype.names or ()) in _COMPLEX_FIELDS


def number_type(dataset: Any) -> DType | None:
    """The dtype of its values; None if they are not numbers."""
    dtype: DType = dataset.dtype
    if "string" in octave_type(dataset):
        return None
    kind = text_attribute(dataset, "MATLAB_class")
    if (kind and not kind.startswith(_MATLAB_NUMBERS)) or "MATLAB_empty" in dataset.attrs:
        return None
    if _is_complex_pair(dtype):
        return np.result_type(dtype[0], np.complex64)
    return dtype if dtype.kind in "biufc" else None


def pair_decoder(dataset: Any) -> Decoder | None:
    if not _is_complex_pair(dataset.dtype):
        return None
    real, imaginary = dataset.dtype.names
    return lambda values, row, column: values[real] + 1j * values[imaginary]


def decoder(dataset: Any, name: str, *, lenient: bool, turned: bool) -> conventions.Decoder | None:
    stored = dataset.dtype
    if stored.kind not in "biufc":
        return None
    attributes = {key: dataset.attrs[key] for key in conventions.KEYS if key in dataset.attrs}
    markers = conventions.marker_like(dataset.fillvalue)
    if "_NCProperties" in dataset.file.attrs or "DIMENSION_LIST" in dataset.attrs:
        markers += conventions.netcdf_fill(stored, attributes)
    if stored.kind == "i" and (stored.itemsize == 4 or is_from_r(dataset)):
        markers.append(np.iinfo(stored).min)  # R's NA
    return conventions.decoder(name, stored, attributes, markers, lenient=lenient, turned=turned or dataset.ndim == 1)
