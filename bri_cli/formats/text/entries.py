"""Which kind of text a file is: Matrix Market, Octave's, a list of entries, a run of numbers, or a table."""

import logging
import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from bri_cli.errors import InputError, NotSquareError
from bri_cli.formats.compression import compression
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.matrix import Matrix
from bri_cli.formats.text import plink_ids
from bri_cli.formats.text.cells import SPACE, is_complex
from bri_cli.formats.text.delimited import Text
from bri_cli.formats.text.layout import Layout
from bri_cli.formats.text.listings import market, octave, pairs, runs
from bri_cli.formats.text.oblong import TableFinder
from bri_cli.formats.text.sample import SAMPLE_LINES, Head, Sample
from bri_cli.formats.text.square import SquareFinder
from bri_cli.formats.text.triangles import find_triangle, lacks_diagonal

log = logging.getLogger("bri")
_DELIMITERS = {",": "commas", "\t": "tabs", ";": "semicolons", SPACE: "spaces"}
_PACKED = r"(\.(gz|bz2|xz|zst))?"
_PLINK = re.compile(rf".*\.(rel|mibs|mdist|dist|king|ld|vcor[12]){_PACKED}", re.IGNORECASE)  # always symmetric
_NO_DIAGONAL = re.compile(rf".*\.(mdist|dist|king){_PACKED}", re.IGNORECASE)  # as a triangle


def _settled(head: Head, find: Callable[[Sample], Layout]) -> Layout:
    """Lines that may be comments or rows are what the shape needs them to be."""
    sample, expected = Sample(head), head.hints.rows
    if not sample.doubtful:
        sample.require_numbers()
        return find(sample)
    mostly = len(sample.doubtful) >= min(sample.count, 100)
    with suppress(InputError):
        sample.require_numbers()
        if not (mostly and not head.hints.square) and (
            (layout := find(sample)).shape[0] in (expected, head.hints.fewer_rows) or expected is None
        ):
            if expected is None and not head.hints.square:
                log.warning(
                    "line %d of %s is skipped as a comment, but looks like a row; if it is one, "
                    "put its label in quotes.",
                    sample.doubtful[0], head.path,
                )  # fmt: skip
            return layout
    return find(Sample(head, marked_rows=True))


def _square(sample: Sample) -> Layout:
    return find_triangle(sample) or SquareFinder(sample).find()


def _oblong(head: Head) -> Layout:
    finders: list[TableFinder] = []

    def find(sample: Sample) -> Layout:
        finders.append(TableFinder(sample))
        return finders[-1].find(head.hints.target)

    layout = _settled(head, find)
    for warning in finders[-1].warnings:
        log.warning("%s.", warning)
    return layout


def _open(layout: Layout) -> Matrix:
    storage, path, hints = Text(layout), layout.sample.path, layout.sample.hints
    if not hints.square:
        return storage.matrix()
    ids, plink = None if layout.labels else plink_ids.find(path), _PLINK.fullmatch(path)
    if layout.triangle and (
        len(plink_ids.read(ids)) == layout.shape[0] + 1 if ids else _NO_DIAGONAL.fullmatch(path) and not layout.labels
    ):
        raise lacks_diagonal(path)
    if (
        not layout.triangle
        and (plink or ids)
        and not next(storage.rows())[0, 1:].any()
        and (plink or not hints.symmetric)
    ):
        storage.side = "lower"  # PLINK's square0 layout fills the upper triangle with zeros
    if storage.side and not (plink or hints.symmetric):
        log.warning("%s holds a %s triangle, which is read as half of a symmetric matrix.", path, storage.side)
    return plink_ids.with_ids(storage.matrix(), ids)


def _entry(layout: Layout) -> Entry:
    sample = layout.sample
    described = ["text", *filter(None, [compression(sample.path)]), _DELIMITERS.get(sample.delimiter, sample.delimiter)]
    described += [f"{layout.triangle} triangle"] if layout.triangle else []
    described += [f"{layout.skip} header row(s)", f"{len(layout.labels)} label column(s)"]
    dtype = "complex128" if any(map(is_complex, layout.some_numbers)) else "float64"
    return Entry(os.path.basename(sample.path), layout.shape, dtype, ", ".join(described), partial(_open, layout))


def _matrix(head: Head) -> Entry:
    if found := pairs.stated(head) or runs.counted(head):
        return found
    try:
        if len(head.lines) >= SAMPLE_LINES and max(row.width for row in head.models) <= 4:
            raise NotSquareError(
                f"{head.path} has many more rows than columns, so it is not a square matrix; check the file."
            )
        layout = _settled(head, _square)
    except InputError:
        if found := pairs.apparent(head) or runs.packed(head):
            return found
        raise
    pairs.doubt(head, layout)
    return _entry(layout)


def _table(path: str, hints: Hints) -> Entry:
    head = Head(path, hints)
    if hints.square is False:
        return _entry(_oblong(head))
    try:
        return _matrix(head)
    except InputError:
        if hints.square:
            raise
    return _entry(_oblong(head))


def entries(path: str, hints: Hints) -> list[Entry]:
    found = market.entries(path, hints) if market.is_market(path, hints) else octave.entries(path, hints, _table)
    found = found or [_table(path, hints)]
    return [replace(found[0], name=hints.dataset)] if hints.dataset and compression(path) == "zip" else found
