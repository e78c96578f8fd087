"""Columns that put the records into groups: the levels of a random effect, and the folds."""

from dataclasses import dataclass

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.missing import Codes, Missing
from bri_cli.formats.tables.sheet import Column
from bri_cli.job.input.roles import cells
from bri_cli.job.input.roles.stated import Roles


@dataclass(frozen=True)
class Groups:
    numbers: Array  # of each record's group; −1 where that is missing
    names: list[str] | None = None  # of the groups, unless they are only counted

    @classmethod
    def of(cls, column: Column, missing: Missing) -> "Groups":
        are_numbers = not column.holds_classes
        levels = cells.levels_of(column, missing, are_numbers=are_numbers)
        names = [level for level in dict.fromkeys(levels) if level is not None]
        if are_numbers:
            Codes(missing).add(cells.numbers_of(column, missing)).doubt(column.title)
        places = {name: number for number, name in enumerate(names)}
        return cls(np.array([-1 if level is None else places[level] for level in levels], int), names)

    def among(self, chosen: Array) -> "Groups":
        """Of some records, without the groups that have none of them."""
        kept, numbers = np.unique(self.numbers[chosen], return_inverse=True)
        return Groups(numbers, self.names and [self.names[number] for number in kept.tolist()])

    @property
    def edges(self) -> Array:
        """Where each begins, if the records are sorted by group."""
        return np.concatenate([[0], np.cumsum(np.bincount(self.numbers))])

    def name_of(self, number: int) -> str:
        return self.names[number] if self.names else str(number)


def counted_folds(roles: Roles, count: int) -> Groups:
    """For --folds loo, or for a number of folds, which are drawn at random but in the same way each time."""
    if not (roles.folds and roles.folds.isdecimal()):
        return Groups(np.arange(count))
    if not 2 <= int(roles.folds) <= count:
        raise InputError(f"--folds must be from 2 to the number of records, {count:,}, and not {roles.folds}.")
    return Groups(np.random.default_rng(0).permutation(count) % int(roles.folds))
