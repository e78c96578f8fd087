"""Finding the powers of two that bring the rows and columns of a matrix to like sizes."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from bri_cli.blas import Array
from bri_cli.errors import NotPositiveDefiniteError, SingularError
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.scaling import Scaling, exponents, is_even
from bri_cli.matrices.survey import Survey, require_normal

RESCALINGS = 2  # at most, of a matrix that looks singular
_RUIZ_PASSES = 8
_MIXED_UNITS = 16  # powers of two between scale factors
_MARGIN = 16  # powers of two by which a forecast must clear the working precision
_BESIDE_DIAGONAL = 4  # how far other entries may exceed a scaled diagonal


def require_positive(matrix: Matrix, diagonal: Array) -> None:
    if diagonal.min() <= 0:
        i = int((diagonal <= 0).argmax())
        raise NotPositiveDefiniteError(
            f"{matrix.name} is not positive definite: diagonal entry {i} is {diagonal[i]:g}."
        )


def equilibrate_symmetric(
    survey_with: Callable[[Scaling], Survey], diagonal: Array, *, definite: bool
) -> tuple[Scaling, Survey]:
    """Scale rows and columns alike until their largest entries are near 1.

    The diagonal shows the units of a definite matrix. In another it may be tiny beside the rest of its row, and
    scaling by it would then spoil a good condition. There each pass halves what is left (Ruiz).
    """
    sizes = np.where(diagonal, np.abs(diagonal), np.abs(diagonal).max() or 1)
    scaling = Scaling.of_diagonal(sizes, diagonal.dtype)
    survey = survey_with(scaling)
    misleads = not survey.row_max.max() <= _BESIDE_DIAGONAL * np.ldexp(sizes, 2 * scaling.rows).max()
    if definite or (diagonal.min() > 0 and not misleads):
        return scaling, survey
    if misleads and scaling.rows.any():
        scaling = Scaling.none(len(diagonal))
        survey = survey_with(scaling)
    for _ in range(_RUIZ_PASSES):
        powers = _powers(survey.row_max, "row")
        if is_even(powers, survey.row_max.dtype):
            break
        scaling = Scaling(scaling.rows - powers // 2, scaling.rows - powers // 2)
        survey = survey_with(scaling)
    return scaling, survey


class Surveyor(Protocol):
    def __call__(self, scaling: Scaling, *, keep: bool) -> Survey: ...


def equilibrate(survey_with: Surveyor, start: Scaling) -> tuple[Scaling, Survey]:
    """Scale rows and then columns to a largest entry near 1, as LAPACK's geequb does.

    `survey_with` makes a pass; the result comes from the last one that had `keep`.
    """
    survey = survey_with(start, keep=True)
    rows = _powers(survey.row_max, "row")
    if is_even(rows, survey.row_max.dtype) and is_even(_powers(survey.column_max, "column"), survey.row_max.dtype):
        return start, survey
    rows = start.rows - rows
    del survey
    columns = _powers(survey_with(Scaling(rows, start.columns), keep=False).column_max, "column")
    scaling = Scaling(rows, start.columns - columns)
    return scaling, survey_with(scaling, keep=True)


def _powers(largest: Array, what: str) -> Array:
    if not largest.all():
        narrow = f" in {largest.dtype}" * (largest.itemsize < 8)
        raise SingularError(
            f"the matrix is singular: {what} {int(largest.argmin())} (counting from 0) is all zeros{narrow}.",
            rows=np.flatnonzero(largest == 0).tolist(),
        )
    require_normal(largest)
    return exponents(largest)


def better_units(
    scaling: Scaling, solve: Callable[[Array], Array], survey_with: Callable[[Scaling], Survey], probes: Array
) -> tuple[Scaling, bool]:
    """Columns scaled by the sizes of Ñ's rows, and whether the matrix would then be regular. `solve` gives Ñ·B.

    One round of scaling cannot always undo mixed units in a sparse matrix, which then looks singular. This is a step
    towards Bauer's optimal scaling. No scaling makes a singular matrix pass.
    """

    def row_sizes(b: Array) -> Array:
        return exponents(np.nan_to_num(np.abs(solve(b)).max(axis=1), nan=np.inf))

    powers = row_sizes(probes)
    powers -= powers.max()
    better = Scaling(scaling.rows, scaling.columns + powers)
    largest = survey_with(better).row_max
    condition = (row_sizes(probes * largest[:, None]) - powers).max()
    return better, bool(largest.all() and condition < np.finfo(probes.dtype).nmant - _MARGIN)


def is_worth_retrying(scaling: Scaling, attempt: int, *, promising: bool) -> bool:
    """Badly chosen pivots can spoil the forecast, so plainly mixed units get one more try without it."""
    return promising or (attempt == 0 and scaling.spread >= _MIXED_UNITS)
