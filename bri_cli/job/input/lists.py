"""What --keep, --drop, --select and --labels are given: ids, indices or a mask, in a file or in a list."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats import id_files
from bri_cli.formats.labels import are_row_numbers, as_number, members
from bri_cli.formats.source import Labels
from bri_cli.formats.tables.kinds import is_word
from bri_cli.notices import doubt
from bri_cli.options import Options, Path

_TRUTHS = {"1": True, "true": True, "t": True, "0": False, "false": False, "f": False}


def _read(given: Path | Iterable[Any], option: str) -> tuple[Labels, str]:
    name = option
    if isinstance(given, str | os.PathLike):
        name = os.fspath(given)
        if not os.path.exists(name):
            raise InputError(f"--{option} {name} does not exist; give a file of ids, one a line.")
        if not name.lower().endswith(".npy"):
            return id_files.read_list(name), name
        try:
            given = np.atleast_1d(np.load(name)).tolist()
        except (ValueError, EOFError) as error:
            raise InputError(f"--{option} {name} cannot be read ({error}); give a file of ids, one a line.") from None
    assert isinstance(given, Iterable)
    return [tuple(map(str, x if isinstance(x, tuple | list) else (x,))) for x in given], name


def _are_ids(lines: Labels, body: Labels, ids: Labels) -> bool:
    """Whether lines that end in 0 or 1 name rows after all. `body` is those below any header."""
    levels = len(ids[0])

    def as_id(line: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(map(as_number, line))[-levels:]

    if len(lines[0]) > levels and len(body) == len(ids):  # each row has a key and a flag
        return False
    if levels == 1 and len(set(map(as_id, lines))) < len(lines):  # a list has no row twice
        return False
    return set(map(as_id, body)) <= set(map(as_id, ids))


def _by_mask(lines: Labels, name: str, ids: Labels, *, strict: bool) -> Array | None:
    """The rows that a mask marks; None if the lines are no mask."""
    if len(lines) == 1 and len(lines[0]) > 2:  # all on one line
        lines = [(word,) for word in lines[0]]
    has_header = len(lines) > 2 and is_word(lines[0][-1]) and lines[0][-1].lower() not in _TRUTHS
    body = lines[1:] if has_header else lines
    flags = [_TRUTHS.get(as_number(line[-1]).lower()) for line in body]
    if None in flags:
        return None
    if _are_ids(lines, body, ids):
        if len(flags) == len(ids) == 2 and len(ids[0]) == 1:
            doubt(f"{name} is read as a list of rows, but may be a mask; write a mask as true and false.")
        return None

    keys = [line[:-1] for line in body]
    own = {tuple(map(as_number, label)) for label in ids}
    only_counts_rows = bool(keys[0]) and len(keys) == len(ids) and are_row_numbers(keys) and set(keys) != own
    if keys[0] and not only_counts_rows:
        chosen = [key for key, flag in zip(keys, flags) if flag]
        return members(ids, chosen, name, strict=strict) if chosen else np.zeros(len(ids), bool)
    if len(flags) != len(ids):
        raise InputError(
            f"{name} is a mask of {len(flags):,} values and the matrix has {len(ids):,} rows; give one a row."
        )
    return np.array(flags)


def listed(given: Path | Iterable[Any], option: str, ids: Labels, *, may_count_from_one: bool = False) -> Array:
    """Which of the rows with these `ids` it marks. Only --drop may list strangers."""
    lines, name = _read(given, option)
    strict = option != "drop"
    if not lines:
        return np.zeros(len(ids), bool)

    mask = _by_mask(lines, name, ids, strict=strict)
    if mask is not None:
        return mask
    if may_count_from_one and not any(as_number(word) == "0" for line in lines for word in line):
        doubt(
            f"the row numbers of --{option} are counted from 0, but the matrix's own file counts from 1; say which "
            "with --count-from 0 or 1."
        )
    return members(ids, lines, name, strict=strict)


def given_labels(options: Options, count: int) -> Labels | None:
    given = options.get("labels")
    if given is None:
        return None
    lines, name = _read(given, "labels")
    return id_files.as_labels_of(lines, count, name)


def list_files(options: Options) -> tuple[str, ...]:
    given = options.get("keep"), options.get("drop"), options.get("labels")
    return tuple(os.fspath(x) for x in given if isinstance(x, str | os.PathLike))
