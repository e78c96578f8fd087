"""A command's second file, read under its own options and paired with the matrix's rows."""

import logging
import os
from dataclasses import replace
from typing import Any

import numpy as np

from bri_cli.blas import Array, DType
from bri_cli.errors import HeaderlessError, InputError
from bri_cli.formats import views
from bri_cli.formats.detect import open_matrix, rereadable
from bri_cli.formats.entry import Hints
from bri_cli.formats.labels import Match, are_row_numbers, are_shuffled_row_numbers
from bri_cli.formats.matrix import Labels, Matrix, widened
from bri_cli.formats.table import announced, open_table
from bri_cli.job.input.problem import Problem, hints_for
from bri_cli.job.input.roster import Roster
from bri_cli.runtime.spool import SMALL_SPOOL, with_random_access
from bri_cli.options import Options, validated

log = logging.getLogger("bri")


def second_hints(prefix: str, reading: dict[str, Any], source: object, problem: Problem, options: Options) -> Hints:
    """`reading` has the file's own options, without their prefix."""
    own: Any = reading | {"scratch": options.get("scratch")}
    try:
        hints = hints_for(validated(own), square=prefix != "rhs")
    except InputError as error:
        raise InputError(str(error).replace("--", f"--{prefix}-", 1)) from None
    matrix = problem.matrix
    if matrix and matrix.files and isinstance(source, str | os.PathLike) and os.path.exists(source):
        hints = replace(hints, taken=matrix.entry if os.path.samefile(source, matrix.files[0]) else None)
    return replace(hints, flag=f"--{prefix}-")


def open_second(source: object, hints: Hints, options: Options) -> Matrix:
    """It is read by itself first; the first file's dialect only settles doubts."""
    if isinstance(source, str | os.PathLike):
        source = rereadable(source, hints)

    def opened(hints: Hints) -> Matrix:
        return announced(open_matrix(source, hints)) if hints.square else open_table(source, hints)

    try:
        found = opened(hints)
    except InputError as error:
        names = "delimiter", "decimal", "encoding", "raw_dtype"
        dialect: Any = {name: options.get(name) for name in names if options.get(name) and not getattr(hints, name)}
        if not isinstance(error, HeaderlessError):  # or a faulty text file would be taken for bare numbers
            dialect.pop("raw_dtype", None)
        if not dialect:
            raise
        found = opened(hints := replace(hints, **dialect))
    either_way = hints.raw_dtype or (found.shape[0] == found.shape[1] and not found.labels()[0] and not hints.square)
    if options.get("transposed") and not hints.transposed and either_way and min(found.shape) > 1:
        log.warning(
            "--transposed applies to the matrix alone; if %s was written the same way, add %stransposed.",
            found.name, hints.flag,
        )  # fmt: skip
    return found


def _by_position(roster: Roster, table: Matrix) -> Array:
    """The table has a row for each row of the file, or for each that is kept."""
    if table.shape[0] == roster.count:
        return roster.rows
    if table.shape[0] == len(roster.rows):
        return np.argsort(np.argsort(roster.rows))
    kept = "" if roster.is_whole else f" ({roster.count} before --keep and --drop)"
    turned = ", or add --rhs-transposed" * (table.shape[1] in (roster.count, len(roster.rows)))
    raise InputError(
        f"the right-hand side {table.name} has {table.shape[0]} rows and the matrix has {len(roster.rows)}{kept}; "
        f"give one row for each row of the matrix{turned}."
    )


def _by_labels(roster: Roster, ids: Labels, labels: Labels, name: str) -> Array:
    """Rows that the matrix has left out may be in the table or not."""
    kept, rest = np.sort(roster.rows), np.arange(len(labels))
    if not roster.is_whole:
        ours, theirs = Match(ids, labels, name).keys
        left_out = set(ours) - {ours[i] for i in kept.tolist()}
        if len(labels) == roster.count and are_row_numbers(labels) and set(ours) != set(theirs):
            return roster.rows
        rest = np.array([i for i, key in enumerate(theirs) if key not in left_out] or rest)
    found = Match([ids[i] for i in kept.tolist()], [labels[i] for i in rest.tolist()], name).whole()
    return np.asarray((rest if found is None else rest[found])[np.searchsorted(kept, roster.rows)])


def finite_rows(table: Matrix) -> Array:
    return np.concatenate([np.isfinite(values).all(axis=1) for _, values in table.slabs(widened(table.dtype))])


def require_finite(table: Matrix, dtype: DType) -> None:
    for rows, values in table.slabs(dtype):
        table.require_finite(rows.start, 0, values)


def _in_common(problem: Problem, roster: Roster, table: Matrix) -> tuple[Problem, Array]:
    if roster.ids and (labels := table.labels()[0]):
        ours, theirs = Match([roster.ids[i] for i in roster.rows.tolist()], labels, table.name).common()
    else:
        ours, theirs = np.arange(problem.m), _by_position(roster, table)
    whole = finite_rows(table)[theirs]
    if not whole.any():
        raise InputError(f"every row that {table.name} shares with the matrix has a missing value; see --rhs-columns.")
    count = int(whole.sum())
    log.info(
        "%s rows are in common: the matrix loses %s and %s loses %s, of which %s for a missing value",
        f"{count:,}", f"{problem.m - count:,}", table.name, f"{table.shape[0] - count:,}", f"{len(whole) - count:,}",
    )  # fmt: skip
    if count == problem.m:
        return problem, theirs
    if not problem.narrowed:
        raise InputError(
            f"{table.name} lacks {problem.m - count} of the rows in {problem.files[0]}, and finished factors cannot "
            "lose any; solve with the matrix itself, or run bri factor with --keep."
        )
    return problem.narrowed(ours[whole]), theirs[whole]


def open_rhs(
    source: object, reading: dict[str, Any], problem: Problem, options: Options
) -> tuple[Problem, Matrix, Array]:
    """The problem, which --match common may narrow; a right-hand side with its rows; and where the file has those."""
    roster, how = problem.roster, options.get("match", "labels")
    assert roster
    hints = second_hints("rhs", reading, source, problem, options)
    hints = replace(hints, rows=roster.count, known=roster.ids, lenient=how == "common" or not roster.is_whole)
    if not roster.is_whole:
        hints = replace(hints, fewer_rows=problem.m)
    table, lengths = open_second(source, hints, options), (problem.m, roster.count)
    if table.shape[0] == 1 and table.shape[1] in lengths and problem.m > 1 and isinstance(source, str | os.PathLike):
        table = replace(table.flipped(), vector=True)  # a vector saved as a row
    if how == "common":
        table = with_random_access(table, hints.scratch, SMALL_SPOOL)
        problem, rows = _in_common(problem, roster, table)
    elif how == "labels" and roster.ids and (labels := table.labels()[0]):
        rows = _by_labels(roster, roster.ids, labels, table.name)
    else:
        rows = _by_position(roster, table)
        if how == "labels" and (labels := table.labels()[0]) and are_shuffled_row_numbers(labels):
            log.warning(
                "the labels of %s are row numbers in another order, and the matrix has none, so rows are matched by "
                "position; sort it, or say that this is meant with --match position.", table.name,
            )  # fmt: skip
    return problem, views.selected(table, rows, None), rows


def open_inverse(source: object, reading: dict[str, Any], problem: Problem, options: Options) -> Matrix:
    """With its rows in the order of the working matrix's columns, and its columns in that of the rows."""
    hints = replace(second_hints("inverse", reading, source, problem, options), rows=problem.m)
    inverse = open_second(source, hints, options)
    if inverse.shape != (problem.m, problem.m):
        raise InputError(
            f"{inverse.name} has order {inverse.shape[0]} and the matrix has {problem.m}; give its own inverse."
        )
    rows, columns = (None, None) if options.get("match") == "position" else inverse.labels()
    down = Match(problem.columns, rows, inverse.name).whole() if problem.columns and rows else None
    ours = problem.file_rows
    across = Match(ours, columns, inverse.name).whole() if ours and columns else None
    if (order := problem.file_order) is not None:
        across = np.argsort(order) if across is None else across[np.argsort(order)]
    return views.selected(inverse, down, across)
