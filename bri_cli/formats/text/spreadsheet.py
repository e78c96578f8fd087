"""Excel's .xlsx. A sheet is streamed into delimited text, and then read like any table. Formulas are not evaluated."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

from bri_cli.errors import InputError, missing_extra
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.limits import MAX_DEFLATE, MAX_SKIPPED
from bri_cli.formats.nameless import Nameless
from bri_cli.formats.pace import watched
from bri_cli.formats.tables.kinds import FORMULA
from bri_cli.formats.text import entries as text
from bri_cli.formats.text.lines import too_blank
from bri_cli.units import MIB

_BARE_FORMULA = re.compile(rb"(</(\w+:)?f>|<(\w+:)?f\b[^<>]*/>)\s*(<(\w+:)?v ?/>|<(\w+:)?v></|</(\w+:)?c>)")
_MOST_HELD = 8 * MIB  # of strings or styles, which the library keeps in memory


def _has_bare_formulas(archive: zipfile.ZipFile) -> bool:
    """Whether some formula has no stored value. The library gives that as an empty cell."""
    for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/") and name.endswith(".xml")):
        with archive.open(name) as stream:
            data = b""
            while more := stream.read(MIB):
                data = data[-4096:] + more
                if (b"<f" in data or b":f" in data) and _BARE_FORMULA.search(data):
                    return True
    return False


def _rows(sheet: Any, formulas: Any) -> Iterator[list[Any]]:
    """`formulas` is the same sheet, opened for them; or None if all have values."""
    for each in filter(None, (sheet, formulas)):
        each.reset_dimensions()  # some writers state them wrongly
    if formulas is None:
        return map(list, sheet.iter_rows(values_only=True))
    return (
        [FORMULA if x.value is None and x.data_type != "str" and f.data_type == "f" else x.value for x, f in zip(*rows)]
        for rows in zip(sheet.iter_rows(), formulas.iter_rows())
    )


def _lines(rows: Iterator[list[Any]], name: str) -> Iterator[bytes]:
    blank = width = 0
    for number, row in enumerate(rows, 1):
        blank = 0 if any(cell is not None for cell in row) else blank + 1
        width = max(width, len(row))
        if blank > MAX_SKIPPED:
            raise too_blank(number, name)
        cells = ("" if x is None else '"' + x.replace('"', '""') + '"' if _needs_quotes(x) else str(x) for x in row)
        yield (",".join(cells) + "," * (width - len(row)) * (not blank) + "\n").encode(errors="replace")


def _needs_quotes(cell: object) -> bool:
    return isinstance(cell, str) and cell != FORMULA and bool(re.search(r'[",\r\n]|^\s*[#%/]', cell))


def entries(path: str, hints: Hints) -> list[Entry]:
    try:
        import openpyxl
    except ImportError:
        raise missing_extra(f"{path} is an Excel workbook, which", "excel") from None
    plain = replace(hints, dataset=None, delimiter=",", decimal=".", encoding="utf-8")
    found = []
    try:
        with zipfile.ZipFile(path) as archive:
            for part in archive.infolist():
                held = not part.filename.startswith("xl/worksheets/") and part.filename.endswith((".xml", ".rels"))
                if part.file_size > (
                    _MOST_HELD
                    if held and "calcChain" not in part.filename
                    else MAX_DEFLATE // 4 * part.compress_size + MIB
                ):
                    raise InputError(f"{part.filename} in {path} is over the limit on size; export the sheet as CSV.")
            bare = _has_bare_formulas(archive)
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings(action="ignore"))

            def load(*, values: bool) -> Any:
                book = openpyxl.load_workbook(stack.enter_context(watched(path)), True, False, values, keep_links=False)
                return stack.enter_context(closing(book))

            book = load(values=True)
            formulas = load(values=False) if bare else None
            sheets = [sheet for sheet in book.worksheets if hints.dataset == sheet.title] or book.worksheets
            rows = {x.title: _rows(x, formulas and formulas[x.title]) for x in sheets}
            copies = {
                title: Nameless.of(_lines(x, path), f"{path}:{title}", hints.scratch) for title, x in rows.items()
            }
            hidden = {sheet.title for sheet in sheets if sheet.sheet_state != "visible"}
    except (InputError, OSError, MemoryError):
        raise
    except Exception as error:  # openpyxl raises whatever its zip and XML layers do
        raise InputError(f"{path} is a damaged Excel workbook ({error}); save it again.") from error
    for title, copy in copies.items():
        try:
            entry = text.table(copy, plain)
            entry = replace(entry, name=title, layout=entry.layout.replace("text, commas", "Excel"))
        except InputError as error:
            if len(copies) == 1:
                raise
            # A sheet with hardly a number in it is no rival to a table.
            notes = len(re.findall(rb"(?m)(^|,)-?[\d.]+(?=,|$)|#FORMULA", copy.read(MIB))) < 4
            entry = replace(Entry.refused(title, f"no table that fits: {str(error).rstrip('.')}"), auxiliary=notes)
        found.append(replace(entry, hidden=title in hidden))
    return found
