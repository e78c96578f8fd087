"""Opening a job's input: a matrix, a kernel of points, or a factor folder."""

import logging
import os
import secrets
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.blas import Array, DType
from bri_cli.errors import InputError
from bri_cli.formats import views
from bri_cli.formats.computed.kernel import kernel_matrix, of_some_points
from bri_cli.formats.detect import open_matrix
from bri_cli.formats.entry import Hints
from bri_cli.formats.labels import are_row_numbers, warn_of_totals
from bri_cli.formats.matrix import Labels, Matrix
from bri_cli.formats.table import announced, open_table
from bri_cli.job import factor_folder
from bri_cli.job.input.roster import Roster, list_files, listed_rows, partners_of, roster_of
from bri_cli.options import DTYPES, Options, defining, flag, require_kernel_options
from bri_cli.runtime.store.state import digest

log = logging.getLogger("bri")


@dataclass(frozen=True)
class Problem:
    m: int
    dtype: DType  # of the work and of the result
    rows: Labels | None  # for outputs, in the working order
    columns: Labels | None
    rounding: float  # the input's own precision
    files: tuple[str, ...]
    matrix: Matrix | None = None
    factors: Factors | None = None  # in place of the matrix
    roster: Roster | None = None
    quantum: float = 0.0  # its absolute precision
    narrowed: Callable[[Array], "Problem"] | None = None  # to some of its rows and columns

    @property
    def file_order(self) -> Array | None:
        """Where the file's rows stand in the working matrix. The inverse has its columns in that order."""
        return self.roster.file_order if self.roster else None

    def column_order(self, *, one_triangle: bool) -> Array | None:
        """For a result that is written. One triangle stands for both only if its sides have the same order."""
        return None if one_triangle else self.file_order

    @property
    def file_rows(self) -> Labels | None:
        order = self.file_order
        return [self.rows[i] for i in order.tolist()] if self.rows and order is not None else self.rows


def hints_for(options: Options, *, square: bool | None) -> Hints:
    subset = "keep" in options or "drop" in options or options.get("match") == "common"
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
        columns=str(options["columns"]) if "columns" in options else None,
        symmetric=options.get("symmetric"),
        lenient=subset or options.get("symmetric") in ("lower", "upper"),
        scratch=os.fspath(options.get("scratch") or "."),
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


def open_problem(source: object, options: Options, command: str) -> Problem:
    if options.get("match") == "common" and command != "solve":
        raise InputError("--match common pairs the matrix with a right-hand side; here, choose rows with --keep.")
    if isinstance(source, str | os.PathLike) and factor_folder.is_factor_folder(os.fspath(source)):
        problem = _from_folder(os.fspath(source), options)
    else:
        matrix = _given(source, options)
        problem = _posed(matrix, roster_of(matrix, options), options)
        unwarned = "kernel" not in options or "keep" in options or "drop" in options
        if unwarned and not warn_of_totals(problem.rows, "row", matrix.name):
            warn_of_totals(problem.columns, "column", matrix.name)
    require_k(options, problem.m)
    return problem


def _given(source: object, options: Options) -> Matrix:
    require_kernel_options(options)
    if not (kind := options.get("kernel")):
        return announced(open_matrix(source, hints_for(options, square=True)))
    points = open_table(source, hints_for(options, square=False))
    return kernel_matrix(points, options.get("sigma") or 1.0, options.get("gamma"), kind)


def _posed(given: Matrix, roster: Roster, options: Options) -> Problem:
    """The options apply in this order: the subset, the triangle, scale and shift, the ridge."""
    if "kernel" in options:
        matrix = of_some_points(given, roster.rows)
    else:
        matrix = views.selected(given, roster.rows, roster.columns)
    if triangle := options.get("symmetric"):
        matrix = views.symmetrized(matrix, triangle)
    scale = options.get("scale", 1.0)
    matrix = replace(matrix, scale=scale, shift=options.get("shift", 0.0), ridge=options.get("ridge", 0.0))
    needed = not roster.is_whole and roster.ids and not are_row_numbers(roster.ids)  # to tell which rows are left
    rows, columns = (None, None) if matrix.unshown and not needed else matrix.labels()
    return Problem(
        matrix.shape[0],
        working_dtype(options, matrix.dtype),
        rows,
        columns,
        matrix.rounding,
        matrix.files + list_files(options),
        matrix,
        roster=roster,
        quantum=matrix.quantum * abs(scale),
        narrowed=lambda chosen: _posed(given, roster.narrowed(chosen), options),
    )


def require_k(options: Options, m: int) -> None:
    if (k := options.get("k") or 1) > m:
        raise InputError(f"--k {k} is more than the order of the matrix; give 1 to {m}.")


def _from_folder(path: str, options: Options) -> Problem:
    stored = factor_folder.load(path)
    factors = stored.factors
    known = stored.options | {"method": factors.method}
    fixed = [name for name, value in defining(options).items() if name != "match" and known.get(name) != value]
    if (lists := [name for name in ("keep", "drop") if name in options]) and (roster := stored.roster):
        same = np.array_equal(np.flatnonzero(listed_rows(roster, options)), np.sort(roster.rows))
        fixed = [name for name in fixed if name not in lists] + lists * (not same)
    if "dtype" in options and working_dtype(options, factors.dtype) != factors.dtype:
        fixed.append("dtype")
    if fixed:
        raise InputError(
            f"{path} is a finished {factors.method} factorization in {factors.dtype}, which {flag(fixed[0])} "
            "cannot change; leave it out, or give it to bri factor."
        )
    m, rows, columns = factors.grid.m, stored.rows, stored.columns
    problem = Problem(
        m, factors.dtype, rows, columns, stored.rounding, (path,), None, factors, stored.roster, stored.quantum
    )
    if stored.roster:
        return problem
    # Version 1 factored the rows in the file's order.
    partners = None if options.get("match") == "position" else partners_of(rows, columns, path)
    if rows and partners is not None:
        problem = replace(problem, rows=[rows[i] for i in partners.tolist()], factors=factors.with_rows(partners))
    return replace(problem, roster=Roster.whole(rows or columns, m, partners))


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


def identity(problem: Problem, others: Sequence[Matrix]) -> list[str]:
    """What the input is. A caller's array may have changed unseen, so it is never the same twice."""

    def mark(matrix: Matrix) -> str:
        return (matrix.contents or fingerprint(matrix.files)) if matrix.watched else secrets.token_hex(8)

    marks = [os.path.basename(problem.factors.shelf.folder)] if problem.factors else []
    marks += [mark(matrix) for matrix in (problem.matrix, *others) if matrix]
    if (roster := problem.roster) and not (roster.is_whole and roster.file_order is None):
        marks.append(digest(roster.rows.tolist()))
    return marks
