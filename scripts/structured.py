"""Suites of the benchmark for matrices with structure."""

from measure import MIB, PEERS, report, table
from pairs import bri, compare, python

_MESH = """
import scipy.sparse as sp
line = matrix = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=({side}, {side}))
for _ in range({dimensions} - 1):
    matrix = sp.kronsum(matrix, line)
order = rng.permutation(matrix.shape[0])
sp.save_npz('mesh.npz', sp.csr_array(matrix + 0.01 * sp.eye_array(len(order)))[order][:, order])
np.save('rhs.npy', rng.standard_normal(len(order)))
"""


def _mesh(side, dimensions):
    """The Laplacian of a mesh plus 0.01, with its rows in random order."""
    python(_MESH.format(side=side, dimensions=dimensions))


def sparse(args):
    """With --cholmod, also against CHOLMOD."""
    for name, side, dimensions, targets in (("1,000²", 1000, 2, (0.8, 1.2)), ("40³", 40, 3, (0.35, 0.6))):
        _mesh(side, dimensions)
        solve = bri("solve", "mesh.npz", "rhs.npy", "out.npy", "--memory", "768M")
        diag = bri("diag", "mesh.npz", "-o", "out.npy", "--memory", "768M")
        pairs = [
            (f"solve {name} / splu", solve, [*PEERS, "splu"], targets[0]),
            (f"diag {name} / one solve by splu", diag, [*PEERS, "splu"], targets[1]),
        ]
        if args.cholmod:
            pairs.append((f"solve {name} / CHOLMOD", solve, [args.cholmod, *PEERS[1:], "cholmod"], ""))
        compare(pairs, args.rounds)


def sparse_large(args):
    _mesh(2000, 2)
    found = report("diag", "mesh.npz", "-o", "out.npy", "--memory", "2G")
    row = f"{found['seconds']:.0f}", f"{found['peak_rss_bytes'] / MIB:,.0f}", f"{found['residual']:.0e}"
    table(["diag 2,000²: seconds", "Peak MiB", "Residual"], [row])


SUITES = sparse, sparse_large
