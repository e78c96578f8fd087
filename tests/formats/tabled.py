"""Seeded tables for each use, the containers that they are saved in, and what bri makes of them."""

import csv
import logging
import shlex
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas

from bri_cli import BriError
from bri_cli.job.input.problem import open_problem
from bri_cli.job.input.records import open_records
from bri_cli.job.input.response import open_data
from bri_cli.job.input.roles.stated import Roles
from bri_cli.job.input.second import open_rhs
from bri_cli.notices import Notices
from bri_cli.options import second_options, validated
from bri_cli.runtime.spool import in_memory

USES = "matrix", "rhs", "points", "samples", "records"
NAMES = [
    "x",
    "y",
    "value",
    "cases",
    "users",
    "points",
    "items",
    "obs",
    "rank",
    "year",
    "station",
    "no",
    "index",
    "code",
    "n",
    "acid",
    "V1",
    "row",
    "weight",
    "level",
    "key",
]
ID_NAMES = "cow", "station", "county", "name", "no", "sample", "plant"


@dataclass(frozen=True)
class Table:
    use: str
    values: np.ndarray
    names: list
    ids: list | None
    id_name: str

    @property
    def frame(self):
        frame = pandas.DataFrame(self.values, columns=self.names)
        if self.use == "samples":
            frame["kind"] = [("blue", "red")[i % 2] for i in range(len(frame))]
        if self.ids:
            frame.insert(0, self.id_name, self.ids, allow_duplicates=True)
        return frame

    def renamed(self, rng):
        names = rng.permutation(NAMES).tolist()
        return replace(self, names=names[: len(self.names)], id_name="id" if self.id_name == "id" else names[-1])

    def whole(self, rng):
        return replace(self, values=numbers(rng, self.values.shape, rng.choice(["counts", "distinct"])))


def numbers(rng, shape, kind):
    if kind == "real":
        return (rng.standard_normal(shape).round(4) + 0.00005).round(5)
    if kind == "distinct":
        return np.column_stack([rng.permutation(3 * shape[0])[: shape[0]] for _ in range(shape[1])])
    values = rng.integers(0, rng.choice([4, 12, 300]), shape)
    values[-1] = values[rng.integers(shape[0] - 1, size=shape[1]), np.arange(shape[1])]  # each column has a repeat
    return values + (values == 0) * (shape[0] == shape[1])


def table(use, rng, values=("real", "counts", "distinct"), ids=(None, "words", "id", "codes")):
    rows = int(rng.integers(4, 9) if use == "matrix" else rng.choice([6, 9, 14, 40]))
    width = {"matrix": rows, "records": 1}.get(use, int(rng.integers(1, 5)))
    kind, codes = ids[rng.integers(len(ids))], rng.choice([100, 5000]) + rng.permutation(4 * rows)[:rows]
    labels = kind and ([f"s{code}" for code in codes] if kind == "words" else codes.tolist())
    name = "id" if kind == "id" else str(rng.choice(ID_NAMES))
    names = [x for x in rng.permutation(NAMES).tolist() if x != name][:width]
    return Table(use, numbers(rng, (rows, width), rng.choice(values)), names, labels, name)


def _r(frame, path, **dialect):
    """As R's write.csv does it, with row numbers."""
    frame.set_axis([str(i + 1) for i in range(len(frame))]).to_csv(path, quoting=csv.QUOTE_NONNUMERIC, **dialect)


CONTAINERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "spaces.txt": lambda frame, path: frame.to_csv(path, index=False, sep=" "),
    "german.csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "pandas.csv": lambda frame, path: frame.to_csv(path),
    "r.csv": _r,
    "r.txt": lambda frame, path: _r(frame, path, sep=" ", index_label=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
}


def saved(given, container, stem="t"):
    if container == "frame":
        return given.frame
    CONTAINERS[container](given.frame, path := f"{stem}.{container}")
    return path


def matrix_for(given, path="m.csv"):
    """With the table's ids, in the opposite order."""
    m = len(given.values)
    a, ids = 4 * np.eye(m) + 0.25, given.ids and given.ids[::-1]
    pandas.DataFrame(a, ids, ids).to_csv(path, index=bool(ids), header=bool(ids))
    return path, a


@dataclass
class Read:
    values: np.ndarray | None  # None if it was refused
    warnings: list
    options: dict  # of the summary

    def is_right(self, given):
        paired = given.use in ("rhs", "records") and given.ids
        return self.values is not None and np.array_equal(self.values, given.values[:: -1 if paired else 1])


def _entries(matrix):
    matrix = getattr(matrix, "source", matrix)
    matrix = in_memory(matrix) if matrix.storage.base.sequential else matrix
    if matrix.scrutiny:
        matrix.scrutiny(matrix.storage.base)
    matrix.read(0, 0, values := np.empty(matrix.shape))
    return values


def _open(given, source, options):
    if given.use == "matrix":
        return _entries(open_problem(source, validated(options)).matrix)
    if given.use == "points":
        return _entries(open_problem(source, validated(options | {"kernel": "linear"})).matrix.points)
    if given.use == "samples":
        return _entries(open_data(source, options.pop("target", None), None, validated(options))[0])
    problem = open_problem(matrix_for(given)[0], {}, paired=True)
    if given.use == "rhs":
        return _entries(open_rhs(source, Roles(), second_options("rhs", options), problem, validated(options))[1])
    roles = Roles(target=options.pop("target", None))
    return open_records(source, roles, second_options("data", options), problem, validated(options)).observations.y[
        :, None
    ]


def read(given, source, caplog, **options):
    caplog.clear()
    caplog.set_level(logging.INFO, "bri")
    with (notices := Notices()).collected():
        try:
            values = _open(given, source, options)
        except BriError as error:
            return Read(None, [str(error)], {})
    name = source if isinstance(source, str) else "the DataFrame"
    summary = next(text for text in caplog.messages if text.startswith(f"read {name}"))
    pairing = [text for text in caplog.messages if text.startswith("paired")]
    words = [word for text in (summary, *pairing) for word in shlex.split("--" + text.rpartition(": --")[2])]
    found = {flag[2:].replace("-", "_"): x for flag, x in zip(words[::2], words[1::2])}
    found = {name: int(x) if name.endswith(("header_rows", "label_columns")) else x for name, x in found.items()}
    return Read(values, notices.warnings, found)


def shown(source, found):
    text = Path(source).read_text() if str(source).endswith(("csv", "tsv", "txt")) else str(source)
    return f"{text[:300]}\n{found.warnings}\n{found.options}"
