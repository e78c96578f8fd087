"""The roles that the user states."""

from dataclasses import dataclass

from bri_cli.formats.entry import Apart
from bri_cli.formats.missing import Missing
from bri_cli.options import as_column, as_list


def _list(name: str, value: object) -> str | None:
    return None if value is None else as_list(name, value)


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
    def of(
        cls,
        *,
        id: object = None,
        target: object = None,
        covariates: object = None,
        factors: object = None,
        weights: object = None,
        missing: object = None,
    ) -> "Roles":
        """From Python's values."""
        return cls(
            id=as_column("id", id),
            target=as_column("target", target),
            covariates=_list("covariates", covariates),
            factors=_list("factors", factors),
            weights=as_column("weights", weights),
            missing_codes=_list("missing", missing),
        )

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
