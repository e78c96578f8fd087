"""Which columns of a table are labels, which are numbers, and which an option sets apart. The same for every use."""

import re
from dataclasses import replace
from functools import cached_property

from bri_cli.errors import InputError, NotSquareError
from bri_cli.formats.entry import Apart
from bri_cli.formats.grounds import Ground, Reading
from bri_cli.formats.labels import names_totals
from bri_cli.formats.tables.choosing import chosen_columns, named, one_column, plain_names, spelled, words_of
from bri_cli.formats.tables.header import find_header, ground_of_names, repeats
from bri_cli.formats.tables.ids import INDEX, Holder, choose_ids, is_id_by_name
from bri_cli.formats.tables.kinds import (
    Kind,
    are_distinct,
    could_be_ids,
    count_from,
    holds_words,
    is_missing,
    is_whole,
    is_word,
    says_id,
    stand_out,
    suggests_id,
    tally,
)
from bri_cli.formats.tables.known import Known
from bri_cli.formats.tables.model import HEAD_ROWS, Layout, Table

PHENOTYPES = re.compile(r".*\.(phen|pheno|phe|q?covar|fam)(\.gz)?", re.IGNORECASE)  # PLINK's and GCTA's
_PEDIGREE = ["FID", "IID", "PAT", "MAT", "SEX"]
_MOST_FOLLOWED = 16  # columns that are read to their end, to see whether they could be ids
_SETTLE = "say which columns to use with ~columns or ~label-columns"


class Columns:
    def __init__(self, table: Table, reading: Reading, *, square: bool) -> None:
        self.table, self.reading, self.hints, self.square = table, reading, table.hints, square
        self.known = Known(self.hints.known)
        self.header = find_header(table, reading, self.known, square=square)
        self.skip, self.names = self.header.skip, self.header.names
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
        undecided = sorted(undecided, key=lambda j: not suggests_id(self._name(j)))[:_MOST_FOLLOWED]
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

    def _others(self, j: int) -> list[str]:
        return [cell for other in self._free()[:17] if other != j for cell in self.some.get(other, ())]

    def _free(self) -> list[int]:
        return [j for j in range(self.table.width) if j not in self.labels and j not in self.unused]

    def _first(self) -> int:
        """The column that is number 0 in an option."""
        return next((j for j in range(self.table.width) if j not in self.labels and j not in self._blank), 0)

    @cached_property
    def _blank(self) -> set[int]:
        empty = {j for j, x in self.some.items() if not any(x) and not any(self._cells(j))}
        if not self.square:
            return empty if len(empty) < self.table.width else set()
        surplus = self.table.width - (self.table.count - self.skip)
        return {
            j for j in empty if (j < surplus or not self._name(j)) and set(range(j)) <= empty
        }  # elsewhere, they are missing

    def _take_stated_and_words(self) -> None:
        given, self.unused = self.hints.label_columns, set(self._blank)
        for j in range(self.table.width):
            if j in self.unused:
                continue
            if j < (self.header.corner if given is None else given):
                self.labels[j] = Ground.STATED
            elif j in self.words:
                self.labels[j] = Ground.STATED if says_id(self._name(j)) else Ground.SHOWN

    def _is_named_id(self, j: int) -> bool:
        return says_id(self._name(j)) and bool(self.table.head) and not tally(self.some.get(j, ()))[Kind.REAL]

    # A square matrix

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

    def matrix(self) -> Layout:
        """Columns of numbers are labels only if that is stated, or makes the rest square."""
        self._take_stated_and_words()
        rows, free, unsettled = self.table.count - self.skip, self._free(), self.hints.label_columns is None
        by_name = [j for j in free if unsettled and self._is_named_id(j)]
        if len(free) != rows or not (self.labels or self.table.index()[0] or len(by_name) > 2):
            self.labels |= dict.fromkeys(by_name, Ground.STATED)
        free = self._free()
        if unsettled and self.some and 0 < (surplus := len(free) - rows) <= 3:
            for taken in (free[:surplus], free[-1:] * (surplus == 1)):
                if taken and (ground := self._ground_of_surplus(taken, [j for j in free if j not in taken])):
                    self.labels |= dict.fromkeys(taken, ground)
                    self._decide(ground, taken[0], "taken as labels", settled_by="say so with ~label-columns")
                    break
        elif unsettled and self.some and len(free) == rows > 1:
            self._doubt_edges(free)
        if len(free := self._free()) != rows:
            raise self._oblong(rows, len(free))
        leading = [j for j in self.labels if j < free[0]]
        self.unused |= {j for j in self.labels if j > free[0] and (leading or self.table.index()[1])}
        return self._layout(free, [])

    def _ground_of_surplus(self, taken: list[int], rest: list[int]) -> Ground | None:
        ids, others = self.some[taken[-1]], [cell for j in rest[:16] for cell in self.some[j]]
        if self.header.levels and repeats([self.header.levels[-1][j] for j in rest[: len(ids)]], ids):
            return Ground.SHOWN
        keys = list(zip(*(self.some[j] for j in taken)))
        if len(taken) > 1 or not all(map(self._counts_rows, self.labels)):
            whole = all(is_whole(cell) or is_word(cell) for key in keys for cell in key)
            counted = len(taken) == 1 and count_from(ids) is not None
            return Ground.ASSUMED if whole and (counted or taken[0] < max([*self.labels, taken[-1]])) else None
        return ground_of_names(ids, others) or (Ground.ASSUMED if suggests_id(self._name(taken[0])) else None)

    def _doubt_edges(self, free: list[int]) -> None:
        """An index, or numbers for names, can make a table look square or one larger."""
        first, top = self.some[free[0]], [self.table.head[self.skip][j] for j in free[:64]]
        inner = [cell for j in free[1:17] for cell in self.some[j][1:]]
        indexed = count_from(first) is not None and len(first) > 2
        is_named = suggests_id(self._name(free[0])) and could_be_ids(first)
        if not self.labels and (is_named or indexed or (len(first) > 3 and stand_out(first[1:], inner))):
            rival = "may be labels"
            self._decide(Ground.DEFAULT, free[0], "read as numbers", rival, "say which with ~label-columns 1 or 0")
        counted = count_from(top) is not None and (len(top) > 2 or stand_out(top, inner))
        unnamed = self.hints.header_rows is None and not self.header.levels and not self.table.typed
        if unnamed and (counted or (len(top) > 3 and stand_out(top[1:], inner))):
            done, settled_by = f"the first row of {self.table.name} is read as numbers", "say which with ~header-rows"
            self.reading.decide(Ground.DEFAULT, done, f"{settled_by} {self.skip + 1} or {self.skip}", "may be a header")

    # Any other table

    def _take_plink(self) -> None:
        """PLINK's files start with two ids, and some go on with the parents and the sex."""
        names, width = [self._name(j).lstrip("#") for j in range(min(5, self.table.width))], self.table.width
        self.reading.plink = "IID" in names[:2]
        bare = not any(names) and PHENOTYPES.fullmatch(str(self.table.name)) and bool(self.some)
        if width >= 6 and (names == _PEDIGREE or (bare and ".fam" in self.table.name.lower())):
            self.labels = {0: Ground.STATED, 1: Ground.STATED} | {j: x for j, x in self.labels.items() if j > 5}
            self.unused |= set(range(2, 6 if self.hints.rows is None and width > 6 else 5))
            self.stated_ids = {1}
        elif bare and width >= 3 and not tally(self.some[0] + self.some[1])[Kind.REAL]:
            lone = self.known.any_in(self.some[0]) and not self.known.any_in(self.some[1])
            if not lone:
                self.labels |= {0: Ground.STATED, 1: Ground.STATED}
                self.stated_ids = {1}

    def _take_ids(self, candidates: list[int]) -> None:
        """Among these columns of numbers."""
        self.labels |= {j: Ground.STATED for j in candidates if self._is_named_id(j)}
        index = self.table.index()[0] if self.known else None
        matched = [j for j in self.labels if self.known.any_in(self.some.get(j, ())) and not self._counts_rows(j)]
        settled = matched or (index and self.known.any_in([x[-1] for x in index[:100]]) and self.table.index()[1])
        for j in (j for j in candidates if j not in self.labels and j in self.some and self._is_undecided(j)):
            if len(self._free()) <= 1:
                break
            twin = any(self.some[j] == self.some[other] for other in matched)
            ground = (
                None if settled or not self.known else self.known.ground(self._cells(j), repeats=self.hints.records)
            )
            if twin or ground:
                self.labels[j], settled = ground or self.labels[matched[0]], True
                matched.append(j)
            elif suggests_id(self._name(j)) and could_be_ids(self._cells(j)):
                self.labels[j] = Ground.ASSUMED
        if 1 in self.labels and 0 in candidates and 0 not in self.labels and len(self._free()) > 1:
            self._take_family()

    def _counts_rows(self, j: int) -> bool:
        return not self._name(j) and count_from(self.some.get(j, ["?"])) is not None

    def _take_family(self) -> None:
        """A family's id stands before the individual's."""
        if self.known and self.known.pairs(self.some[0], self.some[1]):
            self.labels[0] = Ground.SHOWN
        elif self.hints.rows is not None and not self._name(0) and all(map(is_whole, self.some[0])):
            self.labels[0] = Ground.ASSUMED

    def _default_target(self) -> int:
        """The last column that holds no ids."""
        if self.table.width > 6 and self._name(5) == "PHENOTYPE" and 5 in self.unused:
            return 5
        for j in reversed(range(1, self.table.width)):
            hunch = j in self.words and suggests_id(self._name(j)) and are_distinct(self.some.get(j, [0, 0]))
            if hunch and self.labels[j] is not Ground.STATED:
                self.labels[j] = Ground.ASSUMED
            if j not in self.unused and self.labels.get(j, Ground.SHOWN) is Ground.SHOWN:
                return j
        return 0

    def _columns_of(self, apart: Apart, first: int) -> list[int]:
        wanted = apart.columns
        if apart.if_present:
            words = words_of(wanted, self.names) if apart.is_list else [wanted]
            return [j for word in words for j in named(word, self.names)]
        if not wanted:
            return [self._default_target()]
        if wanted == "0" and first == 1 and 0 in self.words and not are_distinct(self.some[0]):
            return [0]  # a first column that repeats itself is no id
        if apart.is_list:
            return chosen_columns(wanted, self.names, first, self.table.name, apart.option)
        return [one_column(wanted, self.names, first, self.table.name, apart.option)]

    def _stated_id(self) -> int | None:
        """The column of --id. A number counts all columns, since the ids are among the labels."""
        wanted = self.hints.id
        if not wanted:
            return None
        if not named(wanted, self.names) and named(wanted, [self.table.index_names]):
            return INDEX
        return one_column(wanted, self.names, 0, self.table.name, "--id")

    def _holds_ids(self, j: int) -> bool:
        cells = self._cells(j)
        if self.labels.get(j, Ground.ASSUMED) is not Ground.ASSUMED:
            return self.known.any_in(cells) and not self._counts_rows(j)
        ground = self.known.ground(cells, repeats=self.hints.records) if self._is_undecided(j) else None
        return ground is Ground.SHOWN or (ground is Ground.ASSUMED and suggests_id(self._name(j)))

    def _holders(self, others: list[int]) -> list[Holder]:
        """All that hold some of the matrix's ids, but for the `others`, which have roles of their own."""
        holders = []
        index, is_own = self.table.index()
        if index and is_own and any(self.known.any_in(label) for label in index):
            for level in zip(*index[:HEAD_ROWS]):
                is_stated = bool(self.table.index_names) or not all(map(is_whole, level))
                holders.append(Holder(INDEX, "the index", list(level), is_stated))

        for j in self.some:
            if j not in others and j not in self.unused and self._holds_ids(j):
                is_stated = j in self.stated_ids or is_id_by_name(self._name(j))
                holders.append(Holder(j, self._shown(j), self.some[j], is_stated))
        if any(holder.is_stated and holder.column != INDEX for holder in holders):  # which outranks an index
            return [replace(holder, is_stated=False) if holder.column == INDEX else holder for holder in holders]
        return holders

    def _settle_ids(self, stated: int | None, others: list[int]) -> None:
        """Leave as labels only the columns by which rows are matched."""
        if stated is None and (not self.known or self.hints.labelled):
            return
        holders = self._holders(others) if self.known else []
        levels = max(1, self.known.levels)
        if stated is not None:
            rest = [replace(holder, is_stated=False) for holder in holders if holder.column != stated]
            holders = [Holder(stated, "", [], is_stated=True), *rest]
        elif len(holders) <= levels and not any(holder.is_stated for holder in holders):
            return

        chosen, rivals = choose_ids(holders, levels)
        used = {holder.column for holder in chosen}
        if levels > len(chosen):  # the other levels may be spelled in another way
            used |= {INDEX, *self.labels}
        self.with_index = INDEX in used
        self.unused |= set(self.labels) - used
        self.labels = {j: ground for j, ground in self.labels.items() if j not in used}
        self.labels |= dict.fromkeys(used - {INDEX}, Ground.STATED)
        if rivals:
            done = f"{' and '.join(holder.name for holder in chosen)} of {self.table.name} is taken for the ids"
            self.reading.decide(Ground.DEFAULT, done, "say which with --id", f"{rivals[0].name} has the matrix's too")

    def table_of_numbers(self) -> Layout:
        hints = self.hints
        self._take_stated_and_words()
        stated_id = self._stated_id()
        if stated_id not in (None, INDEX):
            assert stated_id is not None
            self.labels[stated_id] = Ground.STATED
        if hints.label_columns is None:
            self._take_plink()
            self._take_ids(self._free())

        first = self._first()
        hunches = [j for j, ground in self.labels.items() if ground is Ground.ASSUMED]
        by_option = [self._columns_of(apart, first) for apart in hints.apart]
        apart = [j for columns in by_option for j in columns]
        chosen = []
        if hints.columns:
            chosen = chosen_columns(hints.columns, self.names, first, self.table.name, f"{hints.flag}columns")
        if chosen and hints.label_columns is not None:
            self._take_ids([j for j in self._free() if j not in chosen and j not in apart])
        self.labels = {j: ground for j, ground in self.labels.items() if j not in chosen and j not in apart}
        self._settle_ids(stated_id, chosen + apart)

        numbers = [j for j in chosen or self._free() if j not in apart]
        if not numbers and not hints.records:
            raise InputError(
                f"{self.table.name} has no column of numbers to use; give a wider table, or {hints.flag}columns."
            )
        if self._is_chosen_by_number():
            for j in hunches:
                if j < first and (chosen or j not in self.labels):
                    self._decide(Ground.ASSUMED, j, "taken as ids, and not counted", "", "say so with ~label-columns")
        if not chosen and hints.label_columns is None:
            by_default = [columns[0] for columns, apart in zip(by_option, hints.apart) if not apart.columns]
            has_target = hints.records and any(apart.option == "--target" for apart in hints.apart)
            self._doubt([] if has_target else numbers + by_default)

        self.unused = (self.unused | set(self._free())) - {*numbers, *apart}
        layout = self._layout(numbers, apart)
        layout.by_option = {apart.option: columns for apart, columns in zip(hints.apart, by_option)}
        layout.words = self.words
        self._repeat_as_options(layout, is_chosen=bool(chosen))
        return layout

    def _is_chosen_by_number(self) -> bool:
        lists = [self.hints.columns or "", *(apart.columns for apart in self.hints.apart if not apart.if_present)]
        words = [word for text in lists for word in words_of(text, self.names)]
        return any(re.fullmatch(r"\d+(-\d+)?", word) and not named(word, self.names) for word in words)

    def _repeat_as_options(self, layout: Layout, *, is_chosen: bool) -> None:
        """For the summary."""
        first = self._first_with(layout)
        aside = {*layout.apart, *self._blank, *self.words}
        plain = [j for j in range(first, self.table.width) if j not in aside]
        if layout.numbers and (is_chosen or layout.numbers != plain) and not self.hints.records:
            self.reading.options["columns"] = spelled(layout.numbers, self.names, first)

        if self.hints.apart[:1] == (Apart("--target", ""),):
            target = spelled(layout.apart[:1], self.names, first)
            self.reading.options["target"] = target if self.names[layout.apart[0]] else target.partition("-")[0]

    def _first_with(self, layout: Layout) -> int:
        """Column 0 of an option, once the summary's --label-columns is given."""
        given = int(str(self.reading.options.get("label-columns", 0)))
        return next((j for j in range(given, self.table.width) if j not in self.words and j not in self._blank), 0)

    def _doubt(self, used: list[int]) -> None:
        for j, ground in self.labels.items():
            found = tally(self.some.get(j, ()))
            if ground is Ground.ASSUMED:
                self._decide(ground, j, "taken as ids, not as numbers")
            elif ground is Ground.SHOWN and j in self.words and not self.known.any_in(self.some.get(j, ())):
                if found[Kind.WORD] <= found[Kind.WHOLE] + found[Kind.REAL] and not self.table.typed:
                    self._decide(Ground.ASSUMED, j, "taken as labels, since it has words among its numbers")
                elif self.hints.rows is None and 1 < len(set(self.some.get(j, ()))) < len(self.some[j]):
                    self._decide(Ground.DEFAULT, j, "not used", "holds categories, which could be coded as numbers")
        for j in (j for j in self._blank if self._name(j) and used):
            self._decide(Ground.ASSUMED, j, "empty, and left out")
        matched = any(self.known.any_in(self.some.get(j, ())) and not self._counts_rows(j) for j in self.labels)
        matched = matched or bool(self.known and self.table.index()[1])
        for j in used if len(used) > 1 else ():
            cells = [cell for cell in self._cells(j) if not (self.hints.lenient and is_missing(cell))]
            ids = len(cells) > 1 and could_be_ids(cells) and (not matched or count_from(cells) is not None)
            if ids or (says_id(self._name(j)) and j not in self.words):
                self._decide(Ground.DEFAULT, j, "read as numbers", "may hold ids")
                if len(used) > _MOST_FOLLOWED:
                    break

    def _layout(self, numbers: list[int], apart: list[int]) -> Layout:
        def listed(columns: list[int]) -> str:
            return ", ".join(self._shown(j).removeprefix("column " * bool(self._name(j))) for j in columns[:8])

        labels, reading = sorted(set(self.labels) - self.unused), self.reading
        unused = sorted(j for j in self.unused if j not in self._blank or self._name(j))
        reading.found.append(
            f"{self.table.count - self.skip:,}" + (f"×{len(numbers):,} numbers" if numbers else " rows")
        )
        reading.found += [f"{listed(apart)} apart"] * bool(apart)
        reading.found += [f"labels in {listed(labels)}"] * bool(labels) + [f"not {listed(unused)}"] * bool(unused)
        leading = next((j for j in range(self.table.width) if j not in self.labels and j not in self._blank), 0)
        if not (self.square and any(j > leading and j not in self.words for j in labels)):
            reading.options["label-columns"] = leading
        is_named = any(map(self._name, labels)) or bool(self.hints.id)
        return Layout(self.skip, self.header.levels, labels, numbers, apart, is_named, self.names, self.with_index)
