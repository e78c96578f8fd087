"""bri info"""

import os
from dataclasses import replace
from typing import Any, Unpack

from bri_cli.algorithms.checks.inspection import Inspection, SparseInspection
from bri_cli.errors import InputError, NotSquareError
from bri_cli.formats import views
from bri_cli.formats.detect import list_entries, open_matrix, rereadable
from bri_cli.job import factor_folder
from bri_cli.job.call import command
from bri_cli.job.disk import require_disk, scratch_parent
from bri_cli.job.input import gathering
from bri_cli.job.input.problem import hints_for
from bri_cli.job.input.roster import partners_of
from bri_cli.job.output.plot import draw_matrix, require_plottable
from bri_cli.matrices.sparse import SparseMatrix, entries_of
from bri_cli.options import Options, Path, flag, validated
from bri_cli.runtime.progress import Progress
from bri_cli.runtime.spool import SMALL_SPOOL, spool_bytes, with_random_access
from bri_cli.system import blas_threads, heap


def _of_folder(path: str) -> dict[str, Any]:
    stored = factor_folder.load(path)
    factors = stored.factors
    made = [f"{flag(name)} {x}".removesuffix(" True") for name, x in stored.options.items()]
    layout = f"{factors.method} factors, {factors.layout}, rcond {factors.rcond:.1e}"
    if made:
        layout += f", made with {' '.join(made)}"
    shape = [factors.m] * 2
    return {"name": "factors", "shape": shape, "dtype": factors.dtype.name, "layout": layout, "options": stored.options}


def _inspection(path: str, options: Options, progress: Progress) -> Inspection:
    """Of the square matrix if there is one, and else of a table."""
    hints = replace(hints_for(options, square=True), lenient=True)
    try:
        source = open_matrix(path, hints)
        partners = partners_of(*source.labels(), source.name)
        triangle = hints.symmetric or "none"
    except NotSquareError:
        source = open_matrix(path, replace(hints, square=False))
        partners = None
        triangle = "none"

    shown = views.selected(source, partners, None)
    if triangle != "none":
        shown = views.symmetrized(shown, triangle)

    if gathering.is_worth_gathering(source, options):
        matrix = SparseMatrix.of(gathering.in_memory(source, options)).take(partners, None)
        return SparseInspection(shown, entries_of(matrix if triangle == "none" else matrix.symmetrized(triangle)))

    scratch = scratch_parent(options, "")
    if spool_bytes(shown) > SMALL_SPOOL:
        require_disk([(scratch, "a decoded copy", spool_bytes(shown), 0)])
    return Inspection(with_random_access(shown, scratch, SMALL_SPOOL, progress))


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
    progress = Progress(visible=not options.get("quiet", True))
    try:
        inspection = _inspection(path, options, progress)
        matrix = inspection.matrix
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
