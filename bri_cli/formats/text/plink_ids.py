"""The sample ids that PLINK and GCTA keep beside a relationship matrix."""

import os
import re
from dataclasses import replace

from bri_cli.errors import InputError
from bri_cli.formats.entry import Hints
from bri_cli.formats.matrix import Labels, Matrix
from bri_cli.formats.text import cells
from bri_cli.formats.text.lines import all_lines, opened, repaired


def find(path: str) -> str | None:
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
        rows = [_words(repaired(text)) for _, text in all_lines(stream, path) if text.strip()]
    rows = rows[1:] if rows and rows[0][0] in ("#FID", "#IID", "FID", "IID") else rows
    if len({len(row) for row in rows}) > 1:
        raise InputError(f"the lines of {path} differ in their number of ids; correct it.")
    if all(len(row) == 2 and row[0] in (row[1], "0") for row in rows):
        return [(row[1],) for row in rows]
    return [tuple(row) for row in rows]


def read_list(path: str) -> Labels:
    """Ids to keep or drop: one a line, or a family's and an individual's, perhaps with more after them."""
    with opened(path, Hints()) as stream:
        lines = [repaired(text).strip() for _, text in all_lines(stream, path) if text.strip(" \t\n\x1a,;")]
    mark = next((mark for mark in ",;" if lines and all(mark in line for line in lines)), None)
    rows = [cells.split(line, mark) if mark and "\t" not in line else _words(line) for line in lines]
    rows = [[word for word in row if word] for row in rows]
    if len({len(row) for row in rows}) > 1:
        return [(line.strip('"'),) for line in lines]
    return [tuple(row) for row in rows]


def with_ids(matrix: Matrix, path: str | None) -> Matrix:
    if path is None:
        return matrix
    ids = read(path)
    if len(ids) != matrix.shape[0]:
        raise InputError(
            f"{path} lists {len(ids)} samples and {matrix.name} has order {matrix.shape[0]}; "
            "one is truncated, or they are from different runs."
        )
    return replace(matrix, labels=lambda: (ids, ids), files=(*matrix.files, path))
