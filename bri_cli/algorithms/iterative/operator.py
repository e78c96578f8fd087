"""The scaled matrix M̃ = D·M·D of an iteration, which is only multiplied by."""

from dataclasses import dataclass

from bri_cli.blas import Array
from bri_cli.matrices.grid import Grid
from bri_cli.matrices.matrix import Matrix
from bri_cli.matrices.scaling import Scaling, scale
from bri_cli.runtime.tasks import Run


@dataclass
class Operator:
    matrix: Matrix  # Hermitian
    scaling: Scaling
    grid: Grid
    run: Run
    passes: int = 0

    def multiply(self, p: Array, out: Array) -> None:
        """out ← P·M̃. D is made of powers of two, so P is given back as it was."""
        powers = self.scaling.rows
        scale(p, None, powers)
        self.matrix.multiply_rows(p, out, self.run, self.grid.tile)
        scale(p, None, -powers)
        scale(out, None, powers)
        self.passes += 1
