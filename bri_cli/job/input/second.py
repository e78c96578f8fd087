"""A command's second file, read under its own options and paired with the matrix's rows."""

import filecmp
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
from bri_cli.formats.labels import Match, are_row_numbers, some, without_row_numbers
from bri_cli.formats.source import Labels, Measured, Source
from bri_cli.formats.tables.known import Known
from bri_cli.formats.tables.opening import open_table
from bri_cli.formats.tables.values import without_codes
from bri_cli.job.input.problem import Problem, hints_for
from bri_cli.job.input.roles.stated import Roles
from bri_cli.job.input.roster import Roster
from bri_cli.notices import doubt
from bri_cli.options import Options
from bri_cli.runtime.spool import SMALL_SPOOL, with_random_access
from bri_cli.slabs import widened

log = logging.getLogger("bri")


def is_same(first: object, second: object) -> bool:
    """Whether two inputs are one file or one object."""
    if isinstance(first, str | os.PathLike) and isinstance(second, str | os.PathLike):
        return os.path.isfile(first) and os.path.isfile(second) and os.path.samefile(first, second)
    return first is second


def is_copy(first: object, second: object) -> bool:
    """Whether two inputs are the same, or files with the same bytes."""
    if is_same(first, second):
        return True
    if isinstance(first, str | os.PathLike) and isinstance(second, str | os.PathLike):
        return os.path.isfile(first) and os.path.isfile(second) and filecmp.cmp(first, second, shallow=False)
    return False


def second_hints(prefix: str, reading: Options, source: object, problem: Problem, options: Options) -> Hints:
    """`reading` has the file's own options, without their prefix."""
    first = hints_for(options, square=True)
    hints = replace(hints_for(reading, square=prefix == "inverse"), scratch=first.scratch, room=first.room)
    hints = replace(hints, labelled=options.get("match") == "position")
    origin = problem.source and problem.source.origin
    if origin and origin.files and is_same(source, origin.files[0]):
        hints = replace(hints, taken=origin.entry)
    return replace(hints, flag=f"--{prefix}-")


def open_second(source: object, hints: Hints, options: Options) -> Source:
    """It is read by itself first; the first file's dialect only settles doubts."""
    if isinstance(source, str | os.PathLike):
        source = rereadable(source, hints)

    def opened(hints: Hints) -> Source:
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
        hints = replace(hints, **dialect)
        found = opened(hints)
    either_way = hints.raw_dtype or (found.shape[0] == found.shape[1] and not found.labels()[0] and not hints.square)
    if options.get("transposed") and not hints.transposed and either_way and min(found.shape) > 1:
        doubt(
            "--transposed applies to the matrix alone; if %s was written the same way, add %stransposed.",
            found.name, hints.flag,
        )  # fmt: skip
    return found


def _are_comparable(roster: Roster, ours: Labels, theirs: Labels, name: str, *, named: bool, by_id_only: bool) -> bool:
    """Whether both sides' labels are ids. Row numbers are so only if the other side's ids are among them."""
    a, b = Match(ours, theirs, name).keys
    shared = set(a) & set(b)
    if roster.named and named:
        return True
    if not are_row_numbers(ours) or roster.named:
        return bool(shared) if named else {a[i] for i in roster.rows.tolist()} <= shared

    if not named or set(b) <= shared:
        return True
    if by_id_only and shared:
        doubt(
            f"the matrix's rows are numbered {ours[0][0]} to {ours[-1][0]}, which are taken as ids, though {name} has "
            "others too; if they are its ids, say so with --labels."
        )
        return True
    return False


def _unmatched(roster: Roster, name: str, *, named: bool) -> tuple[str, str]:
    """Why the two sides cannot be matched by id, and what to do."""
    if not named:
        return f"the matrix has ids and {name} has none", "add them, or correct the matrix's with --labels"
    if not roster.ids:
        return f"{name} has ids and the matrix has none", "give the matrix's with --labels"
    found = f"{name} has ids that are not among the matrix's labels ({some(roster.ids)})"
    return found, "give the matrix's ids with --labels"


def ids_of_both(roster: Roster, table: Source, options: Options) -> tuple[Labels, Labels] | None:
    """The matrix's and the table's, if rows are matched by them. If they go by position, that may be doubted."""
    how = options.get("match")
    if how == "position":
        return None
    ours = roster.ids
    theirs = table.labels()[0]
    fits = table.shape[0] in (roster.count, len(roster.rows))
    named = bool(theirs) and (table.named_ids or not are_row_numbers(theirs or []))
    by_id_only = how in ("common", "zero") or (named and not fits)

    if isinstance(ours, Measured) and isinstance(theirs, Measured) and ours.units != theirs.units:
        doubt(
            f"the rows of {table.name} have the units {theirs.units!r} and the matrix's {ours.units!r}, which bri does "
            "not convert; check that they agree, and give --match position."
        )
    if ours and theirs and (roster.named or named or not fits):
        ours = without_row_numbers(ours)
        theirs = without_row_numbers(theirs)
        if _are_comparable(roster, ours, theirs, table.name, named=named, by_id_only=by_id_only):
            return ours, theirs

    if not (named or roster.named):
        return None
    found, remedy = _unmatched(roster, table.name, named=named)
    if by_id_only:
        raise InputError(f"{found}, so their rows cannot be matched; {remedy}.")
    if fits and table.shape[0] > 1:
        log.info("paired the rows of %s with the matrix's in order: --match position", table.name)
        doubt(f"{found}, so rows are matched by position; {remedy}, or say that this is meant with --match position.")
    return None


def by_position(roster: Roster, table: Source, flag: str = "--rhs-") -> Array:
    """The table has a row for each row of the file, or for each that is kept."""
    if table.shape[0] == roster.count:
        return roster.rows
    if table.shape[0] == len(roster.rows):
        return np.argsort(np.argsort(roster.rows))
    kept = "" if roster.is_whole else f" ({roster.count} before --keep and --drop)"
    turned = f", or add {flag}transposed" * (table.shape[1] in (roster.count, len(roster.rows)))
    turned += f", or choose another array with {flag}dataset" * str(table.name).endswith(f":{table.origin.entry}")
    raise InputError(
        f"{'the right-hand side ' * (flag == '--rhs-')}{table.name} has {table.shape[0]} rows and the matrix has "
        f"{len(roster.rows)}{kept}; "
        f"give one row for each row of the matrix{turned}."
    )


def _by_labels(roster: Roster, ids: Labels, labels: Labels, name: str) -> Array:
    """Rows that the matrix has left out may be in the table or not."""
    kept = np.sort(roster.rows)
    rest = np.arange(len(labels))
    if not roster.is_whole:
        ours, theirs = Match(ids, labels, name).keys
        left_out = set(ours) - {ours[i] for i in kept.tolist()}
        rest = np.array([i for i, key in enumerate(theirs) if key not in left_out] or rest)
    found = Match([ids[i] for i in kept.tolist()], [labels[i] for i in rest.tolist()], name).whole()
    return np.asarray((rest if found is None else rest[found])[np.searchsorted(kept, roster.rows)])


def _in_common(
    problem: Problem, roster: Roster, table: Source, ids: tuple[Labels, Labels] | None
) -> tuple[Problem, Array]:
    if ids:
        ours, theirs = Match([ids[0][i] for i in roster.rows.tolist()], ids[1], table.name).common()
    else:
        ours = np.arange(problem.m)
        theirs = by_position(roster, table)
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


def _standing(table: Source, roster: Roster, *, is_file: bool, may_lack_rows: bool) -> Source:
    """A vector may have been saved as a row. Any other table that lies the other way is refused."""
    lengths = len(roster.rows), roster.count
    if table.shape[1] not in lengths:
        return table
    if table.shape[0] == 1 and lengths[0] > 1 and is_file and not may_lack_rows:
        return replace(table.flipped(), vector=True)

    if table.shape[0] not in lengths and not may_lack_rows:
        own = {label[-1] for label in roster.ids or ()}
        down, across = ({label[-1] for label in side or ()} & own for side in table.labels())
        if len(across) >= len(down):
            by_position(roster, table)  # which says that it lies the other way
    return table


def open_rhs(
    source: object, roles: Roles, reading: Options, problem: Problem, options: Options
) -> tuple[Problem, Source, Array]:
    """The problem, which --match common may narrow; a right-hand side with its rows; and where the file has those.

    A row that the file lacks, under --match zero, is at −1, and is yet to be made zero.
    """
    roster = problem.roster
    assert roster
    how = options.get("match", "labels")
    hints = second_hints("rhs", reading, source, problem, options)
    hints = replace(hints, rows=roster.count, known=roster.ids, id=roles.id, missing=roles.missing)
    hints = replace(hints, lenient=how in ("common", "zero") or not roster.is_whole)
    if not roster.is_whole:
        hints = replace(hints, fewer_rows=problem.m)

    table = open_second(source, hints, options)
    has_own_rows = how in ("common", "zero") and Known(roster.ids).any_in([x[-1] for x in table.labels()[0] or ()])
    may_lack_rows = has_own_rows or (how == "common" and table.shape[0] > 1)
    table = _standing(table, roster, is_file=isinstance(source, str | os.PathLike), may_lack_rows=may_lack_rows)
    table = without_codes(table, roles.missing)

    ids = ids_of_both(roster, table, options)
    if how == "common":
        table = with_random_access(table, hints.scratch, SMALL_SPOOL)
        problem, rows = _in_common(problem, roster, table, ids)
    elif not ids:
        rows = by_position(roster, table)
    elif how == "zero":
        rows = Match(*ids, table.name).with_gaps()[roster.rows]
    else:
        rows = _by_labels(roster, *ids, table.name)
    return problem, views.selected(table, np.maximum(rows, 0), None), rows


def open_inverse(source: object, reading: Options, problem: Problem, options: Options) -> Source:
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
    order = problem.file_order
    if order is not None:
        across = np.argsort(order) if across is None else across[np.argsort(order)]
    return views.selected(inverse, down, across)
