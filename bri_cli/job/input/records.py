"""The records of a prediction: their target, covariates and weights, and the row of the matrix that each belongs to."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.labels import Match, some
from bri_cli.formats.matrix import Matrix
from bri_cli.formats.tables.columns import PHENOTYPES
from bri_cli.formats.tables.entry import Column
from bri_cli.formats.tables.model import bad_cell
from bri_cli.job.input.problem import Apart, Problem
from bri_cli.job.input.response import doubted, levels_of
from bri_cli.job.input.second import by_position, ids_of_both, open_second, second_hints
from bri_cli.options import Options
from bri_cli.runtime.spool import in_memory

log = logging.getLogger("bri")
_PLINK_MISSING = -9
_MOST_COEFFICIENTS = 2000
_DEPENDENT = 1e-9  # of a column's length: what the earlier ones may leave of it


@dataclass(frozen=True)
class Term:
    """A covariate: a number, or a factor with its first level as the base."""

    name: str
    levels: list[str] | None = None

    @property
    def names(self) -> list[str]:
        return [self.name] if self.levels is None else [f"{self.name}={level}" for level in self.levels[1:]]

    def coded(self, values: Array) -> Array:
        """Its columns of X. They are NaN for a missing value, or a level without records."""
        if self.levels is None:
            return values[:, None]
        place = {level: i for i, level in enumerate(self.levels)}
        codes = np.array([place.get(value, -1) for value in values.tolist()])[:, None]
        return np.where(codes < 0, np.nan, codes == np.arange(1, len(place)))


def values_of(column: Column, *, words: bool, plink: bool = False) -> Array:
    """With None or NaN for a missing one."""
    rows = np.arange(len(column.cells))
    if words:
        return np.array([None if plink and x == str(_PLINK_MISSING) else x for x in levels_of(column, rows)], object)
    if np.isinf(values := column.values(rows, lenient=True)).any():
        raise bad_cell(column.place(row := int(np.isinf(values).argmax())), column.cells[row], "correct it")
    return np.where(values == _PLINK_MISSING, np.nan, values) if plink else values


def design_of(terms: Sequence[Term], values: Sequence[Array], count: int) -> Array:
    return np.column_stack([np.ones(count), *(term.coded(own) for term, own in zip(terms, values))])


@dataclass(frozen=True)
class Records:
    table: Matrix
    rows: Array  # in ascending order
    y: Array
    x: Array
    weights: Array
    terms: list[Term]
    x_of_rows: Array  # for each row of the matrix; NaN where its records do not give a single one
    left_out: dict[str, int]

    @property
    def names(self) -> list[str]:
        return ["intercept", *(name for term in self.terms for name in term.names)]


def _rows(problem: Problem, table: Matrix, options: Options) -> Array:
    """The working row of each record; −1 if there is none."""
    roster, rows = problem.roster, np.full(table.shape[0], -1)
    assert roster
    if not (ids := ids_of_both(roster, table, options)):
        rows[by_position(roster, table, "--data-")] = np.arange(problem.m)
        return rows
    working = np.full(roster.count + 1, -1)
    working[roster.rows] = np.arange(problem.m)
    if (rows := working[Match(*ids, table.name).places()]).max() < 0:
        raise InputError(
            f"{table.name} ({some(ids[1])}) and the matrix ({some(ids[0])}) have no record in common; check that they "
            "belong together."
        )
    return rows


def _only_column(table: Matrix) -> Array:
    if table.shape[1] != 1 or table.dtype.kind == "c":
        names = f" ({some(labels)})" if (labels := table.labels()[1]) else ""
        raise InputError(
            f"{table.name} has {table.shape[1]} columns of numbers{names}; choose a real one with --target."
        )
    (in_memory(table) if table.storage.base.sequential else table).read(0, 0, y := np.empty(table.shape))
    table.require_finite(0, 0, np.nan_to_num(y, nan=0, posinf=np.inf, neginf=-np.inf))
    return y[:, 0]


def _require_independent(x: Array, names: list[str]) -> None:
    if len(x) <= len(names):
        raise InputError(
            f"{len(x):,} record(s) are too few for {len(names):,} coefficient(s); give more, or fewer --covariates."
        )
    r = np.linalg.qr(x / np.maximum(np.linalg.norm(x, axis=0), np.finfo(float).tiny))[1]
    if (left := np.abs(r.diagonal()) < _DEPENDENT).any():
        j = int(left.argmax())
        others = [(names[i],) for i in np.flatnonzero(np.abs(np.linalg.solve(r[:j, :j], r[:j, j])) > 1e-6)]
        raise InputError(
            f"the covariates are dependent: among the records, {names[j]!r} "
            f"{f'follows from {some(others)}' if others else 'is always 0'}; leave one out of --covariates."
        )


def _single(rows: Array, x: Array, m: int) -> Array:
    known = (rows >= 0) & np.isfinite(x).all(axis=1)
    found, rows, x = np.full((m, x.shape[1]), np.nan), rows[known], x[known]
    found[rows] = x
    found[rows[(found[rows] != x).any(axis=1)]] = np.nan
    return found


def open_records(source: object, apart: Apart, reading: Options, problem: Problem, options: Options) -> Records:
    """`apart` has those of --target, --covariates and --weights that were given, in this order."""
    assert problem.roster
    hints, given = second_hints("data", reading, source, problem, options), dict(apart)
    hints = replace(hints, rows=problem.roster.count, known=problem.roster.ids, apart=apart, repeats=True, lenient=True)
    table = open_second(source, hints, options)
    columns, count, rows = table.apart(), table.shape[0], _rows(problem, table, options)
    if len({column.number for column in columns}) < len(columns):
        raise InputError(f"{' and '.join(given)} name the same column of {table.name}; give each its own.")
    plink = bool(PHENOTYPES.fullmatch(str(table.name)) or (table.reading and table.reading.plink))
    y = values_of(columns.pop(0), words=False) if "--target" in given else _only_column(table)
    y = np.where(y == _PLINK_MISSING, np.nan, y) if plink else y
    weights = values_of(weighing := columns.pop(), words=False) if "--weights" in given else np.ones(count)
    values = [values_of(column, words=column.holds_classes, plink=plink) for column in columns]
    whole = np.all([own == own if own.dtype != object else own != None for own in (y, weights, *values)], axis=0)  # noqa: E711
    if not len(used := np.flatnonzero(whole & (rows >= 0))):
        raise InputError(f"every record that {table.name} shares with the matrix has a missing value; check --target.")
    if len(bad := used[weights[used] <= 0]):
        raise InputError(
            f"{weighing.place(int(bad[0]))} holds the weight {weights[bad[0]]:g}; a weight must be positive."
        )
    terms = [Term(x.name, sorted(set(own[used])) if own.dtype == object else None) for x, own in zip(columns, values)]
    if sum(len(term.names) for term in terms) > _MOST_COEFFICIENTS:
        raise InputError(f"--covariates make more than {_MOST_COEFFICIENTS:,} coefficients; is one of them an id?")
    for name, own in zip(("the target", *(f"column {x.name!r}" for x in columns)), (y, *values)):
        if own.dtype != object:
            doubted(own[used], f"{name} of {table.name}")
    used, x = used[np.argsort(rows[used], kind="stable")], design_of(terms, values, count)
    left_out = {"unmatched": int((rows < 0).sum()), "incomplete": int((rows >= 0).sum()) - len(used)}
    x_of_rows = _single(rows, x, problem.m) if terms else np.ones((problem.m, 1))
    records = Records(table, rows[used], y[used], x[used], weights[used], terms, x_of_rows, left_out)
    _require_independent(records.x, records.names)
    log.info(
        "%s records are used; left out are %s with a missing value and %s that the matrix lacks",
        *(f"{number:,}" for number in (len(used), left_out["incomplete"], left_out["unmatched"])),
    )  # fmt: skip
    return records
