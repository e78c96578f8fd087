"""The spectrum of a Hermitian operator as some vectors see it, from a few products (Golub and Meurant 2010)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bri_cli.blas import Array


@dataclass(frozen=True)
class Spectrum:
    """A row for each vector v, with vᴴ·f(A)·v ≈ Σ weights·f(nodes)."""

    nodes: Array  # in ascending order
    weights: Array
    errors: Array  # an eigenvalue lies within this of each node

    def with_node_at(self, end: float) -> "Spectrum":
        """Radau's quadrature, which has one more node, at an `end` of the spectrum.

        In the basis of the nodes, the next step of Lanczos's recurrence would add a row and a column of `errors`. Its
        diagonal entry is chosen so that `end` is an eigenvalue.
        """
        count, steps = self.nodes.shape
        on = np.arange(steps)
        arrow = np.zeros((count, steps + 1, steps + 1))
        arrow[:, on, on] = self.nodes
        arrow[:, -1, :-1] = self.errors
        arrow[:, -1, -1] = end + (self.errors**2 / (self.nodes - end)).sum(axis=1)

        nodes, vectors = np.linalg.eigh(arrow)
        weights = np.einsum("vi,vij->vj", np.sqrt(self.weights) * self.signs, vectors[:, :-1]) ** 2
        return Spectrum(nodes, weights, np.zeros_like(nodes))

    @property
    def signs(self) -> Array:
        """Of each node's share in the first vector, if its share in the last is positive. They alternate."""
        return np.asarray((-1.0) ** np.arange(self.nodes.shape[1]))


def spectrum(times: Callable[[Array], Array], start: Array, steps: int) -> Spectrum:
    """By Lanczos's recurrence, for each column of `start` by itself. `times` multiplies by A."""
    lengths = np.linalg.norm(start, axis=0)
    v = start / np.where(lengths > 0, lengths, 1)
    before = np.zeros_like(start)
    beta = np.zeros(len(lengths))
    tridiagonal = np.zeros((len(lengths), steps + 1, steps + 1))
    for j in range(steps):
        w = times(v)
        size = np.linalg.norm(w, axis=0)
        alpha = (v.conj() * w).real.sum(axis=0)
        w = w - alpha * v - beta * before
        beta = np.linalg.norm(w, axis=0)
        beta[beta <= 1e-12 * size] = 0  # the space is exhausted
        tridiagonal[:, j, j] = alpha
        tridiagonal[:, j + 1, j] = beta
        v, before = w / np.where(beta > 0, beta, np.inf), v
    nodes, vectors = np.linalg.eigh(tridiagonal[:, :steps, :steps])
    return Spectrum(nodes, (lengths[:, None] * vectors[:, 0]) ** 2, np.abs(beta[:, None] * vectors[:, -1]))
