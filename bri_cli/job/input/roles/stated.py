"""The roles that the user states."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from bri_cli.errors import InputError
from bri_cli.formats.entry import Apart
from bri_cli.formats.missing import Missing


def random_effects(text: str | None) -> dict[str, float | None]:
    """The columns of --random, each with its variance if that is given."""
    found: dict[str, float | None] = {}
    for part in text.split(",") if text else ():
        name, is_given, value = (word.strip() for word in part.partition("="))
        variance = None
        with suppress(ValueError):
            variance = float(value)
        if is_given and not (variance is not None and 0 <= variance < math.inf):
            raise InputError(f"--random {part} must have a variance after its =, which is finite and not negative.")
        if not name or name in found:
            raise InputError(f"--random must name each column once, which {text!r} does not.")
        found[name] = variance
    return found


@dataclass(frozen=True)
class Roles:
    """Each as the command line would give it, or None."""

    id: str | None = None
    target: str | None = None
    covariates: str | None = None
    factors: str | None = None
    weights: str | None = None
    missing_codes: str | None = None
    random: tuple[str, ...] = ()
    folds: str | None = None  # a column, a count, or loo

    @classmethod
    def of(cls, own: Mapping[str, Any]) -> "Roles":
        """From a command's own options."""
        named = {name: own.get(name) for name in ("id", "target", "covariates", "factors", "weights", "folds")}
        return cls(**named, missing_codes=own.get("missing"), random=tuple(random_effects(own.get("random"))))

    @property
    def fold_column(self) -> str | None:
        return None if not self.folds or self.folds.lower() == "loo" or self.folds.isdecimal() else self.folds

    @property
    def missing(self) -> Missing:
        return Missing.of(self.missing_codes)

    @property
    def has_no_factors(self) -> bool:
        return self.factors is not None and self.factors.lower() in ("", "none")

    @property
    def apart(self) -> tuple[Apart, ...]:
        """The columns that have a role of their own in the records."""
        factors = None if self.has_no_factors else self.factors
        given = {
            "--target": self.target,
            "--covariates": self.covariates,
            "--weights": self.weights,
            "--factors": factors,
        }
        apart = [Apart(option, columns) for option, columns in given.items() if columns]
        apart += [Apart(f"--random {name}", name, may_be_ids=True) for name in self.random]
        if self.fold_column:
            apart.append(Apart("--folds", self.fold_column, may_be_ids=True))
        return tuple(apart)

    def identity(self) -> tuple[str, ...]:
        """What `apart` leaves unsaid. It is empty for a job that states none of that, as every job once was."""
        given = {"id": self.id, "factors": self.factors, "missing": self.missing_codes, "folds": self.folds}
        return tuple(f"{name}={value}" for name, value in given.items() if value is not None)
