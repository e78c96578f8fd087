"""A list of entries: a row, a column and a value on each line. What is not listed is zero.

GCTA's and PLINK 2's lists have a count before the value.
"""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats import id_files
from bri_cli.formats.compression import decoder_memory
from bri_cli.formats.entry import Entry
from bri_cli.formats.grounds import Ground, Reading
from bri_cli.formats.limits import MAX_ORDER, check_order
from bri_cli.formats.source import Labels, Source
from bri_cli.formats.storage import Sink, Storage
from bri_cli.formats.tables.choosing import chosen_columns, named, words_of
from bri_cli.formats.tables.header import Header, find_header
from bri_cli.formats.tables.kinds import are_distinct, is_number, is_whole, rounding, whole_value
from bri_cli.formats.tables.known import Known
from bri_cli.formats.tables.model import Table
from bri_cli.slabs import SLAB_BYTES

_NAMED = re.compile(r".*\.(grm|giv|sgiv|grm\.sp)(\.(gz|bz2|xz|zst))?", re.IGNORECASE)  # one triangle, by number
_USUAL_NAMES = re.compile(
    r"(i j|r c|rows? col(umn)?s?|from to|source target|origin dest\w*|var1 var2|(\w+?)_?[1ai] \3_?[2bj])"
    r" (?!k$|var3$|\3)\S+( \S+)?",
    re.IGNORECASE,
)
_SETTLE = "say which with ~entries ids, from0, from1 or none"


def has_usual_names(names: list[str]) -> bool:
    """Whether these are names that the columns of a list often have."""
    return bool(_USUAL_NAMES.fullmatch(" ".join(names)))


def keys_recur(pairs: Sequence[tuple[str, ...]]) -> bool:
    """Whether these could be keys, with no pair twice and the first not enough by itself."""
    are_keys = all(key and (is_whole(key) or not is_number(key)) for pair in pairs for key in pair)
    return are_keys and len(pairs) > 2 and are_distinct(pairs) and not are_distinct([pair[0] for pair in pairs])


class Listed(Storage):
    sequential, dtype = True, np.dtype(float)

    def __init__(self, table: Table, *, square: bool) -> None:
        self.table = table
        self.hints = table.hints
        self.square = square
        self.reading: Reading = table.reading.copy()
        self.named = not table.typed and bool(_NAMED.fullmatch(table.name))
        self.ids: list[dict[str, int]] | None = None  # of rows and of columns, in the order of their first mention

        header = self._header()
        self.skip = header.skip
        first = int(header.corner == 1 and table.width > 2 + (not self.hints.entries))  # after R's or pandas' index
        self.is_chosen = self._columns_are_its_own(header)
        if self.is_chosen:
            shown = self._chosen(header, first)
        else:
            shown = list(range(first, table.width))
        self.counted = len(shown) == 4
        self.columns = [*shown[:2], *shown[2:][-1:]]
        self.has_usual_names = has_usual_names([name[-1] for name in header.names[first:] if name])
        self.rows = [[row[j] for j in shown] for row in table.head[self.skip :]]

    def _header(self) -> Header:
        """Where all its cells are words, only the names in its first line show that to be a header."""
        table = self.table
        if table.typed or any(is_number(cell) for row in table.head for cell in row.cells.values()):
            return find_header(table, self.reading, Known(None), square=False)

        top = table.whole_row(0)
        skip = self.hints.header_rows
        if skip is None:
            is_chosen = bool(self.hints.columns) and bool(
                named(words_of(self.hints.columns or "", [])[0], [[x] for x in top])
            )
            skip = int(is_chosen or has_usual_names([*top[:2], "value"]))
            later = {cell for row in table.head[1:] for cell in row.cells.values()}
            if not skip and not later & set(top[:2]):
                done = f"line {table.head[0].number} of {table.name} is read as an entry"
                self.reading.decide(Ground.DEFAULT, done, "say which with ~header-rows 0 or 1", "may be a header")
        self.reading.options["header-rows"] = skip
        names = table.whole_row(skip - 1) if skip else []
        return Header(skip, [], [[name] if name else [] for name in (names + [""] * table.width)[: table.width]])

    def _columns_are_its_own(self, header: Header) -> bool:
        """Whether --columns chooses among the list's columns. For points in a plain list, it chooses coordinates."""
        wanted = self.hints.columns
        if not (wanted and self.hints.entries):
            return False
        return (
            self.square or self.table.width > 4 or all(named(x, header.names) for x in words_of(wanted, header.names))
        )

    def _chosen(self, header: Header, first: int) -> list[int]:
        flag = f"{self.hints.flag}columns"
        chosen = chosen_columns(self.hints.columns or "", header.names, first, self.table.name, flag)
        if len(chosen) not in (2, 3):
            raise InputError(f"{flag} names {len(chosen)} column(s) of a list; give ROW,COLUMN,VALUE, or ROW,COLUMN.")
        self.reading.options["columns"] = self.hints.columns
        return chosen

    @property
    def fits(self) -> bool:
        """Whether its first lines have two keys and a value. Only a list that is stated may lack the value."""
        rows = self.rows
        if rows and len(rows[0]) == 2:
            return bool(self.hints.entries)
        if not rows or len(rows[0]) not in (3, 4) or 2 * sum(is_number(row[-1]) for row in rows) <= len(rows):
            return False
        if self.hints.entries:
            return True

        keyed = all(key and (is_whole(key) or not is_number(key)) for row in rows for key in row[:2])
        if not self.counted:
            return keyed
        listed = self.named or self.has_usual_names or rows[0][:2] == ["1", "1"]
        return keyed and listed and all(is_whole(row[2]) for row in rows)

    @property
    def is_stated(self) -> bool:
        """Whether an option or the file's name says that it is a list."""
        return bool(self.hints.entries) or (self.named and (self.is_connected or len(self.rows) == 1))

    @property
    def is_connected(self) -> bool:
        """Whether its keys recur as those of a matrix do, with no pair twice."""
        pairs = [(row[0], row[1]) for row in self.rows]
        first, second = ({pair[side] for pair in pairs} for side in (0, 1))
        diagonal = sum(a == b for a, b in pairs)
        fewest = min(len(first), len(second))
        recurring = fewest * 4 <= 3 * len(pairs) or diagonal * 2 >= len(pairs) or first == second
        shared = diagonal > 0 or len(first & second) * 2 >= fewest or len(pairs) > 100
        return len(pairs) > 1 and are_distinct(pairs) and recurring and shared

    def _entries(self) -> Iterator[tuple[Array, Array]]:
        """Pairs of numbers as the file has them, or of places among `ids`; and values. A word is −1."""
        for keys, values in self.table.entries(self.skip, self.columns, by_id=self.ids is not None):
            if isinstance(keys, list) and self.ids is None:
                keys = np.array([min(whole_value(key), 2**40) if is_whole(key) else -1 for key in keys], np.int64)
            elif isinstance(keys, list) and self.ids:
                for side, ids in enumerate(self.ids[:1] if self.square else self.ids):
                    for key in dict.fromkeys(keys if self.square else keys[side::2]):
                        ids.setdefault(key, len(ids))
                    check_order(len(ids), self.table.name)
                places = [list(map(ids.__getitem__, keys[side::2])) for side, ids in enumerate(self.ids)]
                keys = np.array(places, np.int64).T
            yield np.reshape(keys, (-1, 2)), values

    def _survey(self) -> bool:
        """Find which keys occur, and how many entries lie on each side. False if some key is no small number."""
        self.seen = np.zeros((2, 1), bool)
        self.sides = np.zeros(3, np.int64)
        self.balance = 0
        for at, _ in self._entries():
            if len(at) and (at.min() < 0 or at.max() > MAX_ORDER):
                return False
            if at.max(initial=0) >= self.seen.shape[1]:
                self.seen = np.pad(self.seen, [(0, 0), (0, int(at.max()) * 5 // 4 + 1 - self.seen.shape[1])])
            self.seen[0, at[:, 0]] = self.seen[1, at[:, 1]] = True
            self.sides += np.bincount((side := np.sign(at[:, 0] - at[:, 1])) + 1, minlength=3)
            # 0 if each pair comes in both orders
            self.balance += int((side * ((at[:, 0] * at[:, 1] + at[:, 0] + at[:, 1]) % 1_000_003 + 1)).sum())
        if self.square:
            self.seen[:] = self.seen.any(axis=0)
        return True

    def _take_as_numbers(self) -> bool:
        """After a survey of keys that are whole numbers. False if too few of those occur for them to number rows."""
        given = self.hints.entries
        name = self.table.name
        has_zero = bool(self.seen[:, 0].any())
        if given:
            self.first = int(given == "from1")
        else:
            self.first = 0 if has_zero or ".grm.sp" in name.lower() else 1
        if self.first and has_zero:
            raise InputError(f"{name} has a row or column 0, so it does not count from 1; check --entries.")

        height, width = (len(side) - int(side[::-1].argmax()) - self.first for side in self.seen)
        if self.sidecar:
            height = width = max(height, len(id_files.read(self.sidecar)))
        self.shape = height if self.square else max(height, self.hints.rows or 0), width

        is_stated = bool(given or self.sidecar)
        absent = height - int(self.seen[0].sum())
        if not is_stated and 2 * absent >= height:
            return False
        gaps = f"{absent:,} of them never occur" if absent > 0 and not is_stated else ""
        self.reading.decide(
            Ground.DEFAULT, f"the keys of {name} are read as row numbers from {self.first}", _SETTLE, gaps
        )
        self.reading.options["entries"] = f"from{self.first}"
        return True

    def _find_keys(self) -> None:
        """They are row numbers, or else ids."""
        given = self.hints.entries
        name = self.table.name
        self.sidecar = id_files.beside(name) if self.square and not self.table.typed else None
        are_whole = all(is_whole(key) for row in self.rows for key in row[:2])
        if given != "ids" and are_whole and self._survey():
            if self._take_as_numbers():
                return
        elif given in ("from0", "from1"):
            raise InputError(f"the first two columns of {name} are not row numbers; give --entries ids.")

        if are_whole and not given:
            self.reading.decide(Ground.ASSUMED, f"the keys of {name} are taken as ids, not as row numbers", _SETTLE)
        self.reading.options["entries"] = "ids"
        self.first = 0
        rows: dict[str, int] = {}
        self.ids = [rows, rows if self.square else {}]
        self._survey()
        self.shape = len(self.ids[0]), len(self.ids[1])

    def _find_mirror(self) -> None:
        """A square matrix is mirrored if it is listed on one side of its diagonal only."""
        above, diagonal, below = self.sides.tolist()
        order = self.shape[0]
        name = self.table.name
        stated = self.hints.symmetric
        pairs = order * (order - 1) // 2
        is_whole_triangle = above + below == pairs and diagonal == order
        if self.counted and not is_whole_triangle:
            raise InputError(
                f"{name} lists {self.listed:,} entries, not the whole triangle of order {order:,}; it may be "
                "truncated. If its third column is no count, choose the list's columns with --columns ROW,COLUMN,VALUE."
            )

        # Ids have no order of their own, so there a triangle is each pair in one order only.
        has_lone_pairs = self.ids is not None and bool(self.balance)
        is_folded = has_lone_pairs and (above + below == pairs or stated in ("lower", "upper"))
        self.mirrored = self.square and stated != "none" and (is_folded or not (above and below))
        if not self.square:
            return

        settle = "say which with --symmetric lower or none"
        is_plainly_half = stated or is_whole_triangle or self.named
        if self.mirrored and above + below and not is_plainly_half:
            self.reading.decide(Ground.ASSUMED, f"{name} lists entries on one side only, which are mirrored", settle)
        elif has_lone_pairs and not (self.mirrored or stated):
            self.reading.decide(Ground.DEFAULT, f"{name} is not mirrored", settle, "lists some pairs in one order only")
        self._doubt_diagonal(diagonal, is_otherwise_whole=self.mirrored or above + below == 2 * pairs)
        if self.hints.flag == "--":
            self.reading.options["symmetric"] = stated or ("lower" if self.mirrored else "none")

    def _doubt_diagonal(self, count: int, *, is_otherwise_whole: bool) -> None:
        """A list of all pairs may leave out a diagonal that is not zero."""
        order = self.shape[0]
        if count < order and is_otherwise_whole and not self.hints.entries:
            rival = f"it lists only {count} of its {order} diagonal entries"
            done = f"what {self.table.name} does not list is zero"
            self.reading.decide(Ground.DEFAULT, done, "say so with ~entries", rival)

    def stream(self, sink: Sink) -> None:
        for at, values in self._entries():
            at = at - self.first
            rows, columns = (np.maximum(*at.T), np.minimum(*at.T)) if self.mirrored else at.T
            if sink.add(rows, columns, values):
                self.note_repeat()

    def note_repeat(self) -> None:
        raise InputError(f"{self.table.name} lists one of its entries twice; list each once.")

    def _open(self) -> Source:
        matrix = Source(
            self, self.table.name, reading=self.reading, counts_from_one=self.ids is None and self.first == 1
        )
        if not self.table.typed and len(self.columns) == 3:
            matrix = replace(matrix, precision=rounding([row[-1] for row in self.rows]))
        if self.mirrored:
            matrix = replace(matrix, mirror="symmetric", side="lower", hermitian=True)
        if self.ids is None:
            return id_files.with_ids(matrix, self.sidecar)
        sides: list[Labels] = [[(self.table.label(key),) for key in ids] for ids in self.ids]
        return replace(matrix, labels=lambda: (sides[0], sides[1]), named_ids=True)

    def entry(self) -> Entry:
        self._find_keys()
        del self.seen
        self.listed = int(self.sides.sum())
        self._find_mirror()
        self.seconds_per_entry = 3e-7 * self.listed / (self.shape[0] * self.shape[1])
        self.memory = 32 * SLAB_BYTES + (0 if self.table.typed else decoder_memory(self.table.name))
        self.reading.found.append(f"a list of {self.listed:,} entries, of {self.shape[0]:,}×{self.shape[1]:,}")
        layout = f"{self.table.described}, a list of entries"
        return Entry(os.path.basename(self.table.name), self.shape, "float64", layout, self._open)
