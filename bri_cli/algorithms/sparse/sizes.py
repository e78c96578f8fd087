"""How much work, disk and memory a tree of fronts takes. Memory and disk are counted in entries."""

from dataclasses import dataclass
from functools import cached_property

from bri_cli.algorithms.sparse.store import stored_entries

# A nominal machine: seconds for a front as such, for an operation, for an entry that is passed up, and for one stored.
_FRONT_SECONDS = 2e-4
_FLOP_SECONDS = 2.5e-11
_PASSED_SECONDS = 3e-9
_STORED_SECONDS = 1e-8


def front_seconds(pivots: int, boundary: int) -> float:
    """Of Cholesky and a solve, on the nominal machine. LU takes twice as long."""
    flops = pivots**3 / 3 + pivots * boundary * (pivots + boundary)
    moving = _PASSED_SECONDS * boundary**2 + _STORED_SECONDS * pivots * (pivots + boundary)
    return _FRONT_SECONDS + _FLOP_SECONDS * flops + moving


@dataclass(frozen=True)
class Sizes:
    fronts: list[tuple[int, int]]  # the pivots and the boundary of each
    parents: list[int]

    @cached_property
    def seconds(self) -> float:
        return sum(front_seconds(*front) for front in self.fronts)

    @cached_property
    def largest_front(self) -> int:
        return max(map(sum, self.fronts))

    @cached_property
    def indices(self) -> int:
        """The sum of the fronts' orders."""
        return sum(map(sum, self.fronts))

    def _stored(self, *, hermitian: bool) -> list[int]:
        return [stored_entries(*front, hermitian=hermitian) for front in self.fronts]

    def stored(self, *, hermitian: bool) -> int:
        return sum(self._stored(hermitian=hermitian))

    def largest_stored(self, *, hermitian: bool) -> int:
        return max(self._stored(hermitian=hermitian))

    def going_up(self, *, hermitian: bool) -> int:
        """The most that the elimination holds at once."""
        passed = [0] * (len(self.fronts) + 1)  # by the children of each front
        waiting = most = 0
        for front, (stored, parent) in enumerate(zip(self._stored(hermitian=hermitian), self.parents)):
            pivots, boundary = self.fronts[front]
            copied = max(boundary**2, stored)
            most = max(most, waiting + (pivots + boundary) ** 2 + max(0, copied - passed[front]))
            waiting += boundary**2 - passed[front]
            passed[parent] += boundary**2
        return most

    def going_down(self, *, hermitian: bool) -> int:
        """The most that the selected inversion holds at once. A front is held until its last child has begun."""
        parents = self.parents
        last_child = {parent: front for front, parent in reversed(list(enumerate(parents)))}
        squares = [sum(front) ** 2 for front in self.fronts]
        stored = self._stored(hermitian=hermitian)
        held = most = 0
        for front in reversed(range(len(parents))):
            most = max(most, held + squares[front] + stored[front])
            if front in last_child:
                held += squares[front]
            if parents[front] >= 0 and last_child[parents[front]] == front:
                held -= squares[parents[front]]
        return most
