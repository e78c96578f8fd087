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


def spectrum(times: Callable[[Array], Array], start: Array, steps: int) -> Spectrum:
    """By Lanczos's recurrence, for each column of `start` by itself. `times` multiplies by A."""
    lengths = np.linalg.norm(start, axis=0)
    v, before, beta = start / np.where(lengths > 0, lengths, 1), np.zeros_like(start), np.zeros(len(lengths))
    tridiagonal = np.zeros((len(lengths), steps + 1, steps + 1))
    for j in range(steps):
        w = times(v)
        size, alpha = np.linalg.norm(w, axis=0), (v.conj() * w).real.sum(axis=0)
        w = w - alpha * v - beta * before
        beta = np.linalg.norm(w, axis=0)
        beta[beta <= 1e-12 * size] = 0  # the space is exhausted
        tridiagonal[:, j, j], tridiagonal[:, j + 1, j] = alpha, beta
        v, before = w / np.where(beta > 0, beta, np.inf), v
    nodes, vectors = np.linalg.eigh(tridiagonal[:, :steps, :steps])
    return Spectrum(nodes, (lengths[:, None] * vectors[:, 0]) ** 2, np.abs(beta[:, None] * vectors[:, -1]))
