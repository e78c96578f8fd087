"""A covariate is a slope or a factor. It is read from the records, and in the same way from --at."""

import logging
import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bri_cli.blas import Array
from bri_cli.formats.labels import some
from bri_cli.formats.missing import Codes, Missing
from bri_cli.formats.tables.sheet import Column
from bri_cli.job.input.roles import cells
from bri_cli.job.input.roles.stated import Roles
from bri_cli.notices import doubt

log = logging.getLogger("bri")


@dataclass(frozen=True)
class Slope:
    """A covariate with one coefficient. Its values are numbers, and NaN where they are missing."""

    name: str
    is_date: bool = False  # counted in days
    unit: str | None = None  # that its cells carry
    usual: tuple[float, ...] = ()  # the least and the largest value among the records

    @property
    def names(self) -> list[str]:
        return [self.name]

    def read(self, column: Column, missing: Missing) -> Array:
        if self.is_date:
            return cells.days_of(column)
        if self.unit:
            column = cells.without_unit(column, self.unit)

        values = cells.numbers_of(column, missing)
        Codes(missing).add(values).add(np.array(self.usual)).doubt(column.title)
        return values

    def among(self, values: Array) -> "Slope":
        """As the records that are used have it."""
        ordinary = values[~Missing().may_mark(values)]
        return replace(self, usual=(ordinary.min(), ordinary.max())) if len(ordinary) else self

    def is_given(self, values: Array) -> Array:
        return np.asarray(~np.isnan(values))

    def coded(self, values: Array) -> Array:
        """Its column of X."""
        return values[:, None]


@dataclass(frozen=True)
class Factor:
    """A covariate with a coefficient for each level but the first. Its values are levels, or None."""

    name: str
    is_numeric: bool
    levels: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.levels[1:]]

    def read(self, column: Column, missing: Missing) -> Array:
        values = np.array(cells.levels_of(column, missing, are_numbers=self.is_numeric), object)
        given = values[self.is_given(values)].tolist()
        if self.is_numeric and not self.levels:
            Codes(missing).add(np.array(given, float)).doubt(column.title)

        known = set(self.levels)
        unknown = Counter(level for level in given if level not in known)
        if known and unknown:
            doubt(
                f"{column.title} has levels that no record has ({some((level,) for level in unknown)}) in "
                f"{unknown.total():,} row(s), whose prediction is left empty; correct them if they are misspelled."
            )
        return values

    def among(self, values: Array) -> "Factor":
        """As the records that are used have it."""
        return replace(self, levels=tuple(sorted(set(values), key=float if self.is_numeric else str)))

    def is_given(self, values: Array) -> Array:
        return np.array([value is not None for value in values], bool)

    def coded(self, values: Array) -> Array:
        """Its columns of X. They are NaN for a missing value, or a level without records."""
        place = {level: i for i, level in enumerate(self.levels)}
        codes = np.array([place.get(value, -1) for value in values.tolist()], int)[:, None]
        return np.where(codes < 0, np.nan, codes == np.arange(1, len(place)))


Term = Slope | Factor


def design_of(terms: Sequence[Term], values: Sequence[Array], count: int) -> Array:
    """X: a column of ones, and those of each term."""
    return np.column_stack([np.ones(count), *(term.coded(own) for term, own in zip(terms, values))])


def _look_like_codes(values: Array) -> bool:
    """Whether there are three or more whole numbers, which repeat."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(distinct) < 3 or (distinct % 1).any():
        return False
    repeated = counts[counts > 1]
    return len(repeated) >= 3 or 2 * repeated.sum() > counts.sum()


def _term_of_words(column: Column, *, is_settled: bool) -> Term:
    is_date = cells.holds_dates(column)
    unit = None if is_date else cells.unit_of(column)
    if not (is_date or unit):
        return Factor(column.name, is_numeric=False)
    if is_settled:
        return Slope(column.name, is_date, unit)

    seeming = "dates" if is_date else f"numbers with the unit {unit}"
    doubt(
        f"{column.title} is taken as a factor, but holds {seeming}; for a slope, give --factors none, and for a "
        f"factor, --factors {shlex.quote(column.name)}."
    )
    return Factor(column.name, is_numeric=False)


def term_of(column: Column, roles: Roles, missing: Missing, *, is_stated_factor: bool) -> Term:
    """Words are a factor and numbers a slope, unless that is stated otherwise.

    Once --factors is given, whatever it leaves out is a slope if it can be one.
    """
    holds_words = column.holds_classes
    if is_stated_factor or (column.is_categorical and not roles.has_no_factors):
        return Factor(column.name, is_numeric=not holds_words)

    is_settled = roles.factors is not None
    if holds_words:
        return _term_of_words(column, is_settled=is_settled)
    if not is_settled and _look_like_codes(cells.numbers_of(column, missing)):
        doubt(
            f"{column.title} is taken as one slope, but its whole numbers may be codes; for an effect of each, give "
            f"--factors {shlex.quote(column.name)}, and for a slope, --factors none."
        )
    return Slope(column.name)


def read_again(terms: Sequence[Term], columns: Sequence[Column], missing: Missing) -> list[Array]:
    """The values of each term at new points."""
    found = []
    for term, column in zip(terms, columns):
        values = term.read(cells.without_missing_words(column, missing), missing)
        lacking = int((~term.is_given(values)).sum())
        if lacking:
            log.info("%s is missing in %s row(s), whose prediction is left empty", column.title, f"{lacking:,}")
        found.append(values)
    return found
