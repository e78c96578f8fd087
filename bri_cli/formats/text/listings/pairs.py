"""A list of entries: a row, a column and a value on each line, by id or by number from 1.

One triangle is mirrored, and what is not listed is zero. GCTA's and PLINK 2's lists have a count before the value.
"""

import logging
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import dropwhile

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.compression import decoder_memory
from bri_cli.formats.entry import Entry
from bri_cli.formats.limits import MAX_ORDER, check_order
from bri_cli.formats.matrix import SLAB_BYTES, Labels, Matrix, Sink, Storage
from bri_cli.formats.text import cells, plink_ids
from bri_cli.formats.text.cells import is_number, is_text, is_whole
from bri_cli.formats.text.layout import Layout, ragged
from bri_cli.formats.text.lines import Line, batches, numbered, repaired
from bri_cli.formats.text.numbers import parse, parse_plain
from bri_cli.formats.text.sample import Head

log = logging.getLogger("bri")
_NAMED = re.compile(r".*\.(grm|giv|sgiv|grm\.sp)(\.(gz|bz2|xz|zst))?", re.IGNORECASE)
_HEADER = re.compile(
    r"(i j|r c|rows? col(umn)?s?|from to|source target|origin dest\w*|var1 var2|(\w+?)_?[1ai] \3_?[2bj])"
    r" (?!k$|\3)\S+( \S+)?",
    re.IGNORECASE,
)
_REAL = np.dtype(float)


def _split(head: Head, text: str) -> list[str]:
    return cells.split(text, head.delimiter)[: max(cells.width(text, head.delimiter), head.models[-1].width)]


def _is_title(head: Head, text: str) -> bool:
    """Or a qualifier, as ASReml's `!LDET`."""
    return text.lstrip().startswith("!") or (cells.width(text, head.delimiter) == 1 and is_text(text))


def _lines(head: Head) -> list[Line]:
    """Without titles."""
    return list(dropwhile(lambda line: _is_title(head, line[1]), head.lines))


def _index(head: Head) -> int:
    """1 if each line starts with a row name that the header has no name for, as R and pandas write them."""
    header = [cell for _, text in _lines(head)[:1] for cell in _split(head, text)]
    names = list(filter(None, header))
    return int(head.models[-1].width == 4 and len(names) == 3 and names == header[-3:] and all(map(is_text, names)))


def _rows(head: Head) -> list[list[str]]:
    rows = [_split(head, text) for _, text in _lines(head)]
    return [row[len(row) > 3 :] for row in rows] if _index(head) else rows


def _shaped(rows: list[list[str]], width: int) -> bool:
    keys = [key for row in rows for key in row[:2]]
    valued = sum(len(row) == width and is_number(row[-1]) for row in rows) * 2 > len(rows)
    return valued and all(key and (is_whole(key) or not is_number(key)) for key in keys)


def _connected(rows: list[list[str]]) -> bool:
    """Do its keys recur as those of a matrix do, with no pair twice?"""
    listed = [tuple(row[:2]) for row in rows]
    first, second = ({pair[side] for pair in listed if len(pair) == 2} for side in (0, 1))
    diagonal = sum(len(set(pair)) == 1 for pair in listed)
    recurring = min(len(first), len(second)) * 4 <= 3 * len(listed) or diagonal * 2 >= len(listed)
    return (
        len(set(listed)) == len(listed)
        and recurring
        and (diagonal > 0 or len(first & second) * 2 >= min(len(first), len(second)) or len(listed) > 100)
    )


def _has_header(rows: list[list[str]]) -> bool:
    return len(rows) > 1 and is_text(rows[0][-1])


def stated(head: Head) -> Entry | None:
    """By its name or its header."""
    if head.hints.label_columns is not None or not head.models or head.models[-1].width not in (3, 4):
        return None
    rows, width = _rows(head), head.models[-1].width - _index(head)
    headed = _has_header(rows) and bool(_HEADER.fullmatch(" ".join(rows[0])))
    if (headed or _NAMED.fullmatch(head.path)) and _shaped(rows[_has_header(rows) :], width):
        counted = width == 3 or not headed or all(is_whole(row[2]) for row in rows[1:] if len(row) > 2)
        return _List(head, width).entry() if counted and (headed or _connected(rows[_has_header(rows) :])) else None
    return None


def apparent(head: Head) -> Entry | None:
    """By its looks, where it is no square table."""
    if not head.models or head.models[-1].width not in (3, 4):
        return None
    rows, width = (every := _rows(head))[_has_header(every) :], head.models[-1].width - _index(head)
    counted = width == 3 or (all(is_whole(row[2]) for row in rows if len(row) > 2) and rows[0][:2] == ["1", "1"])
    return (
        _List(head, width).entry() if counted and len(rows) > 1 and _shaped(rows, width) and _connected(rows) else None
    )


def doubt(head: Head, layout: Layout) -> None:
    """Three lines of a list are also a matrix of order 3."""
    rows = [row.cells for row in layout.rows]
    if layout.shape != (3, 3) or layout.labels or head.hints.label_columns is not None:
        return
    if _shaped(rows, 3) and {key for row in rows for key in row[:2]} == {"1", "2"} and _connected(rows):
        log.warning(
            "%s is read as a 3×3 matrix, but may be a list of three entries; a header 'i j value' says that it "
            "is, and --label-columns 0 that it is not.", head.path,
        )  # fmt: skip


class _List(Storage):
    sequential, dtype = True, _REAL

    def __init__(self, head: Head, width: int) -> None:
        self.head, self.path, self.width, rows = head, head.path, width, _rows(head)
        self.after, self.index = _lines(head)[0][0] - (not _has_header(rows)), _index(head)
        self.some = [row[-1] for row in rows[_has_header(rows) :]]
        self.decimal = head.hints.decimal or cells.find_decimal(self.some, head.delimiter, self.path)
        self.sidecar, self.first = plink_ids.find(self.path), 0 if ".grm.sp" in self.path.lower() else 1
        self.ids: dict[str, int] | None = None
        self.memory = 32 * SLAB_BYTES + decoder_memory(self.path)
        if not all(is_whole(key) for row in rows[_has_header(rows) :] for key in row[:2]) or not self._survey():
            self.ids = {}
            self._survey()

    def _cells(self, first: int, text: str) -> tuple[list[str], Array]:
        """The keys of a batch, row and column in turn, and its values."""
        step = self.index + self.width
        if self.decimal != "," and (plain := cells.split_plain(text, self.head.delimiter, step)):
            keys = [""] * (2 * len(plain) // step)
            keys[::2], keys[1::2] = plain[self.index :: step], plain[self.index + 1 :: step]
            if (values := parse_plain("\n".join([*plain[step - 1 :: step], ""]), None, 1)) is not None:
                return keys, values[:, 0]
        lines = numbered(first, text)
        rows = [_split(self.head, line) for _, line in lines]
        for (number, _), row in zip(lines, rows):
            if len(row) != step:
                raise ragged(self.path, number, len(row), step)
        words = [row[-1].replace(",", ".") if self.decimal == "," else row[-1] for row in rows]
        if lenient := self.head.hints.lenient:
            words = ["nan" if cells.is_missing(word) else word for word in words]
        if (values := parse(words, "\x1f", _REAL, finite=not lenient) if words else np.empty((0, 1))) is None:
            at = next(i for i, word in enumerate(words) if parse([word], "\x1f", _REAL, finite=not lenient) is None)
            raise InputError(
                f"line {lines[at][0]}, column {len(rows[at])} of {self.path} holds {rows[at][-1][:40]!r}, not a finite "
                "number; correct it."
            )
        return [key for row in rows for key in row[self.index :][:2]], values[:, 0]

    def _entries(self) -> Iterator[tuple[Array, Array]]:
        """Pairs of indices from 0, and values. A key that is no number from 1 gives a negative index."""
        delimiter = None if self.head.delimiter == cells.SPACE else self.head.delimiter
        for first, text in batches(self.path, self.head.hints, self.after):
            table = parse_plain(text, delimiter, self.width) if self.ids is None and not self.index else None
            if table is not None and (table[:, :2] == np.floor(table[:, :2])).all():
                yield np.minimum(table[:, :2], 2.0**40).astype(np.int64) - self.first, table[:, -1]
                continue
            keys, values = self._cells(first, text)
            if self.ids is None:
                indices = [min(int(key), 2**40) - self.first if key.isdecimal() else -1 for key in keys]
            else:
                for key in dict.fromkeys(keys):
                    self.ids.setdefault(key, len(self.ids))
                indices = list(map(self.ids.__getitem__, keys))
                check_order(len(self.ids), self.path)
            yield np.array(indices, np.int64).reshape(-1, 2), values

    def _survey(self) -> bool:
        """The order, and how many entries lie on each side. False if the keys are not numbers from 1."""
        seen, self.sides, self.balance = np.zeros(MAX_ORDER, bool), np.zeros(3, np.int64), 0
        for at, _ in self._entries():
            if len(at) and (at.min() < 0 or at.max() >= MAX_ORDER):
                return False
            seen[at.ravel()] = True
            self.sides += np.bincount((side := np.sign(at[:, 0] - at[:, 1])) + 1, minlength=3)
            self.balance += int((side * ((at[:, 0] * at[:, 1] + at[:, 0] + at[:, 1]) % 1_000_003 + 1)).sum())
        order, used = MAX_ORDER - int(seen[::-1].argmax()), int(np.count_nonzero(seen))
        if self.sidecar and self.ids is None:
            order = used = max(order, len(plink_ids.read(self.sidecar)))
        self.shape, self.unused = (order, order), order - used
        above, _, below = self.sides.tolist()
        once = self.ids is not None and above + below == order * (order - 1) // 2 and bool(self.balance)
        self.mirrored = not (above and below) or once
        self.listed = int(self.sides.sum())
        self.seconds_per_entry = 3e-7 * self.listed / order**2
        return 2 * used > order or self.ids is not None

    def stream(self, sink: Sink) -> None:
        for at, values in self._entries():
            rows, columns = (np.maximum(*at.T), np.minimum(*at.T)) if self.mirrored else at.T
            if sink.add(rows, columns, values):
                raise InputError(f"{self.path} lists one of its entries twice; list each once.")

    def _open(self) -> Matrix:
        order, count = self.shape[0], int(self.sides.sum())
        if self.width == 4 and count != order * (order + 1) // 2:
            raise InputError(
                f"{self.path} lists {count:,} entries, not the whole triangle of order {order:,}; it may be truncated."
            )
        doubts = [f"has no entry in {self.unused} of its {order} rows and columns"] * bool(self.unused)
        doubts += [f"lists only {self.sides[1]} of its {order} diagonal entries"] * bool(
            (self.mirrored or count - self.sides[1] == order * (order - 1)) and self.sides[1] < order
        )
        if self.ids is not None and not self.mirrored and self.balance:
            doubts += ["lists some pairs in one order only, and is not mirrored"]
        if doubts:
            log.warning("%s %s; what is not listed is taken as zero.", self.path, " and ".join(doubts))
        precision, quantum = cells.rounding(self.some)
        reading = f"a list of {count:,} entries by {'number' if self.ids is None else 'id'}, of order {order:,}"
        matrix = Matrix(
            self, self.path, precision=precision, quantum=quantum, reading=reading + ", mirrored" * self.mirrored
        )
        if self.mirrored:
            matrix = replace(matrix, mirror="symmetric", side="lower", hermitian=True)
        if self.ids is None:
            return plink_ids.with_ids(matrix, self.sidecar)
        labels: Labels = [(repaired(key),) for key in self.ids]
        return replace(matrix, labels=lambda: (labels, labels))

    def entry(self) -> Entry:
        return Entry(os.path.basename(self.path), self.shape, "float64", "text, a list of entries", self._open)
