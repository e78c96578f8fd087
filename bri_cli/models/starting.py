"""Where to begin the search for a kernel's widths: at the best of a wide range, on a sample of the records."""

import math

import numpy as np

from bri_cli.algorithms.vecchia import local, search
from bri_cli.blas import Array
from bri_cli.errors import InputError
from bri_cli.matrices.kernel import Points
from bri_cli.models.blup import Design
from bri_cli.runtime.store.records import Record

_SAMPLE = 240  # records
_CLUMP = 12  # of near neighbours, which show the short distances
_BETWEEN_WIDTHS = 1.8
_RATIOS = np.logspace(-4, 3, 29)  # of the noise to the scale
_CLEARLY_WORSE = 2.0  # deviance


def _sample(points: Points) -> Array:
    """Half of it is scattered, and half lies in clumps."""
    count = points.coordinates.shape[0]
    if count <= _SAMPLE:
        return np.arange(count)
    order = search.shuffled(count)
    if points.coordinates.shape[1] > 3:
        return np.sort(order[:_SAMPLE])

    x = local.in_widths(points)
    centres = order[: _SAMPLE // 2 // _CLUMP]
    clumps = [np.argpartition(np.square(x - x[centre]).sum(axis=1), _CLUMP)[:_CLUMP] for centre in centres]
    return np.unique(np.concatenate([order[: _SAMPLE // 2], *clumps]))


def _best_ratio(k: Array, y: Array) -> tuple[float, float, float]:
    """The least deviance of y with the covariance scale·(K + ratio·I) and an unknown mean; that scale; that ratio."""
    values, vectors = np.linalg.eigh(k)
    y = vectors.T @ y
    ones = vectors.sum(axis=0)
    inverses = 1 / (np.maximum(values, 0) + _RATIOS[:, None])

    information = inverses @ ones**2
    squares = inverses @ y**2 - (inverses @ (ones * y)) ** 2 / information
    scales = np.maximum(squares, 1e-300) / (len(y) - 1)
    deviances = (len(y) - 1) * np.log(scales) - np.log(inverses).sum(axis=1) + np.log(information)
    best = int(deviances.argmin())
    return float(deviances[best]), float(scales[best]), float(_RATIOS[best])


def scan(points: Points, design: Design, *, is_given: bool) -> Record:
    """For the records' points: a `factor` on their σ, its `bounds`, the kernel's `variance`, and the `noise`.

    A σ that `is_given` is kept, unless it is clearly worse than another.
    """
    chosen = _sample(points)
    some = points.coordinates.take(chosen, None)
    given = some.window(slice(0, len(chosen)), slice(0, some.shape[1]), np.dtype(float))
    some.require_finite(0, 0, given)
    x = local.in_widths(points, given)

    distances = np.array([np.linalg.norm(x - point, axis=1) for point in x])
    farthest = float(distances.max())
    if not 0 < farthest < math.inf:
        raise InputError("the records are all at one point, so they show no width; leave sigma out of --fit.")
    spacing = float(np.quantile(np.where(distances > 0, distances, np.inf).min(axis=1), 0.25))

    steps = min(24, math.ceil(math.log(4 * farthest / spacing, _BETWEEN_WIDTHS)))
    bounds = np.array([spacing / 20, 100 * farthest])
    factors = [*np.geomspace(spacing / 2, 2 * farthest, steps + 1).tolist(), float(np.clip(1, *bounds))]
    found = [_best_ratio(local.kernel_between(points.kind, x / f, x / f), design.y[chosen, 0]) for f in factors]

    deviances = np.array([deviance for deviance, _, _ in found])
    deviances[-1] += -_CLEARLY_WORSE if is_given else np.inf
    best = int(deviances.argmin())
    _, scale, ratio = found[best]
    figures = {"factor": factors[best], "bounds": bounds, "variance": scale, "noise": scale * ratio}
    return {name: np.asarray(value) for name, value in figures.items()}
