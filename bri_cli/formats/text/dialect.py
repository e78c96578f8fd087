"""How a line is cut into cells, and which mark its numbers have."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

from bri_cli.errors import InputError
from bri_cli.formats.grounds import Ground, Reading
from bri_cli.formats.tables.kinds import count_from, is_number, is_word

SPACE = " "  # as a delimiter, any run of white space
_SAMPLE_CELLS = 64
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}") for mark in ".,"}
_WORD = re.compile(r'"(?:[^"]|"")*"(?!\S)|\S+')
_NOT_CSV = re.compile(r'"\s+[^\s,]|(^|,)[-+\d.eE]+\s+[-+\d.eE]+(,|\s|$)')  # spaces part what commas would not
_ONE_NUMBER = re.compile(r"-?\d+(,\d+([eE][+-]?\d+)?)?")
NAMED = {"tab": "\t", "space": SPACE, "comma": ",", "semicolon": ";", "\\t": "\t"}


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


def extent(text: str, delimiter: str) -> tuple[int, int]:
    """The number of cells up to the last that is not empty, and of all, without building a huge list."""
    if delimiter == SPACE and len(text) > 1 << 21:
        return (sum(1 for _ in _WORD.finditer(text)),) * 2
    if delimiter != SPACE and ('"' not in text or len(text) > 1 << 21):
        return text.rstrip(delimiter + " ").count(delimiter) + 1, text.count(delimiter) + 1
    cells = split(text, delimiter)
    return next((j + 1 for j in reversed(range(len(cells))) if cells[j]), 0), len(cells)


def named_delimiter(given: str) -> str:
    delimiter = NAMED.get(given.lower(), given)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"--delimiter must be one character, 'tab' or 'space', not {given!r}.")
    return delimiter


@dataclass(frozen=True)
class _Merit:
    """Of a delimiter, on some lines."""

    is_clean: bool  # it cuts most of them into labels and numbers
    numbers: int


def _merit(lines: Sequence[str], delimiter: str) -> _Merit:
    rows = [split(line, delimiter)[:_SAMPLE_CELLS] for line in lines]
    rows = [row for row in rows if len(row) > 1]
    numbers = sum(is_number(cell) for row in rows for cell in row)

    # A label may hold any of the delimiters; the cells beside it tell.
    clean = 0
    for row in rows:
        ends_without_words = not any(map(is_word, row[len(row) // 2 :]))
        starts_with_numbers = all(map(is_number, row[: (len(row) + 1) // 2]))
        if ends_without_words or starts_with_numbers:
            clean += 1
    return _Merit(numbers > 0 and 2 * clean > len(lines), numbers)


def _spaces_beat_commas(head: Sequence[str], lines: Sequence[str], reading: Reading) -> bool:
    """For lines that are standard CSV, and also numbers with decimal commas between spaces."""
    if len({extent(line, SPACE)[1] for line in lines}) > 1:
        return False
    headers = [line for line in head[: len(head) // 2 or 1] if not any(map(is_number, split(line, ",")[-1:]))]
    if headers:
        return extent(headers[-1], ",")[1] == 1
    done = f"{reading.name} is cut at its commas"
    reading.decide(Ground.DEFAULT, done, "say which with ~delimiter comma or space", "they may be decimal marks")
    return False


def find_delimiter(head: Sequence[str], reading: Reading, *, square: bool) -> str:
    """The one that cuts the later lines into mostly numbers. Standard CSV comes before spaces and decimal commas."""
    lines = head[len(head) // 2 :][-10:]
    merits = {delimiter: _merit(lines, delimiter) for delimiter in ("\t", ";", "|", SPACE, ",")}
    for delimiter in "\t;|":
        merit = merits[delimiter]
        cuts_all = merit.numbers > 0 and all(len(split(line, delimiter)) > 1 for line in lines)
        if (merit.is_clean or cuts_all) and 2 * merit.numbers >= merits[SPACE].numbers:
            return delimiter

    is_even = len({extent(line, ",")[1] for line in lines}) == 1
    is_standard = merits[","].numbers > 0 and is_even and not any(map(_NOT_CSV.search, lines))
    may_be_spaced = merits[SPACE].is_clean and not any(re.search(r",\s|\s,", line) for line in lines)
    if may_be_spaced and (not is_standard or _spaces_beat_commas(head, lines, reading)):
        return SPACE

    best = "," if is_standard or merits[","].is_clean else max("\t;|, ", key=lambda mark: merits[mark].numbers)
    if best == "," and not square and _is_one_column(head, reading):
        return ";"  # which it does not have
    if merits[best].numbers:
        return best
    return next((mark for mark in "\t;, " if mark in lines[-1].strip()), ",")


def _is_one_column(head: Sequence[str], reading: Reading) -> bool:
    """Whether lines like `1,05` are numbers with decimal commas, and not two whole numbers each."""
    titled = not _ONE_NUMBER.fullmatch(head[0].strip())
    lines = [line.strip() for line in head[titled:]]
    if not all(map(_ONE_NUMBER.fullmatch, lines)) or (titled and "," in head[0]) or "," not in "".join(lines):
        return False
    given = reading.options.get("decimal")
    if given:
        return given == ","
    if any("," not in line or re.search(r",0\d|^-0,", line) for line in lines):
        return True
    settle = "say which with ~decimal ',' or '.'"
    if titled:
        counted = count_from([line.partition(",")[0] for line in lines]) is not None and len(lines) > 2
        done = f"{reading.name} is read as one column with decimal commas"
        reading.decide(Ground.ASSUMED if counted else Ground.SHOWN, done, settle)
        return True
    done = f"{reading.name} is read as two columns of whole numbers"
    rival = "may be one with decimal commas"
    reading.decide(Ground.DEFAULT, done, settle, rival)
    return False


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
