"""The scaled matrix M̃ = D·M·D of an iteration, which is only multiplied by."""

from dataclasses import dataclass

import numpy as np

from bri_cli.algorithms.checks.residuals import Probed
from bri_cli.blas import Array
from bri_cli.matrices.grid import Grid
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.scaling import Scaling, scale
from bri_cli.runtime.tasks import Run
from bri_cli.slabs import spans, widened

_BAND = 1024


@dataclass
class Operator:
    matrix: Matrix  # Hermitian
    scaling: Scaling
    grid: Grid
    run: Run
    passes: int = 0
    plain: Matrix | None = None  # the same with an exact product, if its own is only close

    def multiply(self, p: Array, out: Array, *, exactly: bool = False) -> None:
        """out ← P·M̃. D is made of powers of two, so P is given back as it was."""
        powers = self.scaling.rows
        scale(p, None, powers)
        matrix = self.plain if exactly and self.plain else self.matrix
        matrix.multiply_rows(p, out, self.run, self.grid.tile)
        scale(p, None, -powers)
        scale(out, None, powers)
        self.passes += 1

    def probed(self, probes: Array, diagonal: Array) -> Probed:
        """For a matrix whose product is much cheaper than its entries.

        ‖M̃‖₁ is estimated, from the sums of the rows and from the column with the largest diagonal entry.
        """
        m, count = probes.shape
        right = np.empty_like(probes)
        product = np.empty((count, m), probes.dtype)
        self.multiply(np.conjugate(probes.T, order="C"), product)
        np.conjugate(product.T, out=right)

        further = np.zeros((2, m), probes.dtype)
        further[0] = 1
        further[1, np.ldexp(diagonal, 2 * self.scaling.rows).argmax()] = 1
        self.multiply(further, product[:2])
        norm = max(np.abs(product[0]).max(), np.abs(product[1]).sum())
        return Probed(probes, right, right, float(norm))

    def some_columns(self, x: Array, chosen: Array) -> Array:
        """(X·M̃)[:, chosen], entry by entry."""
        powers = self.scaling.rows
        part = self.matrix.take(chosen, None)
        found = np.zeros((len(x), len(chosen)), widened(x.dtype))
        for columns in spans(0, x.shape[1], _BAND):
            entries = part.window(slice(0, len(chosen)), columns)
            scale(entries, powers[chosen], powers[columns])
            found += x[:, columns] @ entries.conj().T
        return found
