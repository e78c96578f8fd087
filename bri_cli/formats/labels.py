"""Labels say which row is which. One matcher serves files, factor folders, pandas and xarray."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, permutations

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.source import Labels
from bri_cli.formats.tables.kinds import suggests_id
from bri_cli.notices import doubt

Keys = list[tuple[str, ...]]
_WHOLE = re.compile(r"\+?0*(\d+)(\.0*)?|(\d(\.\d+)?[eE]\+?\d\d?)")
_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d)[ T](\d\d:\d\d)(:\d\d)?(\.0+)?")
_TOTAL = re.compile(
    r"((grand|row|col|column)[ _.]?)?(totals?|totale|sums?|summe|gesamt|insgesamt)|total[ _.(].*", re.IGNORECASE
)
_MOST_LEVELS = 4  # that are tried in every combination
_SHOWN = 3


def _composed(text: str) -> str:
    """An accent may be part of its letter, or follow it."""
    return unicodedata.normalize("NFC", text.strip())


def as_number(text: str) -> str:
    """101, 101.0, 0101 and 1.01e+02 are one id, as programs that take ids for numbers write it. Dates likewise."""
    text = _composed(text)
    moment = _MOMENT.fullmatch(text)
    if moment:
        return f"{moment[1]} {moment[2]}{moment[3] or ':00'}".removesuffix(" 00:00:00")
    found = _WHOLE.fullmatch(text)
    if not found:
        return text
    return found[1] or (str(int(value)) if (value := float(found[3])).is_integer() else text)


def as_name(text: str) -> str:
    """As R's read.table turns a label into a column name."""
    if text.isascii() and text.isidentifier() and text[0] != "_":  # most are, and millions may be looked at
        return text
    text = re.sub(r"\W", ".", as_number(text))
    return text if re.match(r"[^\W\d_]|\.(?!\d)", text) else "X" + text


def _views(ours: Labels, theirs: Labels) -> Iterator[tuple[Keys, Keys]]:
    """Both sides as keys that may agree: by all levels or by some, and by each way of spelling them."""
    here, there = (range(len(side[0]))[:_MOST_LEVELS][::-1] for side in (ours, theirs))  # the last level first
    spellings: tuple[Callable[[str], str], ...] = _composed, as_number, as_name
    for spell in spellings:
        a, b = ([tuple(map(spell, label)) for label in side] for side in (ours, theirs))
        if len(a[0]) == len(b[0]):
            yield a, b
        for count in range(min(len(here), len(there)), 0, -1):
            for mine in combinations(here, count):
                for yours in permutations(there, count):
                    yield [tuple(x[i] for i in mine) for x in a], [tuple(x[i] for i in yours) for x in b]
        if len(here) != len(there):
            for joint in "_/:":
                yield [(joint.join(x),) for x in a], [(joint.join(x),) for x in b]


def _agreeing(ours: Labels, theirs: Labels) -> tuple[Keys, Keys]:
    """The view in which most rows agree. It must keep ours apart, and theirs too if it is as good."""
    best = (ours, theirs)
    most = (-1, False)
    distinct = (len(set(ours)), len(set(theirs)))
    for a, b in _views(ours, theirs):
        if len(set(a)) < distinct[0]:
            continue
        count = (len(set(a) & set(b)), len(set(b)) == distinct[1])
        if count > most:
            best = (a, b)
            most = count
        if most == (min(distinct), True):
            break
    return best


def some(labels: Iterable[tuple[str, ...]]) -> str:
    names = [repr(" ".join(label)) for label in labels]
    return ", ".join(names[:_SHOWN]) + (f" and {len(names) - _SHOWN:,} more" if len(names) > _SHOWN else "")


def are_row_numbers(labels: Labels) -> bool:
    first = as_number(labels[0][0])
    return first in ("0", "1") and all(x == (str(i),) for i, x in enumerate(labels, int(first)))


def without_row_numbers(labels: Labels) -> Labels:
    """Without a first level that only counts the rows, as the index beside a frame's ids does."""
    counted = len(labels[0]) > 1 and are_row_numbers([label[:1] for label in labels])
    return [label[1:] for label in labels] if counted and len(labels) > 2 else labels


def row_numbers(count: int, first: int = 0) -> Labels:
    return [(str(i),) for i in range(first, first + count)]


def reordering(ours: Labels, theirs: Labels) -> Array | None:
    """Where each of our labels stands among theirs, if they are the same in another order."""
    if ours == theirs or len(ours) != len(theirs):
        return None
    a, b = _agreeing(ours, theirs)
    if a == b or len(set(a)) < len(a) or set(a) != set(b):
        return None
    place = {key: i for i, key in enumerate(b)}
    return np.array([place[key] for key in a])


def displaced(ours: Labels, theirs: Labels) -> tuple[str, ...] | None:
    """A label that stands elsewhere among theirs, if the two sides share most."""
    a, b = _agreeing(ours, theirs)
    shared = set(a) & set(b)
    if 2 * len(shared) <= len(set(a)):
        return None
    return next((label for label, x, y in zip(ours, a, b) if x != y and x in shared), None)


@dataclass(frozen=True)
class Match:
    """A second file's rows beside the matrix's."""

    ours: Labels
    theirs: Labels
    name: str

    @cached_property
    def keys(self) -> tuple[Keys, Keys]:
        return _agreeing(self.ours, self.theirs)

    def places(self) -> Array:
        """Our row for each of theirs, which may repeat; −1 for a stranger."""
        self._require_distinct("correct them", sides=1)
        place = {key: i for i, key in enumerate(self.keys[0])}
        return np.array([place.get(key, -1) for key in self.keys[1]])

    def _require_distinct(self, remedy: str, sides: int = 2) -> None:
        shared = set(self.keys[0]) & set(self.keys[1])
        for keys, labels, name in zip(self.keys[:sides], (self.ours, self.theirs), ("the matrix", self.name)):
            counts = Counter(keys)
            twice = dict.fromkeys(x for key, x in zip(keys, labels) if counts[key] > 1 and key in shared)
            if twice:
                raise InputError(
                    f"{name} has duplicate labels ({some(twice)} repeated), so rows cannot be matched; {remedy}."
                )

    def whole(self) -> Array | None:
        """Their row for each of ours; None for the same position."""
        a, b = self.keys
        if a == b:
            return None
        shared = set(a) & set(b)
        renamed = len(a) == len(b) and set(a) != set(b) and (not shared or len(set(b)) == len(b))
        if renamed and all(x == y or not (x in shared or y in shared) for x, y in zip(a, b)):
            first = next(i for i, (x, y) in enumerate(zip(a, b)) if x != y)
            doubt(
                "the labels of %s differ from the matrix's (%s for %s), so rows are matched by position; "
                "--match position says that this is meant.",
                self.name,
                some([self.theirs[first]]),
                some([self.ours[first]]),
            )
            return None
        self._require_distinct("correct them, or give --match position")
        strangers = [label for key, label in zip(b, self.theirs) if key not in shared]
        gaps = [label for key, label in zip(a, self.ours) if key not in shared]
        if strangers or gaps:
            faults = [f"has rows that the matrix lacks ({some(strangers)})"] * bool(strangers)
            faults += [f"lacks rows that the matrix has ({some(gaps)})"] * bool(gaps)
            remedy = "--match common to leave out the rows that only one has"
            if not strangers:
                remedy = f"--match zero if the others are 0, as in a demand, or {remedy}"
            if len(a) == len(b):
                remedy += ", or --match position to ignore labels"
            raise InputError(f"{self.name} {' and '.join(faults)}; correct it, or give {remedy}.")
        place = {key: i for i, key in enumerate(b)}
        return np.array([place[key] for key in a])

    def with_gaps(self) -> Array:
        """Their row for each of ours, or −1. Each of theirs must be one of ours."""
        self._require_distinct("correct them")
        ours, theirs = self.keys
        known = set(ours)
        strangers = [label for key, label in zip(theirs, self.theirs) if key not in known]
        if strangers:
            raise InputError(f"{self.name} has rows that the matrix lacks ({some(strangers)}); correct it.")
        place = {key: i for i, key in enumerate(theirs)}
        return np.array([place.get(key, -1) for key in ours])

    def common(self) -> tuple[Array, Array]:
        """The rows that both have, in our order: their places on each side."""
        self._require_distinct("correct them")
        place = {key: i for i, key in enumerate(self.keys[1])}
        ours = [i for i, key in enumerate(self.keys[0]) if key in place]
        if not ours:
            raise InputError(
                f"{self.name} ({some(self.theirs)}) and the matrix ({some(self.ours)}) have no label in common; "
                "check that they belong together."
            )
        return np.array(ours), np.array([place[self.keys[0][i]] for i in ours])


def members(labels: Labels, wanted: Labels, name: str, *, strict: bool) -> Array:
    """Which rows are among `wanted`. With `strict`, each of those must be a row."""
    words: Labels = [(word,) for label in wanted for word in label]
    if len(labels[0]) == 1 and len(set(words)) == len(words) > len(wanted) and set(words) <= set(labels):
        if len(wanted) == 1 or len(wanted[0]) > 2:  # several ids a line
            wanted = words
        else:
            doubt("both columns of %s hold ids; the second is used, as the first may name a family.", name)
    wanted = list(dict.fromkeys(wanted))
    a, b = _agreeing(labels, wanted)
    if not set(a) & set(b):  # an id with spaces in it
        wanted = [(" ".join(label),) for label in wanted]
        a, b = _agreeing(labels, wanted)
    if len(b) > 1 and b[0] not in set(a) and all(map(suggests_id, wanted[0])):  # a header
        b = b[1:]
        wanted = wanted[1:]
    known = set(a)
    chosen = set(b)
    strangers = [label for key, label in zip(b, wanted) if key not in known]
    if strangers:
        said = f"{name} lists ids that the matrix lacks ({some(strangers)}); its own are like {some(labels[:2])}"
        if strict or len(strangers) == len(wanted):
            raise InputError(f"{said}. Correct the list.")
        doubt("%s.", said)
    return np.array([key in chosen for key in a])


def names_totals(text: str) -> bool:
    return bool(_TOTAL.fullmatch(text))


def doubt_totals(labels: Labels | None, what: str, name: str) -> bool:
    total = next((label for label in labels or () if any(map(_TOTAL.fullmatch, label))), None)
    if total and labels and not all(any(map(_TOTAL.fullmatch, label)) for label in labels):
        doubt(
            f"{name} has a {what} named {some([total])}, which is used like any other; if it holds totals, leave it "
            "out."
        )
        return True
    return False
