"""Sparse matrices of the shapes that users have, each with its rows in random order."""

import numpy as np
import scipy.sparse as sp


def shuffled(a, seed=0):
    order = np.random.default_rng(seed).permutation(a.shape[0])
    return sp.csr_array(a)[order][:, order]


def grid(side, dimensions=2):
    """The edges of a mesh, both ways."""
    line = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    edges = line
    for _ in range(dimensions - 1):
        edges = sp.kronsum(edges, line)
    return sp.csr_array(edges)


def laplacian(edges):
    return sp.csr_array(sp.diags_array(edges.sum(axis=1)) - edges)


def mesh(side, dimensions=2, shift=0.01):
    return shuffled(laplacian(grid(side, dimensions)) + shift * sp.eye_array(side**dimensions))


def _joined(m, ends, others):
    edges = sp.csr_array((np.ones(len(ends)), (ends, others)), (m, m))
    return sp.csr_array(edges + edges.T)


def _hubs(rng):
    nodes = np.arange(1, 700)
    return _joined(700, nodes, np.where(rng.random(699) < 0.6, rng.integers(3, size=699), rng.integers(nodes)) % nodes)


def _arrow(rng):
    return _joined(600, np.tile(np.arange(4, 600), 4), np.repeat(np.arange(4), 596))


def _parts(rng):
    return sp.block_diag([grid(15), sp.csr_array((150, 150)), grid(5, 3), *[grid(2, 1)] * 60], format="csr")


GRAPHS = {
    "mesh": lambda rng: grid(26),
    "cube": lambda rng: grid(9, 3),
    "path": lambda rng: grid(650, 1),
    "hubs": _hubs,
    "arrow": _arrow,
    "parts": _parts,
    "random": lambda rng: _joined(500, np.arange(1, 500).repeat(2), rng.integers(np.arange(1, 500).repeat(2))),
}
KINDS = "definite", "Hermitian", "indefinite", "unsymmetric", "complex", "saddle", "permuted", "units"


def weighted(graph, seed=0):
    rng = np.random.default_rng(seed)
    upper = sp.triu(GRAPHS[graph](rng), 1, format="csr")
    upper.data = rng.uniform(0.5, 2, upper.nnz)
    return sp.csr_array(upper + upper.T)


def example(graph, kind, seed=0):
    rng = np.random.default_rng(seed)
    edges = weighted(graph, seed)
    m = edges.shape[0]
    definite = laplacian(edges) + sp.diags_array(rng.uniform(0.01, 1, m))
    noise = edges.copy()
    noise.data = rng.standard_normal(noise.nnz)

    if kind == "Hermitian":
        a = definite + sp.diags_array(edges.sum(axis=1)) + 0.1j * (noise - noise.T)
    elif kind == "indefinite":
        a = noise + noise.T + sp.diags_array(rng.uniform(0.1, 0.2, m))
    elif kind == "unsymmetric":
        a = noise + sp.diags_array(rng.standard_normal(m))
    elif kind == "complex":
        a = edges + 1j * noise + sp.diags_array(rng.standard_normal(m) + 1j)
    elif kind == "saddle":
        constraints = sp.eye_array(m // 4, m) + 0.3 * sp.eye_array(m // 4, m, k=m // 2)
        a = sp.block_array([[definite, constraints.T], [constraints, None]])
    elif kind == "permuted":
        a = sp.csr_array(definite)[rng.permutation(m)]
    elif kind == "units":
        a = (
            sp.diags_array(10 ** rng.uniform(-6, 6, m))
            @ (definite + noise / 9)
            @ sp.diags_array(10 ** rng.uniform(-6, 6, m))
        )
    else:
        a = definite
    return shuffled(a, seed)
