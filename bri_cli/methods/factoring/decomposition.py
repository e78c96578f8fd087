"""From a matrix to checked factors: symmetric ones where they apply and are stable, else LU."""

import logging
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count
from pathlib import Path

import numpy as np

from bri_cli.algorithms.checks import residuals
from bri_cli.algorithms.equilibration import (
    RESCALINGS,
    better_units,
    equilibrate,
    equilibrate_symmetric,
    is_worth_retrying,
    require_positive,
)
from bri_cli.algorithms.factorization import cholesky, lu
from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.blas import Array
from bri_cli.errors import NotSymmetricError, SingularError, UnstableError
from bri_cli.matrices.grid import Grid
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.scaling import Scaling
from bri_cli.matrices.survey import ENTRY_FLOPS, Pass, Survey, random_probes
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.factoring.cost import factor_flops
from bri_cli.runtime.store.names import Shelf
from bri_cli.runtime.store.records import load_record, save_record

log = logging.getLogger("bri")
_STABLE = 8  # ε: the largest residual at which factors without pivoting across tiles are kept


@dataclass(frozen=True)
class Decomposition:
    engine: Engine
    matrix: Matrix
    shelf: Shelf
    then: Callable[[bool], float]  # the operations that will follow, for the progress bar
    rough: bool = False  # the caller will measure rcond itself
    for_lu: int = 0  # bytes of scratch
    strict: bool = True  # if not, the caller judges the factors

    @cached_property
    def grid(self) -> Grid:
        return self.engine.grid_for(self.matrix.shape[0])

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
                found = self._by_symmetry(definite=method == "cholesky")
            except (NotSymmetricError, SingularError, UnstableError) as error:
                if method == "cholesky":
                    raise
                self.rule_out_symmetry(symmetric=isinstance(error, UnstableError))
        if found is None:
            for attempt in ("cholesky", "ldl"):
                self.engine.drop(shelf.part(attempt))
            self.engine.require_scratch(self.for_lu)
            found = self._by_lu()
            if os.path.exists(shelf("indefinite")):
                found = replace(found, diagonal_sign=int(load_record(shelf("indefinite")).get("sign", 0)))
        if self.strict:
            self._require_good(found)
        record = {**found.record(), "attempt": np.asarray(found.shelf.folder.rpartition("-")[2])}
        self.engine.checkpoints.milestone(shelf("factors"), record)
        return found

    def _require_good(self, factors: Factors) -> None:
        if np.isfinite(factors.residual) and factors.diagonal.all():  # else rcond explains it better
            residuals.require_small(factors.residual, self.grid.m, factors.dtype, "the factorization")
        try:
            residuals.require_regular(factors.rcond, factors.dtype)
        except SingularError as error:
            weights = factors.solve_adjoint(self.engine.run, self.probes[:, :1])
            raise SingularError(str(error), residuals.dependent_rows(weights)) from None
        residuals.require_digits(factors.error, "the factorization", residuals.ONE_DIGIT)

    def rule_out_symmetry(self, *, symmetric: bool) -> None:
        """From now on, this job uses LU. It remembers whether the matrix is `symmetric` nonetheless."""
        sign = (1 if os.path.isdir(self.shelf.part("cholesky").folder) else -1) * symmetric
        save_record(self.shelf("indefinite"), {"sign": sign})
        Path(self.shelf("factors")).unlink(missing_ok=True)

    def _begin(self, attempt: str, *, hermitian: bool) -> Shelf:
        self.engine.progress.begin(factor_flops(self.grid, self.engine.blocking, hermitian) + self.then(hermitian))
        return self.engine.make(self.shelf.part(attempt))

    def _checked(self, shelf: Shelf, order: Array | None, scaling: Scaling, survey: Survey) -> Factors:
        """`order` is that of the rows, and None for a Hermitian matrix."""
        records = [load_record(shelf("P", i)) for i in range(len(self.grid))]
        negative = sum(int(record.get("negative", 0)) for record in records)
        plain = not negative and not any("rotated" in record for record in records)
        factors = Factors(
            "lu" if order is not None else "cholesky" if plain else "ldl",
            shelf,
            self.grid,
            np.arange(self.grid.m) if order is None else order,
            np.concatenate([record["diagonal"] for record in records]),
            scaling,
            residuals.Probed(self.probes, survey.right, survey.left, survey.norm),
            negative=negative,
        )
        return factors.estimated(self.engine.run, rough=self.rough)

    def unchecked_cholesky(self) -> Factors:
        """For a matrix that is meant to be nearly singular."""
        return self._by_symmetry(definite=True)

    def _by_symmetry(self, *, definite: bool) -> Factors:
        """Cholesky; unless the matrix must be `definite`, it goes on past a pivot that is not positive."""
        engine = self.engine
        diagonal = self.matrix.hermitian_diagonal(self.engine.dtype)
        if definite:
            require_positive(self.matrix, diagonal)
        positive = diagonal.min() > 0
        shelf = self._begin("cholesky" if positive else "ldl", hermitian=True)
        passes = count()

        def survey_with(scaling: Scaling) -> Survey:
            records = engine.make(shelf.part(f"pass{number}")) if (number := next(passes)) else shelf
            return Pass(self.matrix, self.grid, scaling, self.probes, shelf, diagonal).run(engine.run, records)

        scaling, survey = equilibrate_symmetric(survey_with, diagonal, definite=definite)
        cholesky.factorize(engine.run, shelf, self.grid, engine.blocking, indefinite=not definite)
        factors = self._checked(shelf, None, scaling, survey)
        eps = residuals.epsilon(engine.dtype)
        if factors.method == "ldl" and not (factors.residual < _STABLE * eps and factors.rcond >= eps):
            raise UnstableError("the factors are not accurate")
        return replace(factors, diagonal_sign=1 if positive else -1)

    def _by_lu(self) -> Factors:
        """A matrix that looks singular in its present units is factored again in better ones."""
        engine = self.engine
        attempt = 0
        start = Scaling.none(self.grid.m)
        if os.path.exists(self.shelf("rescaled")):
            record = load_record(self.shelf("rescaled"))
            attempt = int(record["attempt"])
            start = Scaling(record["rows"], record["columns"])
        while True:
            shelf = self._begin(f"lu{attempt}", hermitian=False)
            scaling, survey = equilibrate(partial(self._survey, shelf, count()), start)
            factors = self._checked(shelf, lu.factorize(engine.run, shelf, self.grid, engine.blocking), scaling, survey)
            if (
                factors.rcond >= residuals.epsilon(engine.dtype)
                or attempt == RESCALINGS
                or not (self.strict and factors.diagonal.all())
            ):
                return factors
            survey_with = partial(self.matrix.survey, engine.run, self.grid, probes=self.probes)
            start, promising = better_units(scaling, partial(factors.solve, engine.run), survey_with, self.probes)
            if not is_worth_retrying(scaling, attempt, promising=promising):
                return factors
            log.info("the matrix looks singular in its present units; factoring again with better scaling")
            attempt += 1
            save_record(self.shelf("rescaled"), {"attempt": attempt, "rows": start.rows, "columns": start.columns})
            engine.drop(shelf)

    def _survey(self, shelf: Shelf, passes: Iterator[int], scaling: Scaling, *, keep: bool) -> Survey:
        number = next(passes)
        if number:
            self.engine.progress.expect(ENTRY_FLOPS * self.grid.m**2)
        records = self.engine.make(shelf.part(f"pass{number}"))
        reading = Pass(self.matrix, self.grid, scaling, self.probes, shelf if keep else None)
        return reading.run(self.engine.run, records)
