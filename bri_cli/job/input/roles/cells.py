"""The cells of one column as numbers or as levels, with their missing values."""

import re
import unicodedata
from collections import Counter
from dataclasses import replace

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats.missing import Missing
from bri_cli.formats.tables.kinds import TRUTHS, is_missing, is_number, is_whole, whole_value
from bri_cli.formats.tables.model import bad_cell
from bri_cli.formats.tables.sheet import Column
from bri_cli.notices import doubt

_PERHAPS_MISSING = ("none", "-", "unknown", "missing", "undefined")  # these may also name a class
_TIME = r"([ T]\d\d?:\d\d\S*)?"
_MONTH = r"(\d\d?|[A-Za-z]{3,9})"
_DATE = re.compile(rf"(\d{{4}}[-/.]\d\d?([-/.]\d\d?)?|\d\d?[-/. ]{_MONTH}[-/. ]\d\d(\d\d)?){_TIME}")
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d:\d\d(:[\d.]+)?)?)?")
_QUANTITY = re.compile(r"([$€£¥]?)\s*([+-]?\d*[.,]?\d+)\s*([%‰°$€£¥]?[^\W\d_]{0,6}(?:/[^\W\d_]{1,4})?[23]?)")


def without_missing_words(column: Column, missing: Missing) -> Column:
    """With an empty cell for each word that is stated to be missing."""
    if not missing.words:
        return column
    return replace(column, cells=["" if cell in missing.words else cell for cell in column.cells])


def numbers_of(column: Column, missing: Missing) -> Array:
    """With NaN for a missing one."""
    values = column.values(lenient=True)
    if np.isinf(values).any():
        index = int(np.isinf(values).argmax())
        raise bad_cell(column.place(index), column.cells[index], "correct it")
    return np.where(missing.marks(values), np.nan, values)


def _is_absent(word: str) -> bool:
    return is_missing(word) and word.lower() not in _PERHAPS_MISSING


def _doubt_spellings(words: list[str], what: str) -> None:
    """`words` are the distinct ones of a column."""
    spellings: dict[str, list[str]] = {}
    for word in words:
        if _is_absent(word):
            continue
        plain = "".join(filter(str.isalnum, unicodedata.normalize("NFKC", word).casefold()))
        spellings.setdefault(word if is_number(word) else plain or word, []).append(word)

        is_sign = word == "-" and "+" in words
        if word.lower() in _PERHAPS_MISSING and len(words) > 2 and not is_sign:
            doubt(f"{word!r} in {what} is taken as a class; if it marks a missing one, remove those rows.")

    for alike in spellings.values():
        if len(alike) > 1 and not any(word.endswith(("+", "-")) for word in alike):
            doubt(
                f"{what} has the classes {' and '.join(map(repr, alike))}, which are kept apart; if they are one, "
                "spell it one way."
            )


def words_of(column: Column) -> list[str | None]:
    """Its cells as they are spelled, with None for a missing one."""
    words = [column.table.label(cell) for cell in column.cells]
    distinct = list(Counter(words))
    _doubt_spellings(distinct, column.title)
    absent = set(filter(_is_absent, distinct))
    return [None if word in absent else word for word in words]


def levels_of(column: Column, missing: Missing, *, are_numbers: bool) -> list[str | None]:
    """Its cells as the levels of a factor. If those `are_numbers`, 2 and 2.0 are one level."""
    words = words_of(column)
    levels: dict[str | None, str | None] = {}
    for word in set(words):
        if word is None or not is_number(word) or word.lower() in TRUTHS:
            continue
        value = column.table.number(word)
        if missing.marks(np.array(value)):
            levels[word] = None
        elif are_numbers:
            levels[word] = str(whole_value(word)) if is_whole(word) else repr(value)
    return [levels.get(word, word) for word in words]


def _present(column: Column) -> set[str]:
    return {cell for cell in column.cells if not is_missing(cell)}


def holds_dates(column: Column) -> bool:
    cells = _present(column)
    return bool(cells) and all(_DATE.fullmatch(cell) for cell in cells)


def unit_of(column: Column) -> str | None:
    """The unit, if its cells are numbers with one and the same, such as 15% or 3.5 kg. A 0 may lack it."""
    units = set()
    for cell in _present(column) - {"0"}:
        found = _QUANTITY.fullmatch(cell)
        units.add(found[1] + found[3] if found else "")
    if len(units) != 1:
        return None
    return units.pop() or None


def days_of(column: Column) -> Array:
    """Its dates as days since 1970, with NaN for a missing one."""
    days = np.full(len(column.cells), np.nan)
    for index, cell in enumerate(column.cells):
        if is_missing(cell):
            continue
        try:
            moment = np.datetime64(cell if _ISO_DATE.fullmatch(cell) else "?", "s")
        except ValueError:
            raise InputError(
                f"{column.place(index)} holds {cell!r}; as a slope, a date must be written like 2024-12-31. Write "
                "it so, or name the column in --factors."
            ) from None
        days[index] = moment.astype(float) / 86400
    return days


def without_unit(column: Column, unit: str) -> Column:
    def bare(cell: str) -> str:
        found = _QUANTITY.fullmatch(cell)
        return found[2] if found and found[1] + found[3] == unit else cell

    return replace(column, cells=list(map(bare, column.cells)))
