"""bri info"""

import os
from dataclasses import replace
from typing import Any, Unpack

from bri_cli.algorithms.checks.inspection import Inspection
from bri_cli.errors import InputError, NotSquareError
from bri_cli.formats import views
from bri_cli.formats.detect import list_entries, open_matrix, rereadable
from bri_cli.formats.source import Source
from bri_cli.job import factor_folder
from bri_cli.job.call import command
from bri_cli.job.disk import require_disk, scratch_parent
from bri_cli.job.input.problem import hints_for
from bri_cli.job.input.roster import partners_of
from bri_cli.job.output.plot import draw_matrix, require_plottable
from bri_cli.options import Options, Path, flag, validated
from bri_cli.runtime.progress import Progress
from bri_cli.runtime.spool import SMALL_SPOOL, spool_bytes, with_random_access
from bri_cli.system import blas_threads, heap


def _of_folder(path: str) -> dict[str, Any]:
    stored = factor_folder.load(path)
    factors = stored.factors
    made = [f"{flag(name)} {x}".removesuffix(" True") for name, x in stored.options.items()]
    layout = f"{factors.method} factors, tiles of order {factors.grid.tile}, rcond {factors.rcond:.1e}"
    layout += f", made with {' '.join(made)}" * bool(made)
    shape = [factors.grid.m] * 2
    return {"name": "factors", "shape": shape, "dtype": factors.dtype.name, "layout": layout, "options": stored.options}


def _open(path: str, options: Options) -> Source:
    """The square matrix if there is one, and else a table."""
    hints = replace(hints_for(options, square=True), lenient=True)
    try:
        matrix = open_matrix(path, hints)
    except NotSquareError:
        return open_matrix(path, replace(hints, square=False))
    matrix = views.selected(matrix, partners_of(*matrix.labels(), matrix.name), None)
    return views.symmetrized(matrix, hints.symmetric) if hints.symmetric and hints.symmetric != "none" else matrix


@command
def info(file: Path, *, inspect: bool = False, plot: Path | None = None, **options: Unpack[Options]) -> dict[str, Any]:
    """Name, shape, dtype and layout of each array in a file; and with `inspect`, what a pass over its matrix shows."""
    path = os.fspath(file)
    options = validated(options)
    if factor_folder.is_factor_folder(path):
        if inspect or plot:
            raise InputError(f"{path} holds factors, not the matrix; inspect the matrix, or its inverse.")
        return {"matrices": [_of_folder(path)]}
    if plot:
        require_plottable(plot, [path], force=options.get("force", False))
    hints = replace(hints_for(options, square=None), lenient=True)
    path = rereadable(path, hints)
    entries = list_entries(path, hints)
    found: dict[str, Any] = {
        "matrices": [{"name": e.name, "shape": list(e.shape), "dtype": e.dtype, "layout": e.layout} for e in entries]
    }
    if not (inspect or plot):
        return found
    matrix = _open(path, options)
    scratch = scratch_parent(options, "")
    progress = Progress(visible=not options.get("quiet", True))
    require_disk([(scratch, "a decoded copy", spool_bytes(matrix) * (spool_bytes(matrix) > SMALL_SPOOL), 0)])
    try:
        inspection = Inspection(with_random_access(matrix, scratch, SMALL_SPOOL, progress))
        progress.label = "inspect"
        progress.begin(matrix.shape[0] * matrix.shape[1])
        with blas_threads.limited(1):
            inspection.run(progress.advance)
    finally:
        progress.close()
    findings = inspection.findings()
    means = inspection.means()
    del inspection
    if plot:
        heap.trim()
        draw_matrix(plot, means, matrix)
    return found | ({"inspection": findings} if inspect else {})
