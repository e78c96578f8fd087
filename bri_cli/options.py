"""The options that jobs share, each declared once. Its name in Python is its flag's, with underscores."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Annotated, Any, TypedDict, get_type_hints

from bri_cli.errors import InputError
from bri_cli.units import parse_size

# Each with its module in methods/.
METHODS = {
    "auto": "auto",
    "lu": "direct",
    "cholesky": "direct",
    "sparse": "sparse",
    "mixed": "mixed",
    "cg": "cg",
    "bri": "recursion",
    "bri-paper": "recursion",
}
KERNELS = ("rbf", "linear", "exponential", "matern32", "matern52", "spherical", "genomic")
INNER_PRODUCTS = ("linear", "genomic")  # the kernels that have no width
DTYPES = ("float64", "float32", "complex128", "complex64")
MATRIX, TEXT, RESOURCES, OUTPUT = "The matrix", "Reading a table (detected by default)", "Resources", "Output"
Path = str | os.PathLike[str]
Ids = Path | Iterable[Any] | None


@dataclass(frozen=True)
class Flag:
    heading: str  # in --help
    value: str | tuple[str, ...]  # how --help shows it, or its choices; "" for a switch
    help: str
    kind: str = "text"  # how a value is checked: one of `_CHECKS`
    idle: object = None  # the value that changes nothing
    reading: bool = False  # a second file has this option too, under its prefix
    required: bool = False


class Options(TypedDict, total=False):
    """In the order of --help."""

    shift: Annotated[float, Flag(MATRIX, "L", "Work on A*M + L*I: a ridge.", "real", 0)]
    scale: Annotated[float, Flag(MATRIX, "A", "Work on A*M + L*I.", "real", 1)]
    ridge: Annotated[float, Flag(MATRIX, "R", "Add R times the mean of the diagonal.", "real", 0)]
    keep: Annotated[Ids, Flag(MATRIX, "FILE", "Use only these rows: ids, row numbers, or a mask.", "ids")]
    drop: Annotated[Ids, Flag(MATRIX, "FILE", "Leave out these rows.", "ids")]
    count_from: Annotated[
        int | None, Flag(MATRIX, ("0", "1"), "How --keep, --drop and --select number rows. [default: 0]", "origin")
    ]
    labels: Annotated[Ids, Flag(MATRIX, "FILE", "The matrix's ids, in its order: one a line, or a .fam file.", "ids")]
    pseudo: Annotated[bool, Flag(MATRIX, "", "The pseudo-inverse of a positive semidefinite matrix.", idle=False)]
    laplacian: Annotated[bool, Flag(MATRIX, "", "IN has a graph's weights, and M is its Laplacian.", idle=False)]
    symmetric: Annotated[
        str | None,
        Flag(MATRIX, ("lower", "upper", "mean", "none"), "Use one triangle, their mean, or both as they are."),
    ]
    match: Annotated[
        str,
        Flag(MATRIX, ("labels", "position", "common", "zero"), "How rows are paired. [default: labels]", idle="labels"),
    ]
    dataset: Annotated[str | None, Flag(MATRIX, "NAME", "Which array, if the file holds several.", reading=True)]
    kernel: Annotated[str | None, Flag(MATRIX, KERNELS, "IN is a table of points, and M is their kernel.")]
    sigma: Annotated[
        float | Iterable[float] | None, Flag(MATRIX, "S", "The kernel's width, or one for each coordinate.", "widths")
    ]
    distance: Annotated[
        str | None, Flag(MATRIX, ("plane", "globe"), "On the globe, points are longitude and latitude; S is in km.")
    ]
    gamma: Annotated[float | None, Flag(MATRIX, "G", "M is the bordered LS-SVM matrix, with ridge 1/G.", "positive")]
    columns: Annotated[
        str | Iterable[str | int] | None,
        Flag(MATRIX, "LIST", "Of a table, the columns to use: like x,y, or from 0, like 1-3.", "list", reading=True),
    ]
    transposed: Annotated[
        bool, Flag(MATRIX, "", "The file holds the transpose and does not say so.", idle=False, reading=True)
    ]
    raw_dtype: Annotated[
        str | None, Flag(MATRIX, "TYPE", "The file is bare numbers of this type, like float32 or '>f8'.", reading=True)
    ]
    header_rows: Annotated[int | None, Flag(TEXT, "N", "Rows above the numbers.", "index", reading=True)]
    label_columns: Annotated[int | None, Flag(TEXT, "N", "Columns left of the numbers.", "index", reading=True)]
    entries: Annotated[
        str | None, Flag(TEXT, ("ids", "from0", "from1", "none"), "The keys of a list of entries.", reading=True)
    ]
    delimiter: Annotated[str | None, Flag(TEXT, "CHAR", "The separator, or 'tab' or 'space'.", reading=True)]
    decimal: Annotated[str | None, Flag(TEXT, (".", ","), "The decimal mark.", reading=True)]
    encoding: Annotated[str | None, Flag(TEXT, "NAME", "The encoding of the labels.", reading=True)]
    memory: Annotated[str | int | None, Flag(RESOURCES, "SIZE", "Cap on peak memory, such as 512M or 2GiB.", "size")]
    k: Annotated[int | None, Flag(RESOURCES, "K", "Blocks per side. Memory stays under 6 blocks + 110 MiB.", "count")]
    threads: Annotated[int | None, Flag(RESOURCES, "N", "Cores to use. [default: all allowed]", "count")]
    scratch: Annotated[Path | None, Flag(RESOURCES, "DIR", "Where tiles go. [default: beside the output]")]
    dry_run: Annotated[bool, Flag(RESOURCES, "", "Print the plan and stop.")]
    method: Annotated[
        str, Flag(RESOURCES, tuple(METHODS), "auto picks a factorization; cg and bri need no scratch.", idle="auto")
    ]
    workers: Annotated[int | None, Flag(RESOURCES, "N", "Run on a local Dask cluster of N workers.", "count")]
    scheduler: Annotated[str | None, Flag(RESOURCES, "ADDRESS", "Run on a Dask cluster: an address or scheduler file.")]
    force: Annotated[bool, Flag(OUTPUT, "", "Replace an existing output.")]
    strict: Annotated[bool, Flag(OUTPUT, "", "Stop at any doubt about the input, with status 2.")]
    quiet: Annotated[bool, Flag(OUTPUT, "", "No progress or summary.")]
    dtype: Annotated[Any, Flag(OUTPUT, DTYPES, "Working and output precision. [default: double]", "dtype")]


FLAGS: dict[str, Flag] = {name: x.__metadata__[0] for name, x in get_type_hints(Options, include_extras=True).items()}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _whole(least: int | None, name: str, value: Any) -> int:
    if not isinstance(value, Integral):
        raise InputError(f"{flag(name)} must be a whole number, not {value}.")
    if least is not None and int(value) < least:
        raise InputError(f"{flag(name)} must be a whole number of at least {least}, not {value}.")
    return int(value)


def _real(name: str, value: Any) -> float:
    if not (isinstance(value, Real) and math.isfinite(value)):
        raise InputError(f"{flag(name)} must be a finite real number, not {value}.")
    return float(value)


def _positive(name: str, value: Any) -> float:
    if not (isinstance(value, Real) and 1e-150 < float(value) < 1e150):
        raise InputError(f"{flag(name)} must be a positive number between 1e-150 and 1e150, not {value}.")
    return float(value)


def _variance(name: str, value: Any) -> Any:
    if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
        raise InputError(f"{flag(name)} must be a variance, which is finite and not negative, not {value}.")
    return value


def _numbers(name: str, value: Any) -> list[float]:
    """From a number, several, or text with commas. Each must be positive."""
    if isinstance(value, str):
        value = value.split(",")
    elif not isinstance(value, Iterable):
        value = [value]
    try:
        return [_positive(name, float(part) if isinstance(part, str) else part) for part in value]
    except ValueError:
        raise InputError(f"{flag(name)} must be numbers with commas between them, not {value!r}.") from None


def _widths(name: str, value: Any) -> float | tuple[float, ...]:
    widths = _numbers(name, value)
    return widths[0] if len(widths) == 1 else tuple(widths)


def _list(name: str, value: Any) -> str:
    """Names or numbers as text with commas, from that or from a Python list."""
    if isinstance(value, str | Real):
        return str(value)
    if isinstance(value, Mapping):
        return ",".join(str(key) if x is None else f"{key}={x}" for key, x in value.items())
    if isinstance(value, Iterable):
        parts = list(value)
        if all(isinstance(part, str | Real) for part in parts):
            return ",".join(map(str, parts))
    raise InputError(f"{flag(name)} must be a list of names or numbers, not a {type(value).__name__}.")


def _column(name: str, value: Any) -> str | None:
    if not isinstance(value, str | Integral):
        raise InputError(
            f"{flag(name)} names a column, and a {type(value).__name__} is no name; put the values in a column of the "
            "table, and give its name."
        )
    return str(value) or None


def _ids(name: str, value: Any) -> Any:
    """A path, or a list. A pandas mask becomes a list of its ids, each with its flag."""
    if isinstance(value, str | os.PathLike):
        return value
    if hasattr(value, "iloc") and getattr(value, "dtype", None) == "bool":
        return [(*key, kept) if isinstance(key, tuple) else (key, kept) for key, kept in value.items()]
    if not isinstance(value, Iterable):
        raise InputError(f"{name} must be the path of a file of ids, or a list of them, not {value!r}.")
    return list(value)


def _origin(name: str, value: Any) -> int:
    if str(value) not in ("0", "1"):
        raise InputError(f"{flag(name)} must be 0 or 1, not {value!r}.")
    return int(value)


def _folds(name: str, value: Any) -> int | None:
    """None leaves one out."""
    if str(value).lower() == "loo":
        return None
    if not str(value).isdecimal():
        raise InputError(f"{flag(name)} must be a whole number, or loo to leave one out, not {value!r}.")
    return int(value)


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "whole": partial(_whole, None),
    "index": partial(_whole, 0),
    "count": partial(_whole, 1),
    "real": _real,
    "positive": _positive,
    "variance": _variance,
    "numbers": _numbers,
    "widths": _widths,
    "size": lambda name, value: parse_size(value),
    "list": _list,
    "column": _column,
    "ids": _ids,
    "origin": _origin,
    "folds": _folds,
    "dtype": lambda name, value: value,  # which is checked against the input
}


def checked(name: str, declared: Flag, value: Any) -> Any:
    """The value of an option in its one form. Raises if it is none that the option takes."""
    if declared.kind != "text":
        return _CHECKS[declared.kind](name, value)
    if isinstance(declared.value, tuple) and value not in declared.value:
        raise InputError(f"{flag(name)} must be one of {', '.join(map(repr, declared.value))}, not {value!r}.")
    return value


def validated(options: Any) -> Options:
    """The options that were really given, with sizes in bytes."""
    unknown = set(options) - set(FLAGS)
    if unknown:
        raise TypeError(f"unknown option {min(unknown)!r}")
    given: Any = {
        name: checked(name, FLAGS[name], value)
        for name, value in options.items()
        if value is not None and (FLAGS[name].idle is None or value != FLAGS[name].idle)
    }
    if "workers" in given and "scheduler" in given:
        raise InputError("--workers starts a cluster and --scheduler joins one; give only one of them.")
    if given.get("ridge", 0) < 0:
        raise InputError(f"--ridge must not be negative, as {given['ridge']} is; --shift may be.")
    result: Options = given
    return result


def second_options(prefix: str, options: dict[str, Any]) -> Options:
    """Take the reading options of a second file out of `options`, and drop their prefix."""
    own = {name: options.pop(f"{prefix}_{name}", None) for name, declared in FLAGS.items() if declared.reading}
    try:
        return validated(own)
    except InputError as error:
        raise InputError(str(error).replace("--", f"--{prefix}-", 1)) from None


def require_kernel_options(options: Options) -> None:
    kernel = options.get("kernel")
    if kernel and "laplacian" in options:
        raise InputError("--laplacian takes the weights of a graph, and --kernel takes points; give only one of them.")
    if kernel in INNER_PRODUCTS and "sigma" in options:
        raise InputError(f"--kernel {kernel} has no width; leave out --sigma, or use --scale.")
    if kernel not in (None, *INNER_PRODUCTS) and "sigma" not in options:
        raise InputError(f"--kernel {kernel} needs its width; add --sigma.")
    if not kernel and ("sigma" in options or "gamma" in options):
        raise InputError("--sigma and --gamma describe a kernel; add --kernel rbf.")
    if not kernel and "columns" in options and options.get("entries", "none") == "none":
        raise InputError(
            "--columns chooses the coordinates of points, or the columns of a list; add --kernel or --entries, or take "
            "rows with --keep."
        )
    if kernel in (None, *INNER_PRODUCTS) and "distance" in options:
        raise InputError("--distance is that between points; add a --kernel that has a width, such as exponential.")


def defining(options: Options) -> dict[str, str]:
    """The options on which the numbers depend. An interrupted job continues across a change in the others."""
    return {name: str(x) for name, x in options.items() if FLAGS[name].heading in (MATRIX, TEXT) or name == "method"}


def on_cluster(options: Options) -> bool:
    return "workers" in options or "scheduler" in options
