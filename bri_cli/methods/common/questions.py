"""What can be asked of a matrix M and its inverse N, and where the answer goes."""

from dataclasses import dataclass

from bri_cli.algorithms.null_part import NullPart
from bri_cli.blas import Array
from bri_cli.matrices.matrix import Matrix
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.store.receipts import Staged


@dataclass(frozen=True)
class Whole:
    """N[:, order]"""

    order: Array | None = None
    less: NullPart | None = None  # to be subtracted from N


@dataclass(frozen=True, kw_only=True)
class Pattern(Whole):
    """N[rows[i], columns[i]] for each i, as a column. For most methods that takes the whole."""

    rows: Array
    columns: Array


@dataclass(frozen=True)
class Part:
    """N[:, order][rows, columns]"""

    rows: Array
    columns: Array
    order: Array | None = None
    less: NullPart | None = None

    @property
    def own_columns(self) -> Array:
        """As columns of N itself."""
        return self.columns if self.order is None else self.order[self.columns]


@dataclass(frozen=True)
class Block(Part):
    """A part that is one of the k×k blocks."""


@dataclass(frozen=True)
class Diagonal:
    """N's diagonal as a column; or its diagonal blocks between `edges`, one under another."""

    edges: Array | None = None
    less: NullPart | None = None

    @property
    def width(self) -> int:
        return 1 if self.edges is None else int((self.edges[1:] - self.edges[:-1]).max())


@dataclass(frozen=True)
class Solve:
    """N·B, or Nᵀ·B."""

    rhs: Matrix
    transposed: bool = False


@dataclass(frozen=True)
class Forms:
    """bᵀ·N·b for each column b of a real B, as a column."""

    rhs: Matrix
    rough: bool = False  # about eight digits will do


@dataclass(frozen=True)
class Factorization:
    """The factors themselves, or the determinant that they give."""

    kept: bool = False  # for later jobs, which may have less memory


Question = Whole | Part | Diagonal | Solve | Forms | Factorization


def columns_of(question: Question, m: int) -> int:
    """How many solutions it takes to answer a question column by column."""
    if isinstance(question, Solve | Forms):
        return question.rhs.shape[1]
    if isinstance(question, Part):
        return len(question.columns)
    return m


@dataclass(frozen=True)
class Target:
    """Where an answer goes."""

    values: Staged
    shelf: Shelf | None = None  # keeps its progress across an interruption
    kept: bool = False  # the values are those that an earlier run left
    last: bool = False  # no question follows, so the solver may use itself up
