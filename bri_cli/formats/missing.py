"""Codes that stand for a missing value: those that the user states, and the usual ones, which raise a doubt."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bri_cli.blas import Array
from bri_cli.notices import doubt

_USUAL = np.array([-9, -99, -999, 999, -9999, 9999, 99999, -999.9])
_HUGE = 1e30  # and beyond, of either sign
_SINGLE = 1e-7  # a code may have been stored in single precision


def _among(values: Array, codes: Iterable[float]) -> Array:
    found = np.zeros(values.shape, bool)
    for code in codes:
        if code == round(code) and abs(code) < 2**24:
            found |= values == code
        else:
            found |= np.abs(values - code) <= _SINGLE * abs(code)
    return found


@dataclass(frozen=True)
class Missing:
    """What --missing says."""

    numbers: tuple[float, ...] = ()
    words: tuple[str, ...] = ()
    no_others: bool = False  # the list has `none`, so no further code is looked for
    is_offered: bool = False  # the command has the option

    @classmethod
    def of(cls, listed: str | None) -> "Missing":
        numbers = []
        words = []
        for word in filter(None, map(str.strip, (listed or "").split(","))):
            try:
                number = float(word)
            except ValueError:
                words.append(word)
            else:
                if np.isfinite(number):
                    numbers.append(number)
        others = tuple(word for word in words if word.lower() != "none")
        return cls(tuple(numbers), others, no_others=len(others) < len(words), is_offered=True)

    def __str__(self) -> str:
        return ",".join([*(f"{x:g}" for x in self.numbers), *self.words, *(["none"] if self.no_others else [])])

    def marks(self, values: Array) -> Array:
        """Which of some numbers are stated to be missing."""
        return _among(values, self.numbers)

    def may_mark(self, values: Array) -> Array:
        """Which of some numbers are stated to be missing, or are usual codes."""
        if self.no_others:
            return self.marks(values)
        return np.asarray(_among(values, [*self.numbers, *_USUAL]) | (np.abs(values) >= _HUGE * (1 - _SINGLE)))


class Codes:
    """Looks through one column, part by part, for codes that lie far from its other values."""

    def __init__(self, missing: Missing) -> None:
        self.missing = missing
        self.counts: Counter[float] = Counter()
        self.low = np.inf  # of the other values
        self.high = -np.inf

    def add(self, values: Array) -> "Codes":
        values = values.real[np.isfinite(values)]
        is_code = self.missing.may_mark(values)
        self.low = min(self.low, values[~is_code].min(initial=np.inf))
        self.high = max(self.high, values[~is_code].max(initial=-np.inf))
        for code, count in zip(*np.unique(values[is_code], return_counts=True)):
            if code in self.counts or len(self.counts) < 2 * len(_USUAL):
                self.counts[float(code)] += int(count)
        return self

    def _is_far(self, code: float) -> bool:
        if self.low > self.high:
            return False
        if abs(code) > _USUAL.max():
            return abs(code) > 1e6 * max(abs(self.low), abs(self.high)) or code in self.missing.numbers
        if code < 0 <= self.low:
            return True
        gap = max(self.low - code, code - self.high)
        return gap > (self.high - self.low) / 2

    def doubt(self, what: str, remedy: str = "") -> None:
        """`what` names the column. Without a `remedy`, the usual one is given."""
        far = [code for code in self.counts if self._is_far(code)]
        if not far:
            return

        codes = ",".join(f"{code:g}" for code in far)
        if not remedy and self.missing.is_offered:
            stated = f"{self.missing}," if str(self.missing) else ""
            remedy = f"give --missing {stated}{codes}, and if not, --missing {stated}none"
        doubt(
            f"{what} holds {codes} in {sum(self.counts[code] for code in far):,} row(s), far from its other values; "
            f"if that is a code for a missing value, {remedy or 'write it as NA'}."
        )
