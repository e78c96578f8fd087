"""A command's second file, read under its own options and paired with the matrix's rows."""

import logging
import os
from dataclasses import replace
from typing import Any

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import HeaderlessError, InputError
from bri_cli.formats import views
from bri_cli.formats.detect import open_matrix, rereadable
from bri_cli.formats.entry import Hints
from bri_cli.formats.labels import Match, are_row_numbers, without_row_numbers
from bri_cli.formats.matrix import Labels, Matrix, Measured, widened
from bri_cli.formats.tables.opening import open_table
from bri_cli.job.input.problem import Problem, hints_for
from bri_cli.job.input.roster import Roster
from bri_cli.notices import doubt
from bri_cli.options import Options
from bri_cli.runtime.spool import SMALL_SPOOL, with_random_access

log = logging.getLogger("bri")


def is_same(first: object, second: object) -> bool:
    """Whether two inputs are one file or one object."""
    if isinstance(first, str | os.PathLike) and isinstance(second, str | os.PathLike):
        return os.path.isfile(first) and os.path.isfile(second) and os.path.samefile(first, second)
    return first is second


def second_hints(prefix: str, reading: Options, source: object, problem: Problem, options: Options) -> Hints:
    """`reading` has the file's own options, without their prefix."""
    first = hints_for(options, square=True)
    hints = replace(hints_for(reading, square=prefix == "inverse"), scratch=first.scratch, room=first.room)
    hints = replace(hints, labelled=options.get("match") == "position")
    matrix = problem.matrix
    if matrix and matrix.files and is_same(source, matrix.files[0]):
        hints = replace(hints, taken=matrix.entry)
    return replace(hints, flag=f"--{prefix}-")


def open_second(source: object, hints: Hints, options: Options) -> Matrix:
    """It is read by itself first; the first file's dialect only settles doubts."""
    if isinstance(source, str | os.PathLike):
        source = rereadable(source, hints)

    def opened(hints: Hints) -> Matrix:
        return open_matrix(source, hints) if hints.square else open_table(source, hints)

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
        doubt(
            "--transposed applies to the matrix alone; if %s was written the same way, add %stransposed.",
            found.name, hints.flag,
        )  # fmt: skip
    return found


def ids_of_both(roster: Roster, table: Matrix, options: Options) -> tuple[Labels, Labels] | None:
    """The matrix's and the table's, if rows are matched by them. If they go by position, that may be doubted."""
    if (how := options.get("match")) == "position":
        return None
    ours, theirs, fits = roster.ids, table.labels()[0], table.shape[0] in (roster.count, len(roster.rows))
    named = bool(theirs) and (table.named_ids or not are_row_numbers(theirs or []))
    if isinstance(ours, Measured) and isinstance(theirs, Measured) and ours.units != theirs.units:
        doubt(
            f"the rows of {table.name} have the units {theirs.units!r} and the matrix's {ours.units!r}, which bri does "
            "not convert; check that they agree, and give --match position."
        )
    if ours and theirs and (roster.named or named or not fits):
        ours, theirs = without_row_numbers(ours), without_row_numbers(theirs)
        a, b = Match(ours, theirs, table.name).keys
        # Row numbers count as ids only if the other side's ids are among them.
        if are_row_numbers(ours) and not roster.named:
            matched = set(b) <= set(a) or not named
        elif not named:
            matched = {a[i] for i in roster.rows.tolist()} <= set(b)
        else:
            matched = roster.named or bool(set(a) & set(b))
        if matched:
            return ours, theirs
    if named or roster.named:
        found = (
            f"{table.name} has ids and the matrix has none"
            if named
            else f"the matrix has ids and {table.name} has none"
        )
        remedy = "give the matrix's with --labels" if named else "add them, or correct the matrix's with --labels"
        if how == "common" or (named and not fits):
            raise InputError(f"{found}, so their rows cannot be matched; {remedy}.")
        if fits and table.shape[0] > 1:
            log.info("paired the rows of %s with the matrix's in order: --match position", table.name)
            doubt(
                f"{found}, so rows are matched by position; {remedy}, or say that this is meant with --match position."
            )
    return None


def by_position(roster: Roster, table: Matrix, flag: str = "--rhs-") -> Array:
    """The table has a row for each row of the file, or for each that is kept."""
    if table.shape[0] == roster.count:
        return roster.rows
    if table.shape[0] == len(roster.rows):
        return np.argsort(np.argsort(roster.rows))
    kept = "" if roster.is_whole else f" ({roster.count} before --keep and --drop)"
    turned = f", or add {flag}transposed" * (table.shape[1] in (roster.count, len(roster.rows)))
    turned += f", or choose another array with {flag}dataset" * str(table.name).endswith(f":{table.entry}")
    raise InputError(
        f"{'the right-hand side ' * (flag == '--rhs-')}{table.name} has {table.shape[0]} rows and the matrix has "
        f"{len(roster.rows)}{kept}; "
        f"give one row for each row of the matrix{turned}."
    )


def _by_labels(roster: Roster, ids: Labels, labels: Labels, name: str) -> Array:
    """Rows that the matrix has left out may be in the table or not."""
    kept, rest = np.sort(roster.rows), np.arange(len(labels))
    if not roster.is_whole:
        ours, theirs = Match(ids, labels, name).keys
        left_out = set(ours) - {ours[i] for i in kept.tolist()}
        rest = np.array([i for i, key in enumerate(theirs) if key not in left_out] or rest)
    found = Match([ids[i] for i in kept.tolist()], [labels[i] for i in rest.tolist()], name).whole()
    return np.asarray((rest if found is None else rest[found])[np.searchsorted(kept, roster.rows)])


def _in_common(
    problem: Problem, roster: Roster, table: Matrix, ids: tuple[Labels, Labels] | None
) -> tuple[Problem, Array]:
    if ids:
        ours, theirs = Match([ids[0][i] for i in roster.rows.tolist()], ids[1], table.name).common()
    else:
        ours, theirs = np.arange(problem.m), by_position(roster, table)
    whole = np.concatenate([np.isfinite(values).all(axis=1) for _, values in table.slabs(widened(table.dtype))])[theirs]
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


def open_rhs(source: object, reading: Options, problem: Problem, options: Options) -> tuple[Problem, Matrix, Array]:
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
    if table.shape[0] not in lengths and table.shape[1] in lengths and how != "common":
        down, across = (
            {label[-1] for label in side or ()} & {x[-1] for x in roster.ids or ()} for side in table.labels()
        )
        if len(across) >= len(down):
            by_position(roster, table)  # which says that it lies the other way
    ids = ids_of_both(roster, table, options)
    if how == "common":
        table = with_random_access(table, hints.scratch, SMALL_SPOOL)
        problem, rows = _in_common(problem, roster, table, ids)
    else:
        rows = _by_labels(roster, *ids, table.name) if ids else by_position(roster, table)
    return problem, views.selected(table, rows, None), rows


def open_inverse(source: object, reading: Options, problem: Problem, options: Options) -> Matrix:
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
