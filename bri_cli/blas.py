"""BLAS and LAPACK on tiles, in place.

Arrays are row-major and may be views with a row stride. Fortran sees each as its transpose, so every
wrapper swaps sides and triangles. Calls go through SciPy's C pointers, or to NumPy's own library, with ctypes: they
copy nothing and release the GIL, which `scipy.linalg.blas` does not.
An `op` is "N", or "C" for the conjugate transpose.
"""

import ctypes
import importlib
import importlib.machinery
import importlib.util
import os
import sys
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from bri_cli.system import libraries

Array = NDArray[Any]
DType = np.dtype[Any]

_PREFIX = {"f": "s", "d": "d", "F": "c", "D": "z"}
_SMALL_TRIANGLE = 128
_FEW_ROWS = 3  # so many products with a vector take less time than the copy of B that gemm begins with
_FEW_VECTORS, _UNCOPIED = 8, 900_000  # with AVX-512, OpenBLAS does so many multiplications without that copy
_OTHER = {"L": "R", "R": "L"}


def _exports(name: str) -> dict[str, object]:
    """The C pointers of one SciPy extension, loaded alone: all of scipy.linalg costs 20 MiB of RSS."""
    full = f"scipy.linalg.{name}"
    folder = os.path.join(os.path.dirname(scipy.__file__), "linalg")
    spec = None if "scipy.linalg" in sys.modules else importlib.machinery.PathFinder.find_spec(full, [folder])
    if spec and spec.loader:
        try:
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            if "scipy.linalg" not in sys.modules:
                # Cython registers the module; left there, a later import would not bind it to its package.
                sys.modules.pop(full, None)
            return dict(module.__pyx_capi__)
        except ImportError:
            pass
    return dict(importlib.import_module(full).__pyx_capi__)


_LIBRARY = libraries.numpys_openblas()
_POINTERS = {} if _LIBRARY else _exports("cython_blas") | _exports("cython_lapack")
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _integer() -> type[ctypes.c_int32] | type[ctypes.c_int64]:
    """LAPACK's integer, which is 64 bits wide in some builds. Its version number shows which."""
    capsule = _POINTERS["ilaver"]
    words = np.full((3, 2), -1, np.int32)
    ilaver = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(_capsule_pointer(capsule, _capsule_name(capsule)))
    ilaver(*(row.ctypes.data for row in words))
    return ctypes.c_int32 if words[0, 1] == -1 else ctypes.c_int64


_INTEGER = ctypes.c_int64 if _LIBRARY else _integer()
INDEX = np.dtype(_INTEGER)


@cache
def _routine(name: str, count: int) -> Callable[..., None]:
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)
    if _LIBRARY:
        return signature((f"scipy_{name}_64_", _LIBRARY))
    capsule = _POINTERS[name]
    return signature(_capsule_pointer(capsule, _capsule_name(capsule)))


@lru_cache(1024)
def _reference(value: int) -> object:
    return ctypes.byref(_INTEGER(value))


@lru_cache(64)
def _scalar(value: float, dtype: DType) -> ctypes.c_void_p:
    return np.array(value, dtype).ctypes.data_as(ctypes.c_void_p)


def _call(name: str, dtype: DType, *args: str | int | Array | ctypes.c_void_p) -> None:
    """Pass everything by reference. A 2-D array stands for its pointer and its leading dimension."""
    pointers: list[object] = []
    for arg in args:
        if isinstance(arg, np.ndarray):
            pointers.append(arg.ctypes.data)
            if arg.ndim == 2:
                rows, columns = arg.shape
                down, across = arg.strides
                if arg.dtype != dtype or (rows and columns > 1 and across != dtype.itemsize):
                    raise ValueError(f"{name} needs row-major {dtype} operands")
                pointers.append(_reference(max(down // dtype.itemsize if rows > 1 else 0, columns, 1)))
        elif isinstance(arg, str):
            pointers.append(arg.encode())
        else:
            pointers.append(arg if isinstance(arg, ctypes.c_void_p) else _reference(arg))
    if _LIBRARY:  # Fortran itself, which also takes the length of each string
        pointers += [1 for arg in args if isinstance(arg, str)]
    _routine(_PREFIX[dtype.char] + name, len(pointers))(*pointers)


def real_type(dtype: DType) -> DType:
    return np.dtype(dtype.char.lower())


def gemm(c: Array, a: Array, b: Array, alpha: float = 1, beta: float = 1, ops: str = "NN") -> None:
    """C ← α·op(A)·op(B) + β·C"""
    rows, inner = a.shape if ops[0] == "N" else a.shape[::-1]
    depth, columns = b.shape if ops[1] == "N" else b.shape[::-1]
    if inner != depth or c.shape != (rows, columns):
        raise ValueError(f"gemm {ops} cannot take {a.shape} and {b.shape} to {c.shape}")
    dtype = c.dtype
    times = _scalar(alpha, dtype)
    kept = _scalar(beta, dtype)

    if rows <= _FEW_ROWS and inner > 1 and _suits_gemv(c, a, ops):
        op = "N" if ops[1] == "N" else "T"
        for i in range(rows):
            _call("gemv", dtype, op, *b.shape[::-1], times, b, a[i], 1, kept, c[i], 1)
    else:
        _call("gemm", dtype, ops[1], ops[0], columns, rows, inner, times, b, a, kept, c)


def _suits_gemv(c: Array, a: Array, ops: str) -> bool:
    """It takes rows that lie in one piece, and cannot conjugate without transposing."""
    dtype = c.dtype
    if ops[0] != "N" or (ops[1] != "N" and dtype.kind == "c"):
        return False
    return bool(a.dtype == dtype and a.strides[1] == c.strides[1] == dtype.itemsize)


def band_rows(width: int, vectors: int) -> int:
    """How many rows of a tile to multiply by so many vectors at once."""
    return max(1, _UNCOPIED // (vectors * width)) if vectors <= _FEW_VECTORS else sys.maxsize


def product(a: Array, b: Array, ops: str = "NN") -> Array:
    """op(A)·op(B), in a new array."""
    c = np.empty((a.shape[ops[0] != "N"], b.shape[ops[1] == "N"]), a.dtype)
    gemm(c, a, b, 1, 0, ops)
    return c


def herk(c: Array, a: Array, alpha: float, op: str) -> None:
    """Upper triangle of C ← C + α·op(A)·op(A)ᴴ"""
    name, adjoint = ("herk", "C") if c.dtype.kind == "c" else ("syrk", "T")
    real = real_type(c.dtype)
    flipped, inner = (adjoint, a.shape[1]) if op == "N" else ("N", a.shape[0])
    _call(name, c.dtype, "L", flipped, len(c), inner, _scalar(alpha, real), a, _scalar(1, real), c)


def _triangular(name: str, b: Array, t: Array, side: str, lower: bool, op: str, unit: bool, alpha: float) -> None:
    flags = _OTHER[side], "U" if lower else "L", op, "U" if unit else "N"
    _call(name, b.dtype, *flags, b.shape[1], b.shape[0], _scalar(alpha, b.dtype), t, b)


def trsm(b: Array, t: Array, side: str, lower: bool = False, op: str = "N", unit: bool = False) -> None:
    """B ← op(T)⁻¹·B on side "L", or B·op(T)⁻¹ on side "R".

    Split in halves, most of the work is a general product, which BLAS does nearly twice as fast.
    """
    if len(t) <= _SMALL_TRIANGLE or min(b.shape) < _SMALL_TRIANGLE:
        return _triangular("trsm", b, t, side, lower, op, unit, 1)
    half = len(t) // 32 * 16
    first = slice(0, half)
    second = slice(half, None)
    corner = t[second, first] if lower else t[first, second]
    if (lower == (op == "N")) != (side == "L"):
        first, second = second, first
    known, rest = (b[first], b[second]) if side == "L" else (b[:, first], b[:, second])
    trsm(known, t[first, first], side, lower, op, unit)
    if side == "L":
        gemm(rest, corner, known, -1, ops=op + "N")
    else:
        gemm(rest, known, corner, -1, ops="N" + op)
    trsm(rest, t[second, second], side, lower, op, unit)


def trmm(b: Array, t: Array, side: str, op: str = "N", alpha: float = 1) -> None:
    """B ← α·op(T)·B on side "L", or α·B·op(T) on side "R", for upper triangular T."""
    _triangular("trmm", b, t, side, lower=False, op=op, unit=False, alpha=alpha)


def potrf(a: Array) -> int:
    """A = UᴴU in the upper triangle. Returns 0, or the first pivot that is not positive, from 1."""
    info = np.zeros(1, INDEX)
    _call("potrf", a.dtype, "L", len(a), a, info)
    return int(info[0])


def potri(u: Array) -> None:
    """The upper triangle of (UᴴU)⁻¹, in place of U."""
    _call("potri", u.dtype, "L", len(u), u, np.zeros(1, INDEX))


def eigh(a: Array, spare: Callable[[int], Array]) -> Array:
    """A = Qᴴ·Λ·Q from the upper triangle. Q replaces A; returns Λ ascending, or NaN.

    `spare(count)` gives that many numbers of A's type to work in, a little over two A's.
    """
    n = len(a)
    real = real_type(a.dtype)
    values = np.empty(n, real)
    info = np.zeros(1, INDEX)
    indices = np.empty(5 * n + 3, INDEX)
    if not np.isfinite(np.trace(a)):
        return np.full(n, np.nan, real)
    work = spare(2 * n * n + 70 * n + 4).reshape(-1)
    name = "syevd"
    sizes = [work]
    if a.dtype.kind == "c":
        name = "heevd"
        sizes = [work[: n * n + 66 * n], work[n * n + 66 * n :].view(real)]
    arrays = [argument for array in (*sizes, indices) for argument in (array, len(array))]
    _call(name, a.dtype, "V", "L", n, a, values, *arrays, info)
    return np.full(n, np.nan, real) if info[0] else values


def getrf(a: Array) -> tuple[Array, int]:
    """P·Aᵀ = L·U in place. Returns LAPACK's exchanges, and 0 or the first zero pivot, both from 1."""
    swaps = np.empty(min(a.shape), INDEX)
    info = np.zeros(1, INDEX)
    _call("getrf", a.dtype, a.shape[1], a.shape[0], a, swaps, info)
    return swaps, int(info[0])


def getrs(b: Array, lu: Array, swaps: Array) -> None:
    """B ← B·A⁻¹, from `getrf` of A."""
    _call("getrs", b.dtype, "N", len(lu), len(b), lu, swaps, b, np.zeros(1, INDEX))


def gecon(lu: Array, norm: float) -> float:
    """Estimate 1/(norm·‖A⁻¹‖∞), from `getrf` of A."""
    n = len(lu)
    real = real_type(lu.dtype)
    scalars = np.array([norm, 0], real)
    work = np.empty(4 * n, lu.dtype)
    spare = np.empty(2 * n, real if lu.dtype.kind == "c" else INDEX)
    _call("gecon", lu.dtype, "1", n, lu, scalars, scalars[1:], work, spare, np.zeros(1, INDEX))
    return float(scalars[1])
