"""A table in any format: the columns that the user chose, and perhaps one set apart as the response."""

import logging
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.formats import views
from bri_cli.formats.columns import chosen_columns, one_column
from bri_cli.formats.detect import open_matrix
from bri_cli.formats.entry import Hints
from bri_cli.formats.labels import names_an_id, warn_of_totals
from bri_cli.formats.matrix import Matrix, Window
from bri_cli.formats.text import cells
from bri_cli.formats.text.delimited import Text
from bri_cli.formats.text.lines import repaired
from bri_cli.formats.text.numbers import parse

log = logging.getLogger("bri")
_PERHAPS_MISSING = ("none", "-", "unknown", "missing", "undefined")  # these may also name a class


def _names(table: Matrix) -> list[tuple[str, ...]]:
    return table.labels()[1] or [()] * table.shape[1]


def _used(table: Matrix, hints: Hints) -> list[int]:
    """Text has chosen its columns already."""
    if isinstance(table.storage, Text) and not hints.transposed:
        return list(range(table.shape[1]))
    if hints.columns:
        return chosen_columns(hints.columns, _names(table), 0, table.name, f"{hints.flag}columns")
    for name in [] if table.unshown else _names(table):
        if name and name[-1] and names_an_id(name[-1]) and table.shape[1] > 1:
            log.warning(
                "column %r of %s may hold ids, and is read as numbers; say which columns to use with %scolumns.",
                name[-1], table.name, hints.flag,
            )  # fmt: skip
    return list(range(table.shape[1]))


def announced(table: Matrix) -> Matrix:
    if table.reading:
        log.info("read %s as %s", table.name, table.reading)
    return table


def open_table(source: object, hints: Hints) -> Matrix:
    table = announced(open_matrix(source, hints))
    if not hints.lenient and (isinstance(table.storage, Text) or table.storage.shape[0] < 1 << 20):  # else some rows go
        warn_of_totals(table.labels()[0], "row", table.name)
    chosen = views.selected(table, None, np.array(_used(table, hints)))
    return replace(chosen, vector=table.vector or (bool(hints.columns) and chosen.shape[1] == 1))


def _classes(text: Text, column: int, lines: list[tuple[int, str]]) -> Array:
    counts = Counter(word for _, word in lines)
    for number, word in lines:
        if cells.is_missing(word) and word.lower() not in _PERHAPS_MISSING:
            raise text.bad_cell(number, column + 1, word)
    spellings: dict[str, list[str]] = {}
    for word in counts:
        spellings.setdefault(
            "".join(filter(str.isalnum, unicodedata.normalize("NFKC", word).casefold())) or word, []
        ).append(word)
        if word.lower() in _PERHAPS_MISSING and len(counts) > 2 and not (word == "-" and "+" in counts):
            log.warning(
                "%r in the response of %s is taken as a class; if it marks a missing one, remove those rows.",
                word,
                text.path,
            )
    for words in spellings.values():
        if len(words) > 1 and not any(word.endswith(("+", "-")) for word in words):
            log.warning(
                "the response of %s has the classes %s, which are kept apart; if they are one, spell it one way.",
                text.path, " and ".join(map(repr, map(repaired, words))),
            )  # fmt: skip
    return np.array([repaired(word) for _, word in lines], object)


def _text_response(text: Text, rows: Array) -> Array:
    column, real = text.layout.response, np.dtype(float)
    assert column is not None
    lines = [
        (number, "".join(cells.split(line, text.delimiter)[column : column + 1]))
        for number, line in text.layout.lines()
    ]
    lines = [lines[i] for i in rows.tolist()]
    if sum(cells.is_number(word) for _, word in lines) * 2 <= len(lines):
        return _classes(text, column, lines)
    if (values := parse([text.pointed(word) for _, word in lines], "\x1f", real)) is None:
        number, word = next(line for line in lines if parse([text.pointed(line[1])], "\x1f", real) is None)
        raise text.bad_cell(number, column + 1, word)
    return values[:, 0]


def open_samples(
    path: str, target: str | None, hints: Hints, choose: Callable[[Matrix], Array]
) -> tuple[Matrix, Array]:
    """Of the rows that `choose` picks: the features, and the response as floats or strings."""
    table = announced(open_matrix(path, replace(hints, target=target or "")))
    rows, labels = choose(table), table.labels()[0]
    warn_of_totals(labels and [labels[i] for i in rows.tolist()], "row", table.name)
    if isinstance(table.storage, Text):
        if hints.transposed:
            raise InputError("a text table has one row a sample, so --transposed does not apply; leave it out.")
        return views.selected(table, rows, None), _text_response(table.storage, rows)
    if table.response is not None:
        if None in (words := table.response()[rows].tolist()):
            raise InputError(f"row {rows[words.index(None)]} (counting from 0) of {path} has no response; remove it.")
        return views.selected(table, rows, np.array(_used(table, hints))), np.array(list(map(str, words)), object)
    column = one_column(target or "-1", _names(table), 0, path, "--target")
    values = np.zeros((table.shape[0], 1), np.result_type(table.dtype, float))
    if table.storage.sequential and not table.mirror:
        table.storage.stream(Window(values.T, column, 0) if table.transposed else Window(values, 0, column))
    else:
        table.read(0, column, values)
    values[np.setdiff1d(np.arange(len(values)), rows)] = 0
    table.require_finite(0, column, values)
    if not (features := [j for j in _used(table, hints) if j != column]):
        raise InputError(f"{path} has no column of features beside its response; give a wider table.")
    return views.selected(table, rows, np.array(features)), values[rows, 0].real
