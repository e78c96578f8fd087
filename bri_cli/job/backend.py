"""A running job as the `Backend` of a statistical model."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np

from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.algorithms.multipole.summation import with_fast_product
from bri_cli.blas import Array
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.source import Source
from bri_cli.formats.storage import Held
from bri_cli.job.work import Work
from bri_cli.matrices.matrix import Matrix, Stored
from bri_cli.methods.common.questions import Diagonal, Forms, Target
from bri_cli.methods.common.solver import Facts, Solver
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.store.records import Record
from bri_cli.runtime.tasks import for_each


class _System:
    def __init__(self, work: Work, matrix: Matrix, shelf: Shelf) -> None:
        self.work = work
        self.matrix = matrix
        self.shelf = shelf
        self.blocks: RawFile | None = None

    @cached_property
    def solver(self) -> Solver:
        return self.work.solver(self.matrix, self.shelf)

    def solve(self, b: Array) -> tuple[Array, Verdict]:
        return self.solver.times(b)

    def forms(self, b: Matrix, *, rough: bool = False) -> Array:
        forms = Held(np.zeros((b.shape[1], 1)))
        self.solver.answer(Forms(b, rough), Target(forms))
        return forms.values[:, 0]

    def diagonal_blocks(self, edges: Array) -> tuple[Matrix, Verdict]:
        solver = self.solver
        shape = solver.m, int(np.diff(edges).max())
        values: Held | RawFile
        if shape[1] == 1:
            question = Diagonal()
            values = Held(np.zeros(shape, solver.dtype))
        else:
            question = Diagonal(edges)
            values = self.blocks = self.work.keeper.own(RawFile.create(self.shelf("blocks"), shape, solver.dtype))
        verdict = solver.answer(question, Target(values, self.shelf.part("diagonal"), last=True))
        return Stored(Source(values, "a fold's block of the inverse")), verdict

    def facts(self) -> Facts:
        return self.solver.facts()

    def discard(self) -> None:
        if self.blocks:
            self.blocks.close()
        self.work.engine.drop(self.shelf)


class JobBackend:
    def __init__(self, work: Work) -> None:
        self.work = work
        self.engine = work.engine
        self.dtype = work.problem.dtype
        self.by_columns = work.by_columns

    def _shelf(self, key: str) -> Shelf:
        shelf = self.engine.root
        for part in filter(None, key.split("/")):
            shelf = shelf.part(part)
        return shelf

    def _tile(self, key: str) -> Tile:
        within, _, name = key.rpartition("/")
        return self.engine.make(self._shelf(within))(name)

    def system(self, matrix: Matrix, key: str) -> _System:
        return _System(self.work, matrix, self._shelf(key))

    def multiply(self, matrix: Matrix, x: Array) -> Array:
        return with_fast_product(matrix).multiply(x, self.engine.run)

    def each(self, work: Callable[[slice], None], parts: list[slice]) -> None:
        for_each(self.engine.run, "neighbours", work, parts)

    def remember(self, key: str, compute: Callable[[], Record]) -> Record:
        return self.engine.remember(self._tile(key), compute)

    def recall(self, key: str) -> Record | None:
        return self.engine.recall(self._tile(key))

    def room(self, order: int) -> Array | None:
        return self.engine.workspace.temporary(order, order) if order <= self.engine.grid.tile else None

    def uncounted(self) -> AbstractContextManager[None]:
        return self.engine.progress.paused()
