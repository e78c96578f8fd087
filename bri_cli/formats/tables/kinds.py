"""What a cell, a column or a column's name is."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from enum import Enum, auto

from bri_cli.formats.source import Precision

FORMULA = "#FORMULA!"  # stands for a sheet's formula that has no stored value
TRUTHS = {"true": "1", "false": "0"}
_REAL = r"(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?"
_NUMBER = re.compile(rf"[+-]?{_REAL}|[+-]?\d{{1,3}}([.,' \xa0\u202f]\d{{3}})+([.,]\d+)?", re.ASCII)
_COMPLEX = re.compile(rf"\(?([+-]?{_REAL}[+-]{{1,2}}{_REAL}|[+-]?{_REAL}(?=j))[ij]\)?", re.ASCII)
_MISSING = re.compile(r"|[+-]?(nan|inf|infinity)|na|n/a|null|none|<na>|#n/a|#\S+[!?]|[?.-]", re.IGNORECASE)
_WHOLE = re.compile(r"[+-]?\d+([.,]0*)?|([+-]?\d(\.\d+)?[eE]\+?\d\d?)", re.ASCII)
_ID = re.compile(r"(?i:(.*[\W_])?id)|.*[a-z\d]I[Dd]|.*[A-Z]Id|#?[FIS]ID")
_THINGS = (
    "sample|subject|patient|animal|individual|station|site|row|record|case|person|user|item|obs|plot|line|point|gene"
)
_LIKE_ID = re.compile(
    rf"(?i:#?([fis]?ids?|index|idx|key|code|no|nr|number|name|label|fam|family|accession|taxa|unnamed: ?\d+)\.?"
    rf"|({_THINGS})[ _.-]?(ids?|no|nr|number|name|code)?|.*[ _.-](iid|index|no|nr)|id[ _.-].*)|ID[A-Za-z].*|#"
)


class Kind(Enum):
    MISSING = auto()
    WORD = auto()
    WHOLE = auto()
    REAL = auto()  # any other number


def is_complex(cell: str) -> bool:
    return cell.endswith(("i", "j", ")")) and bool(_COMPLEX.fullmatch(cell))


def is_number(cell: str) -> bool:
    if len(cell) >= 400:
        return False
    numeral = _NUMBER.fullmatch(cell.replace("\u2212", "-")) or is_complex(cell)
    return bool(numeral) or cell.lower() in TRUTHS or cell == FORMULA


def is_missing(cell: str) -> bool:
    return cell != FORMULA and bool(_MISSING.fullmatch(cell))


def is_word(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


def is_whole(cell: str) -> bool:
    """Whether its value is a whole number, however that is spelled."""
    found = _WHOLE.fullmatch(cell) if len(cell) < 400 else None
    return bool(found and (not found[2] or float(cell).is_integer()))


def whole_value(cell: str) -> int:
    return int(float(cell)) if "e" in cell.lower() else int(re.split("[.,]", cell)[0])


def kind_of(cell: str) -> Kind:
    if is_whole(cell):
        return Kind.WHOLE
    return Kind.REAL if is_number(cell) else Kind.MISSING if is_missing(cell) else Kind.WORD


def tally(cells: Iterable[str]) -> Counter[Kind]:
    return Counter(map(kind_of, cells))


def holds_words(cells: Sequence[str]) -> bool:
    """Whether a column holds words and not numbers."""
    others = [cell for cell in cells if not is_number(cell)]
    words = sum(not is_missing(cell) for cell in others)
    numbers = len(cells) - len(others)
    return (words > 0 and not numbers) or words >= max(2, numbers // 4)  # one word among numbers is a bad cell


def are_distinct(cells: Sequence[object]) -> bool:
    return len(set(cells)) == len(cells)


def could_be_ids(cells: Sequence[str]) -> bool:
    """Whether they are distinct whole numbers, none of them negative."""
    return bool(cells) and are_distinct(cells) and all(is_whole(cell) and cell[0] != "-" for cell in cells)


def count_from(cells: Sequence[str]) -> int | None:
    """0 or 1, if they count up from there."""
    return next((first for first in (0, 1) if all(x == str(i) for i, x in enumerate(cells, first))), None)


def stand_out(names: Sequence[str], others: Iterable[str]) -> bool:
    """Whether `names` could be ids, and the other numbers are mostly not whole, or all far smaller."""
    if not could_be_ids(names):
        return False
    numbers = [cell for cell in others if is_number(cell) and cell != "0"]
    whole = [abs(whole_value(cell)) for cell in numbers if is_whole(cell)]
    far = len(names) > 1 and len(whole) > 3 and min(map(whole_value, names)) > 3 * max(whole) + 10
    return 2 * len(whole) < len(numbers) or far


def says_id(name: str) -> bool:
    """Whether its last word is `id`, or it is one of PLINK's ids."""
    return bool(_ID.fullmatch(name))


def suggests_id(name: str) -> bool:
    """Whether ids often have this name. That is a hunch, and may only feed a doubt or an assumption."""
    return says_id(name) or bool(_LIKE_ID.fullmatch(name))


def rounding(cells: Sequence[str]) -> Precision:
    """How far numbers were rounded when they were printed, as their digits suggest.

    Short numbers count as rounded only if most are equally long; 0.5 beside 0.25 is exact.
    """
    digits = []  # significant ones, of each number but 0
    decimals = []  # of each number; −1 if it has an exponent
    for cell in cells:
        if not _NUMBER.fullmatch(cell) or cell.lstrip("+-").isdecimal():
            continue
        mantissa, *exponent = re.split("[eEdD]", cell)
        count = len(re.sub(r"\D", "", mantissa).lstrip("0"))
        if count > 15:
            return Precision(is_printed=True)
        if count:
            digits.append(count)
        decimals.append(-1 if exponent else len(re.split("[.,]", mantissa)[-1]))

    most = max(digits, default=0)
    by_digits = 0.5 * 10.0 ** (1 - most)
    relative = by_digits if most >= 6 else 0.0
    if len(digits) < 4:
        return Precision(relative, is_printed=True)

    places = max(decimals)
    share_with_most = digits.count(most) / len(digits)
    share_with_places = decimals.count(places) / len(decimals)
    if places >= 3 and share_with_places >= max(0.6, share_with_most):
        return Precision(relative, 0.5 * 10.0**-places, is_printed=True)
    if most >= 3 and share_with_most >= 0.6:
        return Precision(by_digits, is_printed=True)
    return Precision(relative, is_printed=True)
