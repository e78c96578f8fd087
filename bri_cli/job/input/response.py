"""The table of an LS-SVM: its features, its response, and what kind of problem it poses."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.matrix import Matrix, Held
from bri_cli.formats.table import open_samples
from bri_cli.job.input.problem import hints_for
from bri_cli.job.input.roster import Roster, kept
from bri_cli.options import Options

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


def open_data(path: str, target: str | None, task: str | None, options: Options) -> tuple[Matrix, Response, Roster]:
    """After --keep and --drop."""
    rosters: list[Roster] = []

    def choose(table: Matrix) -> Array:
        rosters.append(kept(Roster.whole(table.labels()[0], table.shape[0]), options, table.name))
        return rosters[0].rows

    features, column = open_samples(path, target, hints_for(options, square=False), choose)
    return features, _response(column, task, path), rosters[0]


def shuffled_points(features: Matrix, position: Array, points: RawFile | Held, *, standardize: bool) -> Matrix:
    """The features, copied to `points` in fold order. Standardizing uses every row, held out or not."""
    n, d = features.shape

    def slabs() -> Iterator[tuple[slice, Array]]:
        for rows, values in features.slabs(np.dtype(float)):
            features.require_finite(rows.start, 0, values)
            yield rows, values

    centre, spread = np.zeros(d), np.ones(d)
    if standardize:
        centre += sum(values.sum(axis=0) for _, values in slabs()) / n
        spread = np.sqrt(sum(((values - centre) ** 2).sum(axis=0) for _, values in slabs()) / n + np.zeros(d))
        spread[spread == 0] = 1
    for rows, values in slabs():
        for row, point in zip(position[rows].tolist(), (values - centre) / spread):
            points.write(row, 0, point[None])
    return Matrix(points, features.name)
