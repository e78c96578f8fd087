"""Excel's .xlsx. A sheet is streamed into delimited text, and then read like any table. Formulas are not evaluated."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

from bri_cli.errors import InputError, missing_extra
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.limits import MAX_DEFLATE, MAX_SKIPPED
from bri_cli.formats.nameless import Nameless
from bri_cli.formats.pace import watched
from bri_cli.formats.text import entries as text
from bri_cli.formats.text.lines import too_blank
from bri_cli.units import MIB

_MOST_HELD = 8 * MIB  # of strings or styles, which the library keeps in memory


def _lines(sheet: Any, name: str) -> Iterator[bytes]:
    sheet.reset_dimensions()  # some writers state them wrongly
    blank = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        blank = 0 if any(cell is not None for cell in row) else blank + 1
        if blank > MAX_SKIPPED:
            raise too_blank(number, name)
        line = io.StringIO()
        csv.writer(line, lineterminator="\n").writerow(row)
        yield line.getvalue().encode(errors="replace")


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
        with (
            watched(path) as stream,
            warnings.catch_warnings(action="ignore"),
            closing(openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)) as book,
        ):
            sheets = [sheet for sheet in book.worksheets if hints.dataset == sheet.title] or book.worksheets
            copies = {x.title: Nameless.of(_lines(x, path), f"{path}:{x.title}", hints.scratch) for x in sheets}
    except (InputError, OSError, MemoryError):
        raise
    except Exception as error:  # openpyxl raises whatever its zip and XML layers do
        raise InputError(f"{path} is a damaged Excel workbook ({error}); save it again.") from error
    for title, copy in copies.items():
        try:
            entry = text.entries(copy, plain)[0]
            found.append(replace(entry, name=title, layout=entry.layout.replace("text, commas", "Excel")))
        except InputError as error:
            if len(copies) == 1:
                raise
            found.append(Entry.refused(title, f"no table that fits: {str(error).rstrip('.')}"))
    return found
