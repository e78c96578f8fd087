"""--pseudo for a sparse matrix: the answers of its grounded matrix, without their part in the null space."""

from dataclasses import fields, replace
from functools import cached_property

import numpy as np

from bri_cli.algorithms.checks.residuals import NO_DIGITS, Verdict, epsilon, limit
from bri_cli.algorithms.inverse.whole import symmetrize
from bri_cli.algorithms.sparse.factors import SparseFactors
from bri_cli.algorithms.sparse.grounding import NullSpace
from bri_cli.blas import Array
from bri_cli.errors import CheckError
from bri_cli.matrices import views
from bri_cli.matrices.matrix import held
from bri_cli.matrices.survey import random_probes
from bri_cli.methods.common.questions import Target
from bri_cli.methods.common.solver import Advance, Facts, Group
from bri_cli.methods.multifrontal.solver import Multifrontal
from bri_cli.runtime.store.records import Record
from bri_cli.slabs import spans, widened


def record_of(null: NullSpace) -> Record:
    """For the factors to keep."""
    return {f"null_{each.name}": getattr(null, each.name) for each in fields(NullSpace)}


def has_null_space(factors: SparseFactors) -> bool:
    return "null_z" in factors.found


class Projected(Multifrontal):
    """Its factors are those of the grounded matrix, and keep the null space."""

    @cached_property
    def null(self) -> NullSpace:
        return NullSpace(**{each.name: self.factors.found[f"null_{each.name}"] for each in fields(NullSpace)})

    def facts(self) -> Facts:
        """The determinant is that of the nonzero eigenvalues."""
        facts = super().facts()
        nullity = len(self.null.grounded)
        logdet = (facts.logdet or 0) - float(self.null.logdet)
        return replace(facts, logdet=logdet, positive_definite=not nullity, details={"rank": self.m - nullity})

    def _project(self, b: Array, *, transposed: bool) -> None:
        """B ← P·B, or Pᵀ·B."""
        b -= self.null.along(b.conj()).conj() if transposed else self.null.along(b)

    def solutions(self, group: Group, advance: Advance) -> tuple[Array, Verdict]:
        b = group.rhs.window(slice(0, self.m), slice(0, group.rhs.shape[1]), widened(self.dtype))
        group.rhs.require_finite(0, 0, b)
        self._project(b, transposed=group.transposed)
        x, verdict = super().solutions(replace(group, rhs=held(b, group.rhs.name)), advance)
        del b
        self._project(x.T, transposed=group.transposed)
        return x, verdict

    def entries(self, rows: Array, columns: Array) -> tuple[Array, Verdict]:
        z = self.null.z
        solved = np.empty(z.shape, self.dtype)
        for part in spans(0, z.shape[1], self.width):
            solved[:, part] = super().solutions(Group(held(z[:, part], "the null space")), lambda share: None)[0].T
        values, verdict = super().entries(rows, columns)
        values -= self.null.correction(solved, rows, columns)
        return values, verdict

    def _checked_whole(self, order: Array | None, target: Target) -> Verdict:
        """What was written must do to the probes what a solve does."""
        symmetrize(target.values, order, self.width)
        probes = random_probes(self.m, self.dtype)[:, :1]
        [expected], verdict = self.solutions(Group(held(probes, "a probe")), lambda share: None)

        mix = probes[:, 0] if order is None else probes[order, 0]
        written = views.of_values(target.values, "the inverse")
        found = np.concatenate([slab @ mix for _, slab in written.slabs(widened(self.dtype))])
        allowed = limit(self.m, epsilon(self.dtype)) / self.factors.rcond
        if not np.abs(found - expected).max() <= min(allowed, NO_DIGITS) * np.abs(expected).max():
            raise CheckError("the pseudo-inverse failed its check as it was read back; check the disk.")
        return verdict
