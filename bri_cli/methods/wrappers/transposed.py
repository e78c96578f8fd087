"""A solver for Mᵀ from one for M: each question is turned, and so is its answer."""

from dataclasses import replace

import numpy as np

from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.blas import Array
from bri_cli.methods.common.questions import Diagonal, Part, Question, Solve, Target, Whole
from bri_cli.methods.common.solver import Facts, Solver
from bri_cli.runtime.store.receipts import Staged


class _Turned:
    """Values that are written and read as their transpose; with `edges`, block by block."""

    def __init__(self, values: Staged, edges: Array | None = None) -> None:
        self.values = values
        self.edges = edges
        self.dtype = values.dtype
        self.shape = values.shape if edges is not None else (values.shape[1], values.shape[0])

    def _place(self, row: int, column: int) -> tuple[int, int]:
        first = 0 if self.edges is None else int(self.edges[np.searchsorted(self.edges, row, "right") - 1])
        return first + column, row - first

    def read(self, row: int, column: int, out: Array) -> None:
        self.values.read(*self._place(row, column), out.T)

    def write(self, row: int, column: int, values: Array) -> None:
        self.values.write(*self._place(row, column), values.T)


class Transposed(Solver):
    def __init__(self, inner: Solver) -> None:
        self.inner = inner
        self.engine = inner.engine
        self.m = inner.m
        self.dtype = inner.dtype

    def facts(self) -> Facts:
        return self.inner.facts()

    def require_same_matrix(self) -> None:
        self.inner.require_same_matrix()

    def answer(self, question: Question, target: Target) -> Verdict:
        match question:
            case Solve(rhs, transposed):
                question = Solve(rhs, not transposed)
            case Part(rows):
                question = Part(question.own_columns, rows)
                target = replace(target, values=_Turned(target.values))
            case Whole() if self.dtype.kind == "c" or not self.facts().positive_definite:
                target = replace(target, values=_Turned(target.values))
            case Diagonal(edges) if edges is not None:
                target = replace(target, values=_Turned(target.values, edges))
        return self.inner.answer(question, target)
