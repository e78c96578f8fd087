"""Opening a job's input: a matrix, a kernel of points, or a factor folder."""

import logging
import os
import secrets
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.blas import DType
from bri_cli.errors import InputError
from bri_cli.formats.computed.kernel import kernel_matrix
from bri_cli.formats.detect import open_matrix
from bri_cli.formats.matrix import Hints, Labels, Matrix
from bri_cli.job import factor_folder
from bri_cli.job.options import DTYPES, Options, defining, flag
from bri_cli.runtime.store.state import digest

log = logging.getLogger("bri")


@dataclass(frozen=True)
class Problem:
    m: int
    dtype: DType  # of the work and of the result
    rows: Labels | None
    columns: Labels | None
    rounding: float  # the input's own precision
    files: tuple[str, ...]
    matrix: Matrix | None = None
    factors: Factors | None = None  # in place of the matrix


def hints_for(options: Options, square: bool | None) -> Hints:
    return Hints(
        square=square,
        dataset=options.get("dataset"),
        transposed=options.get("transposed", False),
        raw_dtype=options.get("raw_dtype"),
        delimiter=options.get("delimiter"),
        decimal=options.get("decimal"),
        encoding=options.get("encoding"),
        header_rows=options.get("header_rows"),
        label_columns=options.get("label_columns"),
    )


def working_dtype(options: Options, stored: DType) -> DType:
    if "dtype" not in options:
        return np.dtype(np.complex128 if stored.kind == "c" else np.float64)
    name = ""
    with suppress(TypeError):
        name = np.dtype(options["dtype"]).name
    if name not in DTYPES:
        raise InputError(f"--dtype must be one of {', '.join(DTYPES)}, not {options['dtype']}.")
    if stored.kind == "c" and np.dtype(name).kind != "c":
        raise InputError(f"the input is complex and --dtype {name} is real; use complex128 or complex64.")
    return np.dtype(name)


def open_problem(source: object, options: Options) -> Problem:
    if isinstance(source, str | os.PathLike) and factor_folder.is_factor_folder(os.fspath(source)):
        problem = _from_folder(os.fspath(source), options)
    else:
        matrix = open_matrix(source, hints_for(options, square="kernel" not in options))
        if sigma := options.get("sigma"):
            matrix = kernel_matrix(matrix, sigma, options.get("gamma"))
        matrix = replace(matrix, scale=options.get("scale", 1.0), shift=options.get("shift", 0.0))
        rows, columns = matrix.labels()
        if rows and columns and rows != columns and sorted(rows) == sorted(columns):
            log.warning("%s lists its rows and its columns in different orders; bri keeps both.", matrix.name)
        dtype = working_dtype(options, matrix.dtype)
        problem = Problem(matrix.shape[0], dtype, rows, columns, matrix.rounding, matrix.files, matrix)
    require_k(options, problem.m)
    return problem


def require_k(options: Options, m: int) -> None:
    if (k := options.get("k") or 1) > m:
        raise InputError(f"--k {k} is more than the order of the matrix; give 1 to {m}.")


def _from_folder(path: str, options: Options) -> Problem:
    stored = factor_folder.load(path)
    factors = stored.factors
    fixed = [name for name, value in defining(options).items() if (name, value) != ("method", factors.method)]
    if "dtype" in options and working_dtype(options, factors.dtype) != factors.dtype:
        fixed.append("dtype")
    if fixed:
        raise InputError(
            f"{path} is a finished {factors.method} factorization in {factors.dtype}, which {flag(fixed[0])} "
            "cannot change; leave it out, or give it to bri factor."
        )
    return Problem(
        factors.grid.m, factors.dtype, stored.rows, stored.columns, stored.rounding, (path,), factors=factors
    )


def fingerprint(files: tuple[str, ...]) -> str:
    """Changes whenever one of the files does. No program can set ctime back, as it can mtime."""
    marks = []
    for path in files:
        names = [os.path.join(parent, name) for parent, _, names in os.walk(path) for name in names] or [path]
        for name in sorted(names):
            with suppress(FileNotFoundError):
                status = os.stat(name)
                marks.append(digest([os.path.realpath(name), status.st_size, status.st_mtime_ns, status.st_ctime_ns]))
    return digest(marks)


def identity(problem: Problem, others: tuple[Matrix, ...]) -> list[str]:
    """What the input is. A caller's array may have changed unseen, so it is never the same twice."""
    matrices = [matrix for matrix in (problem.matrix, *others) if matrix]
    stored = [os.path.basename(problem.factors.shelf.folder)] if problem.factors else []
    return stored + [fingerprint(matrix.files) if matrix.watched else secrets.token_hex(8) for matrix in matrices]


def open_second(source: object, hints: Hints, options: Options) -> Matrix:
    """A command's second file. It is read by itself first; the first file's dialect only settles doubts."""
    try:
        return open_matrix(source, hints)
    except InputError:
        dialect = {name: options.get(name) for name in ("delimiter", "decimal", "encoding", "raw_dtype")}
        if not any(dialect.values()):
            raise
        return open_matrix(source, replace(hints, **dialect))  # type: ignore[arg-type]
