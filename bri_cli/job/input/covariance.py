"""The covariance of a prediction, opened together with its records."""

import os
import re
from dataclasses import replace
from typing import Any

from bri_cli.errors import InputError
from bri_cli.formats.detect import rereadable
from bri_cli.formats.entry import Apart
from bri_cli.job.input.problem import Problem, hints_for, open_problem
from bri_cli.job.input.records import Records, open_records
from bri_cli.job.input.roles.coordinates import names_of
from bri_cli.job.input.roles.stated import Roles
from bri_cli.job.input.second import is_copy
from bri_cli.notices import doubt
from bri_cli.options import Options

_INVERSE = re.compile(r".*\.s?giv(\.(gz|bz2|xz|zst))?", re.IGNORECASE)


def _open_covariance(matrix: object, apart: tuple[Apart, ...], roles: Roles, options: Options) -> Problem:
    if "columns" in options:
        apart = ()
    problem = open_problem(matrix, options, paired=True, apart=apart, missing=roles.missing)
    if not problem.source or problem.dtype.kind == "c":
        raise InputError("predict needs a real covariance itself, not its factors, since it adds the noise; give that.")
    if problem.source.origin.entry == "inverse" or any(map(_INVERSE.fullmatch, problem.files[:1])):
        doubt(
            f"{problem.files[0]} is of a kind that holds an inverse, but predict takes it as the covariance; give the "
            "covariance itself, which bri invert makes from its inverse."
        )
    return problem


def open_with_records(
    matrix: object, data: object, roles: Roles, reading: Options, options: Options
) -> tuple[Problem, Records]:
    """The covariance and its records. Columns that have a role in those are no coordinates."""
    if "kernel" in options and is_copy(matrix, data) and options.get("dataset") == reading.get("dataset"):
        problem = _open_covariance(matrix, roles.apart, roles, options)
        shared: Any = {name: x for name, x in options.items() if name in ("header_rows", "label_columns", "transposed")}
        return problem, open_records(data, roles, shared | reading, problem, options | {"match": "position"})

    if "kernel" in options and isinstance(matrix, str | os.PathLike):
        matrix = rereadable(matrix, hints_for(options, square=False))
    apart = tuple(replace(x, if_present=True) for x in roles.apart if x.option in ("--target", "--weights"))
    problem = _open_covariance(matrix, apart, roles, options)
    records = open_records(data, roles, reading, problem, options)

    # Without its name in --target, only the records show what the target is called.
    names = names_of(problem.source) if problem.source and "kernel" in options else None
    if names and "columns" not in options and records.target.casefold() in map(str.casefold, names):
        problem = _open_covariance(matrix, (*apart, Apart("--target", records.target, if_present=True)), roles, options)
    return problem, records
