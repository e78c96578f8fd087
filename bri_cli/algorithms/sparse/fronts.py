"""The dense arithmetic on one front F = [[F₁₁, F₁₂], [F₂₁, F₂₂]], whose first rows and columns are its pivots."""

from typing import NamedTuple

import numpy as np

from bri_cli import blas
from bri_cli.blas import Array
from bri_cli.slabs import spans

_LARGEST_MULTIPLIER = 100
_PANEL = 192  # columns
_BAND = 1 << 15  # entries that are gathered or scattered at once


class Front(NamedTuple):
    """A factored front: F₁₁ = L₁₁·U₁₁, F₁₂ = L₁₁·U₁₂ and F₂₁ = L₂₁·U₁₁. For Cholesky, L is Uᴴ."""

    rows: Array  # of the whole matrix
    columns: Array
    top: Array  # [U₁₁, U₁₂], with L₁₁ below the diagonal
    side: Array | None  # L₂₁; None for Cholesky


def add_into(front: Array, rows: Array, columns: Array, values: Array, *, upper: bool) -> None:
    """front[rows, columns] += values. With `upper`, what lies below the diagonal does not matter."""
    flat = front.reshape(-1)
    starts = rows * len(front)
    for band in spans(0, len(rows), max(1, _BAND // max(1, len(columns)))):
        first = band.start if upper else 0
        np.add.at(flat, (starts[band, None] + columns[first:]).ravel(), values[band, first:].ravel())


def gather(front: Array, rows: Array, columns: Array, out: Array) -> None:
    """out ← front[rows, columns]"""
    for band in spans(0, len(rows), max(1, 4 * _BAND // len(front))):
        out[band] = front.take(rows[band], axis=0).take(columns, axis=1)


def cholesky(front: Array, pivots: int) -> int:
    """Factor the upper triangle in place, with the Schur complement in F₂₂. Returns how many pivots were positive."""
    corner = front[:pivots, :pivots]
    failed = blas.potrf(corner)
    if failed:
        return failed - 1
    if pivots < len(front):
        blas.trsm(front[:pivots, pivots:], corner, "L", op="C")
        blas.herk(front[pivots:, pivots:], front[:pivots, pivots:], -1, "C")
    return pivots


def _panel(front: Array, rows: Array, done: int, stop: int, pivots: int) -> int:
    """Eliminate the columns from `done` to `stop`, as far as their multipliers stay small. Returns where it ended."""
    turned = np.ascontiguousarray(front[done:pivots, done:stop].T)
    swaps, _ = blas.getrf(turned)
    factored = np.ascontiguousarray(turned.T)

    nonzero = int(np.append(factored.diagonal() != 0, False).argmin())
    multipliers = front[pivots:, done : done + nonzero].copy()
    if multipliers.size:
        blas.trsm(multipliers, factored[:nonzero, :nonzero], "R")
    is_small = np.abs(multipliers).max(axis=0, initial=0) <= _LARGEST_MULTIPLIER
    count = int(np.append(is_small, False).argmin())
    if not count:
        return done

    order = np.arange(pivots - done)
    for row, other in enumerate((swaps - 1).tolist()):
        if row != other:
            order[row], order[other] = order[other], order[row]
    moved = np.flatnonzero(order != np.arange(len(order)))
    front[done + moved] = front[done + order[moved]]
    rows[done + moved] = rows[done + order[moved]]

    end = done + count
    front[done:pivots, done:end] = factored[:, :count]
    front[pivots:, done:end] = multipliers[:, :count]
    if end < len(front):
        blas.trsm(front[done:end, end:], front[done:end, done:end], "L", lower=True, unit=True)
        blas.gemm(front[end:, end:], front[end:, done:end], front[done:end, end:], -1)
    return end


def lu(front: Array, pivots: int, rows: Array, columns: Array) -> int:
    """Factor in place, with exchanges among the pivots, which `rows` and `columns` follow. Returns how many it took.

    A column whose pivot would be too small for the boundary's rows is left in the Schur complement, with some row.
    """
    done = 0
    untried = pivots
    while done < untried:
        stop = min(untried, done + _PANEL)
        done = _panel(front, rows, done, stop, pivots)
        if done < stop:
            untried -= 1
            front[:, [done, untried]] = front[:, [untried, done]]
            columns[[done, untried]] = columns[[untried, done]]
    return done


def _mirror_upper(square: Array) -> None:
    for band in spans(0, len(square), 256):
        corner = np.triu(square[band, band])
        square[band, band] = corner + np.triu(corner, 1).conj().T
        square[band.stop :, band] = square[band, band.stop :].conj().T


def invert(front: Front, n: Array) -> None:
    """Complete the inverse on a front, given its part N₂₂ on the boundary (Takahashi, Fagan and Chin 1973).

    With X = F₁₁⁻¹·F₁₂ and Y = F₂₁·F₁₁⁻¹:  N₁₂ = −X·N₂₂,  N₂₁ = −N₂₂·Y  and  N₁₁ = F₁₁⁻¹ − N₁₂·Y.
    X and Y take the place of the front's factors.
    """
    p = len(front.top)
    corner = front.top[:, :p]
    n11 = n[:p, :p]
    if front.side is None:
        n11[...] = corner
        blas.potri(n11)
    else:
        n11[...] = 0
        np.fill_diagonal(n11, 1)
        blas.trsm(n11, corner, "L", lower=True, unit=True)
        blas.trsm(n11, corner, "L")

    if p < len(n):
        x = front.top[:, p:]
        blas.trsm(x, corner, "L")
        blas.gemm(n[:p, p:], x, n[p:, p:], -1, 0)
        if front.side is None:
            blas.gemm(n11, n[:p, p:], x, -1, ops="NC")
            n[p:, :p] = n[:p, p:].conj().T
        else:
            blas.trsm(front.side, corner, "R", lower=True, unit=True)
            blas.gemm(n[p:, :p], n[p:, p:], front.side, -1, 0)
            blas.gemm(n11, n[:p, p:], front.side, -1)
    if front.side is None:
        _mirror_upper(n11)


def forward(front: Front, b: Array, *, adjoint: bool) -> None:
    """This front's step of B ← L⁻¹·B, or of B ← U⁻ᴴ·B."""
    p = len(front.top)
    index = front.columns if adjoint else front.rows
    part = b.take(index, axis=0)
    if adjoint or front.side is None:
        blas.trsm(part[:p], front.top[:, :p], "L", op="C")
        part[p:] -= front.top[:, p:].conj().T @ part[:p]
    else:
        blas.trsm(part[:p], front.top[:, :p], "L", lower=True, unit=True)
        part[p:] -= front.side @ part[:p]
    b[index] = part


def backward(front: Front, b: Array, x: Array, *, adjoint: bool) -> None:
    """This front's step of X ← U⁻¹·B, or of X ← L⁻ᴴ·B."""
    p = len(front.top)
    given, found = (front.columns, front.rows) if adjoint else (front.rows, front.columns)
    part = b.take(given[:p], axis=0)
    known = x.take(found[p:], axis=0)
    if adjoint and front.side is not None:
        part -= front.side.conj().T @ known
        blas.trsm(part, front.top[:, :p], "L", lower=True, op="C", unit=True)
    else:
        part -= front.top[:, p:] @ known
        blas.trsm(part, front.top[:, :p], "L")
    x[found[:p]] = part
