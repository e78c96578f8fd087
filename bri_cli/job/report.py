"""What a job says about its result."""

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bri_cli.blas import Array


@dataclass
class Report:
    """The figures of one job. A figure that the method cannot give is None.

    `result` holds the numbers when the job was given no output file. `details` holds what only one command
    reports, such as the plan of a dry run; its keys are attributes too.
    """

    m: int
    k: int
    b: int
    method: str | None
    dtype: str
    seconds: float = 0.0
    peak_rss_bytes: int = 0
    memory_bound_bytes: int = 0
    residual: float | None = None
    rcond: float | None = None
    logdet: float | None = None
    sign: float | complex | None = None
    resumed: bool = False
    details: dict[str, Any] = field(default_factory=dict)
    result: "Array | list[Array] | None" = field(default=None, repr=False, compare=False)
    positive_definite: bool | None = None
    threads: int = 1
    traffic_bytes: int | None = 0
    warnings: list[str] = field(default_factory=list)

    def __getattr__(self, name: str) -> Any:
        details = vars(self).get("details", {})
        if name in details:
            return details[name]
        raise AttributeError(f"this report has no {name!r}")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.details]

    def as_dict(self) -> dict[str, Any]:
        """The report as `--json` prints it. A complex sign becomes [real, imaginary]."""
        figures = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in ("details", "result")}
        if isinstance(self.sign, complex):
            figures["sign"] = [self.sign.real, self.sign.imag]
        return figures | self.details

    @classmethod
    def from_dict(cls, figures: dict[str, Any]) -> "Report":
        own = {f.name for f in fields(cls)}
        report = cls(**{name: value for name, value in figures.items() if name in own})
        report.details = {name: value for name, value in figures.items() if name not in own}
        if isinstance(figures["sign"], list):
            report.sign = complex(*figures["sign"])
        return report
