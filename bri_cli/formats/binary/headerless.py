"""Bare binary numbers: GCTA's .grm.bin, PLINK's .rel.bin, and anything given --raw-dtype."""

import math
import os
from functools import partial
from itertools import product

import numpy as np

from bri_cli.blas import DType
from bri_cli.errors import InputError
from bri_cli.formats import foreign, id_files, views
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.source import Source
from bri_cli.formats.storage import require_numeric


def _count(order: int, packed: bool) -> int:
    return order * (order + 1) // 2 if packed else order * order


def _order(size: int, dtype: DType, packed: bool) -> int | None:
    """The order that fills `size` bytes exactly."""
    order = math.isqrt(size // dtype.itemsize * (2 if packed else 1))
    return order if _count(order, packed) * dtype.itemsize == size else None


def _given_dtype(text: str) -> DType:
    try:
        dtype = np.dtype(text)
    except (TypeError, ValueError, SyntaxError):
        raise InputError(f"--raw-dtype {text} is not a NumPy type; give one like float64, float32 or '>f8'.") from None
    require_numeric(dtype, f"--raw-dtype {text}")
    return dtype


def _relationships(path: str, size: int, hints: Hints) -> Entry:
    ids = id_files.beside(path)
    samples = len(id_files.read(ids)) if ids else None
    gcta = path.lower().endswith(".grm.bin")
    if gcta:
        types = ["<f4"]
        packings = [True]
    else:
        types = ["<f4", "<f8"]
        packings = [True, False]
    if hints.raw_dtype:
        types = [hints.raw_dtype]

    fits = set()
    for dtype, packed in product(map(_given_dtype, types), packings):
        order = _order(size, dtype, packed)
        if order and samples in (None, order):
            fits.add((order, dtype, packed and order > 1))
    if not fits:
        whose = f"the {samples} samples in {ids}" if ids else "any order"
        raise InputError(f"{path} has {size:,} bytes, which fit no matrix for {whose}; it may be truncated.")
    if len(fits) > 1:
        raise InputError(f"the size of {path} fits several layouts; put its .id file beside it, or give --raw-dtype.")
    order, dtype, packed = fits.pop()

    def open_matrix() -> Source:
        if not packed:
            square = RawFile(path, (order, order), dtype)
            first = np.empty((1, order), dtype)
            square.read(0, 0, first)
            if first[0, 1:].any():  # else it may be PLINK's square0, with zeros above the diagonal
                down = np.empty((order, 1), dtype)
                square.read(0, 0, down)
                if not np.array_equal(first, down.T, equal_nan=True):
                    raise InputError(f"{path} is not symmetric when read as {dtype}; it may be truncated.")
                return id_files.with_ids(Source(square, path), ids)
        flat = Source(RawFile(path, (1, _count(order, packed)), dtype), path)
        return id_files.with_ids(views.unpacked(flat, order, "lower", padded=not packed), ids)

    layout = ("GCTA" if gcta else "PLINK") + (", lower triangle" if packed else ", square")
    return Entry(os.path.basename(path), (order, order), dtype.name, layout, open_matrix)


def entries(path: str, hints: Hints) -> list[Entry]:
    size = os.path.getsize(path)
    if path.lower().endswith((".grm.bin", ".rel.bin")):
        return [_relationships(path, size, hints)]
    dtype = _given_dtype(hints.raw_dtype or "")
    name = os.path.basename(path)
    with open(path, "rb") as stream:
        what = foreign.by_structure(path, stream.read(128))
        if what:
            raise InputError(f"{path} is {what}.")
    if hints.square is False and not hints.rows:
        raise InputError(f"{path} has no header to give the shape of its table; save it as .npy.")
    rows = hints.rows or _order(size, dtype, packed=False)
    packed = _order(size, dtype, packed=True)
    if hints.fewer_rows and rows and (size == hints.fewer_rows * dtype.itemsize or size % (rows * dtype.itemsize)):
        rows = hints.fewer_rows
    if packed and not hints.rows and not rows:
        flat = partial(Source, RawFile(path, (1, size // dtype.itemsize), dtype), path)
        return [Entry(name, (size // dtype.itemsize,), dtype.name, "raw", flat)]
    if not rows or size % (rows * dtype.itemsize):
        wanted = f"{rows} rows" if rows else "a square matrix"
        raise InputError(
            f"{path} has {size:,} bytes, which is not {wanted} of {dtype}; check {hints.flag}raw-dtype and the file."
        )
    columns = size // (rows * dtype.itemsize)
    shape = (columns, rows) if hints.transposed else (rows, columns)

    def open_matrix() -> Source:
        return Source(RawFile(path, shape, dtype), path, vector=columns == 1 and not hints.square)

    return [Entry(name, shape, dtype.name, "raw, C order", open_matrix)]
