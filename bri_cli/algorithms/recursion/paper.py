"""Block Recursive Inversion as printed by Cosme, Fernandes, de Carvalho and Xavier-de-Souza.

The paper counts blocks from 1, and this code from 0. Section numbers are the paper's.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from bri_cli.algorithms.recursion.schur import Blocks
from bri_cli.blas import Array

# Section 2. For a frame of each kind: its pivot, and the three other blocks in the order
# corner − left·pivot⁻¹·right. The pivot is the quarter that holds M22.
SCHUR = {
    #    pivot, corner, left, right
    "A": ("D", "A", "B", "C"),  # (M/D) = A − B·D⁻¹·C
    "B": ("C", "B", "A", "D"),  # (M/C) = B − A·C⁻¹·D
    "C": ("B", "C", "D", "A"),  # (M/B) = C − D·B⁻¹·A
    "D": ("A", "D", "C", "B"),  # (M/A) = D − C·A⁻¹·B
}


@dataclass(frozen=True)
class Frame:
    """A submatrix, as lists of block indices. Splitting moves no numbers."""

    rows: tuple[int, ...]
    columns: tuple[int, ...]
    path: str = ""  # "BC" is M⟩B⟩C

    @property
    def kind(self) -> str:
        return self.path[-1:] or "A"  # section 3.2, step k−1: the whole matrix is reduced by (M/D)

    def __str__(self) -> str:
        rows, columns = (",".join(map(str, indices)) for indices in (self.rows, self.columns))
        return f"{'⟩'.join('M' + self.path)} (block rows {rows}; columns {columns})"

    def split(self, kind: str) -> "Frame":
        """Section 3.1."""
        # Step 1: A and B lose the last block row, C and D the first; A and C the last column, B and D the first.
        rows = self.rows[:-1] if kind in "AB" else self.rows[1:]
        columns = self.columns[:-1] if kind in "AC" else self.columns[1:]
        # Step 2: a frame that will be split again gets M22 back in its second row and column.
        if len(rows) > 2:
            rows = _exchanged(rows) if kind in "CD" else rows
            columns = _exchanged(columns) if kind in "BD" else columns
        return Frame(rows, columns, self.path + kind)


def _exchanged(indices: tuple[int, ...]) -> tuple[int, ...]:
    return indices[1], indices[0], *indices[2:]


def reduce(blocks: Blocks, frame: Frame) -> Array:
    """Section 3.2: the single block ⟨frame, depth first. Each level holds one block while a branch runs."""
    if len(frame.rows) == 1:
        return blocks.read(frame.rows[0], frame.columns[0])
    pivot, corner, left, right = map(frame.split, SCHUR[frame.kind])
    factors = blocks.pivot(reduce(blocks, pivot), str(frame))
    held = blocks.divide(reduce(blocks, left), factors)
    del factors
    held = blocks.multiply(held, reduce(blocks, right))
    return blocks.subtract(reduce(blocks, corner), held)


def to_front(k: int, i: int, j: int) -> Frame:
    """The permutation of M whose inverse has N_ij in its corner: block row j and block column i go first."""
    return Frame((j, *(p for p in range(k) if p != j)), (i, *(p for p in range(k) if p != i)))


def inverse_block(blocks: Blocks, k: int, i: int, j: int) -> Iterator[tuple[int, int, Array]]:
    """N_ij, as the N_11 = (M/D)⁻¹ of the permuted Γ, without its padding."""
    frame = to_front(k, i, j)
    block = blocks.invert(blocks.pivot(reduce(blocks, frame), f"{frame}, fully reduced,"))
    yield i, j, block[: blocks.grid.size(i), : blocks.grid.size(j)]
