"""What a job says about its result."""

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

from bri_cli.errors import InputError

if TYPE_CHECKING:
    from bri_cli.blas import Array
    from bri_cli.formats.source import Labels, Sides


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
    _labels: "Sides" = field(default=(None, None), repr=False, compare=False)  # of the result's rows and columns

    def to_frame(self) -> Any:
        """The `result` as a pandas DataFrame, with the labels that a file of it would have."""
        if self.result is None or isinstance(self.result, list):
            raise InputError("this report has no single result in memory; call the job without an output.")
        try:
            import pandas
        except ImportError:
            raise InputError("to_frame needs pandas; run: pip install pandas") from None

        def index(labels: "Labels | None") -> Any:
            if labels and len(labels[0]) > 1:
                return pandas.MultiIndex.from_tuples(labels)
            return [name for (name,) in labels] if labels else None

        frame = pandas.DataFrame.sparse.from_spmatrix if hasattr(self.result, "nnz") else pandas.DataFrame
        return frame(self.result, index=index(self._labels[0]), columns=index(self._labels[1]))

    def __getattr__(self, name: str) -> Any:
        details = vars(self).get("details", {})
        if name in details:
            return details[name]
        raise AttributeError(f"this report has no {name!r}")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.details]

    def as_dict(self) -> dict[str, Any]:
        """The report as `--json` prints it. A complex sign becomes [real, imaginary]."""
        figures = {
            f.name: getattr(self, f.name) for f in fields(self) if f.name not in ("details", "result", "_labels")
        }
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
