"""PLINK's .bed: two bits for each genotype, marker after marker. Its .fam names the rows, and its .bim the columns."""

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import InputError, NotSquareError
from bri_cli.formats import id_files
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.source import Labels, Origin, Source
from bri_cli.formats.storage import Storage
from bri_cli.formats.text.lines import all_lines, opened, repaired
from bri_cli.slabs import bands

_HEADER = 3  # bytes
_FIELDS = 6  # on each line of a .fam or a .bim
_LOOKED_AT = 200  # markers, whose last byte shows whether the .fam has the right length
# The copies of the first allele for each code, and so for the four individuals of each byte.
_COPIES = np.array([2, np.nan, 1, 0])
_OF_BYTE = _COPIES[np.arange(256)[:, None] >> np.array([0, 2, 4, 6]) & 3]


class _Markers(Storage):
    """It holds the transpose. A missing call is NaN."""

    dtype = np.dtype(float)
    by_rows = True
    seconds_per_entry = 1e-9

    def __init__(self, packed: RawFile, individuals: int) -> None:
        self.packed = packed
        self.shape = packed.shape[0], individuals

    def read(self, row: int, column: int, out: Array) -> None:
        first, skipped = divmod(column, 4)
        width = -(-(skipped + out.shape[1]) // 4)
        for part in bands(len(out), 8 * width):
            codes = np.empty((part.stop - part.start, width), np.uint8)
            self.packed.read(row + part.start, first, codes)
            out[part] = _OF_BYTE.take(codes, axis=0).reshape(len(codes), -1)[:, skipped : skipped + out.shape[1]]


def _beside(path: str, ending: str) -> str:
    stem = os.path.splitext(path)[0]
    for name in (stem + ending, stem + ending.upper()):
        if os.path.isfile(name):
            return name
    raise InputError(f"{path} needs {stem + ending}, which is missing; put PLINK's three files side by side.")


def _lines(path: str) -> Iterator[list[str]]:
    with opened(path, Hints()) as stream:
        for number, text in all_lines(stream, path):
            words = repaired(text).strip(" \t\n\x1a").split()
            if words and len(words) < _FIELDS:
                raise InputError(
                    f"line {number} of {path} has {len(words)} fields, not {_FIELDS}; it may be truncated."
                )
            if words:
                yield words


def _require_fitting(packed: RawFile, individuals: int, fam: str) -> None:
    """A .fam that is up to three lines off gives the same size. But the bits after the last individual are zeros."""
    last = np.empty((min(_LOOKED_AT, packed.shape[0]), 1), np.uint8)
    packed.read(0, packed.shape[1] - 1, last)
    before = 2 * ((individuals - 1) % 4)  # bits of the last byte, before the last individual
    has_more = (last >> before >> 2).any()
    has_fewer = len(last) >= _LOOKED_AT // 4 and not (last >> before).any()
    if has_more or has_fewer:
        raise InputError(
            f"{packed.path} holds {'more' if has_more else 'fewer'} individuals than the {individuals:,} of {fam}; "
            "they are from different runs, or one was edited."
        )


def entries(path: str, hints: Hints) -> list[Entry]:
    with open(path, "rb") as stream:
        if stream.read(_HEADER)[2:] != b"\x01":
            raise InputError(f"{path} is in PLINK's oldest layout; write it again with plink --make-bed.")
    fam = _beside(path, ".fam")
    bim = _beside(path, ".bim")
    ids = id_files.without_idle_family([(words[0], words[1]) for words in _lines(fam)])
    markers: Labels = [(words[1],) for words in _lines(bim)]

    shape = len(markers), -(-len(ids) // 4)
    expected = _HEADER + shape[0] * shape[1]
    if os.path.getsize(path) != expected or not (ids and markers):
        raise InputError(
            f"{path} has {os.path.getsize(path):,} bytes, but the {len(ids):,} individuals of {fam} and the "
            f"{len(markers):,} markers of {bim} take {expected:,}; one is truncated, or they are from different runs."
        )

    def open_genotypes() -> Source:
        packed = RawFile(path, shape, np.dtype(np.uint8), _HEADER)
        _require_fitting(packed, len(ids), fam)
        source = Source(_Markers(packed, len(ids)), path, Origin((fam, bim)), transposed=True)
        alleles = cache(lambda: {words[1]: words[4] for words in _lines(bim)})
        return replace(source, labels=lambda: (ids, markers), named_ids=True, alleles=alleles)

    if hints.square:
        raise NotSquareError(f"{path} holds genotypes; for their relationship matrix, add --kernel genomic.")
    return [Entry(os.path.basename(path), (len(ids), len(markers)), "float64", "PLINK genotypes", open_genotypes)]
