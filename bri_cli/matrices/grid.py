"""How an order is cut into tiles."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bri_cli.blas import Array
from bri_cli.runtime.workspace import Workspace
from bri_cli.slabs import bands


@dataclass(frozen=True)
class Grid:
    m: int
    tile: int  # the last tile may be shorter

    def __len__(self) -> int:
        return -(-self.m // self.tile)

    def span(self, i: int) -> slice:
        return slice(i * self.tile, min(self.m, (i + 1) * self.tile))

    def start(self, i: int) -> int:
        return i * self.tile

    def size(self, i: int) -> int:
        return min(self.tile, self.m - i * self.tile)

    def indices(self, i: int) -> Array:
        return np.arange(self.start(i), self.start(i) + self.size(i))

    def locate(self, indices: Array, i: int) -> tuple[Array, Array]:
        """Which of `indices` fall in tile i, and where in it."""
        which = np.flatnonzero(indices // self.tile == i)
        return which, indices[which] - self.start(i)

    def sort(self, indices: Array) -> dict[int, tuple[Array, Array]]:
        """`locate` for every tile in which some of `indices` fall."""
        order = np.argsort(indices // self.tile, kind="stable")
        ends = np.cumsum(np.bincount(indices // self.tile)).tolist()
        where = indices[order] % self.tile
        return {i: (order[a:b], where[a:b]) for i, (a, b) in enumerate(zip([0, *ends], ends)) if b > a}


def copy_rows(target: Array, into: Array, source: Array, rows: Array) -> None:
    """target[into] = source[rows], without a temporary of that size."""
    for part in bands(len(rows), 2 * source[0].nbytes):
        target[into[part]] = source[rows[part]]


def copy_transposed(target: Array, source: Array, conjugate: bool = False) -> None:
    """In strips that stay in the cache."""
    step = 64 if source.strides[0] % 1024 == 0 else 256  # such rows all compete for the same cache sets
    for first in range(0, len(source), step):
        target[:, first : first + step] = source[first : first + step].T
    if conjugate and target.dtype.kind == "c":
        np.conjugate(target, out=target)


def adjoint(workspace: Workspace, a: Array) -> Array:
    mirror = workspace.temporary(a.shape[1], len(a))
    copy_transposed(mirror, a, conjugate=True)
    return mirror


def mirror_upper(a: Array) -> None:
    """Make a square matrix exactly Hermitian from its upper triangle."""
    for part in bands(len(a), 4 * a[0].nbytes):
        corner = np.triu(a[part, part], 1)
        a[part, part] = corner + corner.conj().T + np.diag(a[part, part].diagonal().real)
        a[part.stop :, part] = a[part, part.stop :].conj().T


def overlap(a: slice, b: slice) -> slice:
    return slice(max(a.start, b.start), max(a.start, b.start, min(a.stop, b.stop)))


def shifted(span: slice, origin: int) -> slice:
    return slice(span.start - origin, span.stop - origin)


def blocks_across(edges: Array, rows: slice) -> list[slice]:
    """Those of the spans between `edges` that have some of these rows."""
    first = np.searchsorted(edges, rows.start, "right") - 1
    last = np.searchsorted(edges, rows.stop)
    return [slice(start, stop) for start, stop in pairwise(edges[first : last + 1].tolist())]
