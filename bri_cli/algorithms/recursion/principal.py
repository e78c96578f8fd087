"""The paper's depth-first tree on principal frames, whose pivots all lie on the diagonal.

S(i, j | E + l) = S(i, j | E) − S(i, l | E)·S(l, l | E)⁻¹·S(l, j | E),   S(i, j | ∅) = M_ij
"""

from collections.abc import Iterator

from bri_cli import blas
from bri_cli.algorithms.recursion.schur import Blocks
from bri_cli.blas import Array


def _name(i: int, j: int, eliminated: tuple[int, ...]) -> str:
    return f"S({i},{j} | {','.join(map(str, eliminated)) or 'none'})"


def reduce(blocks: Blocks, i: int, j: int, eliminated: tuple[int, ...]) -> Array:
    """S(i, j | eliminated). Each level holds one block while a branch runs.

    The first index is eliminated last. That is block 0, whose corner in the paper's A_γ is a zero.
    """
    if not eliminated:
        return blocks.read(i, j)
    last = eliminated[0]
    rest = eliminated[1:]
    factors = blocks.pivot(reduce(blocks, last, last, rest), _name(i, j, eliminated))
    held = blocks.divide(reduce(blocks, i, last, rest), factors)
    del factors
    held = blocks.multiply(held, reduce(blocks, last, j, rest))
    return blocks.subtract(reduce(blocks, i, j, rest), held)


def inverse_blocks(blocks: Blocks, k: int, i: int, j: int) -> Iterator[tuple[int, int, Array]]:
    """N_ii if i = j; else all four of N_ii, N_ij, N_ji and N_jj."""
    i, j = sorted((i, j))
    others = tuple(p for p in range(k) if p not in (i, j))
    if i == j:
        yield i, i, blocks.invert(blocks.pivot(reduce(blocks, i, i, others), _name(i, i, others)))
        return

    # The paper's 2×2 formula on [[A, B], [C, D]] = S({i, j} | others), with Y = B·D⁻¹ and X = D⁻¹·C.
    name = _name(i, i, (j, *others))
    d = blocks.pivot(reduce(blocks, j, j, others), name)
    y = blocks.divide(reduce(blocks, i, j, others), d)
    c = reduce(blocks, j, i, others)
    s = blocks.subtract(reduce(blocks, i, i, others), blocks.multiply(y, c))
    # N_ii = (M/D)⁻¹
    n_ii = blocks.invert(blocks.pivot(s, f"{name}, fully reduced,"))
    del s
    n_jj = blocks.invert(d)
    del d
    x = blocks.multiply(n_jj, c)
    del c
    # N_ji = −D⁻¹·C·(M/D)⁻¹
    n_ji = blocks.multiply(x, n_ii, -1)
    del x
    # N_jj = D⁻¹ + D⁻¹·C·(M/D)⁻¹·B·D⁻¹
    blas.gemm(n_jj, n_ji, y, -1)
    # N_ij = −(M/D)⁻¹·B·D⁻¹
    n_ij = blocks.multiply(n_ii, y, -1)
    yield from ((i, i, n_ii), (i, j, n_ij), (j, i, n_ji), (j, j, n_jj))
