"""The lines of a text file, however it was compressed, encoded and ended."""

import codecs
import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import IO

import numpy as np

from bri_cli.errors import HeaderlessError, InputError
from bri_cli.formats.compression import unpacked
from bri_cli.formats.entry import Hints
from bri_cli.formats.limits import MAX_LINE, MAX_SKIPPED

Line = tuple[int, str]  # its number, from 1, and its text
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1e]")
_BLANK = re.compile(r'[\s,;|"\x1a\ufeff]*')
# A spreadsheet's #N/A or #DIV/0! is a bad cell, and a quoted cell with others after it is a label.
_COMMENT = re.compile(r'(\s*|"(?=([^"]|"")*"[\s,;"]*$))(#(?!N/A|(DIV/0|VALUE|REF|NUM|NULL|FORMULA)!|NAME\?)|%|//)')
_OPEN_QUOTE = re.compile(r'(^|[,;\t])"([^"]|"")*$')
_MOST_LINES_IN_A_CELL = 8
_SKIPPED_A_ROW = 100  # blank lines that each row makes up for
_BATCH = 1 << 17  # characters


def _encoding(head: bytes, given: str | None) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if given:
        return given
    for name, high in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high.count(0) > len(high) / 2 > 0:
            return name
    return "utf-8"


@contextmanager
def opened(path: str, hints: Hints) -> Iterator[IO[str]]:
    """Bytes that are not valid in the encoding survive as surrogates: they can only be in labels."""
    with unpacked(path, hints.dataset) as binary:
        head = binary.read(4096)
    name = _encoding(head, hints.encoding)
    try:
        if _CONTROL.search(head.decode(name, "replace")):
            raise HeaderlessError(
                f"{path} is in no format that bri knows; if it holds bare numbers, give their type "
                f"with {hints.flag}raw-dtype."
            )
    except LookupError:
        raise InputError(f"{hints.flag}encoding {name} is unknown; give one like cp1252 or latin-1.") from None
    try:
        with unpacked(path, hints.dataset) as binary:
            stream = io.TextIOWrapper(binary, name, "surrogateescape")
            stream._CHUNK_SIZE = _BATCH  # type: ignore[attr-defined]
            yield stream
    except UnicodeError as error:
        raise InputError(f"{path} is truncated or damaged ({error}); copy it again.") from error


def too_long(number: int, path: str) -> InputError:
    return InputError(f"line {number} of {path} is over the limit of {MAX_LINE:,} characters; use HDF5.")


def too_blank(number: int, path: str) -> InputError:
    return InputError(
        f"{path} has more blank lines and comments than the limit of {MAX_SKIPPED:,} in a row, by line {number}; "
        "remove them."
    )


def all_lines(stream: IO[str], path: str) -> Iterator[Line]:
    number = 0
    while text := stream.readline(MAX_LINE + 1):
        number += 1
        if len(text) > MAX_LINE:
            raise too_long(number, path)
        yield number, text


def is_comment(text: str) -> bool:
    return bool(_COMMENT.match(text))


def is_content(text: str) -> bool:
    return not (_BLANK.fullmatch(text) or _COMMENT.match(text))


def content_lines(path: str, hints: Hints, is_row: Callable[[Line], bool] = lambda _: False) -> Iterator[Line]:
    """Without blank lines, and without comments unless one `is_row`. A quoted label may span a few lines."""
    with opened(path, hints) as stream:
        lines = all_lines(stream, path)
        skipped = 0
        for number, text in lines:
            if not is_content(text) and not (is_comment(text) and is_row((number, text.rstrip("\n\x1a")))):
                skipped += 1 + len(text) // 1024
                if skipped > MAX_SKIPPED:
                    raise too_blank(number, path)
                continue
            skipped = max(0, skipped - _SKIPPED_A_ROW)
            for _ in range(_MOST_LINES_IN_A_CELL):
                if not ('"' in text and text.count('"') % 2 and _OPEN_QUOTE.search(text[-1000:])):
                    break
                text += next(lines, (0, ""))[1]
            yield number, text.rstrip("\n\x1a")


def batches(path: str, hints: Hints, after: int = 0) -> Iterator[tuple[int, str]]:
    """For files of very many short lines: runs of whole lines past line `after`, each with its first's number."""
    with opened(path, hints) as stream:
        for _ in islice(all_lines(stream, path), after):
            pass
        first = after + 1
        skipped = 0
        while text := stream.read(_BATCH):
            text += (rest := stream.readline(MAX_LINE))
            if len(rest) == MAX_LINE:
                raise too_long(first + text.count("\n"), path)
            text += "" if text.endswith("\n") else "\n"
            count = int(
                np.count_nonzero(np.frombuffer(text.encode("ascii", "replace"), np.uint8) == ord("\n"))
            )  # faster than str.count
            if is_content(text[: text.index("\n")]):
                skipped = max(0, skipped - count) + (count if "\n" * 1024 in text else 0) * 2
            else:
                blank = sum(not is_content(line) for line in text.split("\n")[:-1])
                skipped = max(0, skipped + blank + len(text) // 1024 - _SKIPPED_A_ROW * (count - blank))
            if skipped > MAX_SKIPPED:
                raise too_blank(first + count, path)
            yield first, text
            first += count


def numbered(first: int, text: str) -> list[Line]:
    """The content lines of a batch."""
    return [(number, line) for number, line in enumerate(text.split("\n"), first) if is_content(line)]


def repaired(label: str) -> str:
    """A label whose bytes that were not UTF-8 are read as Windows-1252."""
    return re.sub("[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), label)
