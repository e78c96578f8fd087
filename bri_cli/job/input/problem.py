"""Opening a job's input: a matrix, a kernel of points, or a factor folder."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from bri_cli.algorithms.factorization.factors import Factors, StoredFactors
from bri_cli.algorithms.null_part import NullPart
from bri_cli.blas import Array, DType
from bri_cli.errors import InputError
from bri_cli.formats.detect import open_matrix
from bri_cli.formats.entry import Apart, Hints
from bri_cli.formats.labels import doubt_totals
from bri_cli.formats.missing import Missing
from bri_cli.formats.source import Labels, Precision, Sides, Source, picked
from bri_cli.job import factor_folder
from bri_cli.job.input import gathering
from bri_cli.job.input.lists import given_labels, list_files
from bri_cli.job.input.roles.coordinates import measured, open_points
from bri_cli.job.input.roster import Roster, kept, listed_rows, partners_of, roster_of
from bri_cli.matrices.kernel import kernel_matrix
from bri_cli.matrices.matrix import Matrix, Stored
from bri_cli.matrices.shifted import shifted
from bri_cli.matrices.sparse import SparseMatrix
from bri_cli.notices import warn
from bri_cli.options import DTYPES, FLAGS, Options, defining, flag, require_kernel_options
from bri_cli.runtime.memory import ALLOWANCE, BASE, BLOCKS

_FREE = "match", "labels", "transposed", "count_from"  # with a factor folder
_Kind = Callable[[Source], Matrix]  # makes the whole matrix of a source


@dataclass(frozen=True)
class Problem:
    """The square matrix that a job works on, or its factors, and what its input says about it."""

    m: int
    dtype: DType  # of the work and of the result
    files: tuple[str, ...] = ()
    precision: Precision = field(default_factory=Precision)  # the input's own
    rows: Labels | None = None  # for outputs, in the working order
    columns: Labels | None = None
    roster: Roster | None = None

    matrix: Matrix | None = None  # to plan with, since its source may not have random access yet
    source: Source | None = None  # of its numbers, or of the points of a kernel
    pose: Callable[[Source], Matrix] | None = None  # makes the matrix from that source, or from a copy of it
    narrowed: Callable[[Array], "Problem"] | None = None  # to some of its rows and columns
    file_rows_of_records: Array | None = None  # if its rows are records: the row of the user's file that each has

    factors: StoredFactors | None = None  # in place of the matrix
    null: NullPart | None = None  # of those, under --pseudo
    transposed: bool = False  # they are the factors of its transpose

    @property
    def file_order(self) -> Array | None:
        """Where the file's rows stand in the working matrix. The inverse has its columns in that order."""
        return self.roster.file_order if self.roster else None

    @property
    def file_rows(self) -> Labels | None:
        return picked(self.rows, self.file_order)


def hints_for(options: Options, *, square: bool | None) -> Hints:
    subset = "keep" in options or "drop" in options or options.get("match") == "common"
    reading: Any = {name: x for name, x in options.items() if FLAGS[name].reading or name == "symmetric"}
    if "laplacian" in options:  # an edge may be listed either way, so there is no triangle to ask about
        reading.setdefault("symmetric", "none")
    cap = int(options.get("memory") or 0)
    k = options.get("k")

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
    sparse: bool = False,
) -> Problem:
    """A matrix that is `paired` with a second file may lose rows to it. Columns `apart` are no coordinates.

    With `sparse`, a stored matrix has its entries gathered whatever the method is.
    """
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
        problem = _from_matrix(source, options, sparse=sparse)
    require_k(options, problem.m)
    return problem


def _labelled(source: Source, options: Options, *, square: bool) -> Source:
    """With the ids of --labels."""
    ids = given_labels(options, source.shape[0])
    if not ids:
        return source
    sides = ids, ids if square else source.labels()[1]
    return replace(source, labels=lambda: sides, named_ids=True, unshown=False)


def _from_matrix(given: object, options: Options, *, sparse: bool) -> Problem:
    require_kernel_options(options)
    source = _labelled(open_matrix(given, hints_for(options, square=True)), options, square=True)
    everything = roster_of(source, source.labels(), options)
    roster = kept(everything, options, source.name)

    kind: _Kind = Stored
    if sparse or gathering.wants_entries(source, options):
        source = gathering.in_memory(source, options)
        kind = SparseMatrix.of
    if "laplacian" in options:
        source = gathering.laplacian(source, everything.rows, options)

    problem = _posed(kind, source, source.labels(), roster, options)
    if not doubt_totals(problem.rows, "row", source.name):
        doubt_totals(problem.columns, "column", source.name)
    return problem


def _from_points(given: object, hints: Hints, options: Options) -> Problem:
    require_kernel_options(options)
    source = _labelled(open_points(given, hints, options), options, square=False)
    names = source.labels()[0]
    if names and "gamma" in options:
        names = [("bias",) * len(names[0]), *names]

    roster = roster_of(source, (names, names), options, count=source.shape[0] + ("gamma" in options))
    roster = kept(roster, options, source.name)
    if "gamma" in options and roster.rows[0]:
        warn("the rows that are kept do not include row 0, 'bias', so the matrix has no border.")
    problem = _posed(partial(_kernel, options), source, (names, names), roster, options)
    if "keep" in options or "drop" in options:  # otherwise the table has done this
        doubt_totals(problem.rows, "row", source.name)
    return problem


def _kernel(options: Options, points: Source) -> Matrix:
    sigma: Any = options.get("sigma") or 1.0
    return kernel_matrix(measured(points, options), str(options["kernel"]), sigma, options.get("gamma"))


def _pose(kind: _Kind, roster: Roster, options: Options, source: Source) -> Matrix:
    """The options apply in this order: the subset, the triangle, and scale and shift."""
    matrix = kind(source).take(roster.rows, roster.columns)
    triangle = options.get("symmetric") or "none"
    if triangle != "none" and "laplacian" not in options:  # which has applied it to the weights
        matrix = matrix.symmetrized(triangle)
    return shifted(matrix, scale=options.get("scale", 1.0), ridge=options.get("shift", 0.0))


def _posed(kind: _Kind, source: Source, labels: Sides, roster: Roster, options: Options) -> Problem:
    """`labels` are those of the whole matrix."""
    matrix = _pose(kind, roster, options, source)
    rows = columns = None
    if not source.unshown or (roster.named and not roster.is_whole):
        rows = picked(labels[0], roster.rows)
        columns = picked(labels[1], roster.columns)
    if roster.named and not columns:
        columns = rows

    return Problem(
        m=matrix.shape[0],
        dtype=working_dtype(options, matrix.dtype),
        files=source.origin.files + list_files(options),
        precision=matrix.precision,
        rows=rows,
        columns=columns,
        roster=roster,
        matrix=matrix,
        source=source,
        pose=lambda readable: matrix if readable is source else _pose(kind, roster, options, readable),
        narrowed=lambda chosen: _posed(kind, source, labels, roster.narrowed(chosen), options),
    )


def require_k(options: Options, m: int) -> None:
    k = options.get("k") or 1
    if k > m:
        raise InputError(f"--k {k} is more than the order of the matrix; give 1 to {m}.")


def _require_as_made(path: str, stored: factor_folder.Contents, options: Options) -> None:
    """An option of the matrix may only repeat what the folder was made with."""
    factors = stored.factors
    known = stored.options | {"method": factors.method}
    changed = [name for name, value in defining(options).items() if name not in _FREE and known.get(name) != value]

    lists = [name for name in ("keep", "drop") if name in options]
    if lists and stored.roster:  # they may be spelled in another way, as long as they leave the same rows
        changed = [name for name in changed if name not in lists]
        if not np.array_equal(np.flatnonzero(listed_rows(stored.roster, options)), np.sort(stored.roster.rows)):
            changed += lists
    if "dtype" in options and working_dtype(options, factors.dtype) != factors.dtype:
        changed.append("dtype")

    if changed:
        raise InputError(
            f"{path} is a finished {factors.method} factorization in {factors.dtype}, which {flag(changed[0])} "
            "cannot change; leave it out, or give it to bri factor."
        )


def _with_roster(path: str, stored: factor_folder.Contents, options: Options) -> factor_folder.Contents:
    """Version 1 has none, and factored the rows in the file's order."""
    if stored.roster:
        return stored
    assert isinstance(stored.factors, Factors)
    factors = stored.factors
    partners = None if options.get("match") == "position" else partners_of(stored.rows, stored.columns, path)
    stored = replace(stored, roster=Roster.of(stored.rows, stored.columns, stored.factors.m, partners))
    if partners is None:
        return stored
    return replace(stored, rows=picked(stored.rows, partners), factors=factors.with_rows(partners))


def _from_folder(path: str, options: Options) -> Problem:
    stored = factor_folder.load(path)
    _require_as_made(path, stored, options)
    stored = _with_roster(path, stored, options)
    assert stored.roster
    m = stored.factors.m
    roster = stored.roster
    rows = stored.rows
    columns = stored.columns

    ids = given_labels(options, roster.count)
    if ids:
        roster = replace(roster, ids=ids, named=True)
        rows = columns = picked(ids, roster.rows)
    if roster.named and not columns:
        columns = rows

    is_turned = "transposed" in options and "transposed" not in stored.options
    if is_turned and roster.file_order is not None:
        raise InputError(
            f"the matrix of {path} has its rows and columns in different orders; give --transposed to bri factor."
        )
    if is_turned and rows != columns:
        rows, columns = columns, rows
        roster = Roster.of(rows, columns, m)

    return Problem(
        m=m,
        dtype=stored.factors.dtype,
        files=(path, *list_files(options)),
        precision=stored.precision,
        rows=rows,
        columns=columns,
        roster=roster,
        factors=stored.factors,
        null=stored.null,
        transposed=is_turned,
    )
