"""Files of ids: those that PLINK and GCTA keep beside a matrix, --labels, --keep and --drop."""

import os
import re
from collections.abc import Iterable
from dataclasses import replace

from bri_cli.errors import InputError
from bri_cli.formats.entry import Hints
from bri_cli.formats.source import Labels, Source
from bri_cli.formats.tables.kinds import says_id
from bri_cli.formats.text import dialect
from bri_cli.formats.text.lines import all_lines, opened, repaired

_HEADERS = "#FID", "#IID", "FID", "IID"


def beside(path: str) -> str | None:
    """The ids of the matrix in `path`."""
    stem = re.sub(r"(\.bin|\.sp)?(\.(gz|bz2|xz|zst))?$", "", path, flags=re.IGNORECASE)
    return next((stem + end for end in (".id", ".ID") if os.path.isfile(stem + end)), None)


def _words(line: str) -> list[str]:
    """An id may hold spaces if tabs part the line."""
    return (
        [word.strip().strip('"') for word in line.rstrip("\n").removesuffix("\t").split("\t")]
        if "\t" in line
        else [word.strip('"') for word in line.split()]
    )


def read(path: str) -> Labels:
    """Family and individual id; just the latter where the former adds nothing. PLINK 2 writes a header."""
    with opened(path, Hints()) as stream:
        return parsed((text for _, text in all_lines(stream, path)), path)


def spelled(labels: Labels) -> str:
    """As such a file. A tab after a lone id keeps its spaces from parting it."""
    return "".join("\t".join(x) + "\t" * (len(x) == 1 and " " in x[0]) + "\n" for x in labels)


def unfit(labels: Labels) -> tuple[str, ...] | None:
    """The first label that such a file would not give back."""
    for place, label in enumerate(labels):
        line = spelled([label])
        if re.search(r"[\r\n\0]", line[:-1]) or tuple(_words(line)) != label or (not place and label[0] in _HEADERS):
            return label
    return None


def parsed(lines: Iterable[str], path: str) -> Labels:
    rows = [_words(repaired(text)) for text in lines if text.strip()]
    rows = rows[1:] if rows and rows[0][0] in _HEADERS else rows
    if len({len(row) for row in rows}) > 1:
        raise InputError(f"the lines of {path} differ in their number of ids; correct it.")
    return without_idle_family([tuple(row) for row in rows])


def without_idle_family(labels: Labels) -> Labels:
    return [x[1:] for x in labels] if all(len(x) == 2 and x[0] in (x[1], "0") for x in labels) else labels


def as_labels_of(listed: Labels, count: int, name: str) -> Labels:
    """The ids of a matrix of order `count`, from a list that may have a header, or be a .fam file."""
    if len(listed) == 1 and len(listed[0]) == count > 2:  # all on one line
        listed = [(word,) for word in listed[0]]
    header = len(listed) == count + 1 and any(map(says_id, listed[0]))
    if len(listed) - header != count:
        raise InputError(f"{name} lists {len(listed):,} ids and the matrix has order {count:,}; give one a row.")
    return without_idle_family([label[:2] if len(label) > 4 else label for label in listed[header:]])


def read_list(path: str) -> Labels:
    """Ids to keep or drop: one a line, or a family's and an individual's, perhaps with more after them."""
    with opened(path, Hints()) as stream:
        lines = [repaired(text).strip() for _, text in all_lines(stream, path) if text.strip(" \t\n\x1a,;")]
    mark = next((mark for mark in ",;" if lines and all(mark in line for line in lines)), None)
    rows = [dialect.split(line, mark) if mark and "\t" not in line else _words(line) for line in lines]
    rows = [[word for word in row if word] for row in rows]
    if len(rows) > 2 and {len(row) - 1 for row in rows[1:]} == {len(rows[0])} and mark:  # a header with no corner
        return [tuple(row) for row in rows[1:]]
    if len({len(row) for row in rows}) > 1:
        return [(line.strip('"'),) for line in lines]
    return [tuple(row) for row in rows]


def with_ids(matrix: Source, path: str | None) -> Source:
    if path is None:
        return matrix
    ids = read(path)
    if len(ids) != matrix.shape[0]:
        raise InputError(
            f"{path} lists {len(ids)} samples and {matrix.name} has order {matrix.shape[0]}; "
            "one is truncated, or they are from different runs."
        )
    return replace(matrix, labels=lambda: (ids, ids), named_ids=True, origin=matrix.origin.with_files(path))
