"""The matrix's labels, by which a column or a header of a second file shows itself to hold ids."""

import re
from collections.abc import Sequence

from bri_cli.formats.grounds import Ground
from bri_cli.formats.labels import as_name, as_number
from bri_cli.formats.source import Labels
from bri_cli.formats.tables.kinds import are_distinct


class Known:
    def __init__(self, labels: Labels | None) -> None:
        labels = labels or []
        self._names = {as_name(text) for label in labels for text in label}
        self.levels = len(labels[0]) if labels else 0
        self.count = len(labels)
        # The level that tells most rows apart, as an individual's id does and a family's does not.
        self._finest = max(
            ({as_name(text) for text in level} for level in reversed(list(zip(*labels)))), key=len, default=set()
        )
        self._pairs = {tuple(map(as_name, label)) for label in labels if len(label) == 2}
        ids = [as_number(label[-1]) for label in labels]
        numbers = sorted(int(x) for x in ids if x.isascii() and x.isdecimal())
        numeric = len(numbers) == len(ids) > 0
        self._counting = numeric and numbers in (list(range(len(ids))), list(range(1, len(ids) + 1)))
        self._small = numeric and numbers[0] < 100 and numbers[-1] <= 10 * len(ids)  # counts fall among such ids

    def __bool__(self) -> bool:
        return bool(self._names)

    def __contains__(self, cell: str) -> bool:
        return bool(cell) and as_name(cell) in self._names

    def may_match(self, label: Sequence[str]) -> bool:
        """Whether a row with this label could be one of the matrix's, by any of the ways of matching."""
        if any(as_name(text) in self._finest for text in label):
            return True
        if len(label) == self.levels:
            return False
        pieces = (piece for text in label for piece in re.split("[_/:]", text))
        if len(label) < self.levels:
            return any(as_name(piece) in self._names for piece in pieces)
        return any(as_name(joint.join(label)) in self._finest for joint in "_/:")

    def pairs(self, first: Sequence[str], second: Sequence[str]) -> bool:
        """Whether two columns hold the labels' two levels."""
        return 2 * sum((as_name(a), as_name(b)) in self._pairs for a, b in zip(first, second)) > len(first)

    def any_in(self, cells: Sequence[str]) -> bool:
        return any(cell in self for cell in cells)

    def ground(self, cells: Sequence[str], *, repeats: bool = False) -> Ground | None:
        """For taking these numbers as labels, if they are the matrix's. With `repeats`, ids are expected to."""
        found = [cell for cell in cells if cell in self]
        if 2 * len(found) <= len(cells) and 2 * len(set(found)) <= len(self._names):
            return None
        if self._small and not are_distinct(cells):
            return Ground.ASSUMED if repeats and len(found) == len(cells) else None
        return Ground.ASSUMED if self._counting else Ground.SHOWN
