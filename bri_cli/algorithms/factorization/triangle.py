"""A triangular factor in tiles."""

from dataclasses import dataclass, replace

import numpy as np

from bri_cli import blas
from bri_cli.blas import Array
from bri_cli.matrices.grid import Grid
from bri_cli.runtime.store.names import Shelf, Tile
from bri_cli.runtime.store.records import load_record
from bri_cli.runtime.workspace import Workspace


@dataclass(frozen=True)
class Pivots:
    """How a diagonal tile of an indefinite matrix was factored, as Wᴴ·J·W with J = diag(±1)."""

    negative: int  # J starts with so many −1
    rotated: bool  # W is not triangular, and the tile holds W⁻¹

    @classmethod
    def load(cls, tile: Tile) -> "Pivots":
        record = load_record(tile)
        return cls(int(record.get("negative", 0)), bool(record.get("rotated", False)))


_PLAIN = Pivots(negative=0, rotated=False)


@dataclass(frozen=True)
class Triangle:
    """U, L, J·U or the conjugate transpose of one. L has a unit diagonal and shares its diagonal tiles with U."""

    shelf: Shelf
    grid: Grid
    stored_lower: bool = False
    adjoint: bool = False
    indefinite: bool = False  # each diagonal tile has its `Pivots`
    signed: bool = False  # J·U

    @property
    def H(self) -> "Triangle":
        return replace(self, adjoint=not self.adjoint)

    @property
    def op(self) -> str:
        return "C" if self.adjoint else "N"

    @property
    def is_upper(self) -> bool:
        return self.stored_lower == self.adjoint

    def __call__(self, i: int, j: int) -> Tile:
        """The tile F with T_ij = op(F), but for J."""
        return self.shelf("F", j, i) if self.adjoint else self.shelf("F", i, j)

    def order(self, side: str) -> range:
        """The tiles of X as they are found: of T·X = B on side "L", or of X·T = B on side "R"."""
        return range(len(self.grid))[:: 1 if self.is_upper == (side == "R") else -1]

    def pivots(self, workspace: Workspace, p: int) -> Pivots:
        return workspace.resident.parsed(self.shelf("P", p), Pivots.load) if self.indefinite else _PLAIN

    def signs(self, workspace: Workspace, p: int) -> list[tuple[slice, int]]:
        """The runs of J in tile p, each with its sign."""
        edge = self.pivots(workspace, p).negative if self.signed else 0
        size = self.grid.size(p)
        return [(run, sign) for run, sign in ((slice(0, edge), -1), (slice(edge, size), 1)) if run.stop > run.start]

    def subtract(self, workspace: Workspace, c: Array, x: Array, t: Array, p: int, side: str) -> None:
        """C ← C − T_jp·X_p on side "L", or C − X_p·T_pj on side "R", where `t` is that tile of T."""
        for run, sign in self.signs(workspace, p):
            part = t[run] if self.signed else t
            if side == "L":
                blas.gemm(c, part, x[run], -sign, ops=self.op + "N")
            else:
                blas.gemm(c, x[:, run], part, -sign, ops="N" + self.op)

    def divide(self, workspace: Workspace, b: Array, j: int, side: str) -> None:
        """B ← T_jj⁻¹·B on side "L", or B·T_jj⁻¹ on side "R"."""
        diagonal = workspace.read(self(j, j))
        pivots = self.pivots(workspace, j)
        if pivots.rotated:
            old = workspace.temporary(*b.shape)
            np.copyto(old, b)
            operands, ops = ((diagonal, old), self.op + "N") if side == "L" else ((old, diagonal), "N" + self.op)
            blas.gemm(b, *operands, beta=0, ops=ops)
        else:
            blas.trsm(b, diagonal, side, self.stored_lower, self.op, unit=self.stored_lower)
        if self.signed:
            (b if side == "L" else b.T)[: pivots.negative] *= -1
