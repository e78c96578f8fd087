"""Predictions from very many records: --approximate, and the products that new points share."""

import re

import numpy as np
import pytest
from support import MIB, assert_close, gaussian, kernel, measured, save

import bri_cli
from bri_cli import InputError
from bri_cli.job import chunks
from bri_cli.models.approximate import TO_PREDICT
from bri_cli.models.predictions import AtPoints

GIVEN = {"kernel": "exponential", "sigma": 6, "scale": 1, "noise": 0.1}


def test_variances_in_a_gap_and_beyond_the_edge_are_better_than_from_the_nearest_records_alone():
    x = np.random.default_rng(0).uniform(-12, 12, (2500, 2))
    x = x[np.linalg.norm(x, axis=1) > 5]
    new = np.linspace([0, 0], [20, 0], 40)
    options = {"at": new, "variance": True, **GIVEN}
    found = bri_cli.predict(x, np.sin(x[:, 0]), approximate=True, **options).result[:, 2]

    k = kernel(np.vstack([x, new]), 6, "exponential")
    v = k[: len(x), : len(x)] + 0.1 * np.eye(len(x))
    cross = k[: len(x), len(x) :]
    weights = np.linalg.solve(v, cross)
    from_the_mean = (1 - weights.sum(axis=0)) ** 2 / np.linalg.solve(v, np.ones(len(x))).sum()
    exact = 1 - (cross * weights).sum(axis=0) + from_the_mean

    of_nearest = 1 + from_the_mean
    for point, covariances in enumerate(cross.T):
        near = np.argsort(covariances)[-TO_PREDICT:]
        of_nearest[point] -= covariances[near] @ np.linalg.solve(v[np.ix_(near, near)], covariances[near])

    excess = found / exact - 1
    excess_of_nearest = of_nearest / exact - 1
    assert excess.min() > -1e-6 and excess.max() < 0.1
    assert excess.max() < excess_of_nearest.max() and excess.mean() < excess_of_nearest.mean()


@pytest.mark.parametrize("count", [3, 20, TO_PREDICT])
def test_with_few_records_nothing_is_lost(count):
    x = 5 * gaussian(count, columns=2)
    options = {"at": gaussian(7, 1, columns=2), "variance": True, **GIVEN}
    found = bri_cli.predict(x, x[:, 0].copy(), approximate=True, **options).result
    assert_close(found, bri_cli.predict(x, x[:, 0].copy(), **options).result, 1e-7)


def test_chunks_share_products_also_when_the_job_continues_within_one(monkeypatch):
    monkeypatch.setattr(chunks, "ROWS", 10)
    x = 5 * gaussian(220, columns=2)
    y = gaussian(220, 1, columns=1)[:, 0]
    command = save("x.npy", x[:120]), save("y.npy", y[:120]), "out.npy"
    options = {"at": save("at.npy", x[120:]), **GIVEN}
    firsts = []
    cross = AtPoints._cross
    rows = AtPoints.rows

    def stopping(self, span, covariates):
        if span.start == 40:
            raise KeyboardInterrupt
        return rows(self, span, covariates)

    monkeypatch.setattr(AtPoints, "_cross", lambda self, some: firsts.append(some[0]) or cross(self, some))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(AtPoints, "rows", stopping)
        bri_cli.predict(*command, **options)
    assert bri_cli.predict(*command, **options).resumed
    assert firsts == [0, 30, 40, 70]

    k = kernel(x, 6, "exponential")
    of_y, of_ones = np.linalg.solve(k[:120, :120] + 0.1 * np.eye(120), np.c_[y[:120], np.ones(120)]).T
    mean = of_y.sum() / of_ones.sum()
    assert_close(np.load("out.npy")[:, 0], mean + k[120:, :120] @ (of_y - mean * of_ones))


def test_a_million_records_and_a_million_new_points_are_planned_within_a_gibibyte():
    x = save("x.npy", np.random.default_rng(0).uniform(0, 500, (1_000_000, 2)))
    command = "predict", x, save("y.npy", gaussian(1_000_000, columns=1)), "out.npy", "--at", x, "--variance"
    _, plan = measured(*command, "--kernel=exponential", "--fit=sigma", "--approximate", "--memory=1G", "--dry-run")
    assert plan["memory_bytes"] <= 1024 * MIB and plan["scratch_bytes"] == 0


def rough_field_command():
    x = np.random.default_rng(0).uniform(0, 120, (60_000, 2))
    y = np.sin(x / 9).sum(axis=1) + 0.3 * gaussian(len(x), columns=1)[:, 0]
    files = save("x.npy", x), save("y.npy", y), "out.npy", "--at", save("at.npy", x + 0.1)
    return "predict", *files, "--variance", "--kernel=exponential", "--fit=sigma", "--approximate"


def test_the_least_memory_that_is_advised_is_accepted():
    command = rough_field_command()
    _, refusal = measured(*command, "--memory=120M", "--dry-run", status=4)
    advised = int(re.search(r"--memory (\d+)M", refusal)[1])
    _, plan = measured(*command, f"--memory={advised}M", "--dry-run")
    assert plan["memory_bytes"] <= advised * MIB


@pytest.mark.wide
def test_an_approximate_job_stays_within_its_bound():
    peak, found = measured(*rough_field_command(), "--memory=300M")
    assert peak <= found["memory_bound_bytes"] <= 300 * MIB


@pytest.mark.parametrize("where", ["records", "new"])
def test_a_coordinate_that_is_not_finite_is_refused(where):
    points = {"records": gaussian(600, columns=2), "new": gaussian(600, 1, columns=2)}
    points[where][500, 1] = np.inf
    with pytest.raises(InputError, match=r"not finite|infinit"):
        bri_cli.predict(points["records"], np.arange(600.0), at=points["new"], variance=True, approximate=True, **GIVEN)
