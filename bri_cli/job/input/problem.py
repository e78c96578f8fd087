"""Opening a job's input: a matrix, a kernel of points, or a factor folder."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.algorithms.null_part import NullPart
from bri_cli.blas import Array, DType
from bri_cli.errors import InputError
from bri_cli.formats import views
from bri_cli.formats.computed.kernel import kernel_matrix, of_some_points
from bri_cli.formats.detect import open_matrix
from bri_cli.formats.entry import Apart, Hints
from bri_cli.formats.labels import doubt_totals
from bri_cli.formats.matrix import Labels, Matrix
from bri_cli.formats.missing import Missing
from bri_cli.job import factor_folder
from bri_cli.job.input.lists import given_labels, list_files
from bri_cli.job.input.roles.coordinates import measured, open_points
from bri_cli.job.input.roster import Roster, listed_rows, partners_of, roster_of
from bri_cli.options import DTYPES, FLAGS, Options, defining, flag, require_kernel_options
from bri_cli.runtime.memory import ALLOWANCE, BASE, BLOCKS

_FREE = "match", "labels", "transposed", "count_from"  # with a factor folder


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
    null: NullPart | None = None  # of stored factors, under --pseudo
    transposed: bool = False  # the factors are those of its transpose
    points: Matrix | None = None  # of a kernel, with their coordinates as the file gives them
    file_rows_of_records: Array | None = None  # if its rows are records: the row of the user's file that each has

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
    reading: Any = {name: x for name, x in options.items() if FLAGS[name].reading or name == "symmetric"}
    cap, k = int(options.get("memory") or 0), options.get("k")

    def room(size: int) -> int:
        """The order is not known yet, so it is taken that a number compresses to two bytes."""
        return max(0, (cap or ALLOWANCE + BLOCKS * 4 * size // (k or 1) ** 2) - BASE)

    return Hints(
        square=square,
        lenient=subset or options.get("symmetric") in ("lower", "upper"),
        labelled="labels" in options,
        room=room if cap or k else None,
        scratch=os.fspath(options.get("scratch") or "."),
        **reading,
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


def open_problem(
    source: object,
    options: Options,
    *,
    paired: bool = False,
    apart: tuple[Apart, ...] = (),
    missing: Missing | None = None,
) -> Problem:
    """A matrix that is `paired` with a second file may lose rows to it. Columns `apart` are no coordinates."""
    if options.get("match") in ("common", "zero") and not paired:
        raise InputError(
            f"--match {options['match']} pairs the matrix with a right-hand side; here, choose rows with --keep."
        )
    if isinstance(source, str | os.PathLike) and factor_folder.is_factor_folder(os.fspath(source)):
        problem = _from_folder(os.fspath(source), options)
    elif "kernel" in options:
        hints = replace(hints_for(options, square=False), apart=apart, missing=missing or Missing())
        problem = _from_points(source, hints, options)
    else:
        problem = _from_matrix(source, options)
    require_k(options, problem.m)
    return problem


def labelled(matrix: Matrix, options: Options, *, square: bool) -> Matrix:
    """With the ids of --labels."""
    if not (ids := given_labels(options, matrix.shape[0])):
        return matrix
    sides = ids, ids if square else matrix.labels()[1]
    return replace(matrix, labels=lambda: sides, named_ids=True, unshown=False)


def _from_matrix(source: object, options: Options) -> Problem:
    require_kernel_options(options)
    matrix = labelled(open_matrix(source, hints_for(options, square=True)), options, square=True)
    problem = _posed(matrix, roster_of(matrix, options), options)
    if not doubt_totals(problem.rows, "row", matrix.name):
        doubt_totals(problem.columns, "column", matrix.name)
    return problem


def _from_points(source: object, hints: Hints, options: Options) -> Problem:
    require_kernel_options(options)
    points = labelled(open_points(source, hints, options), options, square=False)
    sigma: Any = options.get("sigma") or 1.0
    matrix = kernel_matrix(measured(points, options), sigma, options.get("gamma"), str(options["kernel"]))
    problem = _posed(matrix, roster_of(matrix, options), options)
    if "keep" in options or "drop" in options:  # otherwise the table has done this
        doubt_totals(problem.rows, "row", matrix.name)
    return replace(problem, points=points)


def _posed(given: Matrix, roster: Roster, options: Options) -> Problem:
    """The options apply in this order: the subset, the triangle, scale and shift, the ridge."""
    if "kernel" in options:
        matrix = of_some_points(given, roster.rows)
    else:
        matrix = views.selected(given, roster.rows, roster.columns)
    if (triangle := options.get("symmetric") or "none") != "none":
        matrix = views.symmetrized(matrix, triangle)
    scale = options.get("scale", 1.0)
    matrix = replace(matrix, scale=scale, shift=options.get("shift", 0.0), ridge=options.get("ridge", 0.0))
    rows, columns = (None, None) if matrix.unshown and (roster.is_whole or not roster.named) else matrix.labels()
    return Problem(
        matrix.shape[0],
        working_dtype(options, matrix.dtype),
        rows,
        columns or (rows if roster.named else None),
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
    fixed = [name for name, value in defining(options).items() if name not in _FREE and known.get(name) != value]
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
    m, rows, columns, roster = factors.grid.m, stored.rows, stored.columns, stored.roster
    if not roster:  # version 1 factored the rows in the file's order
        partners = None if options.get("match") == "position" else partners_of(rows, columns, path)
        roster = Roster.of(rows, columns, m, partners)
        if rows and partners is not None:
            rows, factors = [rows[i] for i in partners.tolist()], factors.with_rows(partners)
    if ids := given_labels(options, roster.count):
        roster, rows = replace(roster, ids=ids, named=True), [ids[i] for i in roster.rows.tolist()]
        columns = rows
    columns = columns or (rows if roster.named else None)
    if turned := "transposed" in options and "transposed" not in stored.options:
        if roster.file_order is not None:
            raise InputError(
                f"the matrix of {path} has its rows and columns in different orders; give --transposed to bri factor."
            )
        rows, columns, roster = columns, rows, roster if rows == columns else Roster.of(columns, rows, m)
    problem = Problem(
        m, factors.dtype, rows, columns, stored.rounding, (path, *list_files(options)), None, factors, roster
    )
    return replace(problem, quantum=stored.quantum, null=stored.null, transposed=turned)
