"""How an algorithm cuts its work: which tiles stay in memory together, and how much one task does."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from bri_cli.runtime.tasks import Steps, bundled


def cut(whole: range, most: int) -> list[range]:
    """As few runs as possible of at most `most`, evenly sized."""
    parts = -(-len(whole) // most)
    return [whole[i * len(whole) // parts : (i + 1) * len(whole) // parts] for i in range(parts)]


@dataclass(frozen=True)
class Blocking:
    """A patch is a rectangle of result tiles that stays in memory while the terms of their sums stream past.

    The order of the tasks follows from these numbers, so a job keeps them for life. The defaults are patches of
    one tile, as in a job of format 1.
    """

    threads: int = 1  # or workers, that the work is cut for
    rows: int = 1  # of tiles in a patch
    columns: int = 1
    depth: int | None = None  # terms of a sum that one task adds; None for all
    panel: int = 1  # tile columns that LU brings up to date together
    shared: bool = False  # all threads work in one patch; otherwise each has a patch of its own
    left_looking: bool = False  # LU's panel stays in memory until it is factored
    tournament: bool = True  # LU chooses pivots among pairs of tiles, not down the whole column

    @property
    def patches(self) -> int:
        """How many are in progress at once."""
        return 1 if self.shared else self.threads

    @property
    def area(self) -> int:
        return self.rows * self.columns

    @property
    def keeps_multipliers(self) -> bool:
        """Is LU's panel so wide that a column of L beside it hardly counts?"""
        return self.panel >= 8

    def bands(self, count: int) -> list[range]:
        """Of `count` rows of tiles, those that share a patch."""
        return cut(range(count), self.rows)

    def groups(self, count: int) -> Iterator[range]:
        """Rows to work on side by side. No group has fewer than `patches` bands, which would leave a thread idle."""
        bands = self.bands(count)
        number = max(1, len(bands) // self.patches)
        for group in range(number):
            yield range(bands[group * len(bands) // number].start, bands[(group + 1) * len(bands) // number - 1].stop)

    def reach(self, rows: int) -> int:
        """The columns of a patch that has only `rows` rows."""
        return self.area // min(rows, self.rows)

    def chunks(self, terms: range) -> list[range]:
        """The terms of a sum, as one task adds them."""
        step = self.depth or max(1, len(terms))
        return [terms[first : first + step] for first in range(0, len(terms), step)]

    def stages(self, band: range, count: int) -> list[range]:
        """For a band of a triangular factor: the rows whose terms it takes in one go, its own included.

        The last bands have too few patches for every thread, so their sums start without waiting for the band
        above, and only its terms are left for the critical path.
        """
        if self.shared or band.start <= max(self.rows, count - 2 * self.threads * self.rows):
            return [range(band.stop)]
        return [range(band.start - self.rows), range(band.start - self.rows, band.stop)]

    def patch(self, steps: Callable[[], Steps]) -> Steps:
        """The work of one patch: small tasks for all threads, or one task for one thread or worker."""
        return steps() if self.shared else bundled(steps)
