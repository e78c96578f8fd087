"""From text to numbers, correctly rounded: by orjson where they are spelled as in JSON, else by NumPy."""

from collections.abc import Sequence

import numpy as np
import orjson

from bri_cli.blas import Array, DType

_SPELLINGS = str.maketrans({"D": "e", "d": "e", "\u2212": "-", "\xa0": " ", "i": "j"})
_IN_A_NUMBER = b"0123456789.eE+-"
_LONGEST = 1 << 22  # characters; each number is an object for a moment


def parse_plain(text: str, delimiter: str | None, width: int) -> Array | None:
    """Whole lines of `width` real numbers with single delimiters and nothing else; None for any other text."""
    if not text.isascii() or len(text) > _LONGEST:
        return None
    data = text.encode()
    marks = data.translate(None, _IN_A_NUMBER)
    mark = marks[:1] if width > 1 else b","
    if mark not in ((delimiter.encode(),) if delimiter else (b" ", b"\t")) and width > 1:
        return None
    if marks != (mark * (width - 1) + b"\n") * (len(marks) // width):
        return None
    try:
        values = orjson.loads(
            b"[" + (data[:-1] if mark == b"," else data[:-1].replace(mark, b",")).replace(b"\n", b",") + b"]"
        )
    except orjson.JSONDecodeError:
        return None
    return np.fromiter(values, float, len(values)).reshape(-1, width) if len(values) == len(marks) else None


def parse(lines: Sequence[str], delimiter: str | None, dtype: DType, *, finite: bool = True) -> Array | None:
    """Rows of numbers; None if any cell is something else, or the rows differ in length."""
    if not all(line and not line.isspace() for line in lines):
        return None
    for respelled in (False, True):
        try:
            given = [line.translate(_SPELLINGS) for line in lines] if respelled else lines
            values = np.loadtxt(given, dtype, comments=None, delimiter=delimiter, ndmin=2)
        except ValueError:
            continue
        return values if not finite or np.isfinite(values).all() else None
    return None
