"""Which rows of the user's file a job works on, and in what order."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats import labels as matcher
from bri_cli.formats.source import Labels, Sides, Source
from bri_cli.job.input.lists import listed
from bri_cli.notices import doubt, warn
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
    named: bool = False  # the ids are such for certain, and not just row numbers or the names of columns
    counts_from_one: bool = False  # the file's own numbers for its rows do

    @classmethod
    def of(
        cls,
        rows: Labels | None,
        columns: Labels | None,
        count: int,
        partners: Array | None = None,
        *,
        named: bool = False,
    ) -> "Roster":
        """All the rows of a file with these labels."""
        order = np.arange(count) if partners is None else partners
        named = bool(rows) and (named or not matcher.are_row_numbers(rows or []))
        return cls(rows or columns, count, order, np.arange(count), named)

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
        places = {"rows": self.rows, "columns": self.columns}
        return {"ids": self.ids, "count": self.count, "named": self.named, "from_one": self.counts_from_one, **places}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Roster":
        ids = record["ids"] and [tuple(label) for label in record["ids"]]
        named = record.get("named", bool(ids) and not matcher.are_row_numbers(ids))
        return cls(
            ids,
            record["count"],
            np.array(record["rows"]),
            np.array(record["columns"]),
            named,
            record.get("from_one", False),
        )


def partners_of(rows: Labels | None, columns: Labels | None, name: str) -> Array | None:
    """For each column, the row with its label; None if they stand in the same places, or cannot be paired."""
    if not (rows and columns) or rows == columns:
        return None
    partners = matcher.reordering(columns, rows)
    if partners is not None:
        warn(
            "%s lists its rows and its columns in different orders; the diagonal is the cells whose labels agree, "
            "and results keep both orders.", name,
        )  # fmt: skip
    elif label := matcher.displaced(columns, rows):
        doubt(
            "the rows and the columns of %s share some labels but not their places (%r), so the diagonal is taken by "
            "position; correct the labels, or say that this is meant with --match position.", name, " ".join(label),
        )  # fmt: skip
    return partners


def marked_rows(roster: Roster, given: Path | Iterable[Any], option: str, options: Options) -> Array:
    """Which of the file's rows the list of --keep, --drop or --select names."""
    first = options.get("count_from")
    is_numbered = not roster.ids or (not roster.named and matcher.are_row_numbers(roster.ids))
    if first is not None and is_numbered:
        return listed(given, option, matcher.row_numbers(roster.count, first))
    if roster.ids:
        return listed(given, option, roster.ids)
    return listed(given, option, matcher.row_numbers(roster.count), may_count_from_one=roster.counts_from_one)


def listed_rows(roster: Roster, options: Options) -> Array:
    """Which of the file's rows --keep and --drop leave."""
    chosen = np.ones(roster.count, bool)
    for option, given in (("keep", options.get("keep")), ("drop", options.get("drop"))):
        if given is not None:
            chosen &= marked_rows(roster, given, option, options) == (option == "keep")
    return chosen


def kept(roster: Roster, options: Options, name: str) -> Roster:
    chosen = listed_rows(roster, options)[roster.rows]
    if not chosen.any():
        raise InputError(f"--keep and --drop leave no row of {name}; check the lists.")
    if not chosen.all():
        log.info("using %s of the %s rows of %s", f"{chosen.sum():,}", f"{roster.count:,}", name)
    return roster.narrowed(chosen)


def roster_of(source: Source, labels: Sides, options: Options, count: int | None = None) -> Roster:
    """For a matrix with these `labels`, before --keep and --drop. Its order is `count`, or else that of its source."""
    rows, columns = labels
    by_labels = options.get("match") != "position" and not source.mirror
    partners = partners_of(rows, columns, source.name) if by_labels else None
    roster = Roster.of(rows, columns, count or source.shape[0], partners, named=source.named_ids)
    return replace(roster, counts_from_one=source.counts_from_one)
