import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import linear_sum_assignment

from bri_cli.algorithms.sparse.matching import matching


@pytest.mark.parametrize("seed", range(30))
def test_the_product_is_the_largest_or_a_row_is_left_over(seed):
    rng = np.random.default_rng(seed)
    powers = rng.integers(-20, 20, (40, 40))
    is_there = (rng.random((40, 40)) < 0.06 + seed / 200) & ~np.eye(40, dtype=bool)
    rows, surplus = matching(scipy.sparse.csr_array(is_there * 2.0**powers))

    best = linear_sum_assignment(np.where(is_there, -powers, 10**6))
    assert (surplus is None) == is_there[best].all()
    assert sorted(rows) == list(range(40))
    if surplus is None:
        assert is_there[rows, np.arange(40)].all() and powers[rows, np.arange(40)].sum() == powers[best].sum()
