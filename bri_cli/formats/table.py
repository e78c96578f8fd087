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
from bri_cli.formats.conventions import Codes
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


def _used(table: Matrix, hints: Hints, response: int | None = None) -> list[int]:
    """Text has chosen its columns already."""
    if isinstance(table.storage, Text) and not hints.transposed:
        return list(range(table.shape[1]))
    if hints.columns:
        return chosen_columns(hints.columns, _names(table), 0, table.name, f"{hints.flag}columns")
    for j, name in enumerate([] if table.unshown else _names(table)):
        if name and name[-1] and names_an_id(name[-1]) and table.shape[1] > 1 and j != response:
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


def _classes(words: list[str], path: str, lacking: Callable[[int], InputError]) -> Array:
    counts = Counter(words)
    for row, word in enumerate(words):
        if cells.is_missing(word) and word.lower() not in _PERHAPS_MISSING:
            raise lacking(row)
    spellings: dict[str, list[str]] = {}
    for word in counts:
        spellings.setdefault(
            "".join(filter(str.isalnum, unicodedata.normalize("NFKC", word).casefold())) or word, []
        ).append(word)
        if word.lower() in _PERHAPS_MISSING and len(counts) > 2 and not (word == "-" and "+" in counts):
            log.warning(
                "%r in the response of %s is taken as a class; if it marks a missing one, remove those rows.",
                word,
                path,
            )
    for alike in spellings.values():
        if len(alike) > 1 and not any(word.endswith(("+", "-")) for word in alike):
            log.warning(
                "the response of %s has the classes %s, which are kept apart; if they are one, spell it one way.",
                path, " and ".join(map(repr, map(repaired, alike))),
            )  # fmt: skip
    return np.array([repaired(word) for word in words], object)


def _doubted(response: Array, path: str) -> Array:
    """A column of numbers. One of two values is a class, however it is coded."""
    if len(np.unique(response)) > 2:
        (codes := Codes(1)).see(response)
        codes.warn(lambda _: f"the response of {path}")
    return response[:, 0]


def _text_response(text: Text, rows: Array) -> Array:
    column, real = text.layout.response, np.dtype(float)
    assert column is not None
    lines = [
        (number, "".join(cells.split(line, text.delimiter)[column : column + 1]))
        for number, line in text.layout.lines()
    ]
    lines = [lines[i] for i in rows.tolist()]
    if sum(cells.is_number(word) for _, word in lines) * 2 <= len(lines):
        words = [word for _, word in lines]
        return _classes(words, text.path, lambda i: text.bad_cell(lines[i][0], column + 1, words[i]))
    if (values := parse([text.pointed(word) for _, word in lines], "\x1f", real)) is None:
        number, word = next(line for line in lines if parse([text.pointed(line[1])], "\x1f", real) is None)
        raise text.bad_cell(number, column + 1, word)
    return _doubted(values, text.path)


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
        words = ["" if word is None else str(word) for word in table.response()[rows].tolist()]
        lacking = "row {} (counting from 0) of {} has no response; remove it.".format
        classes = _classes(words, path, lambda i: InputError(lacking(rows[i], path)))
        return views.selected(table, rows, np.array(_used(table, hints))), classes
    column = one_column(target or "-1", _names(table), 0, path, "--target")
    values = np.zeros((table.shape[0], 1), np.result_type(table.dtype, float))
    if table.storage.sequential and not table.mirror:
        table.storage.stream(Window(values.T, column, 0) if table.transposed else Window(values, 0, column))
    else:
        table.read(0, column, values)
    values[np.setdiff1d(np.arange(len(values)), rows)] = 0
    table.require_finite(0, column, values)
    if not (features := [j for j in _used(table, hints, column) if j != column]):
        raise InputError(f"{path} has no column of features beside its response; give a wider table.")
    return views.selected(table, rows, np.array(features)), _doubted(values[rows].real, path)
