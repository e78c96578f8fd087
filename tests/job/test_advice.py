"""Advice is followed, and must then work."""

import re

import numpy as np
import pandas
import pytest
from support import gaussian, kriging, spd

import bri_cli
from bri_cli import InputError, SingularError


def advice(a, **options):
    try:
        return " ".join(bri_cli.diag(a, **options).warnings)
    except SingularError as error:
        return str(error)


@pytest.mark.parametrize("method", ["auto", "cholesky", "cg"])
@pytest.mark.parametrize("seed", range(6))
def test_the_ridge_is_large_enough_and_no_larger(seed, method):
    rng = np.random.default_rng(seed)
    a = spd(m := int(rng.choice([5, 60, 300])), seed) * 10.0 ** rng.integers(-6, 7)
    a -= 1.2 * (least := np.linalg.eigvalsh(a)[0]) * np.eye(m)
    said = advice(a, method=method, ridge=0.01 * (seed % 2))
    for name, size in (sizes := re.findall(r"--(ridge|shift) ([\d.e+-]*\d)", said)):
        assert bri_cli.diag(a, method=method, **{name: float(size)}).positive_definite
    assert len(sizes) == 2 and float(sizes[1][1]) < 0.3 * least, said


def test_a_zero_diagonal_needs_a_shift():
    said = advice(kriging(20), method="cholesky")
    assert "--ridge" not in said
    assert bri_cli.diag(kriging(20), shift=float(re.search(r"--shift ([\d.e+]*\d)", said)[1])).positive_definite


@pytest.mark.parametrize("symmetric", [False, True])
def test_dependent_rows_are_named(symmetric):
    g, ids = gaussian(30), [f"s{i}" for i in range(30)]
    g[17] = g[3] - 2 * g[22]
    said = advice(frame := pandas.DataFrame(g @ g.T if symmetric else g, ids, ids), drop=["s1"] * symmetric)
    assert re.findall(r"'(s\d+)'", said) == ["s3", "s17", "s22"]
    assert bri_cli.diag(frame, drop=["s17"]).rcond > 1e-9
    assert bri_cli.diag(frame, shift=float(re.search(r"--shift ([\d.e+-]*\d)", said)[1])).rcond > 1e-15


def test_a_right_hand_side_that_lies_the_other_way():
    ids = list("abcd")
    pandas.DataFrame(gaussian(2, columns=4), ["u", "v"], ids).to_csv("y.csv")
    for matrix, rhs in ((pandas.DataFrame(spd(4), ids, ids), "y.csv"), (spd(4), gaussian(2, columns=4))):
        with pytest.raises(InputError, match="--rhs-transposed"):
            bri_cli.solve(matrix, rhs)
        assert np.allclose(spd(4) @ bri_cli.solve(matrix, rhs, rhs_transposed=True).result, gaussian(2, columns=4).T)


@pytest.mark.parametrize("match", ["labels", "common"])
def test_repeated_ids_are_called_that(match):
    with pytest.raises(InputError, match="'a' repeated"):
        bri_cli.solve(spd(3), pandas.Series([1.0, 2, 3], list("aab")), labels=list("abc"), match=match)
