"""The table of an LS-SVM: its features, its response, and what kind of problem it poses."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats import views
from bri_cli.formats.labels import doubt_totals
from bri_cli.formats.matrix import Held, Matrix
from bri_cli.formats.tables.entry import Column
from bri_cli.formats.tables.kinds import is_missing
from bri_cli.formats.tables.model import bad_cell
from bri_cli.formats.tables.opening import open_table
from bri_cli.formats.tables.values import doubt_codes
from bri_cli.job.input.problem import hints_for
from bri_cli.job.input.roster import Roster, kept
from bri_cli.notices import doubt
from bri_cli.options import Options
from bri_cli.runtime.store.receipts import Staged

_PERHAPS_MISSING = ("none", "-", "unknown", "missing", "undefined")  # these may also name a class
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


def levels_of(column: Column, rows: Array) -> list[str | None]:
    """Some cells of a column of words, with None for a missing one."""
    words = [column.table.label(column.cells[i]) for i in rows.tolist()]
    counts, what = Counter(words), f"column {column.name!r} of {column.table.name}"
    missing = {word for word in counts if is_missing(word) and word.lower() not in _PERHAPS_MISSING}
    spellings: dict[str, list[str]] = {}
    for word in (word for word in counts if word not in missing):
        plain = "".join(filter(str.isalnum, unicodedata.normalize("NFKC", word).casefold()))
        spellings.setdefault(plain or word, []).append(word)
        if word.lower() in _PERHAPS_MISSING and len(counts) > 2 and not (word == "-" and "+" in counts):
            doubt(f"{word!r} in {what} is taken as a class; if it marks a missing one, remove those rows.")
    for alike in spellings.values():
        if len(alike) > 1 and not any(word.endswith(("+", "-")) for word in alike):
            doubt(
                f"{what} has the classes {' and '.join(map(repr, alike))}, which are kept apart; if they are one, "
                "spell it one way."
            )
    return [None if word in missing else word for word in words]


def doubted(values: Array, what: str) -> Array:
    """A response of numbers. One of two values is a class, however it is coded."""
    if len(np.unique(values)) > 2:
        doubt_codes(Matrix(Held(values[:, None]), what), lambda _: what)
    return values


def open_data(
    source: object, target: str | None, task: str | None, options: Options
) -> tuple[Matrix, Response, Roster]:
    """After --keep and --drop."""
    table = open_table(source, replace(hints_for(options, square=False), apart=(("--target", target or ""),)))
    [column], labels = table.apart(), table.labels()[0]
    roster = kept(Roster.of(labels, None, table.shape[0]), options, table.name)
    rows = roster.rows
    doubt_totals(labels and [labels[i] for i in rows.tolist()], "row", table.name)
    if column.holds_classes:
        if None in (words := levels_of(column, rows)):
            raise bad_cell(
                column.place(row := rows[words.index(None)]),
                column.cells[row],
                "fill in the missing value, or remove the row",
            )
        values = np.array(words, object)
    else:
        values = doubted(column.values(rows, lenient=False), f"the response of {table.name}")
    return views.selected(table, rows, None), _response(values, task, table.name), roster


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

    centre, spread = np.zeros(d), np.ones(d)
    if standardize:
        centre += sum(values.sum(axis=0) for _, values in slabs()) / n
        spread = np.sqrt(sum(((values - centre) ** 2).sum(axis=0) for _, values in slabs()) / n + np.zeros(d))
        spread[spread == 0] = 1
    for rows, values in slabs():
        for row, point in zip(position[rows].tolist(), (values - centre) / spread):
            points.write(row, 0, point[None])
    return lambda values, columns: (values - centre[columns]) / spread[columns]
