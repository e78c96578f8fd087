"""The fast product against the kernel's own entries."""

import itertools
import logging

import numpy as np
import pytest
from in_memory import started_engine
from support import assert_close, gaussian, measured, save

import bri_cli
from bri_cli.algorithms.multipole import boxes, far, summation
from bri_cli.matrices import fast_kernel
from bri_cli.matrices.kernel import Kernel
from bri_cli.matrices.matrix import held

KINDS = "exponential", "matern32", "matern52", "rbf", "spherical"
N = 1500


def square(rng):
    return rng.uniform(0, 20, (N, 2))


LAYOUTS = {
    "square": lambda rng: (square(rng), 5.0),
    "clusters": lambda rng: (rng.uniform(0, 50, (6, 2))[rng.integers(6, size=N)] + rng.normal(0, 0.02, (N, 2)), 9.0),
    "repeated": lambda rng: (square(rng)[np.minimum(rng.integers(N, size=N), N // 2)], 5.0),
    "one dimension": lambda rng: (rng.uniform(0, 100, (N, 1)), 8.0),
    "a slanted line": lambda rng: (rng.uniform(0, 30, (N, 1)) * [1, 0.7], 6.0),
    "a grid": lambda rng: (np.indices((32, 48)).reshape(2, -1).T * 1.0, 8.0),
    "UTM": lambda rng: (square(rng) + np.array([500_000, 4_100_000]), 5.0),
    "an outlier": lambda rng: (np.vstack([square(rng), [1e12, -3e11]]), 5.0),
    "two widths": lambda rng: (square(rng) * [1, 1000], (3.0, 9000.0)),
    "a short range": lambda rng: (square(rng), 0.05),
    "a long range": lambda rng: (square(rng), 1e5),
    "all but the same": lambda rng: (1 + rng.integers(30, size=(N, 2)) * 2.0**-52, 1.0),
}


@pytest.fixture
def run():
    engine = started_engine(N, float, tile=256)
    yield engine.run
    engine.close()


@pytest.mark.sampled(3)
@pytest.mark.parametrize(("layout", "kind"), list(itertools.product(LAYOUTS, KINDS)))
def test_it_is_the_direct_sum(kind, layout, run, monkeypatch):
    monkeypatch.setattr(boxes, "_DIRECT", 30**2)  # so that few points make many levels
    monkeypatch.setattr(boxes, "_MOST_PAIRS", 100)
    rng = np.random.default_rng(0)
    x, sigma = LAYOUTS[layout](rng)
    weights = np.vstack([rng.standard_normal(len(x)), np.ones(len(x))])
    widths = np.zeros(x.shape[1]) + sigma
    elsewhere = x[::3] + rng.standard_normal(x[::3].shape) * widths

    for targets in (None, elsewhere):
        entries = Kernel(held(x if targets is None else targets, "to"), kind, sigma, held(x, "from"))
        expected = weights @ entries.window(slice(0, len(x)), slice(0, entries.shape[1]))
        prepared = summation.prepare(kind, widths, x.copy(), targets)
        assert_close(prepared.times(weights, run), expected, 5e-12, scale=len(x))
        assert layout != "a long range" or prepared.far.levels


@pytest.fixture
def system(monkeypatch):
    """A small one, for which the fast product is taken to be faster."""
    monkeypatch.setattr(fast_kernel.FastKernel, "is_faster", lambda self, columns: True)
    x = np.random.default_rng(0).uniform(0, 25, (2500, 2))
    y = gaussian(2500, columns=1)[:, 0]
    options = {"kernel": "exponential", "sigma": 5, "shift": 0.01}
    return x, y, options, bri_cli.solve(x, y, **options).result


def spoil(monkeypatch, by):
    """Make what crosses between boxes that are apart too large."""
    true = far.Far._crossed
    monkeypatch.setattr(far.Far, "_crossed", lambda *args: true(*args) * (1 + by))


def test_a_spoilt_product_is_caught_and_replaced(system, monkeypatch, caplog):
    x, y, options, expected = system
    caplog.set_level(logging.INFO, "bri")
    assert_close(bri_cli.solve(x, y, method="cg", **options).result, expected, 1e-8)
    assert "entry by entry" not in caplog.text

    spoil(monkeypatch, by=1e-7)
    assert_close(bri_cli.solve(x, y, method="cg", **options).result, expected, 1e-8)
    assert "entry by entry" in caplog.text


def test_the_solution_is_checked_without_the_fast_product(system, monkeypatch):
    x, y, options, expected = system
    spoil(monkeypatch, by=1e-5)
    monkeypatch.setattr(fast_kernel.FastKernel, "_is_right", lambda *args: True)
    assert_close(bri_cli.solve(x, y, method="cg", **options).result, expected, 1e-7)


def test_it_serves_the_bordered_matrix_and_new_points(system, monkeypatch):
    x, y, _, _ = system
    options = {"kernel": "matern32", "sigma": 5}
    calls = []
    true = summation.Summation.times
    monkeypatch.setattr(summation.Summation, "times", lambda self, *args: calls.append(self) or true(self, *args))

    found = bri_cli.solve(x, np.r_[0, y], gamma=10, method="cg", **options).result
    assert calls
    assert_close(found, bri_cli.solve(x, np.r_[0, y], gamma=10, **options).result, 1e-8)

    both = bri_cli.predict(np.vstack([x, x + 0.3]), np.r_[y, y * np.nan], noise=1, **options).result
    calls.clear()
    assert_close(bri_cli.predict(x, y, noise=1, at=x + 0.3, **options).result, both[2500:])
    assert [call.near.is_symmetric for call in calls] == [False]


def test_many_points_stay_within_the_bound_and_the_dry_run_knows_which_product_applies():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 80, (25_000, 2))
    y = rng.standard_normal(len(x))
    options = "--kernel", "exponential", "--sigma", 20, "--shift", 0.1, "--method", "cg", "--memory", "250M"
    peak, found = measured("solve", save("x.npy", x), save("y.npy", y), "out.npy", *options)
    solution = np.load("out.npy")
    rows = np.exp(-np.linalg.norm(x[:50, None] - x, axis=2) / 20)
    assert_close(rows @ solution + 0.1 * solution[:50], y[:50], 1e-8)
    assert peak <= found["memory_bound_bytes"] and not found["warnings"]

    plans = [
        bri_cli.solve(np.zeros((300_000, d)), np.zeros(300_000), kernel="rbf", sigma=1, method="cg", dry_run=True)
        for d in (2, 3)
    ]
    assert 5 * plans[0].estimated_seconds < plans[1].estimated_seconds
