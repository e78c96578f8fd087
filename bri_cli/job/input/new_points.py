"""The points of --at, with their columns in the order of those that a model was fitted on."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import DoubtError, InputError
from bri_cli.formats import views
from bri_cli.formats.detect import rereadable
from bri_cli.formats.entry import Hints
from bri_cli.formats.labels import some
from bri_cli.formats.matrix import Labels, Matrix
from bri_cli.job.input.records import Term, values_of
from bri_cli.job.input.second import open_second
from bri_cli.notices import warn
from bri_cli.options import Options


def _names(table: Matrix) -> Labels | None:
    """Of its columns, unless they are only numbered."""
    names = table.labels()[1]
    return None if not names or all(name[-1].isdecimal() or not name[-1] for name in names) else names


def _with(source: object, hints: Hints, options: Options) -> Matrix | None:
    """None if the file lacks a column that the hints name."""
    try:
        return open_second(source, hints, options)
    except InputError as error:
        if isinstance(error, DoubtError) or "has no single column" not in str(error):
            raise
    return None


def _coordinates(source: object, hints: Hints, fitted: Matrix, options: Options) -> Matrix:
    """By name if both have names, unless the hints choose columns."""
    hints, ours = replace(hints, tall=True), None if hints.columns else _names(fitted)
    wanted = [name[-1] for name in ours or ()]
    by_name = wanted and len(set(wanted)) == len(wanted) and not any("," in name for name in wanted)
    table = _with(source, replace(hints, columns=",".join(wanted)), options) if by_name else None
    table = table or open_second(source, hints, options)
    if ours and (theirs := _names(table)) and (found := [name[-1] for name in theirs]) != wanted:
        if lacking := [(name,) for name in wanted if name not in found]:
            raise InputError(
                f"the columns of --at {table.name} ({some(theirs)}) do not match those of {fitted.name}: it lacks "
                f"{some(lacking)}; rename them, or choose them in order with --at-columns."
            )
        table = views.selected(table, None, np.array([found.index(name) for name in wanted]))
    if table.shape[1] != fitted.shape[1] or table.dtype.kind == "c":
        raise InputError(
            f"--at {table.name} has {table.shape[1]} {'complex ' * (table.dtype.kind == 'c')}column(s) and "
            f"{fitted.name} has "
            f"{fitted.shape[1]} coordinate(s), so they do not match; choose them with --at-columns or --columns."
        )
    return table


def _covariates(source: object, hints: Hints, terms: Sequence[Term], options: Options) -> list[Array] | None:
    """The values of each term; None if the file lacks one."""
    apart = tuple(("--target", term.name) for term in terms)  # each names one column
    if not (
        table := _with(
            source, replace(hints, tall=True, columns=None, apart=apart, repeats=True, lenient=True), options
        )
    ):
        warn(
            f"--at lacks a column of --covariates ({some((term.name,) for term in terms)}), so only the effect is "
            "predicted."
        )
        return None
    return [values_of(column, words=term.levels is not None) for term, column in zip(terms, table.apart())]


def open_new_points(
    source: object, hints: Hints, fitted: Matrix, options: Options, terms: Sequence[Term] = ()
) -> tuple[Matrix, list[Array] | None]:
    """Their coordinates, and their values of `terms`."""
    source = rereadable(source, hints) if isinstance(source, str | os.PathLike) else source
    return _coordinates(source, hints, fitted, options), _covariates(source, hints, terms, options) if terms else []
