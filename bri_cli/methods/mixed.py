"""--method mixed: factors in single precision, refined with residuals in double precision from the input itself.

That is LAPACK's dsgesv. Where it does not converge, the solver goes over to factors in double precision.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bri_cli.algorithms.checks.residuals import Verdict, epsilon
from bri_cli.algorithms.factorization.factors import Factors
from bri_cli.algorithms.inverse.right_side import RightSide
from bri_cli.blas import Array
from bri_cli.errors import CheckError, ClusterError, DamagedError, InputError, SingularError, UnstableError
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.scaling import exponents, scale
from bri_cli.matrices.survey import random_probes
from bri_cli.methods import direct
from bri_cli.methods.common.engine import Engine
from bri_cli.methods.common.plan import Method, Needs, Plan
from bri_cli.methods.common.questions import Diagonal, Forms, Part, Question, Solve, Target, columns_of
from bri_cli.methods.common.solver import Advance, Facts, Group, Solver
from bri_cli.methods.factoring.cost import plan_factoring
from bri_cli.methods.factoring.decomposition import Decomposition
from bri_cli.runtime.spool import HELD
from bri_cli.runtime.store.names import Shelf

log = logging.getLogger("bri")

_ARRAYS = 6  # of m numbers, for each column of a group
_WIDEST, _USUAL_STEPS, _MOST_STEPS = 512, 4, 30
_GOOD_ENOUGH = 4  # ε: a backward error at which refinement may stall


class Refined(Solver):
    def __init__(
        self, needs: Needs, width: int, for_lu: int, engine: Engine, matrix: Matrix | None, shelf: Shelf
    ) -> None:
        assert matrix
        self.needs = needs
        self.engine = engine
        self.matrix = matrix
        self.shelf = engine.make(shelf)
        self.m = matrix.shape[0]
        self.dtype = needs.dtype
        self.width = width
        self.steps = 0
        self.double: Solver | None = None
        self.regular = False  # a random right-hand side has been solved
        if engine.dtype == self.dtype or direct.has_taken_over(engine):
            self._go_over()
            return
        try:
            single = Decomposition(engine, matrix, engine.make(shelf.part("single")), lambda _: 0.0, True, for_lu)
            self.factors: Factors = replace(single, strict=False).run("cholesky" if needs.definite else "auto")
        except (DamagedError, ClusterError):
            raise
        except (InputError, SingularError, CheckError):  # double precision names the fault, if it has it too
            self._go_over()

    def _go_over(self) -> None:
        self.engine.drop(self.shelf.part("single"))
        why = "single precision is not enough for this matrix; factoring it in double precision"
        self.double = direct.take_over(self.needs, self.engine, self.matrix, self.shelf, why)

    def facts(self) -> Facts:
        return self.double.facts() if self.double else Facts("mixed", details={"refinements": self.steps})

    def require_same_matrix(self) -> None:
        (self.double or direct.Factored(self.engine, self.factors, self._reading())).require_same_matrix()

    def _reading(self) -> Decomposition:
        return Decomposition(self.engine, self.matrix, self.shelf, lambda _: 0.0)

    def answer(self, question: Question, target: Target) -> Verdict:
        if not self.double:
            try:
                return super().answer(question, target)
            except UnstableError:
                if target.shelf:
                    self.engine.drop(target.shelf)
                self._go_over()
        assert self.double
        return self.double.answer(question, target)

    def solutions(self, group: Group, advance: Advance) -> tuple[Array, Verdict]:
        factors = self.factors
        count = group.rhs.shape[1]
        scaling = factors.scaling.T if group.transposed else factors.scaling
        b = np.empty((self.m, count + (not self.regular)), self.dtype)
        right = RightSide(group.rhs, scaling, self.dtype)
        right.read(0, 0, b[:, :count])
        # A singular matrix may solve the given columns, but not a random one.
        b[:, count:] = random_probes(self.m, self.dtype, stream=4)[:, : b.shape[1] - count]

        def residual(x: Array) -> Array:
            """R·(B − M·C·X̃)"""
            unscaled = x.copy()
            scale(unscaled, scaling.columns, None)
            r = (self.matrix.T if group.transposed else self.matrix).multiply(unscaled, self.engine.run)
            scale(r, scaling.rows, None)
            return np.asarray(np.subtract(b, r, out=r))

        with self.engine.progress.paused():
            x, error = self._refine(b, residual, transposed=group.transposed)
        advance(1.0)
        self.regular = True
        x = x[:, :count]
        scale(x, scaling.columns, None)
        right.require_normal(slice(0, count), np.abs(x).max(axis=0))
        return x.T, Verdict(error, factors.rcond).with_units(factors.scaling, factors.probed.norm)

    def _refine(self, b: Array, residual: Callable[[Array], Array], *, transposed: bool) -> tuple[Array, float]:
        """X̃ and its backward error, the worst of any column in the 1-norm and the ∞-norm."""
        factors = self.factors
        x = np.zeros_like(b)
        r = b.copy()
        before = np.inf
        eps = epsilon(self.dtype)
        for step in range(_MOST_STEPS):
            powers = exponents(np.abs(r).max(axis=0))
            scale(r, None, -powers)
            single = r.astype(factors.dtype)
            if transposed:
                r[...] = factors.solve_adjoint(self.engine.run, single.conj()).conj()
            else:
                r[...] = factors.solve(self.engine.run, single)
            scale(r, None, powers)
            x += r
            r = residual(x)
            self.steps = max(self.steps, step + 1)
            misses, sizes = (np.stack([np.abs(a).sum(axis=0), np.abs(a).max(axis=0)]) for a in (r, x))
            error = float(np.where(misses == 0, 0, misses / sizes / factors.probed.norm).max())
            if error <= eps or not error < before / 2:
                break
            before = error
        if not (error <= _GOOD_ENOUGH * eps and factors.rcond > 1e-4 * epsilon(factors.dtype)):
            raise UnstableError("refinement does not converge")
        return x, error


def plan(needs: Needs) -> Plan:
    if epsilon(needs.dtype) > 1e-10:
        raise InputError(f"--method mixed gives double precision; leave out --dtype {needs.dtype}, or the method.")
    m = needs.m
    footprint = needs.footprint
    counts = [columns_of(question, needs.m) for question in needs.questions]
    column = _ARRAYS * m * needs.dtype.itemsize
    spare = needs.allowance(needs.k)[0] - footprint.base - footprint.extra
    width = max(1, min(max(counts), _WIDEST, (HELD - footprint.extra if needs.bounded else spare // 4) // column - 1))
    single = replace(footprint, itemsize=footprint.itemsize // 2, extra=footprint.extra + (width + 1) * column)
    found = plan_factoring(
        replace(needs, footprint=single, questions=()),
        "cholesky" if needs.definite else "auto",
        lambda for_lu: partial(Refined, needs, width, for_lu),
    )
    assert needs.matrix
    passes = _USUAL_STEPS * needs.repeats * sum(-(-count // width) for count in counts)
    moved = passes * needs.input_traffic
    refining = 9 * _USUAL_STEPS * sum(counts) / m
    entry = 1e-9 + needs.matrix.access.seconds_per_entry
    return replace(
        found,
        method="mixed",
        dtype=np.dtype(np.complex64 if needs.dtype.kind == "c" else np.float32),
        traffic=lambda seconds: found.traffic(seconds) + moved,
        seconds=lambda: found.seconds() * (1 + refining) + passes * m * m * entry,
    )


METHOD = Method((Solve, Forms, Part, Diagonal), plan, by_columns=True)
