"""Kernels, against their definitions."""

import numpy as np
import pytest
from support import gaussian, kernel

from bri_cli.matrices.kernel import kernel_matrix
from bri_cli.matrices.matrix import held

CLOUD = gaussian(400, columns=3)
POINTS = {
    "ordinary": CLOUD,
    "far from the origin": CLOUD + 1e9,
    "close together": np.vstack([CLOUD[:200], CLOUD[:200] + 1e-7 * CLOUD[200:]]),
    "distant clusters": CLOUD + 1e6 * (np.arange(400) % 3)[:, None],
    "a long line": np.cumsum(np.abs(CLOUD[:, :1]), axis=0),
    "many features": gaussian(210, columns=400) / 15,
}


@pytest.mark.parametrize("kind", ["rbf", "exponential", "matern32", "matern52"])
@pytest.mark.parametrize("name", POINTS)
def test_entries_are_right_to_rounding(name, kind):
    x = POINTS[name]
    matrix, expected = kernel_matrix(held(x, "x"), kind, 1.5), kernel(x, 1.5, kind)
    matrix.read(0, 0, found := np.empty(expected.shape))
    assert np.abs(found - expected).max() < 1e-14
    matrix.read(150, 7, found := np.empty((33, 190)))
    assert np.abs(found - expected[150:183, 7:197]).max() < 1e-14


def test_integers_are_subtracted_before_rounding():
    x = np.array([[0], [700], [1500], [2900]])
    kernel_matrix(held(x + 17 * 10**17, "x"), "rbf", 1000).read(0, 0, found := np.empty((4, 4)))
    assert np.abs(found - kernel(x, 1000, "rbf")).max() < 1e-15
