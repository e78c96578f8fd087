"""What --method sparse takes in memory, disk and time. It follows from the analysis, before any arithmetic."""

import weakref
from dataclasses import dataclass, field

import numpy as np
import xxhash

from bri_cli.algorithms.sparse import store
from bri_cli.algorithms.sparse.analysis import Analysis, Places, analysed
from bri_cli.algorithms.sparse.factors import SparseFactors
from bri_cli.algorithms.sparse.grounding import NullSpace
from bri_cli.algorithms.sparse.sizes import Sizes
from bri_cli.errors import NotSymmetricError
from bri_cli.formats.sparse import Csr, rows_of
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.sparse import entries_of
from bri_cli.methods.common.plan import Needs
from bri_cli.methods.common.questions import Diagonal, Factorization, Pattern, Question, Whole, columns_of
from bri_cli.methods.wrappers import null_search
from bri_cli.runtime.memory import MOST_THREADS, ceil_div, packing_bytes, refuse
from bri_cli.system import heap, machine
from bri_cli.units import MIB

_LIBRARIES = 24 * MIB  # SciPy's graphs and its ordering, and the batch that is being read or written
_ARRAYS = 6  # of m numbers, for each column of a group
_WIDEST = 256
_ESTIMATING = 3  # columns, with which the condition is estimated
# Seconds on the nominal machine: the analysis for an entry, and a solve for a front, a stored entry and a number.
_ANALYSIS_SECONDS = 6e-7
_STEP_SECONDS = 6e-5
_READ_SECONDS = 2e-9
_NUMBER_SECONDS = 4e-8
_FLOP_SECONDS = 5e-11


def is_selected(question: Question) -> bool:
    """Whether one walk down the tree answers it."""
    return isinstance(question, Pattern) or (isinstance(question, Diagonal) and question.edges is None)


def allowed_bytes(needs: Needs) -> int:
    """Without a bound, the fronts may take what the machine has."""
    budget, bound = needs.allowance(needs.k)
    return budget if bound else machine.available_memory(needs.threads) * 9 // 10


def may_be_definite(matrix: Matrix, needs: Needs) -> bool:
    if needs.definite or "pseudo" in needs.options:
        return True
    try:
        return bool(matrix.hermitian_diagonal(needs.dtype).min() > 0)
    except NotSymmetricError:
        return False


@dataclass
class Analyst:
    """Keeps its last analysis, since the matrices of one job mostly share their pattern."""

    needs: Needs
    _last: dict[str, Analysis] = field(default_factory=dict)

    def bytes_for(self, entries: Csr) -> int:
        return int(200 * entries.shape[0] + 40 * entries.nnz)

    def _wanted(self, entries: Csr) -> Places | None:
        """The entries of the inverse that the questions need on the tree."""
        everything = np.arange(entries.shape[0], dtype=np.int32)
        if any(isinstance(question, Pattern) for question in self.needs.questions):
            return rows_of(entries), entries.indices
        return (everything, everything) if any(map(is_selected, self.needs.questions)) else None

    def analysis(self, entries: Csr, *, hermitian: bool) -> Analysis:
        """Cholesky's tree does not depend on the diagonal, or on any value."""
        is_counted = rows_of(entries) != entries.indices if hermitian else slice(None)
        digest = xxhash.xxh3_128(rows_of(entries)[is_counted].astype(np.int32).data)
        digest.update(entries.indices[is_counted].astype(np.int32).data)
        key = f"{digest.hexdigest()} {entries.shape} {hermitian}"
        if key not in self._last:
            self._last.clear()
            needed = self.needs.footprint.base + _LIBRARIES + self.bytes_for(entries)
            if needed > allowed_bytes(self.needs):
                raise refuse(needed, allowed_bytes(self.needs), " or more, to order its rows,")
            self._last[key] = analysed(entries, None if hermitian else self._wanted(entries), hermitian=hermitian)
            heap.trim()
        return self._last[key]


_analysts: weakref.WeakKeyDictionary[Matrix, dict[str, Analysis]] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Estimate:
    """For a matrix with so many `entries`, if no pivot is put off."""

    needs: Needs
    analyst: Analyst
    entries: Csr
    sizes: Sizes
    definite: bool

    @classmethod
    def of(cls, needs: Needs) -> "Estimate":
        if isinstance(needs.stored, SparseFactors):
            stored = needs.stored
            return cls(needs, Analyst(needs), stored.matrix, stored.sizes(), bool(stored.walked.definite))

        assert needs.matrix
        entries = entries_of(needs.matrix)
        analyst = Analyst(needs, _analysts.setdefault(needs.matrix, {}))  # a job may be planned more than once
        definite = may_be_definite(needs.matrix, needs)
        return cls(needs, analyst, entries, analyst.analysis(entries, hermitian=definite).tree.sizes, definite)

    # Memory

    @property
    def threads(self) -> int:
        """They share the large fronts. Each has buffers, for which a small bound leaves no room."""
        each = packing_bytes(self.sizes.largest_front, self.needs.dtype.itemsize)
        return max(1, min(self.needs.threads, MOST_THREADS, allowed_bytes(self.needs) // (12 * each)))

    @property
    def _throughout(self) -> int:
        needs = self.needs
        itemsize = needs.dtype.itemsize
        total = needs.footprint.base + needs.footprint.extra + _LIBRARIES
        total += self.threads * packing_bytes(self.sizes.largest_front, itemsize)
        if not needs.stored:
            total += 32 * needs.m + 4 * self.sizes.indices + 500 * len(self.sizes.parents)  # the scaling and the tree
            total += self.entries.nnz * itemsize  # the scaled matrix
            if needs.definite or "ridge" in needs.options or "pseudo" in needs.options:
                total += self.entries.nnz * (4 + self.entries.dtype.itemsize)  # the matrix with another diagonal
        if "pseudo" in needs.options or (needs.stored and "null_z" in needs.stored.record()):
            total += 8 * needs.m * itemsize  # a null space of one column, and the products with it
        return int(total)

    @property
    def held_going_up(self) -> int:
        """Beside the fronts: the entries by front, and the places of rows."""
        share = 0.7 if self.definite else 1.0
        return self._throughout + int(share * self.entries.nnz * (8 + self.needs.dtype.itemsize)) + 16 * self.needs.m

    @property
    def held_going_down(self) -> int:
        """Beside the fronts: the places that are asked for, their order, and their values."""
        is_half = self.definite and not any(isinstance(question, Pattern) for question in self.needs.questions)
        count = self.entries.nnz // 2 + self.needs.m if is_half else 2 * self.entries.nnz
        return self._throughout + int(count) * (32 + 2 * self.needs.dtype.itemsize) + 24 * self.needs.m

    def _solving(self, width: int) -> int:
        itemsize = self.needs.dtype.itemsize
        largest = 2 * self.sizes.largest_stored(hermitian=self.definite) + 3 * width * self.sizes.largest_front
        return self._throughout + (largest + _ARRAYS * width * self.needs.m) * itemsize + 16 * self.needs.m

    @property
    def least_peak(self) -> int:
        needs = self.needs
        itemsize = needs.dtype.itemsize
        peaks = [self._solving(_ESTIMATING)]
        if not needs.stored:
            peaks.append(needs.footprint.base + _LIBRARIES + self.analyst.bytes_for(self.entries))
            peaks.append(self._throughout + self.entries.nnz * (28 + 2 * itemsize))  # while they are sorted
            peaks.append(self.held_going_up + self.sizes.going_up(hermitian=self.definite) * itemsize)
        if "pseudo" in needs.options and not needs.stored and NullSpace.of_laplacian(self.entries) is None:
            peaks.append(self._solving(0) + 2 * null_search.room(needs))
        if needs.lasting or any(map(is_selected, needs.questions)):
            peaks.append(self.held_going_down + self.sizes.going_down(hermitian=self.definite) * itemsize)
        if any(isinstance(question, Whole) and not is_selected(question) for question in needs.questions):
            checking = min(16 * MIB, 4 * needs.m**2 * itemsize)
            peaks.append(self._solving(_ESTIMATING) + checking)
        return max(peaks)

    def _columns(self, question: Question) -> int:
        if is_selected(question) or isinstance(question, Factorization):
            return 0
        return columns_of(question, self.needs.m)

    @property
    def width(self) -> int:
        """Of a group of right-hand sides."""
        needs = self.needs
        column = self._solving(2) - self._solving(1)
        fitting = (needs.allowance(needs.k)[0] - self._solving(0) - 16 * MIB) // column
        wanted = max(map(self._columns, needs.questions), default=0)
        if needs.lasting or not wanted:
            wanted = _WIDEST // 8
        return max(1, min(_WIDEST, fitting, wanted))

    @property
    def peak(self) -> int:
        has_columns = self.needs.lasting or any(map(self._columns, self.needs.questions))
        return max(self.least_peak, self._solving(self.width) if has_columns else 0)

    # Disk

    def factor_bytes(self, *, hermitian: bool) -> int:
        """With the matrix and its order, which a folder holds too."""
        itemsize = self.needs.dtype.itemsize
        fronts = self.sizes.stored(hermitian=hermitian) * itemsize + 8 * self.sizes.indices
        files = 8192 * (2 + 2 * fronts // store.BATCH_BYTES)
        return fronts + files + int(self.entries.nnz) * (8 + itemsize) + (64 + 4 * itemsize) * self.needs.m + (1 << 16)

    def scratch_bytes(self, *, hermitian: bool) -> int:
        """The factors, and the complements of two checkpoints."""
        if self.needs.stored:
            return 0
        waiting = 2 * self.sizes.going_up(hermitian=hermitian) * self.needs.dtype.itemsize
        return self.factor_bytes(hermitian=hermitian) + waiting

    # Time

    @property
    def _passes(self) -> int:
        """Each reads the factors twice."""
        groups = sum(ceil_div(self._columns(question), self.width) for question in self.needs.questions)
        return groups if self.needs.stored else groups + 2

    def traffic(self, seconds: float) -> float:
        once = sum(map(is_selected, self.needs.questions)) + (0 if self.needs.stored else 1)
        return self.needs.repeats * (2 * self._passes + once) * self.factor_bytes(hermitian=self.definite)

    @property
    def nominal_seconds(self) -> float:
        needs = self.needs
        stored = self.sizes.stored(hermitian=self.definite)
        walk = self.sizes.seconds * (1 if self.definite else 2)
        walks = sum(map(is_selected, needs.questions)) + (0 if needs.stored else 1)
        each_pass = _STEP_SECONDS * len(self.sizes.parents) + 2 * _READ_SECONDS * stored
        each_column = _NUMBER_SECONDS * self.sizes.indices + 4 * _FLOP_SECONDS * stored
        columns = sum(map(self._columns, needs.questions))

        analysis = 0 if needs.stored else _ANALYSIS_SECONDS * self.entries.nnz
        return float(analysis + needs.repeats * (walks * walk + self._passes * each_pass + columns * each_column))
