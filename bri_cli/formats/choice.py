"""Which array of a file is meant. One is chosen for the user only if nothing else there could be it."""

import math
import posixpath

from bri_cli.errors import InputError, NotSquareError
from bri_cli.formats import views
from bri_cli.formats.entry import Entry, Hints
from bri_cli.notices import doubt


def _describe(entries: list[Entry]) -> str:
    shapes = [("×".join(map(str, e.shape)) or "scalar") + " " if e.shape or not e.refusal else "" for e in entries[:60]]
    shown = [f"{e.name} ({shape}{e.dtype}{', hidden' * e.hidden})" for e, shape in zip(entries, shapes)]
    return ", ".join(shown) + (f" and {len(entries) - 60} more (see bri info)" if len(entries) > 60 else "")


def packed_order(entry: Entry) -> int | None:
    count = math.prod(entry.shape)
    return views.packed_order(count) if count > 1 and len(entry.shape) <= 2 and count in entry.shape else None


def unfit(entry: Entry, hints: Hints) -> str | None:
    """Why `entry` cannot be what is wanted."""
    if not entry.numeric:
        return f"is not numeric ({entry.dtype})"
    if 0 in entry.shape[: 1 if hints.records else None]:
        return "is empty"
    size = "×".join(map(str, entry.shape)) or "a scalar"
    if hints.square and (len(entry.shape) != 2 or entry.shape[0] != entry.shape[1]):
        packed = packed_order(entry) and hints.symmetric in ("lower", "upper")
        return None if packed else f"is {size}, not a square matrix"
    return None if len(entry.shape) in (1, 2) else f"is {size}, not a vector or table"


def _refusal(entries: list[Entry], path: str, hints: Hints) -> InputError:
    if refused := next((entry for entry in entries if entry.refusal), None):
        others = f" Or choose with {hints.flag}dataset: {_describe(entries)}." * (len(entries) > 1)
        return InputError(f"{refused.name} in {path} is {refused.refusal}.{others}")
    packed = hints.square and any(entry.numeric and packed_order(entry) for entry in entries)
    remedy = "if it is one triangle by rows, give --symmetric lower or upper"
    kind = NotSquareError if hints.square else InputError
    if len(entries) == 1 and (why := unfit(entries[0], hints)):
        return kind(f"the array in {path} {why}; {remedy if packed else 'give a file that holds a numeric matrix'}.")
    want = "square numeric matrix" if hints.square else "numeric table"
    remedy = f"; {remedy}" if packed else f"; {hints.flag}dataset chooses one" * bool(entries)
    return kind(f"{path} holds no {want} that is plainly the one; it has: {_describe(entries) or 'nothing'}{remedy}.")


def _named(entries: list[Entry], path: str, hints: Hints) -> Entry:
    wanted = str(hints.dataset).strip("/")
    names = wanted, *(f"{wanted}/{part}" for part in ("block0_values", "values", "value"))  # a key may name a group
    inner = wanted.replace(".", "/").replace("$", "/")
    named = [entry for entry in entries if entry.name in names]
    named = named or [e for e in entries if e.hidden and inner in (e.name, posixpath.basename(e.name))]
    if not named:
        raise InputError(f"{path} has no {wanted!r}; give {hints.flag}dataset one of: {_describe(entries)}.")
    if unfit(named[0], hints):
        raise _refusal(named[:1], path, hints)
    return named[0]


def _rivals(chosen: Entry, entries: list[Entry], hints: Hints) -> list[Entry]:
    """What else could be meant: whatever cannot be read, fits as well, or is larger and does not go with it."""

    def could_be(entry: Entry) -> bool:
        count = math.prod(entry.shape)
        if entry.refusal or not entry.numeric:
            return bool(entry.refusal) and not (hints.rows is not None and entry.shape[:1] == entry.shape[1:] != ())
        if hints.rows is not None and size > 1:
            return entry.hidden and entry.shape[:1] == chosen.shape[:1]
        if count in entry.shape and size > 1:  # a vector
            return bool(hints.square and (packed_order(entry) or 0) >= chosen.shape[0] and count not in chosen.shape)
        return count > 1 and (count > size or not unfit(entry, hints))

    size = math.prod(chosen.shape)
    return [e for e in entries if e is not chosen and not e.auxiliary and e.name != hints.taken and could_be(e)]


def choose(entries: list[Entry], path: str, hints: Hints) -> Entry:
    if hints.dataset is not None:
        return _named(entries, path, hints)
    flag, axis = f"{hints.flag}dataset", -1 if hints.transposed else 0
    usable = [entry for entry in entries if not unfit(entry, hints) and not entry.auxiliary]
    for preferred in (
        lambda e: math.prod(e.shape) != 1,
        lambda e: e.name != hints.taken,
        lambda e: hints.rows is None or e.shape[axis] in (hints.rows, hints.fewer_rows) or e.shape == (1, hints.rows),
        lambda e: not (hints.square and packed_order(e)),
        lambda e: not e.hidden,
    ):
        usable = list(filter(preferred, usable)) or usable
    if not usable:
        raise _refusal(entries, path, hints)
    if len(usable) > 1:
        raise InputError(f"{path} holds several matrices; choose one with {flag}: {_describe(usable)}.")
    [chosen] = usable
    if chosen.name == hints.taken and len(entries) > 1:
        raise InputError(
            f"{path} holds the matrix and no other array that fits; choose with {flag}: {_describe(entries)}."
        )
    rivals = _rivals(chosen, entries, hints)
    unread = any(rival.refusal and len(rival.shape) == 2 for rival in rivals)  # a matrix, but in another form
    if rivals and (unread or chosen.hidden or math.prod(chosen.shape) == 1):
        raise _refusal([*rivals, chosen], path, hints)
    if rivals:
        doubt(f"{chosen.name} is taken from {path}, which also has {_describe(rivals)}; say which with {flag}.")
    return chosen
