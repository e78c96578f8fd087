"""From lines of cells to numbers, by NumPy's parser."""

from collections.abc import Sequence

import numpy as np

from bri_cli.blas import Array, DType

_SPELLINGS = str.maketrans({"D": "e", "d": "e", "\u2212": "-", "\xa0": " ", "i": "j"})


def parse(lines: Sequence[str], delimiter: str | None, dtype: DType) -> Array | None:
    """Rows of finite numbers; None if any cell is something else, or the rows differ in length."""
    if not all(map(str.strip, lines)):
        return None
    for respelled in (False, True):
        try:
            given = [line.translate(_SPELLINGS) for line in lines] if respelled else lines
            values = np.loadtxt(given, dtype, comments=None, delimiter=delimiter, ndmin=2)
        except ValueError:
            continue
        return values if np.isfinite(values).all() else None
    return None
