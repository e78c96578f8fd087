"""Which kind of text a file is: Matrix Market, Octave's, a run of numbers, or a table."""

from contextlib import suppress
from dataclasses import replace

from bri_cli.errors import InputError
from bri_cli.formats.compression import compression
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.tables.entry import table_entry
from bri_cli.formats.text.delimited import Text
from bri_cli.formats.text.listings import market, octave, runs


def _laid_out(text: Text) -> Entry:
    text.require_numbers()
    return table_entry(text)


def _settled(text: Text) -> Entry:
    """Lines that may be comments or rows are what the shape needs them to be."""
    hints = text.hints
    wanted = {text.hints.rows, text.hints.fewer_rows}
    if hints.square is False and hints.rows is None and text.count and text.doubtful:  # counting finds them all
        text.doubt_comments()
    if hints.square or len(text.doubtful) < min(text.count, 100):
        try:
            entry = _laid_out(text)
            if not text.doubtful or hints.rows is None or entry.shape[0] in wanted:
                return entry
        except InputError:
            if not text.doubtful:
                raise
    return _laid_out(Text(text.name, hints, marked_rows=True))


def table(path: str, hints: Hints) -> Entry:
    text = Text(path, hints)
    runnable = hints.square is not False and not hints.entries
    if runnable and (found := runs.counted(text)):
        return found
    if runnable and (len(text.lines) == 1 or text.width == 1):
        with suppress(*(InputError,) * (hints.square is None)):
            found = runs.packed(text)
            if found:
                return found
    return _settled(text)


def entries(path: str, hints: Hints) -> list[Entry]:
    found = market.entries(path, hints) if market.is_market(path, hints) else octave.entries(path, hints, table)
    found = found or [table(path, hints)]
    return [replace(found[0], name=hints.dataset)] if hints.dataset and compression(path) == "zip" else found
