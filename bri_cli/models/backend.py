"""All that a statistical model sees of a job."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol

from bri_cli.algorithms.checks.residuals import Verdict
from bri_cli.blas import Array, DType
from bri_cli.matrices.matrix import Matrix
from bri_cli.methods.common.solver import Facts
from bri_cli.runtime.store.records import Record


class System(Protocol):
    """A positive definite V to solve with. It is factored only when something is first asked of it.

    Each answer is checked. A V that is not positive definite raises `SingularError`.
    """

    def solve(self, b: Array) -> tuple[Array, Verdict]:
        """V⁻¹·B"""

    def forms(self, b: Matrix, *, rough: bool = False) -> Array:
        """bᵀ·V⁻¹·b for each column b. If `rough`, an iteration may stop at about eight digits."""

    def diagonal_blocks(self, edges: Array) -> tuple[Matrix, Verdict]:
        """The blocks of V⁻¹ between these `edges`, one under another. After this only `facts` may be asked."""

    def facts(self) -> Facts: ...

    def discard(self) -> None:
        """Free its factors, and everything that is remembered within its key."""


class Backend(Protocol):
    """Keys name work that outlives an interruption, so they are part of the stored format. "a/b" lies within "a"."""

    @property
    def dtype(self) -> DType:
        """The precision in which systems are solved."""

    @property
    def by_columns(self) -> bool:
        """Whether a block of an inverse takes a solve for each of its columns."""

    def system(self, matrix: Matrix, key: str) -> System: ...

    def multiply(self, matrix: Matrix, x: Array) -> Array:
        """M·X"""

    def each(self, work: Callable[[slice], None], parts: list[slice]) -> None:
        """Do the work for each part, on all threads."""

    def remember(self, key: str, compute: Callable[[], Record]) -> Record:
        """A small result, computed once however often the job is interrupted."""

    def recall(self, key: str) -> Record | None: ...

    def room(self, order: int) -> Array | None:
        """A square of this order to work in, if the memory plan has one."""

    def uncounted(self) -> AbstractContextManager[None]:
        """For work that should not show as progress."""
