"""When the entries of a sparse matrix are gathered in memory, and the Laplacian that is made from those of a graph."""

from dataclasses import dataclass, replace

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.source import Precision, Source
from bri_cli.formats.sparse import Csr, gathered, gathering_bytes, rows_of, tidied, with_entries
from bri_cli.job.disk import scratch_parent
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.sparse import SparseMatrix, diagonal_matrix, entries_of, with_values
from bri_cli.notices import warn
from bri_cli.options import Options, on_cluster
from bri_cli.runtime.memory import ALLOWANCE, block_bound, refuse
from bri_cli.runtime.spool import SMALL_SPOOL, with_random_access
from bri_cli.system import heap, machine
from bri_cli.units import MIB

_LEAST_ORDER = 2000  # below it a dense method takes a fraction of a second
_DENSEST = 0.05  # share of the entries
_SCIPY = 25 * MIB
_SAME_WEIGHT = 1e-12  # relative


@dataclass(frozen=True)
class _Room:
    """The memory of a job that has yet to be planned."""

    taken: int
    allowed: int

    @classmethod
    def of(cls, source: Source, options: Options) -> "_Room":
        taken = machine.rss() + _SCIPY
        allowed = machine.available_memory() * 9 // 10
        if "memory" in options:
            allowed = min(allowed, int(options["memory"] or 0))
        elif "k" in options:  # which does not count what a calling program holds
            bound = block_bound(source.shape[0], options["k"] or 1, source.dtype.itemsize)
            allowed = min(allowed, bound + max(0, taken - ALLOWANCE * 3 // 4))
        return cls(taken, allowed)

    def require(self, count: int) -> None:
        if self.taken + count > self.allowed:
            raise refuse(self.taken + count, self.allowed, " to hold the entries of its matrix,")


def is_worth_gathering(source: Source, options: Options) -> bool:
    """It is for a large matrix that is stored sparse, if its entries leave most of the memory to any method."""
    height, width = source.shape
    listed = source.storage.listed
    if min(height, width) < _LEAST_ORDER or not 0 < listed <= _DENSEST * height * width:
        return False
    room = _Room.of(source, options)
    if min(height, width) > 10 * _LEAST_ORDER:  # a dense method would take long enough to make the attempt worth it
        return room.taken + gathering_bytes(source, listed) <= room.allowed
    return room.taken + _SCIPY + 2 * gathering_bytes(source, listed) <= room.allowed


def wants_entries(source: Source, options: Options) -> bool:
    """Whether a job with these options is to hold its matrix as a sparse one."""
    method = options.get("method", "auto")
    if method == "sparse" or "laplacian" in options:
        return True
    return method in ("auto", "cg") and not on_cluster(options) and is_worth_gathering(source, options)


def in_memory(source: Source, options: Options) -> Source:
    """The same matrix, for `SparseMatrix.of`."""
    if not source.storage.listed:
        source = with_random_access(source, scratch_parent(options, ""), SMALL_SPOOL)
        if source.scrutiny:
            source.scrutiny(source.storage.base)
    source = with_entries(source, gathered(source, _Room.of(source, options).require))
    heap.trim()
    return source


def _undirected(weights: Matrix) -> Csr:
    """With each edge on both sides of the diagonal, however it was listed, and with nothing on the diagonal."""
    given: Csr = entries_of(weights)
    is_off = rows_of(given) != given.indices
    is_finite = np.isfinite(given.data) | ~is_off
    if not is_finite.all():
        at = int(is_finite.argmin())
        raise weights.not_finite(int(rows_of(given)[at]), int(given.indices[at]), given.dtype)
    given = tidied(with_values(given, np.where(is_off, given.data, 0)).copy())

    turned = given.T.tocsr()
    is_both_ways = given.astype(bool).multiply(turned.astype(bool))
    excess = (abs(given - turned) - _SAME_WEIGHT * abs(given)).multiply(is_both_ways).tocoo()
    if (excess.data > 0).any():
        i, j = (int(side[excess.data.argmax()]) for side in (excess.row, excess.col))
        ends = " and ".join(map(repr, weights.labels_of(i, j))) or f"{i} and {j} (counting from 0)"
        raise InputError(
            f"{weights.name} gives the edge between {ends} two weights, {given[i, j]:g} and {given[j, i]:g}, and "
            "--laplacian needs an undirected graph; correct one, or choose with --symmetric mean, lower or upper."
        )
    both = given + turned
    return tidied(both - both.multiply(is_both_ways) / 2)


def laplacian(source: Source, partners: Array, options: Options) -> Source:
    """diag(W·1) − W, for the gathered weights W. Row `partners[j]` is the same node as column j."""
    weights = SparseMatrix.of(source).take(partners, None)
    triangle = options.get("symmetric") or "none"
    if triangle != "none":
        weights = weights.symmetrized(triangle)

    edges = _undirected(weights)
    if edges.dtype.kind != "c" and (edges.data < 0).any():
        warn(f"{source.name} has negative weights; if it is a Laplacian already, leave out --laplacian.")
    matrix = tidied(diagonal_matrix(edges.sum(axis=1)) - edges)

    is_in_order = bool((np.diff(partners) == 1).all())
    if not is_in_order:
        matrix = matrix[np.argsort(partners)]
    # However the weights were rounded, the rows add up to zero.
    found = with_entries(source, matrix)
    return replace(found, hermitian=is_in_order and matrix.dtype.kind != "c", precision=Precision())
