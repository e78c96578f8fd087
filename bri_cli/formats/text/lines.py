"""The lines of a text file, however it was compressed, encoded and ended."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from bri_cli.errors import InputError
from bri_cli.formats.limits import MAX_LINE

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
# A spreadsheet's #N/A or #DIV/0! is a bad cell, not a comment.
_COMMENT = re.compile(r'\s*"?(#(?!N/A|(DIV/0|VALUE|REF|NUM|NULL)!|NAME\?)|%|//)')
_OPEN_QUOTE = re.compile(r'(^|[,;\t])"([^"]|"")*$')
_MOST_LINES_IN_A_CELL = 8


def is_gzip(path: str) -> bool:
    with open(path, "rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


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
def opened(path: str, encoding: str | None) -> Iterator[IO[str]]:
    """Bytes that are not valid in the encoding survive as surrogates: they can only be in labels."""
    try:
        opener: Any = gzip.open if is_gzip(path) else open
        with opener(path, "rb") as binary:
            head = binary.read(4096)
            binary.seek(0)
            try:
                stream = io.TextIOWrapper(binary, name := _encoding(head, encoding), "surrogateescape")
            except LookupError:
                raise InputError(f"--encoding {encoding} is unknown; give one like cp1252 or latin-1.") from None
            if _CONTROL.search(head.decode(name, "replace")):
                raise InputError(
                    f"{path} is in no format that bri knows; if it holds bare numbers, give their type "
                    "with --raw-dtype."
                )
            yield stream
    except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}); copy it again.") from error


def all_lines(stream: IO[str], path: str) -> Iterator[Line]:
    number = 0
    while text := stream.readline(MAX_LINE + 1):
        number += 1
        if len(text) > MAX_LINE:
            raise InputError(f"line {number} of {path} is over the limit of {MAX_LINE:,} characters; use HDF5.")
        yield number, text


def content_lines(path: str, encoding: str | None) -> Iterator[Line]:
    """Without blank lines and comments. A quoted label may span a few lines."""
    with opened(path, encoding) as stream:
        lines = all_lines(stream, path)
        for number, text in lines:
            if _BLANK.fullmatch(text) or _COMMENT.match(text):
                continue
            for _ in range(_MOST_LINES_IN_A_CELL):
                if not ('"' in text and text.count('"') % 2 and _OPEN_QUOTE.search(text[-1000:])):
                    break
                text += next(lines, (0, ""))[1]
            yield number, text.rstrip("\n\x1a")


def repaired(label: str) -> str:
    """A label whose bytes that were not UTF-8 are read as Windows-1252."""
    return re.sub("[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), label)
