"""The columns of a table that should hold a square matrix."""

from bri_cli.errors import InputError, NotSquareError
from bri_cli.formats.grounds import Ground
from bri_cli.formats.labels import names_totals
from bri_cli.formats.tables.columns import Columns
from bri_cli.formats.tables.kinds import (
    could_be_ids,
    count_from,
    is_whole,
    is_word,
    stand_out,
    suggests_id,
)
from bri_cli.formats.tables.model import Layout
from bri_cli.formats.tables.top import ground_of_names, repeats


class SquareColumns(Columns):
    def _totals(self) -> str:
        """Names a last row or column of totals, if there is one."""
        last_label = [*(self.table.index()[0] or [()])[-1]]
        if self.labels:
            last_label += [cells[-1] for cells in self.table.cells(self.skip, sorted(self.labels))]
        for what, names in (("row", last_label), ("column", self.names[-1])):
            for name in filter(names_totals, names):
                return f"its last {what}, {name!r}, seems to hold totals, so remove that"
        return ""

    def _oblong(self, rows: int, columns: int) -> InputError:
        flag = self.hints.flag
        words = f" ({self._shown(max(self.words))} holds words)" if self.words else ""
        remedy = self._totals() or f"if some are labels, give {flag}header-rows and {flag}label-columns"
        return NotSquareError(
            f"{self.table.name} has {rows} rows and {columns} columns of numbers{words}, not a square matrix; {remedy}."
        )

    def _take_named_ids(self, rows: int) -> None:
        """Unless the table is square as it stands, and has labels or several such names."""
        free = self._free()
        by_name = [j for j in free if self._is_named_id(j)]
        has_labels = bool(self.labels or self.table.index()[0])
        if len(free) != rows or not (has_labels or len(by_name) > 2):
            self.labels |= dict.fromkeys(by_name, Ground.STATED)

    def _take_surplus(self, surplus: int) -> None:
        """Columns beyond a square are labels if they look so: the first few, or the last one."""
        free = self._free()
        candidates = [free[:surplus], free[-1:]] if surplus == 1 else [free[:surplus]]
        for taken in candidates:
            ground = self._ground_of_surplus(taken, [j for j in free if j not in taken])
            if ground:
                self.labels |= dict.fromkeys(taken, ground)
                self._decide(ground, taken[0], "taken as labels", settled_by="say so with ~label-columns")
                return

    def layout(self) -> Layout:
        """Columns of numbers are labels only if that is stated, or makes the rest square."""
        rows = self.table.count - self.skip
        self._take_stated_and_words()
        if self.hints.label_columns is None:
            self._take_named_ids(rows)
            surplus = len(self._free()) - rows
            if self.some and 0 < surplus <= 3:
                self._take_surplus(surplus)
            elif self.some and surplus == 0 and rows > 1:
                self._doubt_edges(self._free())

        free = self._free()
        if len(free) != rows:
            raise self._oblong(rows, len(free))
        if any(j < free[0] for j in self.labels) or self.table.index()[1]:  # so later ones are only notes
            self.unused |= {j for j in self.labels if j > free[0]}
        return self._layout(free, [])

    def _ground_of_surplus(self, taken: list[int], rest: list[int]) -> Ground | None:
        ids = self.some[taken[-1]]
        if self.header.levels and repeats([self.header.levels[-1][j] for j in rest[: len(ids)]], ids):
            return Ground.SHOWN

        if len(taken) == 1 and all(map(self._counts_rows, self.labels)):  # they would be its only labels
            ground = ground_of_names(ids, [cell for j in rest[:16] for cell in self.some[j]])
            if not ground and suggests_id(self._name(taken[0])):
                return Ground.ASSUMED
            return ground

        if not all(is_whole(cell) or is_word(cell) for j in taken for cell in self.some[j]):
            return None
        counts_rows = len(taken) == 1 and count_from(ids) is not None
        precedes_a_label = taken[0] < max([*self.labels, taken[-1]])
        return Ground.ASSUMED if counts_rows or precedes_a_label else None

    def _doubt_edges(self, free: list[int]) -> None:
        """An index, or numbers for names, can make a table look square or one larger."""
        inner = [cell for j in free[1:17] for cell in self.some[j][1:]]

        def is_odd(edge: list[str]) -> bool:
            return len(edge) > 3 and stand_out(edge[1:], inner)

        left = self.some[free[0]]
        is_index = count_from(left) is not None and len(left) > 2
        is_named = suggests_id(self._name(free[0])) and could_be_ids(left)
        if not self.labels and (is_named or is_index or is_odd(left)):
            self._decide(
                Ground.DEFAULT, free[0], "read as numbers", "may be labels", "say which with ~label-columns 1 or 0"
            )

        if self.hints.header_rows is not None or self.header.levels or self.table.typed:
            return
        top = [self.table.head[self.skip][j] for j in free[:64]]
        is_counted = count_from(top) is not None and (len(top) > 2 or stand_out(top, inner))
        if is_counted or is_odd(top):
            done = f"the first row of {self.table.name} is read as numbers"
            settled_by = f"say which with ~header-rows {self.skip + 1} or {self.skip}"
            self.reading.decide(Ground.DEFAULT, done, settled_by, "may be a header")
