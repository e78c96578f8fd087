"""Octave's text format: variables one after another, each under comments that give its name, type and size."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from bri_cli.errors import InputError
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.limits import MAX_ORDER
from bri_cli.formats.nameless import Nameless
from bri_cli.formats.source import Source
from bri_cli.formats.storage import Held
from bri_cli.formats.text.lines import batches, numbered, opened
from bri_cli.formats.text.listings import market

_FIELD = re.compile(r"^[#%] (name|type|rows|columns|nnz): *(.*)$", re.MULTILINE)


def _variables(path: str, hints: Hints) -> Iterator[dict[str, str]]:
    """The fields of each, with the `line` of its last field and the `end` of its numbers."""
    fields: dict[str, str] = {}
    for first, text in batches(path, hints):
        for found in _FIELD.finditer(text):
            line = first + text.count("\n", 0, found.start())
            if found[1] == "name" and fields:
                yield fields | {"end": str(line)}
                fields = {}
            fields |= {found[1]: found[2].strip(), "line": str(line)}
    yield fields | {"end": str(2**62)}


def _lines(path: str, hints: Hints, fields: dict[str, str], start: str = "") -> Nameless:
    """A variable's numbers by themselves, after `start`."""
    with opened(path, hints) as stream:
        lines = islice(stream, int(fields["line"]), int(fields["end"]) - 1)
        parts = (line.encode(errors="replace") for part in ([start], lines) for line in part)
        return Nameless.of(parts, f"{path}:{fields['name']}", hints.scratch)


def _open(path: str, hints: Hints, fields: dict[str, str], table: Callable[[str, Hints], Entry]) -> Source:
    plain = replace(hints, dataset=None, encoding=None, header_rows=0, label_columns=0)
    if "nnz" not in fields:
        bare = replace(plain, square=False, columns=None, apart=(), delimiter="space", decimal=".")
        return replace(table(_lines(path, hints, fields), bare).open(), sheet=None, reading=None)
    sizes = " ".join(fields[key] for key in ("rows", "columns", "nnz"))
    copy = _lines(path, hints, fields, f"%%MatrixMarket matrix coordinate real general\n{sizes}\n")
    return market.entries(copy, plain)[0].open()


def range_entry(name: str, shown: str, base: float, limit: float, step: float) -> Entry:
    """base:step:limit, which Octave stores as those three numbers. With a step of 0, the limit is the count."""
    count = (limit - base) / step * (1 + 1e-14) + 1 if step else limit
    if not abs(count) <= MAX_ORDER:
        return Entry.refused(name, "a range beyond bri's limit on the order; save a shorter one")
    values = base + step * np.arange(max(0, int(count)))[None]
    return Entry(name, values.shape, "float64", "Octave, range", partial(Source, Held(values), shown))


def entries(path: str, hints: Hints, table: Callable[[str, Hints], Entry]) -> list[Entry]:
    """Nothing, if the file is not Octave's or is one plain table."""
    with opened(path, hints) as stream:
        if not re.search(r"^[#%] name: .*\n[#%] type: ", stream.read(1024), re.MULTILINE):
            return []
    variables = list(_variables(path, hints))
    found = []
    for fields in variables:
        kind = fields.get("type", "").removeprefix("global ")
        name = fields.get("name", "")
        sizes = [fields.get(key, "") for key in ("rows", "columns")]
        shape = tuple(map(int, sizes)) if all(map(str.isdecimal, sizes)) else ()
        if kind in ("matrix", "float matrix", "sparse matrix", "sparse bool matrix") and shape:
            if len(variables) == 1 and "nnz" not in fields and not hints.dataset:
                return []
            opener = partial(_open, path, hints, fields, table)
            found.append(Entry(name, shape, "float64", f"Octave text, {kind}", opener))
        elif kind.endswith("range"):
            lines = numbered(0, _lines(path, hints, fields).read(1024).decode())
            try:
                found.append(range_entry(name, f"{path}:{name}", *map(float, lines[0][1].split()[:3])))
            except (IndexError, TypeError, ValueError):
                raise InputError(f"the range {name} in {path} is damaged; save it again.") from None
        elif kind.endswith("matrix"):
            found.append(
                Entry.refused(name, f"an Octave {kind}, whose text bri does not read; save it with -v7", shape)
            )
    return found
