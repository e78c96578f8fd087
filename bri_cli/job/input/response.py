"""The table of an LS-SVM: its features, its response, and what kind of problem it poses."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats import views
from bri_cli.formats.entry import Apart
from bri_cli.formats.labels import doubt_totals
from bri_cli.formats.missing import Codes, Missing
from bri_cli.formats.source import Source
from bri_cli.formats.tables.model import bad_cell
from bri_cli.formats.tables.opening import open_table
from bri_cli.formats.tables.sheet import Column
from bri_cli.job.input.problem import hints_for
from bri_cli.job.input.roles.cells import words_of
from bri_cli.job.input.roster import Roster, kept
from bri_cli.matrices.matrix import Matrix
from bri_cli.options import Options
from bri_cli.runtime.store.receipts import Staged

_MOST_CLASSES = 20  # whole numbers with more distinct values than this are taken as quantities
_CLASS_LIMIT = 1000


@dataclass(frozen=True)
class Response:
    values: Array  # numbers, or for classification indices into `classes`
    classes: list[str]  # in sorted order; empty for regression

    @property
    def task(self) -> str:
        return "classification" if self.classes else "regression"

    @property
    def columns(self) -> int:
        return len(self.classes) if len(self.classes) > 2 else 1

    def coded(self) -> Array:
        """Two classes are −1 and +1; more go one against the rest."""
        if not self.classes:
            return self.values[:, None]
        positive = np.arange(len(self.classes))[-self.columns :]
        return np.where(self.values[:, None] == positive, 1.0, -1.0)

    def predict(self, scores: Array) -> Array:
        """A column of predictions, and one of the function values behind them."""
        if self.columns > 1:
            return np.column_stack([scores.argmax(axis=1), scores.max(axis=1)])
        return np.column_stack([scores >= 0 if self.classes else scores, scores]).astype(float)

    def measure(self, predicted: Array) -> dict[str, float]:
        if self.classes:
            return {"accuracy": float(np.mean(predicted == self.values))}
        return {"rmse": float(np.sqrt(np.mean((predicted - self.values) ** 2)))}

    def merit(self, measures: dict[str, float]) -> float:
        return measures["accuracy"] if self.classes else -measures["rmse"]

    def name(self, value: float) -> str:
        return self.classes[int(value)] if self.classes else repr(float(value))


def _response(column: Array, task: str | None, name: str) -> Response:
    distinct, codes = np.unique(column, return_inverse=True)
    numeric = column.dtype.kind == "f"
    if task == "regression" and not numeric:
        raise InputError(f"the target of {name} holds text, so it cannot be regressed; leave out --task.")
    whole = numeric and bool((distinct == np.round(distinct)).all())
    few = len(distinct) == 2 or (whole and len(distinct) <= min(_MOST_CLASSES, len(column) // 2))
    if task == "regression" or (task is None and numeric and not few):
        return Response(column, [])
    if not 2 <= len(distinct) <= _CLASS_LIMIT:
        raise InputError(
            f"the target of {name} has {len(distinct):,} distinct value(s), and classification needs 2 to "
            f"{_CLASS_LIMIT:,}; choose the column with --target."
        )
    if len(distinct) == len(column) > 2:
        raise InputError(f"no two rows of {name} have the same class; choose the column with --target.")
    return Response(codes, [str(int(value) if whole else value) for value in distinct.tolist()])


def _values(column: Column) -> Array:
    """Words or numbers. None may be missing."""
    if column.holds_classes:
        words = words_of(column)
        if None in words:
            index = words.index(None)
            raise bad_cell(column.place(index), column.cells[index], "fill in the missing value, or remove the row")
        return np.array(words, object)

    values = column.values(lenient=False)
    if len(np.unique(values)) > 2:  # one of two values is a class, however it is coded
        Codes(Missing()).add(values).doubt(f"the response of {column.table.name}", "remove those rows")
    return values


def open_data(
    source: object, target: str | None, task: str | None, options: Options
) -> tuple[Source, Response, Roster]:
    """After --keep and --drop."""
    hints = replace(hints_for(options, square=False), apart=(Apart("--target", target or ""),))
    table = open_table(source, hints)
    labels = table.labels()[0]
    roster = kept(Roster.of(labels, None, table.shape[0]), options, table.name)
    doubt_totals(labels and [labels[i] for i in roster.rows.tolist()], "row", table.name)

    [column] = table.sheet.apart()
    response = _response(_values(column.part(roster.rows)), task, table.name)
    return views.selected(table, roster.rows, None), response, roster


def copy_in_order(
    features: Matrix, position: Array, points: Staged, *, standardize: bool
) -> Callable[[Array, slice], Array]:
    """Copy each row to its `position` in `points`. Returns how some features were changed on the way.

    Standardizing uses every row, held out or not.
    """
    n, d = features.shape

    def slabs() -> Iterator[tuple[slice, Array]]:
        for rows, values in features.slabs(np.dtype(float)):
            features.require_finite(rows.start, 0, values)
            yield rows, values

    centre = np.zeros(d)
    spread = np.ones(d)
    if standardize:
        centre += sum(values.sum(axis=0) for _, values in slabs()) / n
        spread = np.sqrt(sum(((values - centre) ** 2).sum(axis=0) for _, values in slabs()) / n + np.zeros(d))
        spread[spread == 0] = 1
    for rows, values in slabs():
        for row, point in zip(position[rows].tolist(), (values - centre) / spread):
            points.write(row, 0, point[None])
    return lambda values, columns: (values - centre[columns]) / spread[columns]
