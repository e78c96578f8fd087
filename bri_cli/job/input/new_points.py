"""The points of --at, with their columns in the order of those that a model was fitted on."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from bri_cli.blas import Array
from bri_cli.errors import InputError, NoSuchColumnError
from bri_cli.formats.detect import rereadable
from bri_cli.formats.entry import Apart, Hints
from bri_cli.formats.labels import some
from bri_cli.formats.source import Source
from bri_cli.job.input.roles.coordinates import longitude_and_latitude, names_of
from bri_cli.job.input.roles.covariates import Term, read_again
from bri_cli.job.input.second import open_second
from bri_cli.notices import warn
from bri_cli.options import Options


def _spellings(fitted: Source) -> list[list[str]]:
    """The ways to name its columns: by their plain names, or by those in the last header row."""
    names = names_of(fitted)
    if not names:
        return []
    layout = fitted.sheet.layout
    last = [fitted.sheet.table.label("".join(layout.names[j][-1:])) for j in layout.numbers]
    usable = (own for own in (names, last) if all(own) and len(set(own)) == len(own) and "," not in "".join(own))
    return [list(own) for own in dict.fromkeys(map(tuple, usable))]


def _by_name(source: object, hints: Hints, fitted: Source, options: Options) -> Source:
    """By position only if one of the two has no names."""
    for names in _spellings(fitted):
        with suppress(NoSuchColumnError):
            return open_second(source, replace(hints, columns=",".join(names)), options)

    table = open_second(source, hints, options)
    ours = names_of(fitted)
    theirs = names_of(table)
    pair = longitude_and_latitude(table)
    if pair and options.get("distance") == "globe":
        return open_second(source, replace(hints, columns=",".join(pair)), options)
    if ours and theirs and ours != theirs:
        lacking = [(name,) for name in ours if name not in theirs] or [(name,) for name in ours]
        raise InputError(
            f"the columns of --at {table.name} ({some((name,) for name in theirs)}) do not match those of "
            f"{fitted.name}: it lacks {some(lacking)}; rename them, or choose them in order with --at-columns."
        )
    return table


def _coordinates(source: object, hints: Hints, fitted: Source, options: Options) -> Source:
    hints = replace(hints, tall=True, lenient=options.get("kernel") == "genomic")
    if hints.columns:
        table = open_second(source, hints, options)
        pair = longitude_and_latitude(table) if options.get("distance") == "globe" else None
        if pair and table.shape[1] == 2 and pair != names_of(table):
            table = open_second(source, replace(hints, columns=",".join(pair)), options)
    else:
        table = _by_name(source, hints, fitted, options)

    if table.shape[1] != fitted.shape[1] or table.dtype.kind == "c":
        kind = "complex column(s)" if table.dtype.kind == "c" else "column(s)"
        raise InputError(
            f"--at {table.name} has {table.shape[1]} {kind} and {fitted.name} has {fitted.shape[1]} coordinate(s), so "
            "they do not match; choose them with --at-columns or --columns."
        )
    _require_same_alleles(table, fitted)
    return table


def _require_same_alleles(table: Source, fitted: Source) -> None:
    """PLINK counts the rarer allele of each file, which may differ between two."""
    if not (table.alleles and fitted.alleles):
        return
    theirs = table.alleles()
    others = [(marker,) for marker, allele in fitted.alleles().items() if theirs.get(marker, allele) != allele]
    if others:
        raise InputError(
            f"{table.name} counts another allele than {fitted.name} at {some(others)}; write it again with plink "
            f"--make-bed --a1-allele {fitted.origin.files[-1]} 5 2."
        )


def _covariates(source: object, hints: Hints, terms: Sequence[Term], options: Options) -> list[Array] | None:
    """The values of each term; None if the file lacks one."""
    apart = tuple(Apart("--target", term.name) for term in terms)  # each names one column
    hints = replace(hints, tall=True, columns=None, apart=apart, records=True, lenient=True)
    try:
        table = open_second(source, hints, options)
    except NoSuchColumnError:
        names = some((term.name,) for term in terms)
        warn(f"--at lacks a column of --covariates ({names}), so only the effect is predicted.")
        return None
    return read_again(terms, table.sheet.apart(), hints.missing)


def open_new_points(
    source: object, hints: Hints, fitted: Source, options: Options, terms: Sequence[Term] = ()
) -> tuple[Source, list[Array] | None]:
    """Their coordinates, and their values of `terms`."""
    if isinstance(source, str | os.PathLike):
        source = rereadable(source, hints)
    coordinates = _coordinates(source, hints, fitted, options)
    return coordinates, _covariates(source, hints, terms, options) if terms else []
