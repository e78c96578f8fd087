"""The records of a prediction: their target, covariates and weights, and the row of the matrix that each belongs to."""

import logging
import shlex
from dataclasses import dataclass, replace

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.labels import Match, some
from bri_cli.formats.missing import Codes, Missing
from bri_cli.formats.source import Source
from bri_cli.formats.tables.known import Known
from bri_cli.formats.tables.oblong import PHENOTYPES
from bri_cli.formats.tables.sheet import Column, Sheet
from bri_cli.job.input.problem import Problem
from bri_cli.job.input.roles import cells
from bri_cli.job.input.roles.covariates import Factor, Term, design_of, term_of
from bri_cli.job.input.roles.groups import Groups, counted_folds
from bri_cli.job.input.roles.stated import Roles
from bri_cli.job.input.roster import Roster
from bri_cli.job.input.second import by_position, ids_of_both, open_second, second_hints
from bri_cli.models.fitting import Observations
from bri_cli.options import Options

log = logging.getLogger("bri")
_PLINK_MISSING = -9
_MOST_COEFFICIENTS = 2000
_DEPENDENT = 1e-9  # of a column's length: what the earlier ones may leave of it


@dataclass(frozen=True)
class Records:
    table: Source
    observations: Observations
    terms: list[Term]
    x_of_rows: Array  # for each row of the matrix; NaN where its records do not give a single one
    unmatched: int  # records whose id the matrix lacks
    incomplete: int  # records with a missing value
    target: str  # its name
    places: Array  # of the observations among the table's records
    folds: Groups | None = None  # by which the observations are sorted

    @property
    def names(self) -> list[str]:
        """Of the coefficients."""
        return ["intercept", *(name for term in self.terms for name in term.names)]


@dataclass(frozen=True)
class _Chosen:
    """The numbers of the columns that have a role."""

    target: int
    weights: list[int]  # one or none
    covariates: list[int]  # the factors too
    factors: list[int]  # that are stated
    grouping: dict[str, list[int]]  # by option: one, or none for the index

    @classmethod
    def of(cls, table: Source) -> "_Chosen":
        layout = table.sheet.layout
        target = layout.by_option.get("--target") or list(layout.numbers)
        if len(target) != 1 or table.dtype.kind == "c":
            names = [(name,) for name in table.sheet.names(layout.numbers) if name]
            listed = f" ({some(names)})" if names else ""
            raise InputError(
                f"{table.name} has {len(target)} columns of numbers{listed}; choose a real one with --target."
            )

        weights = layout.by_option.get("--weights", [])
        factors = layout.by_option.get("--factors", [])
        covariates = list(dict.fromkeys([*layout.by_option.get("--covariates", []), *factors]))
        grouping = {option: x for option, x in layout.by_option.items() if option.startswith(("--random", "--folds"))}
        chosen = cls(target[0], weights, covariates, factors, grouping)
        own = [target[0], *weights, *covariates]
        if len(set(own)) < len(own) or len(weights) > 1 or target in grouping.values():
            options = " and ".join(layout.by_option)
            raise InputError(f"{options} name the same column of {table.name}; give each its own.")
        return chosen

    @property
    def all(self) -> list[int]:
        grouping = (j for columns in self.grouping.values() for j in columns)
        return list(dict.fromkeys([self.target, *self.weights, *self.covariates, *grouping]))


def _matched(table: Source, wanted: list[int], roster: Roster, options: Options) -> tuple[Array, list[Column]]:
    """The working row of each record that has one, and those records' cells in the `wanted` columns."""
    sheet: Sheet = table.sheet
    has_labels = bool(sheet.layout.labels) or bool(sheet.table.index()[0])
    # More records than rows cannot go by position, so those with strange ids need never be held.
    is_sifted = sheet.count > roster.count and has_labels and bool(roster.ids) and options.get("match") != "position"
    labels, columns = sheet.records(wanted, Known(roster.ids) if is_sifted else None)

    ids = (
        ids_of_both(roster, replace(table, labels=lambda: (labels, None)), options) if labels or not is_sifted else None
    )
    rows = np.full(len(columns[0].cells), -1)
    if ids:
        working = np.full(roster.count + 1, -1)  # the last is for strangers
        working[roster.rows] = np.arange(len(roster.rows))
        rows = working[Match(*ids, table.name).places()]
    elif len(rows):
        rows[by_position(roster, table, "--data-")] = np.arange(len(roster.rows))

    matched = np.flatnonzero(rows >= 0)
    if not len(matched):
        theirs = labels or [
            tuple(row[j] for j in sheet.layout.labels) for row in sheet.table.head[sheet.layout.skip :][:3]
        ]
        raise InputError(
            f"{table.name} ({some(theirs)}) and the matrix ({some(roster.ids or [])}) have no record in common; check "
            "that they belong together, or name the column of ids with --id."
        )
    return rows[matched], [column.part(matched) for column in columns]


def _is_plinks(table: Source) -> bool:
    return bool(PHENOTYPES.fullmatch(str(table.name)) or (table.reading and table.reading.plink))


def _missing_in(table: Source, roles: Roles) -> Missing:
    """In PLINK's files, −9 is missing too."""
    missing = roles.missing
    if _is_plinks(table) and not missing.no_others and _PLINK_MISSING not in missing.numbers:
        return replace(missing, numbers=(*missing.numbers, _PLINK_MISSING))
    return missing


def _numbers(column: Column, missing: Missing) -> Array:
    values = cells.numbers_of(column, missing)
    Codes(missing).add(values).doubt(column.title)
    return values


def _target(column: Column, missing: Missing, *, follows_plink: bool) -> Array:
    """Where PLINK has cases and controls, 2 and 1, a 0 is missing."""
    y = _numbers(column, missing)
    if follows_plink and set(y[np.isfinite(y)].tolist()) == {0, 1, 2}:
        log.info(
            "0 is missing among the cases and controls of %s; --missing -9 would make it a value", column.table.name
        )
        y[y == 0] = np.nan
    return y


def _weights(column: Column, missing: Missing, is_used: Array) -> Array:
    weights = _numbers(column, missing)
    bad = np.flatnonzero(is_used & (weights <= 0))
    if len(bad):
        raise InputError(
            f"{column.place(int(bad[0]))} holds the weight {weights[bad[0]]:g}; a weight must be positive."
        )
    return weights


def _require_independent(x: Array, names: list[str]) -> None:
    if len(x) <= len(names):
        raise InputError(
            f"{len(x):,} record(s) are too few for {len(names):,} coefficient(s); give more, or fewer --covariates."
        )
    r = np.linalg.qr(x / np.maximum(np.linalg.norm(x, axis=0), np.finfo(float).tiny))[1]
    left = np.abs(r.diagonal()) < _DEPENDENT
    if left.any():
        j = int(left.argmax())
        others = [(names[i],) for i in np.flatnonzero(np.abs(np.linalg.solve(r[:j, :j], r[:j, j])) > 1e-6)]
        raise InputError(
            f"the covariates are dependent: among the records, {names[j]!r} "
            f"{f'follows from {some(others)}' if others else 'is always 0'}; leave one out of --covariates."
        )


def _single(rows: Array, x: Array, m: int) -> Array:
    """For each row of the matrix, the covariates of its records if they agree, and else NaN."""
    known = np.isfinite(x).all(axis=1)
    rows = rows[known]
    x = x[known]
    found = np.full((m, x.shape[1]), np.nan)
    found[rows] = x
    found[rows[(found[rows] != x).any(axis=1)]] = np.nan
    return found


def _by_row(rows: Array, roster: Roster) -> Groups:
    """The records of each row of the matrix are a group."""
    if not roster.ids:
        return Groups(rows)
    return Groups(rows, [" ".join(roster.ids[row]) for row in roster.rows.tolist()])


def _in_order(used: Array, roles: Roles, column: Groups | None) -> tuple[Array, Groups | None]:
    """The records that are used, with those of each fold together, and their folds."""
    if not roles.folds:
        return used, None
    folds = column.among(used) if column else counted_folds(roles, len(used))
    if not folds.numbers.any():
        raise InputError(f"--folds {roles.folds} puts all records into one fold; choose another column, or a number.")
    order = np.argsort(folds.numbers, kind="stable")
    return used[order], folds.among(order)


def _summarize(records: Records, weights: list[Column], missing: Missing) -> None:
    """The roles, as the options that would repeat them."""
    sheet: Sheet = records.table.sheet
    factors = [term.name for term in records.terms if isinstance(term, Factor)]
    roles = {
        "--id": "".join(sheet.names(sheet.layout.labels[-1:])),
        "--target": records.target,
        "--covariates": ",".join(term.name for term in records.terms),
        "--factors": ",".join(factors) or ("none" if records.terms else ""),
        "--weights": ",".join(column.name for column in weights),
        "--random": ",".join(records.observations.groups),
        "--missing": str(missing) or "none",
    }
    log.info("roles: %s", " ".join(f"{option} {shlex.quote(value)}" for option, value in roles.items() if value))
    log.info(
        "%s records are used; left out are %s with a missing value and %s that the matrix lacks",
        f"{len(records.observations.y):,}",
        f"{records.incomplete:,}",
        f"{records.unmatched:,}",
    )


def open_records(source: object, roles: Roles, reading: Options, problem: Problem, options: Options) -> Records:
    roster = problem.roster
    assert roster
    hints = second_hints("data", reading, source, problem, options)
    hints = replace(hints, rows=roster.count, known=roster.ids, apart=roles.apart, id=roles.id)
    table = open_second(source, replace(hints, records=True, lenient=True), options)

    chosen = _Chosen.of(table)
    missing = _missing_in(table, roles)
    rows, found = _matched(table, chosen.all, roster, options)
    columns = {column.number: cells.without_missing_words(column, missing) for column in found}

    y = _target(columns[chosen.target], missing, follows_plink=_is_plinks(table) and roles.missing_codes is None)
    terms = [term_of(columns[j], roles, missing, is_stated_factor=j in chosen.factors) for j in chosen.covariates]
    values = [term.read(columns[j], missing) for term, j in zip(terms, chosen.covariates)]
    is_used = np.all([np.isfinite(y), *(term.is_given(own) for term, own in zip(terms, values))], axis=0)
    weights = _weights(columns[chosen.weights[0]], missing, is_used) if chosen.weights else np.ones(len(y))

    groups = {}
    for option, numbers in chosen.grouping.items():
        is_ids = not numbers or numbers[0] in table.sheet.layout.labels[-1:]
        groups[option] = Groups.of(columns[numbers[0]], missing) if numbers and not is_ids else _by_row(rows, roster)
        is_used &= groups[option].numbers >= 0

    used = np.flatnonzero(is_used & np.isfinite(weights))
    if not len(used):
        raise InputError(f"every record that {table.name} shares with the matrix has a missing value; check --target.")
    used, folds = _in_order(used[np.argsort(rows[used], kind="stable")], roles, groups.get("--folds"))
    random = {name: groups[f"--random {name}"].among(used).numbers for name in roles.random}
    terms = [term.among(own[used]) for term, own in zip(terms, values)]
    if sum(len(term.names) for term in terms) > _MOST_COEFFICIENTS:
        raise InputError(f"--covariates make more than {_MOST_COEFFICIENTS:,} coefficients; is one of them an id?")

    x = design_of(terms, values, len(y))
    records = Records(
        table=table,
        observations=Observations(rows[used], y[used], x[used], weights[used], random),
        terms=terms,
        x_of_rows=_single(rows, x, problem.m) if terms else np.ones((problem.m, 1)),
        unmatched=table.shape[0] - len(rows),
        incomplete=len(rows) - len(used),
        target="".join(table.sheet.names([chosen.target])),
        places=used,
        folds=folds,
    )
    _require_independent(x[used], records.names)
    _summarize(records, [columns[j] for j in chosen.weights], missing)
    return records
