"""FITS images, read in place. Only their headers need parsing, and astropy alone would take a third of the bound."""

import math
import os
import re
from dataclasses import replace
from functools import partial

import numpy as np

from bri_cli.errors import InputError
from bri_cli.formats import conventions
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.binary.sliceable import Decoded, decoded
from bri_cli.formats.entry import Entry, Hints
from bri_cli.formats.limits import MAX_HEADER
from bri_cli.formats.source import Precision, Source
from bri_cli.system import files

_BLOCK, _CARD = 2880, 80
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_VALUE = re.compile(r"\s*(?:'((?:[^']|'')*)'|([^/]*))")


def _cards(descriptor: int, start: int) -> tuple[dict[str, str], int]:
    """A header's values, and where its data start."""
    cards: dict[str, str] = {}
    for at in range(start, start + MAX_HEADER, _BLOCK):
        block = files.bytes_at(descriptor, _BLOCK, at).decode("latin-1")
        if len(block) < _BLOCK:
            raise ValueError("a header is cut short")
        for card in (block[i : i + _CARD] for i in range(0, _BLOCK, _CARD)):
            if card.rstrip() == "END":
                return cards, at + _BLOCK
            if card[8:10] == "= " and (value := _VALUE.match(card, 10)):
                cards[card[:8].strip()] = (value[1] or value[2] or "").strip()
    raise ValueError(f"a header is over the limit of {MAX_HEADER:,} bytes")


def _open(path: str, name: str, cards: dict[str, str], shape: tuple[int, ...], offset: int, hints: Hints) -> Source:
    dtype = np.dtype(_TYPES[int(cards["BITPIX"])])
    flat = len(shape) == 1
    scale, zero = (
        float(cards.get(key, default).upper().replace("D", "E")) for key, default in (("BSCALE", "1"), ("BZERO", "0"))
    )
    if (cards["BITPIX"], scale, zero) == ("64", 1, 2.0**63) and "BLANK" not in cards:  # beyond a double's digits
        stored = Source(RawFile(path, (shape[0], 1 if flat else shape[1]), np.dtype(">u8"), offset), name, vector=flat)
        return Decoded(stored, lambda values, *_: values ^ np.uint64(1 << 63), np.dtype("u8")).over(stored)
    packing = {"scale_factor": scale, "add_offset": zero} if (scale, zero) != (1, 0) else {}
    blank = [int(cards["BLANK"])] if "BLANK" in cards and dtype.kind != "f" else []
    decode = conventions.decoder(name, dtype, packing, blank, lenient=hints.lenient, turned=False)
    matrix = decoded(
        Source(RawFile(path, (shape[0], 1 if flat else shape[1]), dtype, offset), name, vector=flat), decode
    )
    return (
        replace(matrix, precision=Precision(0.0)) if scale == 1 else matrix
    )  # an offset alone marks unsigned integers


def entries(path: str, hints: Hints) -> list[Entry]:
    """An image's first axis runs fastest, so it numbers the columns, as in astropy."""
    found: list[Entry] = []
    start = 0
    end = os.path.getsize(path)
    try:
        with open(path, "rb") as stream:
            while start == 0 or (start < end and files.bytes_at(stream.fileno(), 8, start) == b"XTENSION"):
                cards, offset = _cards(stream.fileno(), start)
                shape = tuple(int(cards[f"NAXIS{axis}"]) for axis in range(min(999, int(cards["NAXIS"])), 0, -1))
                dtype = np.dtype(_TYPES[int(cards["BITPIX"])])
                extra = int(cards.get("PCOUNT", 0))
                if min((*shape, extra)) < 0:
                    raise ValueError("a size is negative")
                start = offset + -(-(math.prod(shape) * bool(shape) + extra) * dtype.itemsize // _BLOCK) * _BLOCK
                name = cards.get("EXTNAME", "")
                name = name if name and all(entry.name != name for entry in found) else str(len(found))
                if cards.get("XTENSION", "IMAGE") != "IMAGE":
                    what = (
                        "a compressed image; unpack it with funpack"
                        if "ZIMAGE" in cards
                        else "a table; write the matrix as an image"
                    )
                    image = tuple(int(cards.get(f"ZNAXIS{axis}", 0)) for axis in (2, 1) if "ZIMAGE" in cards)
                    found.append(Entry.refused(name, what, image))
                    continue
                shape = shape[-2:] if math.prod(shape[:-2]) == 1 else shape
                opener = partial(_open, path, f"{path}:{name}", cards, shape, offset, hints)
                found.append(Entry(name, shape, dtype.name, "FITS image", opener))
    except (KeyError, ValueError) as error:
        raise InputError(f"{path} is a truncated or damaged FITS file ({error}); copy it again.") from error
    return found
