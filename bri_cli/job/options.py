"""The options that jobs share. Each has the spelling and meaning of its command-line flag."""

import math
import os
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any, TypedDict

from bri_cli.errors import InputError
from bri_cli.units import parse_size

METHODS = ("auto", "lu", "cholesky", "cg", "bri", "bri-paper")
RECURSIONS = ("bri", "bri-paper")
KERNELS = ("rbf", "linear", "exponential", "matern32", "matern52")
TRIANGLES = ("lower", "upper", "mean")
MATCHES = ("labels", "position", "common")
DTYPES = ("float64", "float32", "complex128", "complex64")
Path = str | os.PathLike[str]


class Options(TypedDict, total=False):
    k: int | None
    memory: str | int | None
    method: str
    dtype: Any
    scale: float
    shift: float
    ridge: float
    pseudo: bool
    symmetric: str | None
    keep: Path | Iterable[Any] | None
    drop: Path | Iterable[Any] | None
    match: str
    kernel: str | None
    sigma: float | None
    gamma: float | None
    columns: str | Iterable[str | int] | None
    dataset: str | None
    transposed: bool
    raw_dtype: str | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    header_rows: int | None
    label_columns: int | None
    scratch: Path | None
    threads: int | None
    workers: int | None
    scheduler: str | None
    dry_run: bool
    force: bool
    quiet: bool


_LEAST = {"k": 1, "threads": 1, "workers": 1, "header_rows": 0, "label_columns": 0}
_CHOICES = {"method": METHODS, "kernel": KERNELS, "symmetric": TRIANGLES, "match": MATCHES, "decimal": (".", ",")}
_NO_EFFECT = {
    "method": "auto",
    "scale": 1,
    "shift": 0,
    "ridge": 0,
    "pseudo": False,
    "match": "labels",
    "transposed": False,
}
# These change how a job runs and not what it computes, so an interrupted job continues across them.
_HOW = ("k", "memory", "scratch", "threads", "workers", "scheduler", "dry_run", "force", "quiet")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def require_positive(name: str, value: float) -> None:
    if not (isinstance(value, Real) and 1e-150 < value < 1e150):
        raise InputError(f"{flag(name)} must be a positive number between 1e-150 and 1e150, not {value}.")


def validated(options: Options) -> Options:
    """The options that were really given, with sizes in bytes."""
    if unknown := set(options) - set(Options.__annotations__):
        raise TypeError(f"unknown option {min(unknown)!r}")
    given: Any = {
        name: value
        for name, value in options.items()
        if value is not None and not (name in _NO_EFFECT and value == _NO_EFFECT[name])
    }
    for name, value in given.items():
        if name in _LEAST:
            if not isinstance(value, Integral) or int(value) < _LEAST[name]:
                raise InputError(f"{flag(name)} must be a whole number of at least {_LEAST[name]}, not {value}.")
            given[name] = int(value)
        elif name in _CHOICES and value not in _CHOICES[name]:
            raise InputError(f"{flag(name)} must be one of {', '.join(map(repr, _CHOICES[name]))}, not {value!r}.")
        elif name in ("scale", "shift", "ridge", "sigma", "gamma"):
            if not (isinstance(value, Real) and math.isfinite(value)):
                raise InputError(f"{flag(name)} must be a finite real number, not {value}.")
            if name in ("sigma", "gamma"):
                require_positive(name, float(value))
            given[name] = float(value)
        elif name == "memory":
            given[name] = parse_size(value)
        elif name == "columns" and not isinstance(value, str):
            given[name] = ",".join(map(str, value))
        elif name in ("keep", "drop") and not isinstance(value, str | os.PathLike):
            if not isinstance(value, Iterable):
                raise InputError(f"{name} must be the path of a file of ids, or a list of them, not {value!r}.")
            given[name] = list(value)
    result: Options = given
    _require_compatible(result)
    return result


def _require_compatible(options: Options) -> None:
    method = options.get("method", "auto")
    if "workers" in options and "scheduler" in options:
        raise InputError("--workers starts a cluster and --scheduler joins one; give only one of them.")
    if method == "cg" and on_cluster(options):
        raise InputError("--method cg has no scratch folder to share with a cluster; use --threads in its place.")
    if "pseudo" in options and method not in ("auto", "cholesky"):
        raise InputError(f"--pseudo works by Cholesky; leave out --method {method}.")
    if options.get("ridge", 0) < 0:
        raise InputError(f"--ridge must not be negative, as {options['ridge']} is; --shift may be.")


def require_kernel_options(options: Options) -> None:
    kernel = options.get("kernel")
    if kernel == "linear" and "sigma" in options:
        raise InputError("--kernel linear has no width; leave out --sigma, or use --scale.")
    if kernel not in (None, "linear") and "sigma" not in options:
        raise InputError(f"--kernel {kernel} needs its width; add --sigma.")
    if not kernel and ("sigma" in options or "gamma" in options):
        raise InputError("--sigma and --gamma describe a kernel; add --kernel rbf.")
    if not kernel and "columns" in options:
        raise InputError("--columns chooses the coordinates of points; add --kernel, or take rows with --keep.")


def defining(options: Options) -> dict[str, str]:
    """The options on which the numbers depend."""
    return {name: str(value) for name, value in options.items() if name not in (*_HOW, "dtype")}


def on_cluster(options: Options) -> bool:
    return "workers" in options or "scheduler" in options


def require_factoring(options: Options, command: str) -> None:
    if options.get("method") in RECURSIONS or (options.get("method") == "cg" and command == "factor"):
        raise InputError(
            f"--method {options['method']} keeps no factors, which {command} needs; use auto, lu or cholesky."
        )
