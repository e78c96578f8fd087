"""The ends of a Hermitian matrix's spectrum, from a few products and, if it has been factored, a few solves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bri_cli.blas import Array

Times = Callable[[Array], Array]  # takes a column to a column


@dataclass(frozen=True)
class Extremes:
    least: float  # the least eigenvalue is not above this
    error: float  # and is taken to be within this of it
    largest: float  # in size


def extremes(times: Times, solve: Times | None, start: Array, steps: int) -> Extremes:
    """By Rayleigh and Ritz, on the space that powers of M and of M⁻¹ make of the column `start`.

    Powers of M alone find an eigenvalue only if it stands out beside the largest. Those of M⁻¹ find the ones near
    zero, however small (Druskin and Knizhnerman 1998).
    """
    basis = np.zeros((steps, len(start)), start.dtype)
    projected = np.zeros((steps, steps), start.dtype)
    vector = start
    count = 0
    while count < steps:
        size = np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - basis[:count].T @ (basis[:count].conj() @ vector)
        if not np.linalg.norm(vector) > 1e-12 * size:  # the space is exhausted
            break
        basis[count] = vector[:, 0] / np.linalg.norm(vector)
        image = times(basis[count, :, None])
        projected[:, count] = basis.conj() @ image[:, 0]

        # The two kinds of power take turns, and each goes on from its own last vector.
        if solve is None or count == 0:
            vector = following = image
        elif count % 2:
            vector = solve(basis[count - 1, :, None])
            following = image
        else:
            vector = following
        count += 1

    values, vectors = np.linalg.eigh(projected[:count, :count], "U")
    ritz = basis[:count].T @ vectors[:, :1]
    residual = float(np.linalg.norm(times(ritz) - values[0] * ritz))
    # Once a negative eigenvalue stands alone, its error is only the square of the residual over the gap (Temple).
    gap = values[1] - values[0] if count > 1 else 0.0
    error = min(residual, 4 * residual**2 / gap) if gap > 0 and values[0] < 0 else residual
    return Extremes(float(values[0]), error, float(np.abs(values).max()))
