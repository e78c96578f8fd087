"""Estimates against brute force, on a backend in memory."""

import itertools

import numpy as np
import pytest
import scipy.optimize
from in_memory import Backend
from support import assert_close, gaussian, kernel

from bri_cli.matrices.kernel import kernel_matrix
from bri_cli.matrices.matrix import held
from bri_cli.models import approximate
from bri_cli.models.blup import Design
from bri_cli.models.descent import bounded_step
from bri_cli.models.estimation import Parameter, Stated, estimated
from bri_cli.models.fitting import Observations
from bri_cli.models.predictions import points_of

N = 160


def deviance(v, x, y):
    inverse = np.linalg.inv(v)
    information = x.T @ inverse @ x
    p = inverse - inverse @ x @ np.linalg.solve(information, x.T @ inverse)
    constant = (len(y) - x.shape[1]) * np.log(2 * np.pi)
    return constant + np.linalg.slogdet(v)[1] + np.linalg.slogdet(information)[1] + y @ p @ y


def field(seed, kind, sigma=0.25, cages=0.0):
    rng = np.random.default_rng(seed)
    points = rng.random((N, 2))
    x = np.c_[np.ones(N), rng.standard_normal(N)]
    weights = rng.uniform(1, 2, N)
    groups = {"cage": np.arange(N) % 20} if cages else {}
    same = np.equal.outer(np.arange(N) % 20, np.arange(N) % 20)

    def covariance(scale, noise, *rest):
        cage, *widths = rest if cages else (0, *rest)
        return scale * kernel(points, np.array(widths), kind) + noise * np.diag(1 / weights) + cage * same

    truth = [2, 0.4, *([cages] if cages else []), *np.atleast_1d(sigma)]
    y = x @ [5, 1] + np.linalg.cholesky(covariance(*truth)) @ rng.standard_normal(N)
    return points, Observations(np.arange(N), y, x, weights, groups), covariance, truth


def by_brute_force(covariance, start, seen):
    def objective(logs):
        return deviance(covariance(*np.exp(logs)), seen.x, seen.y)

    best = scipy.optimize.minimize(objective, np.log(start), method="BFGS", options={"gtol": 1e-4})
    return np.exp(best.x), -best.fun / 2


@pytest.mark.sampled(6)
@pytest.mark.parametrize(
    ("kind", "cages", "seed"),
    list(itertools.product(["exponential", "matern32", "matern52", "rbf"], [0, 0.5], range(6))),
)
def test_the_range_and_the_variances(kind, cages, seed):
    points, seen, covariance, truth = field(seed, kind, cages=cages)
    stated = Stated(random=dict.fromkeys(seen.groups, Parameter()), fits_widths=True, has_widths=False)
    found = estimated(Backend(), kernel_matrix(held(points, "points"), kind, 1.0), seen, stated)

    expected, likelihood = by_brute_force(covariance, truth, seen)
    assert found.fitted.log_likelihood > likelihood - 5e-3
    assert found.fitted.log_likelihood == pytest.approx(-deviance(covariance(*np.exp(found.theta)), seen.x, seen.y) / 2)
    errors = np.sqrt(found.spread.diagonal())
    assert (np.abs(found.theta - np.log(expected)) < 0.1 * errors).all()
    assert found.fitted.factorizations <= (30 if seed else 20)  # so few records can leave a long ridge


def test_a_width_for_each_coordinate():
    points, seen, covariance, truth = field(0, "matern32", sigma=(0.1, 0.5))
    found = estimated(
        Backend(), kernel_matrix(held(points, "p"), "matern32", (1.0, 1.0)), seen, Stated(fits_widths=True)
    )
    assert np.exp(found.theta) == pytest.approx(by_brute_force(covariance, truth, seen)[0], 0.02)


@pytest.mark.parametrize("name", ["scale", "noise"])
def test_one_variance_is_held(name):
    points, seen, covariance, _ = field(1, "exponential")
    stated = Stated(**{name: Parameter(1.0, is_held=True)})
    found = estimated(Backend(), kernel_matrix(held(points, "p"), "exponential", 0.25), seen, stated)

    def with_one(other):
        return covariance(1, other, 0.25) if name == "scale" else covariance(other, 1, 0.25)

    [expected], likelihood = by_brute_force(with_one, [1], seen)
    assert sorted(np.exp(found.theta)) == pytest.approx(sorted([1, expected]), 0.01)
    assert found.fitted.log_likelihood == pytest.approx(likelihood, abs=1e-3)


def test_units_do_not_matter():
    points, seen, _, _ = field(2, "exponential")
    stated = Stated(fits_widths=True, has_widths=False)

    def estimates(length, size):
        scaled = Observations(seen.rows, size * seen.y, seen.x, seen.weights)
        found = estimated(Backend(), kernel_matrix(held(length * points, "p"), "exponential", 1.0), scaled, stated)
        return [found.fitted.log_scale - 2 * np.log(size), found.fitted.ratio, np.exp(found.theta[2]) / length]

    for units in ((1e6, 1e-9), (1e-7, 1e100)):
        assert estimates(*units) == pytest.approx(estimates(1, 1), 1e-4)


def test_the_standard_errors_are_those_of_the_average_information():
    points, seen, covariance, _ = field(3, "matern32")
    found = estimated(Backend(), kernel_matrix(held(points, "p"), "matern32", 1.0), seen, Stated(fits_widths=True))
    v = covariance(*np.exp(found.theta))
    inverse = np.linalg.inv(v)
    p = inverse - inverse @ seen.x @ np.linalg.solve(seen.x.T @ inverse @ seen.x, seen.x.T @ inverse)
    working = np.array([(covariance(*np.exp(found.theta + step)) - v) / 1e-6 @ p @ seen.y for step in 1e-6 * np.eye(3)])
    assert_close(found.spread, np.linalg.inv(working @ p @ working.T / 2), 1e-3)


def test_a_boundary_and_a_flat_likelihood_are_told_apart(caplog):
    points, seen, _, _ = field(0, "rbf", cages=1)
    matrix = kernel_matrix(held(points, "p"), "rbf", 0.25)
    each = Observations(seen.rows, seen.y, seen.x, np.ones(N), {"id": np.arange(N)})
    estimated(Backend(), matrix, each, Stated(random={"id": Parameter()}))
    assert "flat in noise and the variance of id" in caplog.text and "boundary" not in caplog.text

    caplog.clear()
    balanced = gaussian(8, columns=20)
    y = (balanced - balanced.mean(axis=0)).ravel() + 3 * np.sin(6 * points[:, 0])
    estimated(
        Backend(),
        matrix,
        Observations(seen.rows, y, seen.x, np.ones(N), seen.groups),
        Stated(random={"cage": Parameter()}),
    )
    assert "the variance of cage is at its boundary, as good as 0" in caplog.text and "flat" not in caplog.text


def test_a_run_that_continues_factors_nothing_again():
    points, seen, _, _ = field(0, "exponential")
    arguments = kernel_matrix(held(points, "p"), "exponential", 1.0), seen, Stated(fits_widths=True)
    backend = Backend()
    first = estimated(backend, *arguments)
    backend.multiply = None
    assert np.array_equal(estimated(backend, *arguments).theta, first.theta)


@pytest.mark.parametrize("seed", range(20))
def test_the_bounded_step(seed):
    root = gaussian(4, seed)
    gradient, low, high = gaussian(3, seed + 1, columns=4)
    bounds = -np.abs(low) * (seed % 3 > 0), np.abs(high)
    expected = scipy.optimize.lsq_linear(root, -np.linalg.solve(root.T, gradient), bounds, "bvls").x
    assert_close(bounded_step(gradient, root.T @ root, *bounds), expected, 1e-8, scale=1)


def test_with_all_neighbours_the_approximate_likelihood_is_exact(monkeypatch):
    monkeypatch.setattr(approximate, "TO_FIT", N)
    points, seen, covariance, _ = field(0, "matern32")
    own = approximate.of_records(points_of(kernel_matrix(held(points, "p"), "matern32", 0.2)), seen)
    likelihood = approximate.Likelihood(Backend(), own, Design.of(seen.x, seen.y), seen.weights)
    found, gradient, _ = likelihood.measure(2.0, 0.25, np.array([1.5]))

    def exact(logs):
        return deviance(covariance(*np.exp(logs)), seen.x, seen.y)

    at = np.log([2, 0.5, 0.3])
    assert found == pytest.approx(exact(at))
    assert_close(gradient, scipy.optimize.approx_fprime(at, exact, 1e-6), 1e-3)
