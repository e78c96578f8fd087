"""Which columns of a table are labels, which are numbers, and which an option sets apart.

This is what every use has in common. `square` and `oblong` have the rest.
"""

from functools import cached_property

from bri_cli.formats.grounds import Ground, Reading
from bri_cli.formats.tables.choosing import plain_names
from bri_cli.formats.tables.header import find_header
from bri_cli.formats.tables.kinds import (
    Kind,
    could_be_ids,
    count_from,
    holds_words,
    says_id,
    suggests_id,
    tally,
)
from bri_cli.formats.tables.known import Known
from bri_cli.formats.tables.model import HEAD_ROWS, Layout, Table

MOST_FOLLOWED = 16  # columns that are read to their end, to see whether they could be ids
_SETTLE = "say which columns to use with ~columns or ~label-columns"


class Columns:
    """Columns start as free, and are taken as `labels`, each on some ground, or left `unused`."""

    def __init__(self, table: Table, reading: Reading, *, square: bool) -> None:
        self.table = table
        self.reading = reading
        self.hints = table.hints
        self.square = square
        self.known = Known(self.hints.known)
        self.header = find_header(table, reading, self.known, square=square)
        self.skip = self.header.skip
        self.names = self.header.names
        self.plain_names = plain_names(self.names)
        self.some = {j: table.sample(self.skip, j) for j in table.sampled if table.head}
        self.words = table.words or {j for j, x in self.some.items() if not table.typed and holds_words(x)}
        self.labels: dict[int, Ground] = {}
        self.unused: set[int] = set()
        self.stated_ids: set[int] = set()  # columns that hold the ids, by the format
        self.with_index = True

    def _name(self, j: int) -> str:
        return self.plain_names[j]

    def _shown(self, j: int) -> str:
        return f"column {repr(self._name(j)) if self._name(j) else j + 1}"

    def _decide(self, ground: Ground, j: int, taken: str, rival: str = "", settled_by: str = _SETTLE) -> None:
        if settled_by == _SETTLE and self.hints.records:
            settled_by = "say which has the ids with --id, and which is the target with --target"
        self.reading.decide(ground, f"{self._shown(j)} of {self.table.name} is {taken}", settled_by, rival)

    @cached_property
    def _followed(self) -> dict[int, list[str]]:
        """More of each column whose first cells do not show whether it is empty, ids or data.

        That is the whole column; but of records, which may be far more than the matrix has rows, it is only as many
        as that, and as many again of those that hold its ids.
        """
        if self.square or self.hints.tall or self.table.count <= len(self.table.head):
            return {}
        is_matched = bool(self.known) and not self.hints.labelled
        undecided = [j for j in self.some if (is_matched if j in self.words else self._is_undecided(j))]
        undecided = sorted(undecided, key=lambda j: not suggests_id(self._name(j)))[:MOST_FOLLOWED]
        most = max(self.hints.rows or 0, HEAD_ROWS) if self.hints.records else self.table.count
        found: dict[int, list[str]] = {j: [] for j in undecided}

        def take(batch: list[list[str]]) -> None:
            for cells, more in zip(found.values(), batch):
                room = max(0, most - len(cells))
                cells += more[:room]
                if len(cells) < 2 * most:
                    cells += [cell for cell in more[room:] if cell in self.known]

        if undecided:
            self.table.scan(self.skip, undecided, take)
        return found

    def _is_undecided(self, j: int) -> bool:
        cells = self.some[j]
        if self.hints.records and self.known and suggests_id(self._name(j)):  # the matrix's ids may come late
            return True
        return not any(cells) or could_be_ids(cells) or self.known.any_in(cells)

    def _cells(self, j: int) -> list[str]:
        return self._followed.get(j, self.some.get(j, []))

    def _free(self) -> list[int]:
        return [j for j in range(self.table.width) if j not in self.labels and j not in self.unused]

    def _first(self) -> int:
        """The column that is number 0 in an option."""
        return next((j for j in range(self.table.width) if j not in self.labels and j not in self._blank), 0)

    @cached_property
    def _blank(self) -> set[int]:
        """Empty columns that are no part of the table."""
        empty = {j for j, cells in self.some.items() if not any(cells) and not any(self._cells(j))}
        if not self.square:
            return empty if len(empty) < self.table.width else set()

        # In a matrix that holds only for a margin on the left. Elsewhere the entries are missing.
        surplus = self.table.width - (self.table.count - self.skip)
        return {j for j in empty if set(range(j)) <= empty and (j < surplus or not self._name(j))}

    def _take_stated_and_words(self) -> None:
        given = self.hints.label_columns
        self.unused = set(self._blank)
        for j in range(self.table.width):
            if j in self.unused:
                continue
            if j < (self.header.corner if given is None else given):
                self.labels[j] = Ground.STATED
            elif j in self.words:
                self.labels[j] = Ground.STATED if says_id(self._name(j)) else Ground.SHOWN

    def _is_named_id(self, j: int) -> bool:
        return says_id(self._name(j)) and bool(self.table.head) and not tally(self.some.get(j, ()))[Kind.REAL]

    def _counts_rows(self, j: int) -> bool:
        """Whether it is a nameless column of row numbers."""
        return not self._name(j) and count_from(self.some.get(j, ["?"])) is not None

    def _listed(self, columns: list[int]) -> str:
        return ", ".join(repr(self._name(j)) if self._name(j) else self._shown(j) for j in columns[:8])

    def _layout(self, numbers: list[int], apart: list[int]) -> Layout:
        """This also tells the summary what was found."""
        labels = sorted(set(self.labels) - self.unused)
        unused = sorted(j for j in self.unused if j not in self._blank or self._name(j))
        rows = self.table.count - self.skip
        found = self.reading.found
        found.append(f"{rows:,}×{len(numbers):,} numbers" if numbers else f"{rows:,} rows")
        if apart:
            found.append(f"{self._listed(apart)} apart")
        if labels:
            found.append(f"labels in {self._listed(labels)}")
        if unused:
            found.append(f"not {self._listed(unused)}")

        leading = self._first()
        has_later_numbers_as_labels = any(j > leading and j not in self.words for j in labels)
        if not (self.square and has_later_numbers_as_labels):  # which the option could not repeat
            self.reading.options["label-columns"] = leading
        is_named = any(map(self._name, labels)) or bool(self.hints.id)
        return Layout(self.skip, self.header.levels, labels, numbers, apart, is_named, self.names, self.with_index)
