"""Supernodes and their neighbours, against brute force."""

import numpy as np
import pytest
from in_memory import Backend
from support import assert_close, kernel

from bri_cli.algorithms.vecchia import local, supernodes
from bri_cli.algorithms.vecchia.search import ABSENT, Search

LAYOUTS = {
    "square": lambda rng, n: rng.uniform(0, 9, (n, 2)),
    "line": lambda rng, n: np.arange(n)[:, None] / 7,
    "five dimensions": lambda rng, n: rng.standard_normal((n, 5)),
    "clusters": lambda rng, n: rng.uniform(0, 9, (4, 2))[rng.integers(4, size=n)] + rng.normal(0, 1e-3, (n, 2)),
    "one place": lambda rng, n: np.ones((n, 2)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("n", "neighbours"), [(1, 32), (9, 32), (64, 64), (333, 3), (1001, 47)])
def test_each_point_is_a_member_once_and_its_neighbours_are_earlier(layout, n, neighbours):
    x = LAYOUTS[layout](np.random.default_rng(n), n)
    earlier = set()
    for row in supernodes.sets_of(x, neighbours, Backend().each):
        near, members = (part[part != ABSENT].tolist() for part in np.split(row, [neighbours]))
        assert len(near) == len(set(near)) == min(neighbours, len(earlier))
        assert earlier.issuperset(near) and earlier.isdisjoint(members)
        earlier.update(members)
    assert earlier == set(range(n))


@pytest.mark.parametrize("before", [2000, 700])
def test_the_neighbours_are_the_nearest_and_some_farther_ones(before):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 9, (2000, 2))
    new = rng.uniform(0, 9, (30, 1, 2))
    for point, found in zip(new, Search(x, far=5).around(new, 30, before=np.full(30, before))):
        by_distance = np.argsort(np.linalg.norm(x[:before] - point, axis=1))
        assert set(by_distance[:20]) <= set(found) <= set(by_distance)
        assert set(found) - set(by_distance[:60])


def test_with_all_earlier_points_as_neighbours_the_rows_are_a_root_of_the_inverse():
    x = np.random.default_rng(0).uniform(0, 3, (50, 2))
    ridges = np.linspace(0.01, 0.5, 50)
    sets = supernodes.sets_of(x, 48, Backend().each)
    rows = local.whitenings(local.covariances("matern32", x[sets], ridges, sets), supernodes.members(48))

    product = np.zeros((50, 50))
    for points, g in zip(sets, rows):
        is_present = points != ABSENT
        product[np.ix_(points[is_present], points[is_present])] += (g.T @ g)[np.ix_(is_present, is_present)]
    assert_close(product, np.linalg.inv(kernel(x, 1, "matern32") + np.diag(ridges)))
