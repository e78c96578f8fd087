"""The columns of any other table: points, samples, records or a right-hand side."""

import re
from dataclasses import replace

from bri_cli.errors import InputError
from bri_cli.formats.entry import Apart
from bri_cli.formats.grounds import Ground
from bri_cli.formats.tables.choosing import chosen_columns, named, one_column, spelled, words_of
from bri_cli.formats.tables.columns import MOST_FOLLOWED, Columns
from bri_cli.formats.tables.ids import INDEX, Holder, choose_ids, is_id_by_name
from bri_cli.formats.tables.kinds import (
    Kind,
    are_distinct,
    could_be_ids,
    count_from,
    is_missing,
    is_whole,
    says_id,
    suggests_id,
    tally,
)
from bri_cli.formats.tables.model import HEAD_ROWS, Layout

PHENOTYPES = re.compile(r".*\.(phen|pheno|phe|q?covar|fam)(\.gz)?", re.IGNORECASE)  # PLINK's and GCTA's
_PEDIGREE = ["FID", "IID", "PAT", "MAT", "SEX"]


class OblongColumns(Columns):
    def _take_plink(self) -> None:
        """PLINK's files start with two ids, and some go on with the parents and the sex."""
        width = self.table.width
        names = [self._name(j).lstrip("#") for j in range(min(5, width))]
        self.reading.plink = "IID" in names[:2]
        is_bare = not any(names) and bool(self.some) and bool(PHENOTYPES.fullmatch(str(self.table.name)))

        if width >= 6 and (names == _PEDIGREE or (is_bare and ".fam" in self.table.name.lower())):
            has_own_phenotype = self.hints.rows is None and width > 6  # beside genotypes, which are the numbers
            self.labels = {j: ground for j, ground in self.labels.items() if j > 5}
            self.unused |= set(range(2, 6 if has_own_phenotype else 5))
        elif (
            not is_bare
            or width < 3
            or tally(self.some[0] + self.some[1])[Kind.REAL]
            or (self.known.any_in(self.some[0]) and not self.known.any_in(self.some[1]))
        ):
            return
        self.labels = {0: Ground.STATED, 1: Ground.STATED} | {j: ground for j, ground in self.labels.items() if j > 1}
        self.stated_ids = {1}

    def _matching(self) -> list[int]:
        """The labels that hold some of the matrix's ids."""
        return [j for j in self.labels if self.known.any_in(self.some.get(j, ())) and not self._counts_rows(j)]

    def _has_matching_index(self) -> bool:
        if not self.known:
            return False
        index, is_own = self.table.index()
        return bool(index and is_own and self.known.any_in([label[-1] for label in index[:100]]))

    def _take_ids(self, candidates: list[int]) -> None:
        """Among these columns of numbers. The last one that is free is never taken."""
        self.labels |= {j: Ground.STATED for j in candidates if self._is_named_id(j)}
        matched = self._matching()
        is_settled = not self.known or bool(matched) or self._has_matching_index()
        for j in candidates:
            if j in self.labels or j not in self.some or not self._is_undecided(j):
                continue
            if len(self._free()) <= 1:
                break

            ground = None if is_settled else self.known.ground(self._cells(j), repeats=self.hints.records)
            if not ground and any(self.some[j] == self.some[other] for other in matched):  # a twin, as FID may be
                ground = self.labels[matched[0]]
            if ground:
                self.labels[j] = ground
                matched.append(j)
                is_settled = True
            elif suggests_id(self._name(j)) and could_be_ids(self._cells(j)):
                self.labels[j] = Ground.ASSUMED

        if 1 in self.labels and 0 in candidates and 0 not in self.labels and len(self._free()) > 1:
            self._take_family()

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
        if apart.may_be_ids and not named(wanted, self.names) and named(wanted, [self.table.index_names]):
            return []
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

    def _could_be_the_ids(self, j: int) -> bool:
        is_named = j == self._stated_id() or is_id_by_name(self._name(j))
        return is_named or (bool(self.known) and j in self.some and self._holds_ids(j))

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

    def layout(self) -> Layout:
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
        taken = list(chosen)  # by a role that ids cannot have
        for option, columns in zip(hints.apart, by_option):
            taken += [j for j in columns if not (option.may_be_ids and self._could_be_the_ids(j))]
        self.labels = {j: ground for j, ground in self.labels.items() if j not in taken}
        self._settle_ids(stated_id, taken)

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

    def _doubt_words(self, j: int) -> None:
        """For a column that is taken as labels only because it has words."""
        cells = self.some.get(j, [])
        found = tally(cells)
        if found[Kind.WORD] <= found[Kind.WHOLE] + found[Kind.REAL] and not self.table.typed:
            self._decide(Ground.ASSUMED, j, "taken as labels, since it has words among its numbers")
        elif self.hints.rows is None and 1 < len(set(cells)) < len(cells):
            self._decide(Ground.DEFAULT, j, "not used", "holds categories, which could be coded as numbers")

    def _may_hold_ids(self, j: int, *, has_ids: bool) -> bool:
        if says_id(self._name(j)) and j not in self.words:
            return True
        cells = [cell for cell in self._cells(j) if not (self.hints.lenient and is_missing(cell))]
        if len(cells) < 2 or not could_be_ids(cells):
            return False
        return not has_ids or count_from(cells) is not None

    def _doubt(self, used: list[int]) -> None:
        """Record what was only assumed of the labels, and which of the `used` columns may be labels too."""
        for j, ground in self.labels.items():
            if ground is Ground.ASSUMED:
                self._decide(ground, j, "taken as ids, not as numbers")
            elif ground is Ground.SHOWN and j in self.words and not self.known.any_in(self.some.get(j, ())):
                self._doubt_words(j)

        for j in self._blank:
            if used and self._name(j):
                self._decide(Ground.ASSUMED, j, "empty, and left out")

        if len(used) < 2:
            return
        has_ids = bool(self._matching()) or bool(self.known and self.table.index()[1])
        for j in used:
            if self._may_hold_ids(j, has_ids=has_ids):
                self._decide(Ground.DEFAULT, j, "read as numbers", "may hold ids")
                if len(used) > MOST_FOLLOWED:  # so they are counts or the like, and one doubt will do
                    break
