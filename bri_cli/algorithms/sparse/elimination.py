"""The walk up the tree, which factors each front and passes its Schur complement to its parent."""

import os
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bri_cli.algorithms.sparse import fronts, store
from bri_cli.algorithms.sparse.analysis import Analysis
from bri_cli.algorithms.sparse.fronts import Front
from bri_cli.algorithms.sparse.ordering import inverted
from bri_cli.algorithms.sparse.sizes import front_seconds
from bri_cli.algorithms.sparse.tree import by_front
from bri_cli.blas import Array
from bri_cli.errors import NotPositiveDefiniteError, SingularError
from bri_cli.formats.sparse import Csr, rows_of
from bri_cli.runtime.store import tiles
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.store.records import load_record, save_record
from bri_cli.system import blas_threads

_WORTH_THREADS = 3e7  # operations
_CHECKPOINT_SECONDS = 30


@dataclass(frozen=True)
class Walker:
    """What a walk along the tree may use, and whom it tells how far it is."""

    threads: int
    require_bytes: Callable[[int], None]  # raises if the fronts may not take so much memory
    advance: Callable[[float], None]  # is told the nominal seconds of each front that is done

    def cores_for(self, pivots: int, order: int) -> AbstractContextManager[None]:
        if self.threads > 1 and pivots * order * order > _WORTH_THREADS:
            return blas_threads.limited(self.threads)
        return nullcontext()


class _Complement(NamedTuple):
    """Its first rows and columns may be pivots that were put off."""

    front: int
    rows: Array
    columns: Array
    values: Array


class Elimination:
    """By Cholesky if `definite`, and else by LU. It continues from the last checkpoint on its shelf."""

    def __init__(self, matrix: Csr, analysis: Analysis, shelf: Shelf, walker: Walker, *, definite: bool) -> None:
        self.analysis = analysis
        self.shelf = shelf
        self.walker = walker
        self.definite = definite
        self.dtype = matrix.dtype
        self.starts = analysis.tree.starts.tolist()
        self.parents = analysis.tree.parents.tolist()
        self._sort_entries(matrix)

        self.row_at = np.empty(matrix.shape[0], np.intp)  # the place of each row in the present front
        self.column_at = self.row_at if definite else np.empty_like(self.row_at)
        self.waiting: list[_Complement] = []
        self.waiting_entries = 0
        self.saved: set[int] = set()  # the fronts whose complements are on the shelf

    def _sort_entries(self, matrix: Csr) -> None:
        rows = inverted(self.analysis.rows)[rows_of(matrix)]
        columns = inverted(self.analysis.columns)[matrix.indices]
        values = matrix.data
        if self.definite:
            is_upper = rows <= columns
            rows = rows[is_upper]
            columns = columns[is_upper]
            values = values[is_upper]

        order, self.edges = by_front(rows, columns, self.analysis.tree.starts)
        self.rows = rows[order]
        self.columns = columns[order]
        self.values = values[order]

    def _assembled(self, number: int) -> tuple[Array, Array, Array]:
        """A front's rows and columns, and the sum of its own entries and its children's complements."""
        children = []
        while self.waiting and self.parents[self.waiting[-1].front] == number:
            children.append(self.waiting.pop())

        boundaries = self.analysis.tree.boundaries
        own = [np.arange(self.starts[number], self.starts[number + 1], dtype=np.int32), boundaries[number]]
        if self.definite:
            rows = columns = np.concatenate(own)
        else:
            put_off = [len(child.rows) - len(boundaries[child.front]) for child in children]
            rows = np.concatenate([child.rows[:count] for child, count in zip(children, put_off)] + own)
            columns = np.concatenate([child.columns[:count] for child, count in zip(children, put_off)] + own)
        order = len(rows)
        self.row_at[rows] = self.column_at[columns] = np.arange(order)

        self.walker.require_bytes((self.waiting_entries + order * order) * self.dtype.itemsize)
        front = np.zeros((order, order), self.dtype)
        entries = slice(self.edges[number], self.edges[number + 1])
        front[self.row_at.take(self.rows[entries]), self.column_at.take(self.columns[entries])] = self.values[entries]
        while children:
            child = children.pop()
            places = self.row_at.take(child.rows), self.column_at.take(child.columns)
            fronts.add_into(front, *places, child.values, upper=self.definite)
            self.waiting_entries -= child.values.size
        return rows, columns, front

    def _eliminate(self, number: int, writer: store.Writer) -> None:
        rows, columns, front = self._assembled(number)
        order = len(front)
        pivots = order - len(self.analysis.tree.boundaries[number])
        with self.walker.cores_for(pivots, order):
            done = fronts.cholesky(front, pivots) if self.definite else fronts.lu(front, pivots, rows, columns)

        if done < pivots and (self.definite or pivots == order):
            row = int(self.analysis.rows[rows[done]])
            if self.definite:
                raise NotPositiveDefiniteError("the matrix is not positive definite.", [row])
            raise SingularError("the matrix is singular: its elimination leaves a row of zeros.", [row])

        copied = max((order - done) ** 2, store.stored_entries(done, order - done, hermitian=self.definite))
        self.walker.require_bytes((self.waiting_entries + front.size + copied) * self.dtype.itemsize)
        writer.add(Front(rows, columns, front[:done], None if self.definite else front[done:, :done]))
        if done < order:
            self.waiting.append(_Complement(number, rows[done:], columns[done:], front[done:, done:].copy()))
            self.waiting_entries += (order - done) ** 2
        self.walker.advance(front_seconds(done, order - done))

    def _save(self, done: int, writer: store.Writer) -> None:
        writer.flush()
        for front, rows, columns, values in self.waiting:
            if front not in self.saved:
                tiles.write(
                    self.shelf("complement", front), len(values), len(values), values.reshape(-1).view(np.uint8).data
                )
                save_record(self.shelf("places", front), {"rows": rows, "columns": columns})
        waiting = [complement.front for complement in self.waiting]
        save_record(self.shelf("checkpoint"), {"done": done, "batches": writer.batches, "waiting": waiting})

        for front in self.saved.difference(waiting):
            os.unlink(self.shelf("complement", front))
            os.unlink(self.shelf("places", front))
        self.saved = set(waiting)

    def _resume(self) -> tuple[int, int]:
        """How many fronts are done, and in how many batches."""
        if not os.path.exists(self.shelf("checkpoint")):
            return 0, 0
        checkpoint = load_record(self.shelf("checkpoint"))
        for front in checkpoint["waiting"].tolist():
            places = load_record(self.shelf("places", front))
            order, _, data = tiles.read(self.shelf("complement", front))
            values = np.frombuffer(data, self.dtype).reshape(order, order)
            self.waiting.append(_Complement(front, places["rows"], places["columns"], values))
            self.waiting_entries += values.size
            self.saved.add(front)
        return int(checkpoint["done"]), int(checkpoint["batches"])

    def run(self) -> int:
        """Returns the number of batches."""
        done, batches = self._resume()
        self.walker.advance(sum(front_seconds(*size) for size in self.analysis.tree.sizes.fronts[:done]))
        writer = store.Writer(self.shelf, self.dtype, batches)
        interval = float(os.environ.get("BRI_CHECKPOINT", _CHECKPOINT_SECONDS))
        last = time.monotonic()

        for number in range(done, len(self.parents)):
            self._eliminate(number, writer)
            if time.monotonic() - last > interval:
                self._save(number + 1, writer)
                last = time.monotonic()
        self._save(len(self.parents), writer)
        return writer.batches
