"""bri block"""

import logging
import os
from operator import index
from typing import TextIO, Unpack

import numpy as np

from bri_cli.errors import InputError
from bri_cli.formats.source import picked
from bri_cli.formats.writers.result import Result
from bri_cli.job.call import command
from bri_cli.job.input.problem import Problem, open_problem
from bri_cli.job.input.roster import marked_rows
from bri_cli.job.life import Job
from bri_cli.job.output.file import destination
from bri_cli.job.report import Report
from bri_cli.job.request import Request
from bri_cli.matrices.grid import Grid
from bri_cli.methods.common.questions import Block, Part
from bri_cli.options import Ids, Options, Path, validated
from bri_cli.runtime.memory import DEFAULT_K, ceil_div
from bri_cli.runtime.store.state import digest

log = logging.getLogger("bri")


def partition(m: int, options: Options) -> tuple[int, Grid]:
    k = options.get("k") or min(DEFAULT_K, m)
    return k, Grid(m, ceil_div(m, k))


def _numbered(problem: Problem, row: int, col: int, options: Options) -> tuple[Part, Request]:
    k, blocks = partition(problem.m, options)
    for flag, value in (("--row", row), ("--col", col)):
        if not 0 <= value < len(blocks):
            why = (
                f"is empty, as blocks of order {blocks.tile} cover all {problem.m}"
                if 0 <= value < k
                else "is out of range"
            )
            raise InputError(f"{flag} {value} {why} with --k {k}; give 0 to {len(blocks) - 1}.")
    part = Block(np.r_[blocks.span(row)], np.r_[blocks.span(col)], problem.file_order)
    return part, Request("block", [part], (k, row, col), k)


def _selected(problem: Problem, select: Ids, options: Options) -> tuple[Part, Request]:
    roster = problem.roster
    assert select is not None and roster
    marked = marked_rows(roster, select, "select", options)
    chosen = np.flatnonzero(marked[roster.rows])
    if not 0 < len(chosen) == marked.sum():
        raise InputError(
            f"--select lists {'rows that --keep or --drop leave out' if marked.any() else 'no row'}; correct it."
        )
    part = Part(chosen, chosen)
    return part, Request("block", [part], (digest(chosen.tolist()),), purpose="--select")


@command
def block(
    matrix: object,
    row: int | None = None,
    col: int | None = None,
    out: Path | TextIO | None = None,
    *,
    select: Ids = None,
    **options: Unpack[Options],
) -> Report:
    """Compute N[row·b : (row+1)·b, col·b : (col+1)·b] without forming the inverse N.

    b = ceil(m/k), and `k` defaults to min(8, m). In place of `row` and `col`, `select` gives the ids of the rows and
    columns, which come in the matrix's order. `out` may also be a text stream. Otherwise as `invert`.
    """
    if (row is None, col is None) != (select is not None,) * 2:
        raise InputError("give either --row and --col, or --select.")
    options = validated(options)
    problem = open_problem(matrix, options)
    if row is None or col is None:
        part, request = _selected(problem, select, options)
    else:
        part, request = _numbered(problem, index(row), index(col), options)

    shape = len(part.rows), len(part.columns)
    rows = picked(problem.columns, part.rows)
    result = Result("block", shape, problem.dtype, rows=rows, columns=picked(problem.rows, part.own_columns))
    inputs = problem.files
    if isinstance(select, str | os.PathLike):
        inputs += (os.fspath(select),)
    report = Job(problem, request, options, destination(out, result, inputs, options, bare=select is None)).run()

    if select is None:
        spans = [f"{side[0]}:{side[-1] + 1}" for side in (part.rows, part.columns)]
        log.info("block (%d, %d) is N[%s, %s]", row, col, *spans)
    return report
