"""From a matrix to checked factors: Cholesky if it applies, else LU."""

import logging
import os
from collections.abc import Callable
from itertools import count

import numpy as np

from bri_cli.algorithms import checks, cholesky, lu
from bri_cli.algorithms.factors import Factors
from bri_cli.algorithms.grid import Grid
from bri_cli.algorithms.scaling import Scaling, exponents
from bri_cli.algorithms.survey import ENTRY_FLOPS, Pass, Survey, equilibrate, positive_diagonal, random_probes
from bri_cli.blas import Array
from bri_cli.errors import NotPositiveDefiniteError, NotSymmetricError
from bri_cli.formats.matrix import Matrix
from bri_cli.jobs.engine import Engine
from bri_cli.jobs.planning import factor_flops
from bri_cli.runtime.records import load_record, save_record
from bri_cli.runtime.tasks import Shelf

log = logging.getLogger("bri")
_MIXED_UNITS = 16  # powers of two between scale factors
_RESCALINGS = 3


def factorize(
    engine: Engine, matrix: Matrix, shelf: Shelf, method: str, then: Callable[[bool], float]
) -> Factors:
    """`then` gives the operations that will follow, for the progress bar."""
    grid = Grid(matrix.shape[0], min(matrix.shape[0], engine.grid.tile))
    if os.path.exists(shelf("factors")):
        record = load_record(shelf("factors"))
        factors = Factors.from_record(record, shelf.part(str(record["attempt"])))
        engine.progress.begin(then(factors.hermitian))
        return factors

    def announce(hermitian: bool) -> None:
        engine.progress.begin(factor_flops(grid, hermitian) + then(hermitian))

    found = None
    if method != "lu" and not os.path.exists(shelf("indefinite")):
        announce(True)
        try:
            found = _by_cholesky(engine, matrix, grid, engine.state.make(shelf.part("cholesky")))
        except (NotSymmetricError, NotPositiveDefiniteError):
            if method == "cholesky":
                raise
            save_record(shelf("indefinite"), {})
    if found is None:
        engine.state.drop(shelf.part("cholesky"))
        found = _by_lu(engine, matrix, grid, shelf, announce)
    if np.isfinite(found.residual):  # else the solves overflowed, which rcond explains better
        checks.require_small(found.residual, grid.m, found.dtype, "the factorization")
    checks.require_regular(found.rcond, found.dtype)
    attempt = found.shelf.folder.rpartition("-")[2]
    save_record(shelf("factors"), {**found.record(), "attempt": attempt})
    return found


def _estimated(
    engine: Engine, method: str, shelf: Shelf, grid: Grid, scaling: Scaling, probes: Array, survey: Survey
) -> Factors:
    algorithm = cholesky if method == "cholesky" else lu
    order, diagonal = algorithm.factorize(engine.run, shelf, grid, engine.width)
    probed = checks.Probed(probes, survey.right, survey.left, survey.norm)
    return Factors(method, shelf, grid, order, diagonal, scaling, probed).estimated(engine.workspace)


def _by_cholesky(engine: Engine, matrix: Matrix, grid: Grid, shelf: Shelf) -> Factors:
    diagonal, probes = positive_diagonal(matrix, engine.dtype), random_probes(grid.m, engine.dtype)
    scaling = Scaling.of_diagonal(diagonal, engine.dtype)
    survey = Pass(matrix, grid, scaling, probes, shelf, diagonal).run(engine.run, shelf)
    return _estimated(engine, "cholesky", shelf, grid, scaling, probes, survey)


def _by_lu(
    engine: Engine, matrix: Matrix, grid: Grid, parent: Shelf, announce: Callable[[bool], None]
) -> Factors:
    """One round of scaling cannot always undo mixed units in a sparse matrix, which then looks singular.

    The sizes of the rows of Ñ show better column units (a step towards Bauer's optimal scaling), so such a
    matrix is factored again with those. No scaling makes a singular matrix pass.
    """
    probes = random_probes(grid.m, engine.dtype)
    attempt, start = 0, Scaling.none(grid.m)
    if os.path.exists(parent("rescaled")):
        record = load_record(parent("rescaled"))
        attempt, start = int(record.pop("attempt")), Scaling(**record)
    while True:
        announce(False)
        shelf = engine.state.make(parent.part(f"lu{attempt}"))
        scaling, survey = equilibrate(_surveyor(engine, matrix, grid, probes, shelf), start)
        factors = _estimated(engine, "lu", shelf, grid, scaling, probes, survey)
        regular = factors.rcond >= checks.epsilon(engine.dtype)
        if regular or scaling.spread < _MIXED_UNITS or attempt == _RESCALINGS:
            return factors
        powers = exponents(
            np.nan_to_num(np.abs(factors.solve(engine.workspace, probes)).max(axis=1), nan=np.inf)
        )
        if attempt and np.ptp(powers) < _MIXED_UNITS:
            return factors
        log.info("the matrix looks singular in its present units; factoring again with better scaling")
        attempt, start = attempt + 1, Scaling(scaling.rows, scaling.columns + powers - powers.max())
        save_record(parent("rescaled"), {"attempt": attempt, **vars(start)})
        engine.state.drop(shelf)


def _surveyor(
    engine: Engine, matrix: Matrix, grid: Grid, probes: Array, shelf: Shelf
) -> Callable[[Scaling, bool], Survey]:
    passes = count()

    def survey_with(scaling: Scaling, keep: bool) -> Survey:
        if number := next(passes):
            engine.progress.expect(ENTRY_FLOPS * grid.m**2)
        records = engine.state.make(shelf.part(f"pass{number}"))
        return Pass(matrix, grid, scaling, probes, shelf if keep else None).run(engine.run, records)

    return survey_with
