"""Which array of a file is meant. One is chosen for the user only if nothing else there could be it."""

import math
import posixpath
from collections.abc import Callable

from bri_cli.errors import InputError, NotSquareError
from bri_cli.formats import views
from bri_cli.formats.entry import Entry, Hints
from bri_cli.notices import doubt

_SHOWN = 60  # arrays, in a message


def _one(entry: Entry) -> str:
    facts = entry.dtype
    if entry.shape or not entry.refusal:
        facts = f"{_size(entry) or 'scalar'} {facts}"
    if entry.hidden:
        facts += ", hidden"
    return f"{entry.name} ({facts})"


def _size(entry: Entry) -> str:
    return "×".join(map(str, entry.shape))


def _describe(entries: list[Entry]) -> str:
    text = ", ".join(map(_one, entries[:_SHOWN]))
    if len(entries) > _SHOWN:
        text += f" and {len(entries) - _SHOWN} more (see bri info)"
    return text


def packed_order(entry: Entry) -> int | None:
    count = math.prod(entry.shape)
    return views.packed_order(count) if count > 1 and len(entry.shape) <= 2 and count in entry.shape else None


def unfit(entry: Entry, hints: Hints) -> str | None:
    """Why `entry` cannot be what is wanted."""
    if not entry.numeric:
        return f"is not numeric ({entry.dtype})"
    if 0 in (entry.shape[:1] if hints.records else entry.shape):  # all the columns of records may be set apart
        return "is empty"

    size = _size(entry) or "a scalar"
    is_square = len(entry.shape) == 2 and entry.shape[0] == entry.shape[1]
    if hints.square and not is_square:
        is_packed = packed_order(entry) and hints.symmetric in ("lower", "upper")
        return None if is_packed else f"is {size}, not a square matrix"
    return None if len(entry.shape) in (1, 2) else f"is {size}, not a vector or table"


def _refusal(entries: list[Entry], path: str, hints: Hints) -> InputError:
    for entry in entries:
        if entry.refusal:
            others = f" Or choose with {hints.flag}dataset: {_describe(entries)}." if len(entries) > 1 else ""
            return InputError(f"{entry.name} in {path} is {entry.refusal}.{others}")

    kind = NotSquareError if hints.square else InputError
    if_packed = ""
    if hints.square and any(entry.numeric and packed_order(entry) for entry in entries):
        if_packed = "if it is one triangle by rows, give --symmetric lower or upper"
    why = unfit(entries[0], hints) if len(entries) == 1 else None
    if why:
        return kind(f"the array in {path} {why}; {if_packed or 'give a file that holds a numeric matrix'}.")

    found = f"{path} holds no {'square numeric matrix' if hints.square else 'numeric table'} that is plainly the one"
    if not entries:
        return kind(f"{found}; it has: nothing.")
    return kind(f"{found}; it has: {_describe(entries)}; {if_packed or f'{hints.flag}dataset chooses one'}.")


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


def _is_rival(entry: Entry, chosen: Entry, hints: Hints) -> bool:
    """Whether it could be meant: it cannot be read, fits as well, or is larger and does not go with the chosen one."""
    is_second_file = hints.rows is not None
    if entry.refusal:
        is_square = len(entry.shape) == 2 and entry.shape[0] == entry.shape[1]
        return not (is_second_file and is_square)
    if not entry.numeric:
        return False

    count = math.prod(entry.shape)
    size = math.prod(chosen.shape)
    if is_second_file and size > 1:
        return entry.hidden and entry.shape[:1] == chosen.shape[:1]
    if count in entry.shape and size > 1:  # a vector, which may be a packed triangle
        return bool(hints.square) and (packed_order(entry) or 0) >= chosen.shape[0] and count not in chosen.shape
    return count > 1 and (count > size or not unfit(entry, hints))


def _likeliest(usable: list[Entry], hints: Hints) -> list[Entry]:
    """Each preference narrows them down, unless it would leave none."""

    def has_wanted_rows(entry: Entry) -> bool:
        rows = entry.shape[-1 if hints.transposed else 0]
        return hints.rows is None or rows in (hints.rows, hints.fewer_rows) or entry.shape == (1, hints.rows)

    preferences: list[Callable[[Entry], bool]] = [
        lambda entry: math.prod(entry.shape) != 1,
        lambda entry: entry.name != hints.taken,
        has_wanted_rows,
        lambda entry: not (hints.square and packed_order(entry)),
        lambda entry: not entry.hidden,
    ]
    for is_preferred in preferences:
        usable = list(filter(is_preferred, usable)) or usable
    return usable


def choose(entries: list[Entry], path: str, hints: Hints) -> Entry:
    if hints.dataset is not None:
        return _named(entries, path, hints)
    flag = f"{hints.flag}dataset"
    usable = _likeliest([entry for entry in entries if not unfit(entry, hints) and not entry.auxiliary], hints)
    if not usable:
        raise _refusal(entries, path, hints)
    if len(usable) > 1:
        raise InputError(f"{path} holds several matrices; choose one with {flag}: {_describe(usable)}.")

    [chosen] = usable
    if chosen.name == hints.taken and len(entries) > 1:
        raise InputError(
            f"{path} holds the matrix and no other array that fits; choose with {flag}: {_describe(entries)}."
        )

    others = [entry for entry in entries if entry is not chosen and not entry.auxiliary and entry.name != hints.taken]
    rivals = [entry for entry in others if _is_rival(entry, chosen, hints)]
    if not rivals:
        return chosen
    has_unread_matrix = any(rival.refusal and len(rival.shape) == 2 for rival in rivals)
    if has_unread_matrix or chosen.hidden or math.prod(chosen.shape) == 1:
        raise _refusal([*rivals, chosen], path, hints)
    doubt(f"{chosen.name} is taken from {path}, which also has {_describe(rivals)}; say which with {flag}.")
    return chosen
