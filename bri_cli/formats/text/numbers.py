"""From text to numbers, correctly rounded: by orjson where they are spelled as in JSON, else by NumPy."""

import re
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
import orjson

from bri_cli.blas import Array, DType

_SPELLINGS = str.maketrans({"D": "e", "d": "e", "\u2212": "-", "\xa0": " ", "i": "j"})
_TRUTH = re.compile(r"\b(true|false)\b", re.IGNORECASE)
_IN_A_NUMBER = b"0123456789.eE+-"
_WIDE = 256  # numbers in a line that is worth parsing by itself
_LONGEST = 1 << 22  # characters; each number is an object for a moment


def _as_digit(truth: re.Match[str]) -> str:
    return "1" if truth[0].lower() == "true" else "0"


def _loaded(text: str | bytes) -> list[Any]:
    try:
        return orjson.loads(text)  # type: ignore[no-any-return]
    except orjson.JSONDecodeError:
        return []


def _packed(values: list[Any]) -> bytes:
    return struct.pack(f"{len(values)}d", *values)  # several times faster than NumPy takes a list


def _is_bare(text: str) -> bool:
    """Could it hold no JSON value but numbers?"""
    return text.isascii() and len(text) <= _LONGEST and not any(mark in text for mark in '["{tfn')


def parse_rows(lines: Sequence[str], delimiter: str | None, width: int) -> Array | None:
    """Lines of `width` real numbers with single delimiters and nothing else; None for any other text."""
    if width < _WIDE:
        return parse_plain("\n".join([*lines, ""]), delimiter, width)
    values = np.empty((len(lines), width))
    mark = delimiter or ("\t" if "\t" in lines[0] else " ")
    for row, line in zip(values, lines):
        if not _is_bare(line) or (mark != "," and "," in line):
            return None
        found = _loaded(f"[{line if mark == ',' else line.replace(mark, ',')}]")
        if len(found) != width:
            return None
        row[:] = np.frombuffer(_packed(found))
    return values


def parse_plain(text: str, delimiter: str | None, width: int) -> Array | None:
    """Likewise for many short lines, each of which is ended."""
    if not _is_bare(text):
        return None
    data = text.encode()
    if width == 1 and b"," in data:
        return None
    if width > 1:
        marks = data.translate(None, _IN_A_NUMBER)
        mark = marks[:1]
        if mark not in ((delimiter.encode(),) if delimiter else (b" ", b"\t")):
            return None
        if marks != (mark * (width - 1) + b"\n") * (len(marks) // width):
            return None
        data = data.replace(mark, b",")
    found = _loaded(b"".join([b"[", memoryview(data.replace(b"\n", b","))[:-1], b"]"]))
    return np.frombuffer(_packed(found)).reshape(-1, width) if found else None


def parse(lines: Sequence[str], delimiter: str | None, dtype: DType, *, finite: bool = True) -> Array | None:
    """Rows of numbers; None if any cell is something else, or the rows differ in length."""
    if not all(line and not line.isspace() for line in lines):
        return None
    for respelled in (False, True):
        try:
            given = [_TRUTH.sub(_as_digit, line).translate(_SPELLINGS) for line in lines] if respelled else lines
            values = np.loadtxt(given, dtype, comments=None, delimiter=delimiter, ndmin=2)
        except ValueError:
            continue
        return values if not finite or np.isfinite(values).all() else None
    return None
