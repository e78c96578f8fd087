"""One run of numbers, broken into lines anywhere: a matrix after its order, or one triangle by rows."""

import os
from collections.abc import Iterator
from functools import partial

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError, NotSquareError
from bri_cli.formats.compression import decoder_memory
from bri_cli.formats.entry import Entry
from bri_cli.formats.grounds import Reading
from bri_cli.formats.limits import check_order
from bri_cli.formats.row_writer import RowWriter
from bri_cli.formats.source import Source
from bri_cli.formats.storage import Sink, Storage
from bri_cli.formats.tables import kinds
from bri_cli.formats.text.delimited import Text
from bri_cli.formats.text.lines import batches, numbered
from bri_cli.formats.text.numbers import parse, parse_plain
from bri_cli.formats.views import packed_order
from bri_cli.slabs import SLAB_BYTES

_REAL = np.dtype(float)


def _words(head: Text, line: str) -> list[str]:
    return line.replace(head.delimiter, " ").split()


def _numbers(head: Text, after: int) -> Iterator[Array]:
    for first, text in batches(head.name, head.hints, after):
        values = parse_plain(text, None, 1)
        if values is None:
            lines = numbered(first, text)
            words = [word for _, line in lines for word in _words(head, line)]
            if not words:
                continue
            values = parse_plain("\n".join([*words, ""]), None, 1)
            if values is None and (values := parse(words, None, _REAL)) is None:
                cell = ((n, j, word) for n, line in lines for j, word in enumerate(_words(head, line), 1))
                number, column, word = next(x for x in cell if parse([x[2]], None, _REAL) is None)
                raise InputError(
                    f"line {number}, column {column} of {head.name} holds {word[:40]!r}, not a finite number; "
                    "correct it."
                )
        yield values.ravel()


def _count(head: Text, after: int) -> int:
    total = 0
    for first, text in batches(head.name, head.hints, after):
        if "#" in text or "%" in text or "/" in text:
            text = " ".join(line for _, line in numbered(first, text))
        total += len(_words(head, text))
    return total


class _Run(Storage):
    sequential, seconds_per_entry, dtype = True, 2e-7, _REAL

    def __init__(self, head: Text, after: int, order: int, side: str | None) -> None:
        self.head = head
        self.after = after
        self.shape = (order, order)
        self.side = side
        self.memory = 16 * SLAB_BYTES + decoder_memory(head.name)

    def stream(self, sink: Sink) -> None:
        writer = RowWriter(sink, self.shape[1], self.side)
        for values in _numbers(self.head, self.after):
            writer.write(values)


def _entry(head: Text, after: int, order: int, side: str | None) -> Entry:
    check_order(order, head.name)
    layout = (
        "text, "
        + "the order and then " * bool(after)
        + (f"the {side} triangle" if side else "the entries")
        + " by rows"
    )
    precision = kinds.rounding([word for _, line in head.lines[1:] for word in _words(head, line)[:64]])
    opener = partial(
        Source, _Run(head, after, order, side), head.name, mirror=side and "symmetric", side=side, hermitian=bool(side),
        precision=precision,
        reading=Reading(head.name, head.hints.flag, [f"{order:,}×{order:,} numbers", layout]),
    )  # fmt: skip
    return Entry(os.path.basename(head.name), (order, order), "float64", layout, opener)


def _side(head: Text) -> str:
    if head.hints.symmetric not in ("lower", "upper"):
        raise NotSquareError(
            f"{head.name} is not a square matrix; if its numbers are one triangle by rows, "
            "give --symmetric lower or upper."
        )
    return head.hints.symmetric


def _is_bare(head: Text, first: int) -> bool:
    return all(
        kinds.is_number(word)
        for _, line in head.lines[first:][:8]
        for word in _words(head, line)[:64][:-1] or _words(head, line)
    )


def _stated_order(words: list[str]) -> int:
    """The order that a line gives, once or twice; 0 if it gives none."""
    if len(words) <= 2 and len(set(words)) == 1 and words[0].isdecimal():
        return int(words[0])
    return 0


def _are_rows(head: Text, widths: list[int], order: int) -> bool:
    """Whether the lines of these `widths` are the rows of a square, or of one of its triangles."""
    is_square = head.head[-1].width == order == head.head[-2].width
    is_lower = widths in ([1, 2, 3], [1, 2], [2, 3], [2, 3, 4])
    is_upper = widths[:2] == [order, order - 1]
    return is_square or is_lower or is_upper


def counted(head: Text) -> Entry | None:
    """A run of numbers after a line with the order. If its lines are rows, that is a table with a title instead."""
    if len(head.lines) < 2 or head.hints.header_rows is not None or not _is_bare(head, 0):
        return None
    after, text = head.lines[0]
    order = _stated_order(_words(head, text))
    widths = [len(_words(head, line)) for _, line in head.lines[1:4]]
    if order < 2 or _are_rows(head, widths, order):
        return None

    count = _count(head, after)
    if count == order * order:
        return _entry(head, after, order, None)
    if packed_order(count) == order:
        return _entry(head, after, order, _side(head))
    if len(head.lines) > 4 and set(widths) == {1} and not head.hints.symmetric:
        raise NotSquareError(
            f"{head.name} is not a square matrix: it starts with the order {order:,}, and then has {count:,} numbers "
            f"where {order * order:,} are expected; it may be truncated."
        )
    return None


def packed(head: Text) -> Entry | None:
    """One row or one column, as long as a triangle."""
    if not (len(head.lines) == 1 or all(row.width == 1 for row in head.head[-3:])) or not _is_bare(head, 0):
        return None
    order = packed_order(_count(head, 0))
    return _entry(head, 0, order, _side(head)) if order and order > 1 else None
