"""Is an inverse from any source that of a matrix, to the precision in which it is stored?"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bri_cli.algorithms.checks import residuals
from bri_cli.algorithms.checks.inverses import SINGLE, Applied, apply_inverse, by_row, explained
from bri_cli.algorithms.checks.residuals import Probed, Verdict
from bri_cli.algorithms.equilibration import equilibrate
from bri_cli.algorithms.null_part import NullPart
from bri_cli.blas import Array, DType
from bri_cli.errors import CheckError
from bri_cli.matrices.grid import Grid
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.scaling import Scaling, exponents
from bri_cli.matrices.survey import random_probes
from bri_cli.runtime.tasks import Run

_MARGIN = 3  # over the check of `invert`, whose probes are others
_NINE_DIGITS = 4e-9  # text this short may have been computed in single precision
_RESCALINGS = 3


@dataclass
class Verification:
    run: Run
    grid: Grid
    inverse: Matrix
    dtype: DType
    tolerance: float = 0.0  # a relative error that its method is known to allow
    less: NullPart | None = None  # what it lacks of an inverse, as a pseudo-inverse
    _last: Applied | None = None

    def scalings(self, matrix: Matrix) -> Iterator[tuple[Scaling, Probed]]:
        """A residual is small only in suitable units: LAPACK's first, then ones that the inverse suggests (Bauer)."""
        m = self.grid.m
        probes = random_probes(self.grid.m, self.dtype, stream=3)
        start = Scaling.none(m)
        for attempt in range(_RESCALINGS + 2):
            if attempt <= _RESCALINGS:
                scaling, survey = equilibrate(lambda x, keep: matrix.survey(self.run, self.grid, x, probes), start)
            else:
                scaling = Scaling.of_diagonal(np.abs(matrix.diagonal()), self.dtype)
                survey = matrix.survey(self.run, self.grid, scaling, probes)
            yield scaling, Probed(probes, survey.right, survey.left, survey.norm)
            assert self._last
            powers = exponents(self._last.rows)
            start = Scaling(scaling.rows, scaling.columns + powers - powers.max())

    def _is_rounding(
        self, gap: Array, sizes: Array, probed: Array, outer: Array, inner: Array, *, single: bool
    ) -> bool:
        """For one side. An entry of Ñ is that of N over 2^(outer + inner)."""
        inverse = self.inverse
        eps = residuals.epsilon(self.dtype)
        computed = max(eps, SINGLE if single or inverse.precision.relative > _NINE_DIGITS else 0)
        allowed = _MARGIN * explained(sizes, probed, max(inverse.precision.relative, eps), computed)
        if inverse.precision.absolute:  # errors of either sign, and those of entries that are all alike
            unscaled = probed * np.ldexp(1.0, -inner)[:, None]
            effect = np.linalg.norm(by_row(unscaled)) + by_row(unscaled.sum(axis=0, keepdims=True))[0]
            allowed += 4 * np.ldexp(inverse.precision.absolute * effect, -outer)
        allowed += 4 * self.tolerance * sizes.max() * by_row(probed).max()
        return bool((by_row(gap) <= allowed).all())

    def judge(self, candidates: Iterator[tuple[Scaling, Probed]]) -> Verdict:
        """A stable method makes either I − N·M or I − M·N small, and other tools differ in which."""
        name = self.inverse.name
        eps = residuals.epsilon(self.dtype)
        faults: list[tuple[float, float, float]] = []
        for scaling, probed in candidates:
            self._last = found = apply_inverse(
                self.run, self.inverse, scaling, self.grid, probed.right, probed.left, self.less
            )
            if not math.isfinite(found.norm) and not faults:
                raise CheckError(f"{name} is not an inverse: it holds NaN, infinity or overflowing entries.")
            assert found.adjoint is not None
            sides = [
                (found.product - probed.probes, found.rows, probed.right, scaling.columns, scaling.rows),
                (found.adjoint - probed.left_probes, found.columns, probed.left, scaling.rows, scaling.columns),
            ]
            for side in sorted(sides, key=lambda side: residuals.probe_error(side[0])):
                error = residuals.probe_error(side[0])
                residual = error / found.norm / probed.norm if found.norm else math.inf
                relative = error / residuals.probe_error(probed.probes)
                rcond = residuals.rcond(probed.norm, found.norm)
                lapack = eps < SINGLE and residual < residuals.limit(self.grid.m, eps)
                if relative < residuals.NO_DIGITS and (lapack or self._is_rounding(*side, single=found.single)):
                    if rcond >= eps:
                        return Verdict(residual, rcond).with_units(scaling, probed.norm)
                    faults.append((0.0, residual, rcond))
                faults.append((relative, residual, rcond))
            if not np.ptp(exponents(found.rows)) > 2 and not scaling.spread:  # other units would be much the same
                break
        relative, residual, rcond = min(faults)
        if not relative:
            residuals.require_regular(rcond, self.dtype)
        raise CheckError(
            f"{name} is not an accurate inverse of this matrix: a probe came back with relative error {relative:.1e} "
            f"(residual {residual:.1e}), more than the precision of its entries explains; check --transposed, "
            "--scale and --shift, or invert again."
        )
