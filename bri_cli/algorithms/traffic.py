"""How many tiles each algorithm moves between memory and disk. These are estimates, which tests hold to real runs."""

import math
from dataclasses import dataclass

from bri_cli.runtime.blocking import Blocking, cut


@dataclass(frozen=True)
class Traffic:
    n: int  # tiles a side
    capacity: int  # tiles in memory
    blocking: Blocking
    hermitian: bool
    stored: bool = False  # the factors come from a folder

    @property
    def factors(self) -> float:
        return self.n * (self.n + 1) / 2 if self.hermitian else self.n**2

    @property
    def fits(self) -> bool:
        return not self._spills(self.factors + self.n)

    def _misses(self, live: float) -> float:
        """The share of `live` tiles that is not in memory when a pass over them begins."""
        return max(0.0, 1 - self.capacity / live) if self.blocking.shared else 1.0

    def _spills(self, live: float) -> bool:
        return self._misses(live) > 0

    def passes(self, count: float) -> float:
        """Over the factors."""
        misses = self._misses(self.factors)
        return self.factors * (count * misses + self.stored * (1 - misses))

    def factorization(self, sweeps: int) -> float:
        """From the first copy of the input to factors that have been checked by so many solves."""
        n = self.n
        blocking = self.blocking
        size = self.factors
        if not self._spills(size + n):
            return 0.0
        misses = self._misses(size + n)
        moved = size * (2 + misses) + self.passes(sweeps * (1 + self.hermitian))
        if self.hermitian:
            for band in blocking.bands(n):
                right = n - band.start
                moved += band.start * (right + len(band) * ((right - len(band)) / blocking.columns)) * math.sqrt(misses)
            return moved + size * misses
        moved += size / 2 * (1 + misses)
        if blocking.left_looking:
            return moved + sum(k.start * (n - (k.start - 1) / 2) for k in cut(range(n), blocking.panel)) * math.sqrt(
                misses
            )
        fits = self.capacity >= n * blocking.panel
        return moved + n**3 / 3 * (3 / blocking.panel + (not fits)) + size * (1 if fits else 2 + n / 2 / 3)

    def _substitution(self, rows: int, length: int, live: float) -> float:
        """What one band reads: the triangle, and its own tiles again for each further patch."""
        again = rows * length * max(0.0, length / self.blocking.reach(rows) - 1) / 2
        return length * (length + 1) / 2 * math.sqrt(self._misses(live)) + again * self._spills(rows * length)

    def _triangular_inverse(self, live: float) -> float:
        return sum(self._substitution(len(band), self.n - band.start, live) for band in self.blocking.bands(self.n))

    def inverse(self) -> float:
        n = self.n
        blocking = self.blocking
        bands = blocking.bands(n)
        live = self.factors + len(bands[-1]) * n
        if not self._spills(live):
            return self.passes(0)
        moved = self._triangular_inverse(live)
        if self.hermitian:
            for band in bands:
                right = n - band.start
                moved += right * (right + 1) / 2 * math.sqrt(self._misses(live))
                moved += len(band) * right * (right / blocking.reach(len(band)) / 2 + 2 * self._misses(len(band) * n))
                moved += 2 * len(band) * (n - band.stop)  # mirror images
            return moved + self.factors
        for band in bands:
            moved += self._substitution(len(band), n, live)
            moved += 2 * len(band) * (2 * n - band.start) * math.sqrt(self._misses(len(band) * n))
        return moved

    def diagonal(self, block: float) -> float:
        """Of diagonal blocks whose order is `block` tiles."""
        n = self.n
        size = self.factors
        live = self.factors + self.blocking.rows * self.n
        if not self._spills(live):
            return self.passes(0)
        sides = 1 if self.hermitian else 2
        misses = self._misses(live)
        moved = self.passes(2 + self.hermitian) + sides * self._triangular_inverse(live) + size * (1 + misses)
        if not self.hermitian:
            moved += len(self.blocking.bands(n)) * size / 2 * misses + 3 * size * self._misses(self.blocking.rows * n)
        return moved + size * misses * (not self.blocking.shared) * (0.5 + block)

    def block(self, height: float, below: int, right: int) -> float:
        """Of `height` tiles, whose strips of V and of G have `below` and `right` tiles."""
        rows = max(1, round(height))
        live = self.factors + 2 * rows * self.n
        bands = len(self.blocking.bands(rows))
        moved = self.passes(1 + self.hermitian)
        for length in filter(None, (below, right)):
            moved += bands * self._substitution(-(-rows // bands), length, live)
            moved += height * length * (1 + rows / self.blocking.rows) * self._misses(2 * rows * self.n)
        return moved

    def solve(self, breadth: float) -> float:
        """For a right-hand side of `breadth` tile columns."""
        columns = max(1, round(breadth))
        bands = len(self.blocking.bands(columns))
        n = self.n
        live = self.factors + 2 * breadth * n
        if not self._spills(live):
            return self.passes(0)
        one = (
            self._substitution(-(-columns // bands), n, live) if breadth >= 1 else n * (n + 1) / 2 * self._misses(live)
        )
        return 2 * bands * one + 8 * breadth * n * self._misses(breadth * n / bands)
