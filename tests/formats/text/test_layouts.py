"""Tables in every layout, for each of their four uses: read as the clean one is, or not in silence."""

import codecs
import logging
from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from bri_cli import BriError
from bri_cli.job.input.problem import open_problem
from bri_cli.job.input.response import open_data
from bri_cli.job.input.roles.stated import Roles
from bri_cli.job.input.second import open_rhs
from bri_cli.runtime.spool import in_memory

USES = "matrix", "rhs", "points", "lssvm"
HEADERS = None, "words", "numbers", "short", "quoted"  # short is R's: no cell above the first column
LABELS = None, "words", "codes", "family", "last"
CORNERS = "", "id", "SampleID"
INDEXES = None, 0, 1
SEPARATORS = ",", ";", "\t", " "


def entries(matrix):
    matrix = getattr(matrix, "source", matrix)
    matrix = in_memory(matrix) if matrix.storage.base.sequential else matrix
    matrix.read(0, 0, values := np.empty(matrix.shape))
    return values


class Table:
    def __init__(self, use, labels, rng):
        self.use, self.labels, self.rows = (
            use,
            labels,
            int(rng.integers(4, 7) if use == "matrix" else rng.integers(7, 14)),
        )
        self.values = rng.standard_normal((self.rows, self.rows if use == "matrix" else rng.integers(1, 4))).round(5)
        codes = 100 + np.cumsum(rng.integers(2, 9, self.rows))
        self.ids = [str(code) if labels == "codes" else f"s{code}" for code in codes]
        self.response = [("blue", "red")[i % 2] for i in range(self.rows)] if use == "lssvm" else None

    def cells(self, header=None, corner="", index=None, order=None):
        names = (
            self.ids if self.use == "matrix" else list("xyz"[: self.values.shape[1]]) + ["kind"] * bool(self.response)
        )
        names = list(map(str, range(len(names)))) if header == "numbers" else names
        before = [""] * (index is not None) + {None: [], "last": [], "family": ["FID", "IID"]}.get(
            self.labels, [corner]
        )
        top = before[header == "short" :] + names + [corner] * (self.labels == "last")
        lines = [[f'"{cell}"' for cell in top] if header == "quoted" else top] * bool(header)
        for place, i in enumerate(range(self.rows) if order is None else order):
            line = [] if index is None else [str(place + index)]
            line += {None: [], "last": [], "family": [f"f{i // 2}", self.ids[i]]}.get(self.labels, [self.ids[i]])
            line += list(map(repr, self.values[i].tolist())) + (self.response or [])[i : i + 1]
            lines.append(line + [self.ids[i]] * (self.labels == "last"))
        return lines

    def is_read(self, path, order=None):
        """Labelled rows of a matrix and of a right-hand side go back to their places; samples stay where they are."""
        order = np.arange(self.rows) if order is None else order
        if self.use == "matrix":
            problem = open_problem(path, {})
            found = entries(problem.matrix)
            return any(np.array_equal(found, x) for x in (self.values, self.values[order]))
        if self.use == "rhs":
            rows = (
                ",".join([name, *(str(float(i == j)) for j in range(self.rows))]) for i, name in enumerate(self.ids)
            )
            Path("m.csv").write_text("\n".join([",".join(["", *self.ids]), *rows]))
            return np.array_equal(entries(open_rhs(path, Roles(), {}, open_problem("m.csv", {}), {})[1]), self.values)
        if self.use == "points":
            kernel = open_problem(path, {"kernel": "linear"}).matrix
            return np.array_equal(entries(kernel.points), self.values[order])
        features, response, _ = open_data(path, None, None, {})
        classes = [response.name(value) for value in response.values]
        return np.array_equal(entries(features), self.values[order]) and classes == [self.response[i] for i in order]


def outcome(table, data, caplog, order=None):
    Path("t.txt").write_bytes(data)
    caplog.clear()
    try:
        right = table.is_read("t.txt", order)
    except BriError:
        return "refused"
    warned = any(record.levelno >= logging.WARNING for record in caplog.records)
    return ("right, warned" if warned else "right") if right else "warned" if warned else "silently wrong"


def text(lines, separator=",", end="\n"):
    return "".join(separator.join(line) + end for line in lines)


@pytest.mark.sampled(4)
@pytest.mark.parametrize("use", USES)
def test_no_layout_is_silently_misread(use, caplog):
    rng, found, wrong = np.random.default_rng(USES.index(use)), Counter(), []
    for header, labels, corner, index, separator in product(HEADERS, LABELS, CORNERS, INDEXES, SEPARATORS):
        if (corner and not (header and labels in ("words", "codes", "last"))) or (
            header == "short" and not labels and index is None
        ):
            continue
        for shuffled in (False, True)[: 1 + bool(labels)]:
            table = Table(use, labels, rng)
            order = rng.permutation(table.rows) if shuffled else None
            written = text(table.cells(header, corner, index, order), separator)
            found[result := outcome(table, written.encode(), caplog, order)] += 1
            wrong += [written] * (result == "silently wrong")
    print(use, dict(found))
    assert not wrong, "\n".join(wrong[:6])
    assert found["right"] + found["right, warned"] > found.total() / 2


@pytest.mark.parametrize("use", USES)
def test_clean_tables_are_read_in_silence(use, caplog):
    rng = np.random.default_rng(0)
    for (header, labels), separator in product(
        [(None, None), ("words", "words"), ("quoted", "codes"), ("short", "words")], ",;\t"
    ):
        table = Table(use, labels, rng)
        written = text(table.cells(header), separator)
        expected = "right, warned" if use == "rhs" and not labels else "right"  # the matrix has ids
        assert outcome(table, written.encode(), caplog) == expected, written + caplog.text


def changed(lines, change):
    return [[change(cell) for cell in line] for line in lines]


SAVED = {
    "CRLF": lambda x: text(x, end="\r\n").encode(),
    "CR": lambda x: text(x, end="\r").encode(),
    "byte-order mark": lambda x: codecs.BOM_UTF8 + text(x, end="\r\n").encode(),
    "Unicode text": lambda x: text(x, "\t", "\r\n").encode("utf-16"),
    "decimal commas": lambda x: text(changed(x, lambda cell: cell.replace(".", ",")), ";").encode(),
    "quoted decimal commas": lambda x: text(changed(x, lambda cell: '"' + cell.replace(".", ",") + '"')).encode(),
    "all quoted": lambda x: text(changed(x, lambda cell: f'"{cell}"')).encode(),
    "padded": lambda x: text(changed(x, lambda cell: f" {cell} ")).encode(),
    "separator line": lambda x: ("sep=;\n" + text(x, ";")).encode(),
    "title": lambda x: text([["Results of the survey"] + [""] * (len(x[-1]) - 1), [""] * len(x[-1]), *x]).encode(),
    "empty columns after": lambda x: text([[*line, "", ""] for line in x]).encode(),
    "empty column before": lambda x: text([["", *line] for line in x]).encode(),
    "empty rows after": lambda x: text(x + [[""] * len(x[-1])] * 3).encode(),
    "empty rows between": lambda x: text(x, end="\r\r\n").encode(),
    "no last line end": lambda x: text(x).encode()[:-1],
    "end-of-file mark": lambda x: text(x, end="\r\n").encode() + b"\x1a",
    "minus sign": lambda x: text(x).replace("-", "\u2212").encode(),
    "PowerShell": lambda x: ("#TYPE System.Object\r\n" + text(changed(x, lambda cell: f'"{cell}"'))).encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_as_spreadsheets_and_windows_save_it(way, caplog):
    rng = np.random.default_rng(1)
    for use, (header, labels) in product(USES, [(None, None), ("words", "words")]):
        table = Table(use, labels, rng)
        data = SAVED[way](table.cells(header, "id"))
        assert outcome(table, data, caplog).startswith("right"), f"{use}: {data} {caplog.text}"
