"""Which columns of a table of points are coordinates, and whether they lie in a plane or on the globe."""

import os
import re
from dataclasses import replace

from bri_cli.errors import InputError
from bri_cli.formats.detect import rereadable
from bri_cli.formats.entry import Hints
from bri_cli.formats.labels import some
from bri_cli.formats.source import Source
from bri_cli.formats.tables.opening import open_table
from bri_cli.matrices.globe import InSpace
from bri_cli.matrices.matrix import Matrix, Stored
from bri_cli.notices import doubt, warn
from bri_cli.options import Options

_LONGITUDE, _LATITUDE = "lon|long|lng|longitude", "lat|latitude"
_PAIRS = (_LONGITUDE, _LATITUDE), ("x", "y"), ("east|easting", "north|northing")


def names_of(points: Source) -> list[str] | None:
    """Of its columns, unless they have none or are only numbered."""
    names: list[str] = points.sheet.names(points.sheet.layout.numbers)
    return None if all(name.isdecimal() or not name for name in names) else names


def _has_word(name: str, words: str) -> bool:
    """Whether one of the words of a name, as in utm_x or decimalLatitude, is among these."""
    parts = re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", name)
    return any(re.fullmatch(words, part.lower()) for part in parts)


def _pair(names: list[str] | None, first: str, second: str) -> list[str] | None:
    """The two names, if there is just one like `first` and one like `second`."""
    found = [[name for name in names or () if _has_word(name, words)] for words in (first, second)]
    if len(found[0]) == len(found[1]) == 1 and found[0] != found[1]:
        return found[0] + found[1]
    return None


def longitude_and_latitude(points: Source) -> list[str] | None:
    """The names of those two columns, if their names show them."""
    return _pair(names_of(points), _LONGITUDE, _LATITUDE)


def _doubt_columns(points: Source, hints: Hints) -> None:
    """For a table of which --columns says nothing."""
    sheet = points.sheet
    names = names_of(points) or []
    covariates = sheet.layout.by_option.get("--covariates", [])
    for j in covariates:
        is_stated_factor = j in sheet.layout.by_option.get("--factors", []) or j in sheet.table.categorical
        if j not in sheet.layout.words and not is_stated_factor:
            doubt(
                f"column {sheet.names([j])[0] or j!r} of {points.name} is a covariate, and so is taken as no "
                "coordinate; say which are coordinates with --columns."
            )

    pair = next(filter(None, (_pair(names, *words) for words in _PAIRS)), None)
    if pair and len(names) > 2:
        further = some((name,) for name in names if name not in pair)
        doubt(
            f"{points.name} has {further} beside {pair[0]!r} and {pair[1]!r}, and all are taken as coordinates; say "
            f"which are with {hints.flag}columns, as in {hints.flag}columns {','.join(pair)}."
        )


def open_points(source: object, hints: Hints, options: Options) -> Source:
    """The coordinates as the file gives them. On the globe, longitude comes first."""
    if isinstance(source, str | os.PathLike):
        source = rereadable(source, hints)
    if options.get("kernel") == "genomic":
        return open_table(source, replace(hints, lenient=True))  # a call may be missing
    points = open_table(source, hints)
    on_the_globe = longitude_and_latitude(points)

    if options.get("distance") == "globe":
        if on_the_globe and names_of(points) != on_the_globe and (points.shape[1] == 2 or not hints.columns):
            return open_table(source, replace(hints, columns=",".join(on_the_globe)))
        return points

    has_genotypes = points.alleles or (points.reading and points.reading.plink and str(points.name).endswith(".raw"))
    if options.get("kernel") == "linear" and has_genotypes:
        warn(
            f"--kernel linear multiplies the counts of {points.name} as they are; for a relationship matrix, which "
            "centres them and allows missing calls, use --kernel genomic."
        )
    if options.get("kernel") != "linear":
        if on_the_globe and "distance" not in options:
            doubt(
                f"{on_the_globe[0]!r} and {on_the_globe[1]!r} of {points.name} are taken as coordinates in a plane; "
                "for degrees on the Earth, give --distance globe and --sigma in km, and otherwise --distance plane."
            )
        if not hints.columns:
            _doubt_columns(points, hints)
    return points


def measured(points: Source, options: Options) -> Matrix:
    """The points between which a kernel takes straight distances."""
    if options.get("distance") != "globe":
        return Stored(points)
    if points.shape[1] != 2 or points.dtype.kind == "c":
        raise InputError(
            f"--distance globe takes a longitude and a latitude, and {points.name} has {points.shape[1]} "
            "coordinate(s); choose the two with --columns."
        )
    if isinstance(options.get("sigma"), tuple):
        raise InputError("--distance globe takes one width, in km; give only one in --sigma.")
    return InSpace(Stored(points))
