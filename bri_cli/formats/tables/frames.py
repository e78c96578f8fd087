"""Tables whose columns have types: a DataFrame, and any array that is used for its columns."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np

from bri_cli.blas import Array
from bri_cli.formats import views
from bri_cli.formats.binary.arrays import from_array, index_labels
from bri_cli.formats.entry import Hints
from bri_cli.formats.labels import are_row_numbers
from bri_cli.formats.source import Labels, Source
from bri_cli.formats.storage import Held
from bri_cli.formats.tables.kinds import suggests_id
from bri_cli.formats.tables.model import BATCH_ROWS, FEWEST_ROWS, HEAD_CELLS, HEAD_ROWS, Layout, Row, Table, Take
from bri_cli.slabs import spans, widened


class Typed(Table):
    """A format gives `texts`, and its `width`, `names` and `words`."""

    typed = True

    def texts(self, columns: Sequence[int], rows: slice) -> list[list[str]]:
        """Some cells of some columns. A missing one is empty."""
        raise NotImplementedError

    def scan(self, skip: int, columns: Sequence[int], take: Take) -> None:
        for rows in spans(0, self.count, BATCH_ROWS):
            take(self.texts(columns, rows))

    def read_head(self) -> None:
        count = min(self.count, HEAD_ROWS, max(FEWEST_ROWS, HEAD_CELLS // max(1, len(self.sampled))))
        rows = zip(*self.texts(self.sampled, slice(0, count)))
        self.head = [Row(i, dict(zip(self.sampled, row)), self.width, self.width) for i, row in enumerate(rows)]


def spelled(values: Sequence[Any]) -> list[str]:
    return ["" if value is None or value != value else str(value) for value in values]


class FrameTable(Typed):
    described = "DataFrame"

    def __init__(self, frame: Any, hints: Hints) -> None:
        super().__init__("the DataFrame", hints)
        self.frame = frame
        self.width = frame.shape[1]
        self.names = index_labels(frame.columns)
        self.words = frozenset(j for j, kind in enumerate(frame.dtypes) if not self._is_numeric(j, kind))
        self.categorical = frozenset(j for j, kind in enumerate(frame.dtypes) if kind.name == "category")
        self.index_names = tuple(str(name) for name in frame.index.names if name is not None)
        self.read_head()

    def _is_numeric(self, j: int, kind: Any) -> bool:
        if kind.kind != "O":
            return bool(kind.kind in "biufc")
        return all(isinstance(value, Number) for value in self.frame.iloc[:, j].dropna())

    @property
    def count(self) -> int:
        return len(self.frame)

    def texts(self, columns: Sequence[int], rows: slice) -> list[list[str]]:
        parts = (self.frame.iloc[rows, j] for j in columns)
        return [["" if absent else str(x) for x, absent in zip(part.tolist(), part.isna().tolist())] for part in parts]

    @cached_property
    def _index(self) -> tuple[Labels | None, bool]:
        labels = index_labels(self.frame.index)
        return labels, any(self.frame.index.names) or not (labels and are_row_numbers(labels))

    def index(self) -> tuple[Labels | None, bool]:
        return self._index

    def numbers(self, layout: Layout) -> Source:
        frame = self.frame if list(layout.numbers) == list(range(self.width)) else self.frame.iloc[:, layout.numbers]
        kinds = set(frame.dtypes)
        plain = all(isinstance(kind, np.dtype) for kind in kinds)
        if not plain or (values := frame.to_numpy()).dtype.kind == "O":  # nullable, or booleans among numbers
            values = frame.to_numpy(complex if any(kind.kind == "c" for kind in kinds) else float, na_value=np.nan)
        numbered = all(list(axis) == list(range(len(axis))) for axis in self.frame.axes) and not self._index[1]
        return replace(from_array(values), name=self.name, unshown=numbered)


class Arrayed(Typed):
    """Without names for its columns, all of an array is data."""

    def __init__(self, matrix: Source, hints: Hints) -> None:
        super().__init__(matrix.name, hints)
        self.matrix = matrix
        self.width = matrix.shape[1]
        self.names = None if matrix.unshown else matrix.labels()[1]
        self.head = []
        if self.names and (matrix.storage.base.seekable or any(suggests_id(name[-1]) for name in self.names)):
            self.read_head()

    @property
    def count(self) -> int:
        return self.matrix.shape[0]

    def _values(self, columns: Sequence[int], rows: slice) -> Array:
        matrix = self.matrix
        dtype = matrix.dtype if matrix.dtype.kind in "iu" else widened(matrix.dtype)
        if not (matrix.storage.seekable or matrix.mirror):
            return views.columns_in_one_pass(matrix, np.array(columns), rows.stop, dtype)[rows]
        values = np.zeros((rows.stop - rows.start, len(columns)), dtype)
        views.selected(matrix, None, np.array(columns)).read(rows.start, 0, values)
        return values

    def texts(self, columns: Sequence[int], rows: slice) -> list[list[str]]:
        return [spelled(column) for column in self._values(columns, rows).T.tolist()]

    def scan(self, skip: int, columns: Sequence[int], take: Take) -> None:
        if not self.matrix.storage.base.sequential:
            return super().scan(skip, columns, take)
        values = self._values(columns, slice(0, self.count))  # in one pass
        for rows in spans(0, self.count, BATCH_ROWS):
            take([spelled(column) for column in values[rows].T.tolist()])

    def index(self) -> tuple[Labels | None, bool]:
        return self.matrix.labels()[0], self.matrix.named_ids

    def numbers(self, layout: Layout) -> Source:
        if not layout.numbers:
            return replace(self.matrix, storage=Held(np.zeros((self.count, 0))), transposed=False, scrutiny=None)
        return views.selected(self.matrix, None, np.array(layout.numbers))
