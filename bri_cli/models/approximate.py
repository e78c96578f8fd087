"""--approximate: the likelihood and the variances from near neighbours alone."""

import math
from dataclasses import replace

import numpy as np

from bri_cli.algorithms import nearest
from bri_cli.blas import Array
from bri_cli.matrices.kernel import Points
from bri_cli.matrices.matrix import Matrix
from bri_cli.models.backend import Backend
from bri_cli.models.blup import Design
from bri_cli.models.fitting import Observations

TO_FIT, TO_PREDICT = 20, 60  # neighbours
_NUDGE = 1e-5  # of a width's logarithm


def of_records(points: Points, observations: Observations) -> Points:
    """With a point for each record, and without the noise."""
    ridges = np.broadcast_to(points.ridge, points.coordinates.shape[0])[observations.rows]
    return replace(points, coordinates=points.coordinates.take(observations.rows, None), ridge=ridges)


class Likelihood:
    """The density of the records as a product: each given its nearest earlier ones (Vecchia 1988).

    For a set with the covariance [[h, cᵀ], [c, C]], let g = [1, −C⁻¹·c]. The first record has the error e = g·y and
    the variance d = h − cᵀ·C⁻¹·c. For a change Hᵢ of the covariance, with u = Hᵢ·g, d changes by g·u and e by
    −u₁·C⁻¹·y₁, where the index 1 stands for the neighbours.
    """

    def __init__(self, backend: Backend, points: Points, design: Design, weights: Array) -> None:
        """`points` are those of the records. The neighbours are chosen by their σ, once."""
        self.backend = backend
        self.points = points
        self.design = design
        self.weights = weights
        self.x = nearest.in_widths(points)
        self.sets = nearest.with_earlier_neighbours(self.x, TO_FIT, backend.each)

    def _terms(self, ratio: float, widths: Array) -> tuple[Array, Array]:
        """d and e for each record. After each come its derivatives by the scale, the noise and each of the `widths`.

        Those are relative to the σ of the points, and there may be none.
        """
        points = self.points
        x = self.x / widths if len(widths) else self.x
        noises = ratio / self.weights / points.scale
        ridges = noises + points.ridge / points.scale
        columns = self.design.columns
        count, size = self.sets.shape
        d = np.empty((count, 3 + len(widths)))
        e = np.empty((*d.shape, columns.shape[1]))

        def work(rows: slice) -> None:
            sets = self.sets[rows]
            h = nearest.local_covariances(points.kind, x[sets], ridges, sets)
            y = columns[sets]
            solved = np.linalg.solve(h[:, 1:, 1:], np.concatenate([h[:, 1:, :1], y[:, 1:]], axis=2))
            g = np.concatenate([np.ones((len(sets), 1, 1)), -solved[:, :, :1]], axis=1)

            whole = h @ g
            by_noise = noises[sets][:, :, None] * g
            changes = [whole, whole - by_noise, by_noise]
            for nudged in np.exp(_NUDGE * np.eye(len(widths))):
                wider = nearest.local_covariances(points.kind, x[sets] / nudged, ridges, sets)
                changes.append((wider @ g - whole) / _NUDGE)

            u = np.concatenate(changes, axis=2)
            d[rows] = (g * u).sum(axis=1)
            e[rows] = -u[:, 1:].transpose(0, 2, 1) @ solved[:, :, 1:]
            e[rows, 0] = (g * y).sum(axis=1)

        nearest.in_batches(work, count, size, self.backend.each)
        return d, e

    def measure(self, scale: float, ratio: float, widths: Array) -> tuple[float, Array, Array]:
        """The deviance of REML, and its gradient and information by the logarithms of the scale, noise and widths."""
        d, e = self._terms(ratio, widths)
        if not (d[:, 0] > 0).all():
            return math.inf, np.zeros(d.shape[1] - 1), np.eye(d.shape[1] - 1)
        variances = scale * self.points.scale * d[:, 0]
        changes = d[:, 1:] / d[:, :1]  # of their logarithms
        e /= np.sqrt(variances)[:, None, None]

        # Now the records are as good as independent, so β follows by least squares.
        q = e[:, 0, 1:]
        covariance = np.linalg.inv(q.T @ q)
        weighted = q @ covariance
        r = e[:, :, 0] - e[:, :, 1:] @ (weighted.T @ e[:, 0, 0])
        fixed = 2 * np.log(np.abs(self.design.r.diagonal())).sum() - np.linalg.slogdet(covariance)[1]
        deviance = self.design.freedom * math.log(2 * math.pi) + np.log(variances).sum() + fixed + r[:, 0] @ r[:, 0]

        gradient = (1 - r[:, 0] ** 2 - (weighted * q).sum(axis=1)) @ changes
        gradient += 2 * r[:, 0] @ r[:, 1:] + 2 * np.einsum("ij,ikj->k", weighted, e[:, 1:, 1:])
        return float(deviance), gradient, changes.T @ changes + 2 * r[:, 1:].T @ r[:, 1:]


class LocalForms:
    """c·H⁻¹·cᵀ for the covariances c of a point with the records, from its nearest records alone. It is never more."""

    def __init__(self, backend: Backend, points: Points, noises: Array) -> None:
        """`points` are those of the records."""
        from scipy.spatial import KDTree

        self.backend = backend
        self.points = points
        self.ridges = (points.ridge + noises) / points.scale
        self.x = nearest.in_widths(points)
        self.tree = KDTree(self.x, balanced_tree=False)

    def at(self, places: Matrix) -> Array:
        kind = self.points.kind
        given = places.window(slice(0, places.shape[0]), slice(0, places.shape[1]), np.dtype(float))
        places.require_finite(0, 0, given)
        new = nearest.in_widths(self.points, given)
        count = min(TO_PREDICT, len(self.x))
        forms = np.empty(len(new))

        def work(rows: slice) -> None:
            sets = self.tree.query(new[rows], range(1, count + 1))[1]
            x = self.x[sets]
            c = nearest.kernel_between(kind, x, new[rows, None])
            forms[rows] = (c * np.linalg.solve(nearest.local_covariances(kind, x, self.ridges, sets), c)).sum(
                axis=(1, 2)
            )

        nearest.in_batches(work, len(new), count, self.backend.each)
        return self.points.scale * forms
