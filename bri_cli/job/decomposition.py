"""From a matrix to checked factors: Cholesky if it applies, else LU."""

import logging
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count

import numpy as np

from bri_cli.algorithms.checks import residuals
from bri_cli.algorithms.checks.survey import ENTRY_FLOPS, Pass, Survey, equilibrate, positive_diagonal, random_probes
from bri_cli.algorithms.factorization import cholesky, lu
from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.algorithms.grid import Grid
from bri_cli.algorithms.scaling import Scaling, exponents
from bri_cli.blas import Array
from bri_cli.errors import NotPositiveDefiniteError, NotSymmetricError
from bri_cli.formats.matrix import Matrix
from bri_cli.job.engine import Engine
from bri_cli.job.plan import factor_flops
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.store.records import load_record, save_record

log = logging.getLogger("bri")
_MIXED_UNITS = 16  # powers of two between scale factors
_RESCALINGS = 2
_MARGIN = 16  # powers of two by which a forecast must clear the working precision


@dataclass(frozen=True)
class Factorization:
    engine: Engine
    matrix: Matrix
    shelf: Shelf
    then: Callable[[bool], float]  # the operations that will follow, for the progress bar
    rough: bool = False  # the caller will measure rcond itself

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.matrix.shape[0], min(self.matrix.shape[0], self.engine.grid.tile))

    @cached_property
    def probes(self) -> Array:
        return random_probes(self.grid.m, self.engine.dtype)

    def run(self, method: str) -> Factors:
        shelf = self.shelf
        if os.path.exists(shelf("factors")):
            record = load_record(shelf("factors"))
            factors = Factors.from_record(record, shelf.part(str(record["attempt"])))
            self.engine.progress.begin(self.then(factors.hermitian))
            return factors
        found = None
        if method != "lu" and not os.path.exists(shelf("indefinite")):
            try:
                found = self._by_cholesky()
            except (NotSymmetricError, NotPositiveDefiniteError):
                if method == "cholesky":
                    raise
                save_record(shelf("indefinite"), {})
        if found is None:
            self.engine.state.drop(shelf.part("cholesky"))
            found = self._by_lu()
        if np.isfinite(found.residual):  # else the solves overflowed, which rcond explains better
            residuals.require_small(found.residual, self.grid.m, found.dtype, "the factorization")
        residuals.require_regular(found.rcond, found.dtype)
        save_record(shelf("factors"), {**found.record(), "attempt": found.shelf.folder.rpartition("-")[2]})
        return found

    def _begin(self, attempt: str) -> Shelf:
        hermitian = attempt == "cholesky"
        self.engine.progress.begin(factor_flops(self.grid, hermitian) + self.then(hermitian))
        return self.engine.state.make(self.shelf.part(attempt))

    def _factor(self, method: str, shelf: Shelf, scaling: Scaling, survey: Survey) -> Factors:
        factorize = cholesky.factorize if method == "cholesky" else lu.factorize
        order, diagonal = factorize(self.engine.run, shelf, self.grid, self.engine.width)
        probed = residuals.Probed(self.probes, survey.right, survey.left, survey.norm)
        factors = Factors(method, shelf, self.grid, order, diagonal, scaling, probed)
        return factors.estimated(self.engine.workspace, self.rough)

    def _by_cholesky(self) -> Factors:
        diagonal = positive_diagonal(self.matrix, self.engine.dtype)
        shelf, scaling = self._begin("cholesky"), Scaling.of_diagonal(diagonal, self.engine.dtype)
        survey = Pass(self.matrix, self.grid, scaling, self.probes, shelf, diagonal).run(self.engine.run, shelf)
        return self._factor("cholesky", shelf, scaling, survey)

    def _by_lu(self) -> Factors:
        """One round of scaling cannot always undo mixed units in a sparse matrix, which then looks singular.

        The sizes of the rows of Ñ show better column units (a step towards Bauer's optimal scaling), so such a
        matrix is factored again with those. No scaling makes a singular matrix pass.
        """
        engine, attempt, start = self.engine, 0, Scaling.none(self.grid.m)
        if os.path.exists(self.shelf("rescaled")):
            record = load_record(self.shelf("rescaled"))
            attempt, start = int(record.pop("attempt")), Scaling(**record)
        while True:
            shelf = self._begin(f"lu{attempt}")
            scaling, survey = equilibrate(partial(self._survey, shelf, count()), start)
            factors = self._factor("lu", shelf, scaling, survey)
            if factors.rcond >= residuals.epsilon(engine.dtype) or attempt == _RESCALINGS:
                return factors
            start, promising = self._better_units(factors)
            # Badly chosen pivots can spoil the forecast, so plainly mixed units get one more try without it.
            if not promising and (attempt or scaling.spread < _MIXED_UNITS):
                return factors
            log.info("the matrix looks singular in its present units; factoring again with better scaling")
            attempt += 1
            save_record(self.shelf("rescaled"), {"attempt": attempt, **vars(start)})
            engine.state.drop(shelf)

    def _better_units(self, factors: Factors) -> tuple[Scaling, bool]:
        """Columns scaled by the sizes of Ñ's rows, and whether the matrix would then be regular."""

        def row_sizes(b: Array) -> Array:
            sizes = np.abs(factors.solve(self.engine.workspace, b)).max(axis=1)
            return exponents(np.nan_to_num(sizes, nan=np.inf))

        powers = row_sizes(self.probes)
        powers -= powers.max()
        scaling = Scaling(factors.scaling.rows, factors.scaling.columns + powers)
        largest = Pass(self.matrix, self.grid, scaling, self.probes).run(self.engine.run, None).row_max
        condition = (row_sizes(self.probes * largest[:, None]) - powers).max()
        return scaling, bool(largest.all() and condition < np.finfo(self.engine.dtype).nmant - _MARGIN)

    def _survey(self, shelf: Shelf, passes: Iterator[int], scaling: Scaling, keep: bool) -> Survey:
        if number := next(passes):
            self.engine.progress.expect(ENTRY_FLOPS * self.grid.m**2)
        records = self.engine.state.make(shelf.part(f"pass{number}"))
        reading = Pass(self.matrix, self.grid, scaling, self.probes, shelf if keep else None)
        return reading.run(self.engine.run, records)
