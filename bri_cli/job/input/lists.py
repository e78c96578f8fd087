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
        if not os.path.exists(name := os.fspath(given)):
            raise InputError(f"--{option} {name} does not exist; give a file of ids, one a line.")
        if not name.lower().endswith(".npy"):
            return id_files.read_list(name), name
        try:
            given = np.atleast_1d(np.load(name)).tolist()
        except (ValueError, EOFError) as error:
            raise InputError(f"--{option} {name} cannot be read ({error}); give a file of ids, one a line.") from None
    assert isinstance(given, Iterable)
    return [tuple(map(str, x if isinstance(x, tuple | list) else (x,))) for x in given], name


def _by_mask(lines: Labels, name: str, ids: Labels, *, strict: bool) -> Array | None:
    """None if the lines are no mask."""
    lines = [(word,) for word in lines[0]] if len(lines) == 1 and len(lines[0]) > 2 else lines
    own, keyed = {tuple(map(as_number, label)) for label in ids}, len(lines[0]) > len(ids[0])
    spelled = [tuple(map(as_number, line))[-len(ids[0]) :] for line in lines]
    header = len(lines) > 2 and is_word(lines[0][-1]) and lines[0][-1].lower() not in _TRUTHS
    flags = [_TRUTHS.get(as_number(line[-1]).lower()) for line in lines[header:]]
    if None in flags:
        return None
    if (
        set(spelled[header:]) <= own
        and (len(ids[0]) > 1 or len(set(spelled)) == len(lines))
        and not (keyed and len(flags) == len(ids))
    ):
        if len(flags) == len(ids) == 2 and len(ids[0]) == 1:
            doubt(f"{name} is read as a list of rows, but may be a mask; write a mask as true and false.")
        return None
    keys, mask = [line[:-1] for line in lines[header:]], np.array(flags)
    if keys[0] and not (len(keys) == len(ids) and are_row_numbers(keys) and set(keys) != own):
        chosen = [key for key, flag in zip(keys, flags) if flag]
        return members(ids, chosen, name, strict=strict) if chosen else np.zeros(len(ids), bool)
    if len(mask) != len(ids):
        raise InputError(
            f"{name} is a mask of {len(mask):,} values and the matrix has {len(ids):,} rows; give one a row."
        )
    return mask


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
    if (given := options.get("labels")) is None:
        return None
    lines, name = _read(given, "labels")
    return id_files.as_labels_of(lines, count, name)


def list_files(options: Options) -> tuple[str, ...]:
    given = options.get("keep"), options.get("drop"), options.get("labels")
    return tuple(os.fspath(x) for x in given if isinstance(x, str | os.PathLike))
