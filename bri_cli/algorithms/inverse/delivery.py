"""Compute selected parts of the inverse, hand them over, and check them end to end.

A part has no residual of its own. So a few columns Ñ·v are also found by substitution, which can be checked
against the original matrix, and the delivered entries must reproduce them.
"""

from collections.abc import Callable

import numpy as np

from bri_cli import blas
from bri_cli.algorithms.checks import residuals
from bri_cli.algorithms.inverse.parts import BlockOfInverse, DiagonalOfInverse
from bri_cli.algorithms.null_part import NullPart
from bri_cli.blas import Array
from bri_cli.errors import CheckError
from bri_cli.matrices.grid import adjoint, overlap, shifted
from bri_cli.matrices.scaling import Scaling, scale
from bri_cli.matrices.survey import random_probes
from bri_cli.runtime.store.records import Record, load_record
from bri_cli.runtime.tasks import Phase, Run
from bri_cli.runtime.workspace import Workspace

Deliver = Callable[[int, int, Array], None]  # entries of N from (row, column) on; a diagonal comes as a column


def _probes(selection: BlockOfInverse | DiagonalOfInverse) -> Array:
    random = random_probes(selection.factors.grid.m, selection.factors.dtype, stream=1)
    v = np.zeros_like(random)
    random = random[selection.columns]
    for probe, (_, columns) in enumerate(selection.samples):
        v[selection.columns[columns], probe] = random[columns, probe]
    return v


def reference(selection: BlockOfInverse | DiagonalOfInverse, run: Run) -> Record:
    """What the check needs of the factors, taken before the work uses them up."""
    selection.prepare(run)
    expected, residual = selection.factors.solve_checked(run, _probes(selection))
    return {"expected": expected, "residual": np.asarray(residual)}


def compute(
    selection: BlockOfInverse | DiagonalOfInverse,
    run: Run,
    workspace: Workspace,
    known: Record,
    deliver: Deliver,
    less: NullPart | None,
) -> residuals.Verdict:
    factors = selection.factors
    grid = selection.factors.grid
    dtype = selection.factors.dtype
    run(Phase("select", selection.steps(), selection.shelf))
    v = _probes(selection)[selection.columns]
    expected = known["expected"][selection.rows]
    found = np.zeros_like(expected)
    less = less and less.part(selection.rows, selection.columns)
    scaling = Scaling(factors.scaling.rows[selection.columns], factors.scaling.columns[selection.rows])

    def hand_over(row: int, column: int, values: Array) -> None:
        for probe, (wanted, _) in enumerate(selection.samples):
            rows = overlap(wanted, slice(row, row + len(values)))
            if rows.stop > rows.start:
                weights = v[column : column + values.shape[1], probe : probe + 1]
                found[rows, probe] += blas.product(values[shifted(rows, row)], weights)[:, 0]
        scaling.restore(values, row, column)
        if less:
            less.add(values, row, column, -1)
        _require_finite(values)
        deliver(row, column, values)

    for piece in selection.pieces():
        values = workspace.copy(piece.tile)
        if piece.diagonal:
            rows = slice(piece.row, piece.row + values.size)
            values = values.reshape(-1, 1)
            found[rows] += values * v[rows]
            scale(values, scaling.columns[rows] + scaling.rows[rows], None)
            if less:
                values[:, 0] -= less.diagonal(rows)
            _require_finite(values)
            deliver(piece.row, 0, values)
            continue
        if piece.mirrored:
            hand_over(piece.column, piece.row, adjoint(workspace, values))
        hand_over(piece.row, piece.column, values)

    errors = [
        np.abs(found[rows, probe] - expected[rows, probe]).sum() / np.abs(v[:, probe]).sum()
        for probe, (rows, _) in enumerate(selection.samples)
    ]
    error = float(np.max(errors)) / factors.inverse_norm
    condition = factors.probed.norm * factors.inverse_norm
    gaps = sum(float(load_record(tile)["error"]) for tile in selection.checked)
    residual = float(np.max([known["residual"], error / condition, gaps / condition]))
    residuals.require_small(residual, grid.m, dtype, "the result")
    residuals.require_digits(error, "the result")
    return residuals.Verdict(residual, factors.rcond)


def _require_finite(values: Array) -> None:
    parts = values.view(blas.real_type(values.dtype))
    if not (np.isfinite(parts.max()) and np.isfinite(parts.min())):
        raise CheckError(f"the result overflows {values.dtype}; try --scale, or a wider --dtype.")
