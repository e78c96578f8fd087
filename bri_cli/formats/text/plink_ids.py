"""The sample ids that PLINK and GCTA keep beside a relationship matrix."""

import os
from dataclasses import replace

from bri_cli.errors import InputError
from bri_cli.formats.matrix import Labels, Matrix
from bri_cli.formats.text.lines import all_lines, opened, repaired


def find(stem: str) -> str | None:
    return next((stem + end for end in (".id", ".ID") if os.path.isfile(stem + end)), None)


def read(path: str) -> Labels:
    """Family and individual id; just the latter where the former adds nothing. PLINK 2 writes a header."""
    with opened(path, None) as stream:
        rows = [repaired(text).split() for _, text in all_lines(stream, path) if text.strip()]
    rows = rows[1:] if rows and rows[0][0] in ("#FID", "#IID") else rows
    if len({len(row) for row in rows}) > 1:
        raise InputError(f"the lines of {path} differ in their number of ids; correct it.")
    if all(len(row) == 2 and row[0] in (row[1], "0") for row in rows):
        return [(row[1],) for row in rows]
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
