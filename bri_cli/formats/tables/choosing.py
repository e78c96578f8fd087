"""Columns that the user names: by header, or by number from 0 after the label columns."""

import re
from collections.abc import Sequence
from itertools import groupby

from bri_cli.errors import InputError

Names = Sequence[Sequence[str]]  # of each column, from each header row


def one_column(wanted: str, names: Names, first: int, path: str, flag: str) -> int:
    """A number counts from the column `first`, or back from the end."""
    named, count = [j for j, own in enumerate(names) if wanted in own], len(names) - first
    if len(named) == 1:
        return named[0]
    if wanted.removeprefix("-").isdecimal() and -count <= int(wanted) < count:
        return first + int(wanted) % count
    known = ", ".join(filter(None, (own[-1] for own in names[:40] if own)))
    by_name = f"one of {known}, or " if known else ""
    raise InputError(f"{path} has no single column {wanted!r}; give {flag} {by_name}a number from 0 to {count - 1}.")


def chosen_columns(wanted: str, names: Names, first: int, path: str, flag: str) -> list[int]:
    """From a list with commas, in which 2-5 is a range of numbers."""
    found: list[int] = []
    for word in [wanted] if any(wanted in own for own in names) else map(str.strip, wanted.split(",")):
        ends = re.fullmatch(r"(\d+)-(\d+)", word) if not any(word in own for own in names) else None
        if ends and int(ends[1]) <= int(ends[2]) < len(names) - first:
            found += range(first + int(ends[1]), first + int(ends[2]) + 1)
        else:
            found.append(one_column(word, names, first, path, flag))
    if len(set(found)) < len(found):
        raise InputError(f"{flag} {wanted} names a column twice; name each once.")
    return found


def spelled(columns: Sequence[int], names: Names, first: int) -> str:
    """The list that chooses these columns: by name if they are few and that is plain, else by ranges."""
    own = [names[j][-1] if names[j] else "," for j in columns[:13]]
    if len(own) <= 12 and all("," not in x and sum(x in other for other in names) == 1 for x in own):
        return ",".join(own)
    runs = [[j - first for _, j in run] for _, run in groupby(enumerate(columns), lambda pair: pair[1] - pair[0])]
    return ",".join(
        str(a) if a == b and [str(a)] not in names else f"{a}-{b}" for a, b in ((x[0], x[-1]) for x in runs)
    )
