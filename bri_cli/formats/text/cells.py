"""Cutting a line into cells, and telling numbers from labels."""

import csv
import re
from collections.abc import Sequence

from bri_cli.errors import InputError

SPACE = " "  # as a delimiter, any run of white space
SAMPLE_CELLS = 64
_REAL = r"(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?"
_NUMBER = re.compile(rf"[+-]?{_REAL}|[+-]?\d{{1,3}}([.,' \xa0\u202f]\d{{3}})+([.,]\d+)?", re.ASCII)
_COMPLEX = re.compile(rf"\(?([+-]?{_REAL}[+-]{{1,2}}{_REAL}|[+-]?{_REAL}(?=j))[ij]\)?", re.ASCII)
_MISSING = re.compile(r"|[+-]?(nan|inf|infinity)|na|n/a|null|none|<na>|#n/a|#\S+[!?]|[?.-]", re.IGNORECASE)
_WHOLE = re.compile(r"[+-]?\d+")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}") for mark in ".,"}
_WORD = re.compile(r'"(?:[^"]|"")*"|\S+')
_NAMED = {"tab": "\t", "\\t": "\t", "space": SPACE, "comma": ",", "semicolon": ";"}


def split(text: str, delimiter: str) -> list[str]:
    if '"' not in text:
        return text.split() if delimiter == SPACE else [cell.strip() for cell in text.split(delimiter)]
    if delimiter == SPACE:
        return [w[1:-1].replace('""', '"') if w[0] == '"' == w[-1] else w for w in _WORD.findall(text)]
    try:
        return [cell.strip() for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:  # a stray quote; the cell that holds it will be reported
        return [cell.strip() for cell in text.split(delimiter)]


def split_plain(text: str, delimiter: str, width: int) -> list[str] | None:
    """All cells of many ended lines at once; None unless each has `width` simple cells and is no comment."""
    mark = r"[ \t]++" if delimiter == SPACE else re.escape(delimiter)
    letters = rf'[^\s"{re.escape(delimiter)}]++'
    word = letters if delimiter == SPACE else f"{letters}(?: {letters})*+"
    cell = f'(?:{word}|"{word}")'
    if not re.fullmatch(rf"(?:(?![#%/]){cell}(?:{mark}{cell}){{{width - 1}}}\n)*+", text):
        return None
    text = text.replace('"', "")
    return text.split() if delimiter == SPACE else text.replace("\n", delimiter).split(delimiter)[:-1]


def width(text: str, delimiter: str) -> int:
    """The number of cells up to the last that is not empty, without building a huge list."""
    if delimiter != SPACE:
        text = text.rstrip(delimiter + " ")
        if '"' not in text or len(text) > 1 << 21:
            return text.count(delimiter) + 1
    elif len(text) > 1 << 21:
        return sum(1 for _ in _WORD.finditer(text))
    cells = split(text, delimiter)
    while cells and not cells[-1]:
        cells.pop()
    return len(cells)


def is_complex(cell: str) -> bool:
    return bool(_COMPLEX.fullmatch(cell))


def is_number(cell: str) -> bool:
    return len(cell) < 400 and (bool(_NUMBER.fullmatch(cell.replace("\u2212", "-"))) or is_complex(cell))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_text(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


def is_whole(cell: str) -> bool:
    return bool(_WHOLE.fullmatch(cell))


def named_delimiter(given: str) -> str:
    delimiter = _NAMED.get(given.lower(), given)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"--delimiter must be one character, 'tab' or 'space', not {given!r}.")
    return delimiter


def find_delimiter(lines: Sequence[str]) -> str:
    """The first that cuts lines of data into mostly numbers. The order settles `1,5;2,5` and `1,5 2,5`."""

    def merit(delimiter: str) -> tuple[bool, float]:
        rows = [split(line, delimiter)[:SAMPLE_CELLS] for line in lines]
        cells = [cell for row in rows if len(row) > 1 for cell in row]
        # A label may hold any of the delimiters; the cells after it tell.
        ends = [row[len(row) // 2 :] for row in rows if len(row) > 1]
        numbers = sum(map(is_number, cells))
        clean = sum(not any(map(is_text, end)) for end in ends) > len(rows) / 2
        return clean and numbers > 0, numbers

    merits = {delimiter: merit(delimiter) for delimiter in ("\t", ";", "|", SPACE, ",")}
    for delimiter in "\t;|":
        if merits[delimiter][0] and merits[delimiter][1] * 2 >= merits[SPACE][1]:
            return delimiter
    if merits[SPACE][0] and not any(re.search(r",\s|\s,", line) for line in lines):
        spaced = [cell for line in lines for cell in split(line, SPACE)[1:SAMPLE_CELLS]]
        if not any(cell.count(",") > 1 for cell in spaced) and merits[SPACE][1] * 2 >= merits[","][1]:
            return SPACE
    best = max("\t;|, ", key=lambda delimiter: merits[delimiter][1])
    return best if merits[best][1] else next((d for d in "\t;," if d in lines[-1]), ",")


def find_decimal(cells: Sequence[str], delimiter: str, path: str) -> str | None:
    """The decimal mark; None if these cells have neither."""
    numbers = [cell for cell in cells if is_number(cell)]
    marked = {mark: [cell for cell in numbers if mark in cell] for mark in ".,"}
    mark = max(marked, key=lambda mark: len(marked[mark]))
    if not marked[mark]:
        return None
    # Grouping looks like three decimals. It is suspected where the mark is foreign to the delimiter.
    foreign = (mark == ",") != (delimiter == ";")
    if (
        foreign
        and all(map(_GROUPED[mark].fullmatch, marked[mark]))
        and (mark == "," or len(marked[mark]) < len(numbers))
    ):
        raise InputError(
            f"{marked[mark][0]} in {path} may have a decimal mark or a thousands separator; add --decimal "
            f"'{mark}' for the first, or save the file without separators."
        )
    return mark


def rounding(cells: Sequence[str]) -> tuple[float, float]:
    """The relative and the absolute precision of numbers that were rounded when printed, or 0.

    Short numbers count as rounded only if most are equally long; 0.5 beside 0.25 is exact.
    """
    numbers = [
        re.split("[eEdD]", cell) for cell in cells if is_number(cell) and not is_whole(cell) and not is_complex(cell)
    ]
    digits = [count for parts in numbers if (count := len(re.sub(r"\D", "", parts[0]).lstrip("0")))]
    decimals = [len(re.split("[.,]", parts[0])[-1]) if len(parts) == 1 else -1 for parts in numbers]
    most, places = max(digits, default=0), max(decimals, default=0)
    if most > 15 or len(digits) < 4:
        return 0.5 * 10.0 ** (1 - most) * (6 <= most <= 15), 0.0
    by_digits, by_places = digits.count(most) / len(digits), decimals.count(places) / len(decimals)
    if places >= 3 and by_places >= max(0.6, by_digits):
        return 0.5 * 10.0 ** (1 - most) * (most >= 6), 0.5 * 10.0**-places
    return 0.5 * 10.0 ** (1 - most) * (most >= 6 or (most >= 3 and by_digits >= 0.6)), 0.0
