"""--approximate: the likelihood and the variances from near neighbours alone."""

import math
from dataclasses import replace

import numpy as np

from bri_cli.algorithms.vecchia import local, search, supernodes
from bri_cli.blas import Array
from bri_cli.matrices.kernel import Points
from bri_cli.matrices.matrix import Matrix
from bri_cli.models.backend import Backend
from bri_cli.models.blup import Design
from bri_cli.models.fitting import Observations

TO_FIT, TO_PREDICT = 64, 90  # neighbours
_FAR = 22  # of those to predict, from each sparser sample. In a gap, the nearest records all lie on one side.
_NUDGE = 1e-5  # of a width's logarithm


def of_records(points: Points, observations: Observations) -> Points:
    """With a point for each record, and without the noise."""
    ridges = np.broadcast_to(points.ridge, points.coordinates.shape[0])[observations.rows]
    return replace(points, coordinates=points.coordinates.take(observations.rows, None), ridge=ridges)


def likelihood_bytes(points: Points, records: int, coefficients: int) -> int:
    """What a `Likelihood` takes: the points twice, their sets and their ridges, and then the terms."""
    terms = 3 + np.size(points.sigma)
    return int(8 * records * (2 * points.coordinates.shape[1] + 5 + terms * (coefficients + 4)))


def forms_bytes(points: Points, records: int) -> int:
    """What `LocalForms` takes: the points, their ridges, and the trees."""
    return 8 * records * (points.coordinates.shape[1] + 6)


class Likelihood:
    """The density of the records as a product: each given some earlier ones near it (Vecchia 1988).

    For a set with the covariance L·Lᵀ, let W = L⁻¹ and z = W·y. Record j has the variance d = 1/W_jj², and the error
    z_j·√d. For a change Hᵢ of the covariance, with Φ = W·Hᵢ·Wᵀ, log d changes by Φ_jj and the error by −√d·Σ Φ_jk·z_k,
    over all k before j.
    """

    def __init__(self, backend: Backend, points: Points, design: Design, weights: Array) -> None:
        """`points` are those of the records. The neighbours are chosen by their σ, once."""
        self.backend = backend
        self.points = points
        self.design = design
        self.weights = weights
        self.x = local.in_widths(points)
        self.sets = supernodes.sets_of(self.x, TO_FIT, backend.each)

    def _terms(self, ratio: float, widths: Array) -> tuple[Array, Array]:
        """For each record, log d and the error over √d.

        After each come its changes with the logarithms of the scale, the noise and each of the `widths`. Those are
        relative to the σ of the points, and there may be none.
        """
        points = self.points
        x = self.x / widths if len(widths) else self.x
        noises = ratio / self.weights / points.scale
        ridges = noises + points.ridge / points.scale
        columns = self.design.columns
        count, size = self.sets.shape
        own = slice(TO_FIT, size)  # the members of a supernode
        logs = np.empty((len(x), 3 + len(widths)))
        errors = np.empty((*logs.shape, columns.shape[1]))

        def work(part: slice) -> None:
            sets = self.sets[part]
            h = local.covariances(points.kind, x[sets], ridges, sets)
            w = local.whitenings(h.copy(), size)
            g = w[:, own]
            z = w @ columns[sets]

            by_noise = g * noises[sets][:, None]
            changes = [g @ h - by_noise, by_noise]
            for nudged in np.exp(_NUDGE * np.eye(len(widths))):
                wider = local.covariances(points.kind, x[sets] / nudged, ridges, sets)
                changes.append(g @ (wider - h) / _NUDGE)

            is_present = sets[:, own] != search.ABSENT
            records = sets[:, own][is_present]
            logs[records, 0] = -2 * np.log(g.diagonal(TO_FIT, 1, 2)[is_present])
            errors[records, 0] = z[:, own][is_present]
            for i, change in enumerate(changes, start=1):
                phi = change @ w.transpose(0, 2, 1)
                logs[records, i] = phi.diagonal(TO_FIT, 1, 2)[is_present]
                errors[records, i] = -(np.tril(phi, TO_FIT - 1) @ z)[is_present]

        local.in_batches(work, count, size, self.backend.each)
        return logs, errors

    def measure(self, scale: float, ratio: float, widths: Array) -> tuple[float, Array, Array]:
        """The deviance of REML, and its gradient and information by the logarithms of the scale, noise and widths."""
        logs, e = self._terms(ratio, widths)
        changes = logs[:, 1:]
        factor = scale * self.points.scale  # on every variance
        e /= math.sqrt(factor)

        # Now the records are as good as independent, so β follows by least squares.
        q = e[:, 0, 1:]
        covariance = np.linalg.inv(q.T @ q)
        weighted = q @ covariance
        r = e[:, :, 0] - e[:, :, 1:] @ (weighted.T @ e[:, 0, 0])
        fixed = 2 * np.log(np.abs(self.design.r.diagonal())).sum() - np.linalg.slogdet(covariance)[1]
        logdet = logs[:, 0].sum() + len(logs) * math.log(factor)
        deviance = self.design.freedom * math.log(2 * math.pi) + logdet + fixed + r[:, 0] @ r[:, 0]

        gradient = (1 - r[:, 0] ** 2 - (weighted * q).sum(axis=1)) @ changes
        gradient += 2 * r[:, 0] @ r[:, 1:] + 2 * np.einsum("ij,ikj->k", weighted, e[:, 1:, 1:])
        return float(deviance), gradient, changes.T @ changes + 2 * r[:, 1:].T @ r[:, 1:]


class LocalForms:
    """c·H⁻¹·cᵀ for the covariances c of a point with the records, from its neighbours alone. It is never more."""

    def __init__(self, backend: Backend, points: Points, noises: Array) -> None:
        """`points` are those of the records."""
        order = search.shuffled(len(noises))
        self.backend = backend
        self.points = points
        self.ridges = ((points.ridge + noises) / points.scale)[order]
        self.x = local.in_widths(points)[order]
        self.search = search.Search(self.x, _FAR)

    def at(self, places: Matrix) -> Array:
        kind = self.points.kind
        given = places.window(slice(0, places.shape[0]), slice(0, places.shape[1]), np.dtype(float))
        places.require_finite(0, 0, given)
        new = local.in_widths(self.points, given)[:, None]
        count = min(TO_PREDICT, len(self.x))
        forms = np.empty(len(new))

        def work(rows: slice) -> None:
            sets = self.search.around(new[rows], count, before=np.full(len(new[rows]), len(self.x)))
            x = self.x[sets]
            c = local.kernel_between(kind, x, new[rows]) * (sets != search.ABSENT)[:, :, None]
            solved = np.linalg.solve(local.covariances(kind, x, self.ridges, sets), c)
            forms[rows] = (c * solved).sum(axis=(1, 2))

        local.in_batches(work, len(new), count, self.backend.each)
        return self.points.scale * forms
