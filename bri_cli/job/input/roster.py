"""Which rows of the user's file a job works on, and in what order."""

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats import labels as matcher
from bri_cli.formats.matrix import Labels, Matrix
from bri_cli.formats.text import plink_ids
from bri_cli.options import Options, Path

log = logging.getLogger("bri")


@dataclass(frozen=True)
class Roster:
    """Row p of the working matrix is the file's row `rows[p]`, and column p its column `columns[p]`.

    Columns keep the file's order. Rows follow them where both have the same labels, so the diagonal is the cells
    whose labels agree.
    """

    ids: Labels | None  # of all the file's rows
    count: int  # of those
    rows: Array
    columns: Array

    @classmethod
    def whole(cls, ids: Labels | None, count: int, partners: Array | None = None) -> "Roster":
        return cls(ids, count, np.arange(count) if partners is None else partners, np.arange(count))

    def narrowed(self, chosen: Array) -> "Roster":
        return replace(self, rows=self.rows[chosen], columns=self.columns[chosen])

    @property
    def is_whole(self) -> bool:
        return len(self.rows) == self.count

    @property
    def file_order(self) -> Array | None:
        """The working rows in the order of the file; None if that is their own."""
        return None if (np.diff(self.rows) > 0).all() else np.argsort(self.rows)

    def record(self) -> dict[str, Any]:
        return {"ids": self.ids, "count": self.count, "rows": self.rows.tolist(), "columns": self.columns.tolist()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Roster":
        ids = record["ids"] and [tuple(label) for label in record["ids"]]
        return cls(ids, record["count"], np.array(record["rows"]), np.array(record["columns"]))


def partners_of(rows: Labels | None, columns: Labels | None, name: str) -> Array | None:
    """For each column, the row with its label; None if they stand in the same places, or cannot be paired."""
    if not (rows and columns) or rows == columns:
        return None
    if (partners := matcher.reordering(columns, rows)) is not None:
        log.warning(
            "%s lists its rows and its columns in different orders; the diagonal is the cells whose labels agree, "
            "and results keep both orders.", name,
        )  # fmt: skip
    elif label := matcher.displaced(columns, rows):
        log.warning(
            "the rows and the columns of %s share some labels but not their places (%r), so the diagonal is taken by "
            "position; correct the labels, or say that this is meant with --match position.", name, " ".join(label),
        )  # fmt: skip
    return partners


def _listed(given: Path | Iterable[Any], option: str) -> tuple[Labels, str]:
    if isinstance(given, str | os.PathLike):
        if not os.path.exists(name := os.fspath(given)):
            raise InputError(f"--{option} {name} does not exist; give a file of ids, one a line.")
        return plink_ids.read_list(name), name
    given = list(given)
    if any(isinstance(x, bool | np.bool_) for x in given):
        raise InputError(f"{option} takes ids or indices, not a mask; pass numpy.flatnonzero of it.")
    return [tuple(map(str, x if isinstance(x, tuple | list) else (x,))) for x in given], option


def listed_rows(roster: Roster, options: Options) -> Array:
    """Which of the file's rows --keep and --drop leave."""
    chosen = np.ones(roster.count, bool)
    for option, given in (("keep", options.get("keep")), ("drop", options.get("drop"))):
        if given is not None:
            (wanted, name), ids = _listed(given, option), roster.ids or matcher.row_numbers(roster.count)
            listed = matcher.members(ids, wanted, name, strict=option == "keep") if wanted else False
            chosen &= listed == (option == "keep")
    return chosen


def kept(roster: Roster, options: Options, name: str) -> Roster:
    chosen = listed_rows(roster, options)[roster.rows]
    if not chosen.any():
        raise InputError(f"--keep and --drop leave no row of {name}; check the lists.")
    if not chosen.all():
        log.info("using %s of the %s rows of %s", f"{chosen.sum():,}", f"{roster.count:,}", name)
    return roster.narrowed(chosen)


def list_files(options: Options) -> tuple[str, ...]:
    return tuple(os.fspath(x) for x in (options.get("keep"), options.get("drop")) if isinstance(x, str | os.PathLike))


def roster_of(matrix: Matrix, options: Options) -> Roster:
    """After --keep and --drop."""
    (rows, columns), count = matrix.labels(), matrix.shape[0]
    by_labels = options.get("match") != "position" and not matrix.mirror
    roster = Roster.whole(rows or columns, count, partners_of(rows, columns, matrix.name) if by_labels else None)
    return kept(roster, options, matrix.name)
