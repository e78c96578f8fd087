"""The roles that the user states."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bri_cli.formats.entry import Apart
from bri_cli.formats.missing import Missing


@dataclass(frozen=True)
class Roles:
    """Each as the command line would give it, or None."""

    id: str | None = None
    target: str | None = None
    covariates: str | None = None
    factors: str | None = None
    weights: str | None = None
    missing_codes: str | None = None

    @classmethod
    def of(cls, own: Mapping[str, Any]) -> "Roles":
        """From a command's own options."""
        return cls(*(own.get(name) for name in ("id", "target", "covariates", "factors", "weights", "missing")))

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
        return tuple(Apart(option, columns) for option, columns in given.items() if columns)

    def identity(self) -> tuple[str, ...]:
        """What `apart` leaves unsaid. It is empty for a job that states none of that, as every job once was."""
        given = {"id": self.id, "factors": self.factors, "missing": self.missing_codes}
        return tuple(f"{name}={value}" for name, value in given.items() if value is not None)
