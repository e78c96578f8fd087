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


@pytest.mark.sampled(5)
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


def followed(said, a, name, **options):
    """The value that is advised for an option, which must then serve without a warning."""
    value = float(re.search(rf"--{name} ([\d.e+-]*\d)", said)[1])
    assert not bri_cli.diag(a, **options | {name: value}).warnings
    return value


@pytest.mark.parametrize("least", [-1e-8, -1e-5, -1e-2])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_the_ridge_follows_a_faint_negative_eigenvalue(least, dtype):
    z = np.repeat(gaussian(10, columns=400), 30, axis=0) + gaussian(300, 1, columns=400) / 2
    z -= z.mean(axis=0)
    a = (z @ z.T / 400 + least * np.eye(300)).astype(dtype)
    assert followed(advice(a), a, "ridge") < 1e-3 - 2 * least


@pytest.mark.parametrize("shift", [1, -3, 1e6])
def test_the_advised_shift_is_near_the_given_one(shift):
    a = shift * np.diag([1.0, 0.5, 0.25]) + np.triu(np.ones((3, 3)), 1)
    options = {"scale": -1, "shift": shift, "symmetric": "none"}
    assert followed(advice(a, **options), a, "shift", **options) == pytest.approx(shift, 1e-5)


def test_twin_points_are_named():
    points = pandas.DataFrame(gaussian(9, columns=2), [f"well{i}" for i in range(9)])
    points.iloc[7] = points.iloc[2]
    y = pandas.Series(gaussian(9)[0], points.index)[1:]
    with pytest.raises(SingularError, match=r"'well2', 'well7' are at the same point.*--noise"):
        bri_cli.predict(points, y, kernel="exponential", sigma=1, noise=0)


@pytest.mark.parametrize("method", ["auto", "cg", "mixed"])
def test_predict_advises_no_other_method(method):
    a = spd(9) + np.eye(9, k=1) / 100
    with pytest.raises(bri_cli.BriError, match="--symmetric mean") as caught:
        bri_cli.predict(a, gaussian(9)[0], noise=1, method=method)
    assert not re.search("--method (lu|auto)", str(caught.value))
    bri_cli.predict(a, gaussian(9)[0], noise=1, method=method, symmetric="mean")


@pytest.mark.parametrize("side", ["row", "column"])
def test_totals_that_spoil_the_square(side):
    frame = pandas.DataFrame(spd(4), list("abcd"), list("abcd"))
    frame.loc["Total"] = frame.sum()
    (frame if side == "row" else frame.T).to_csv("m.csv")
    with pytest.raises(InputError, match=f"last {side}, 'Total'"):
        bri_cli.diag("m.csv")


def test_warnings_of_one_kind_are_capped():
    words = {f"sample{j}": ["0/1", "1/1", "0/1", "0/0"] for j in range(200)}
    pandas.DataFrame({"position": [0.5, 1.5, 2.5, 3.5], **words}).to_csv("m.csv", index=False)
    said = bri_cli.diag("m.csv", kernel="linear", shift=1).warnings
    assert len(said) == 5 and "not shown" in said[-1]
