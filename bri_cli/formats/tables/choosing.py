"""Columns that the user names: by header, or by number from 0 after the label columns."""

import re
from collections.abc import Sequence
from itertools import groupby

from bri_cli.errors import InputError, NoSuchColumnError

Names = Sequence[Sequence[str]]  # of each column, from each header row


def named(wanted: str, names: Names) -> list[int]:
    """The columns with this name; in any letter case, if none has it exactly."""
    exact = [j for j, own in enumerate(names) if wanted in own]
    return exact or [j for j, own in enumerate(names) if wanted.casefold() in map(str.casefold, own)]


def one_column(wanted: str, names: Names, first: int, path: str, flag: str) -> int:
    """A number counts from the column `first`, or back from the end."""
    found = named(wanted, names)
    if len(found) == 1:
        return found[0]

    count = len(names) - first
    if wanted.removeprefix("-").isdecimal() and -count <= int(wanted) < count:
        return first + int(wanted) % count
    known = ", ".join(filter(None, plain_names(names)[:40]))
    by_name = f"one of {known}, or " if known else ""
    raise NoSuchColumnError(
        f"{path} has no single column {wanted!r}; give {flag} {by_name}a number from 0 to {count - 1}."
    )


def words_of(wanted: str, names: Names) -> list[str]:
    """The parts of a list with commas, unless the whole of it is one column's name."""
    if named(wanted, names):
        return [wanted]
    return [word.strip() for word in wanted.split(",")]


def plain_names(names: Names) -> list[str]:
    """One name for each column, or "". It is the last header row's, unless the first row tells all columns apart.

    So a row of units below the names is passed over, and so is a row of groups above them.
    """
    first = [own[0] for own in names if own]
    level = 0 if len(set(first)) == len(first) else -1
    return [own[level] if own else "" for own in names]


def chosen_columns(wanted: str, names: Names, first: int, path: str, flag: str) -> list[int]:
    """From a list with commas, in which 2-5 is a range of numbers."""
    found: list[int] = []
    for word in words_of(wanted, names):
        ends = None if named(word, names) else re.fullmatch(r"(\d+)-(\d+)", word)
        if ends and int(ends[1]) <= int(ends[2]) < len(names) - first:
            found += range(first + int(ends[1]), first + int(ends[2]) + 1)
        else:
            found.append(one_column(word, names, first, path, flag))
    if len(set(found)) < len(found):
        raise InputError(f"{flag} {wanted} names a column twice; name each once.")
    return found


def spelled(columns: Sequence[int], names: Names, first: int) -> str:
    """The list that chooses these columns: by name if they are few and that is plain, else by ranges."""
    plain = plain_names(names)
    own = [plain[j] or "," for j in columns[:13]]
    if len(own) <= 12 and all("," not in x and sum(x in other for other in names) == 1 for x in own):
        return ",".join(own)
    runs = [[j - first for _, j in run] for _, run in groupby(enumerate(columns), lambda pair: pair[1] - pair[0])]
    return ",".join(
        str(a) if a == b and [str(a)] not in names else f"{a}-{b}" for a, b in ((x[0], x[-1]) for x in runs)
    )
