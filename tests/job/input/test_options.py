"""--keep, --drop, --symmetric, --ridge and kernels, on every command and in every way of running, against NumPy."""

import json
from pathlib import Path

import numpy as np
import pandas
import pytest
from support import assert_close, bri, gaussian, kernel, load, report, save, spd

import bri_cli
from bri_cli import InputError

M = 41
IDS = [f"id{i}" for i in range(M)]
KEPT = np.flatnonzero(np.arange(M) % 4 != 1)


def cases():
    """Each gives a file, its options, and the matrix that they mean."""
    s, g, x = spd(M), gaussian(M) + 9 * np.eye(M), gaussian(M, columns=3)
    part, holed = np.ix_(KEPT, KEPT), s.copy()
    holed[1], holed[:, 5] = np.nan, np.nan
    Path("keep").write_text("".join(f"{IDS[i]}\n" for i in KEPT[::-1]))
    Path("drop").write_text("".join(f"{i}\n" for i in range(1, M, 4)))
    pandas.DataFrame(holed, IDS, IDS).to_csv("holed.csv")
    lower, upper = np.where(np.tri(M), s, np.nan), np.asfortranarray(np.triu(s))
    return {
        "keep": ("holed.csv", {"keep": "keep"}, s[part]),
        "drop": (save("holed.npy", holed), {"drop": "drop"}, s[part]),
        "lower": (save("lower.npy", lower), {"symmetric": "lower"}, s),
        "upper": (save("upper.npy", upper), {"symmetric": "upper"}, s),
        "mean": (save("g.npy", g), {"symmetric": "mean"}, (g + g.T) / 2),
        "packed": (save("packed.npy", s[np.triu_indices(M)]), {"symmetric": "upper"}, s),
        "all": (
            "lower.npy",
            {"drop": "drop", "symmetric": "lower", "scale": 2, "shift": 1, "ridge": 0.5},
            (a := 2 * s[part] + np.eye(len(KEPT))) + 0.5 * a.diagonal().mean() * np.eye(len(a)),
        ),
        "linear": (save("x.npy", x), {"kernel": "linear", "ridge": 0.1}, x @ x.T + (x * x).sum() / M / 10 * np.eye(M)),
        "gram": (save("tall.npy", t := gaussian(90, columns=M)), {"kernel": "linear", "transposed": True}, t.T @ t),
        "some points": ("x.npy", {"kernel": "matern32", "sigma": 1, "drop": "drop"}, kernel(x[KEPT], 1, "matern32")),
        "columns": (
            "x.npy",
            {"kernel": "exponential", "sigma": 2, "columns": "0,2"},
            kernel(x[:, ::2], 2, "exponential"),
        ),
    }


NAMES = "keep", "drop", "lower", "upper", "mean", "packed", "all", "linear", "gram", "some points", "columns"


@pytest.mark.sampled(4)
@pytest.mark.parametrize("method", ["auto", "lu", "cg"])
@pytest.mark.parametrize("name", NAMES)
def test_on_every_command(name, method, tile, caplog):
    tile(7)
    path, options, a = cases()[name]
    options, inverse, b = options | {"method": method}, np.linalg.inv(a), -(-len(a) // 3)
    assert_close(bri_cli.invert(path, **options).result, inverse, 1e-8)
    assert_close(bri_cli.diag(path, **options).result, inverse.diagonal(), 1e-8)
    assert_close(bri_cli.block(path, 1, 0, k=3, **options).result, inverse[b : 2 * b, :b], 1e-8, inverse)
    assert not caplog.text
    assert_close(bri_cli.solve(path, y := gaussian(len(a), columns=2), **options).result, inverse @ y, 1e-8)
    assert ("--match position" in caplog.text) == (name == "keep")  # which has ids


@pytest.mark.parametrize("name", NAMES)
def test_by_recursion_in_a_factor_folder_and_verified(name):
    from bri_cli import verify

    path, options, a = cases()[name]
    assert_close(bri_cli.invert(path, method="bri", k=2, **options).result, np.linalg.inv(a), 1e-6)
    bri_cli.factor(path, "factors", **options)
    bri_cli.invert("factors", "out.h5", **options)
    assert_close(load("out.h5"), np.linalg.inv(a))
    assert verify(path, "out.h5", **options).residual < 1e-13


def test_on_a_cluster(tile):
    tile(12)
    path, options, a = cases()["all"]
    for method in ("auto", "bri"):
        assert_close(bri_cli.invert(path, workers=1, method=method, k=2, **options).result, np.linalg.inv(a), 1e-7)


def test_a_factor_folder_remembers():
    cases()
    bri("factor", "holed.csv", "factors", "--keep", "keep", "--ridge", 0.25)
    assert json.loads(bri("info", "factors", "--json").stdout)["matrices"][0]["options"] == {
        "keep": "keep",
        "ridge": "0.25",
    }
    assert "--ridge" in bri("diag", "factors", "--ridge", 0.5, status=2).stderr
    Path("keep").write_text("id0\nid2\n")
    assert "--keep" in bri("diag", "factors", "--keep", "keep", status=2).stderr
    y = pandas.Series(np.arange(M, dtype=float), IDS)
    a = spd(M)[np.ix_(KEPT, KEPT)]
    expected = np.linalg.solve(a + 0.25 * a.diagonal().mean() * np.eye(len(a)), y.to_numpy()[KEPT])
    for rhs in (y[::-1], y.iloc[KEPT[::-1]], y.to_numpy(), y.to_numpy()[KEPT]):
        assert_close(bri_cli.solve("factors", rhs).result, expected)


def test_ids_from_python_and_as_plink_lists_them():
    a = spd(4)
    a[np.tril_indices(4)].astype("<f4").tofile("g.grm.bin")
    Path("g.grm.id").write_text("f 1\nf 2\ng 1\ng 3\n")
    expected = np.linalg.inv(a.astype("f4").astype(float)[1:3, 1:3])
    for listed in ("g 1\nf 2\n", "#FID\tIID\r\ng\t1\r\nf\t2\r\n", "f 2 0 0 1 -9\ng 1 0 0 2 -9\n", "f,2\ng,1\ng,1"):
        Path("keep").write_text(listed)
        assert_close(bri_cli.invert("g.grm.bin", keep="keep").result, expected)
    assert_close(bri_cli.invert("g.grm.bin", drop=[("f", 1), ("g", 3)]).result, expected)
    assert_close(bri_cli.invert(a, keep=np.array([2, 1])).result, np.linalg.inv(a[1:3, 1:3]))


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"keep": [0, 9]}, "'9'"),
        ({"drop": [0, 1, 2]}, "leave no row"),
        ({"keep": [True, False]}, "mask of 2"),
        ({"keep": "absent"}, "does not exist"),
        ({"ridge": -1}, "negative"),
        ({"kernel": "linear", "sigma": 1}, "no width"),
        ({"kernel": "matern52"}, "--sigma"),
        ({"columns": "0"}, "--kernel"),
        ({"match": "common"}, "--keep"),
    ],
)
def test_refusals(options, said):
    with pytest.raises(InputError, match=said):
        bri_cli.invert(spd(3), **options)


def test_standard_input_twice_with_other_numbers():
    for diagonal in (2, 4):
        bri("invert", "-", "out.npy", "--force", input=f"{diagonal},0\n0,1\n")
        assert np.load("out.npy")[0, 0] == pytest.approx(1 / diagonal)
    assert "2x2" in bri("info", "-", input="1,0\n0,1\n").stdout
    assert report("invert", save("a.npy", spd(3)), "out.h5", "--ridge", 1)["positive_definite"]


def test_totals_that_are_dropped_get_no_warning(caplog):
    table = pandas.DataFrame(a := np.abs(gaussian(4)) / 9, list("abcd"), list("abcd"))
    table["Total"] = table.sum(axis=1)
    table.loc["Total"] = table.sum()
    table.to_csv("in.csv"), table[["a"]].to_csv("y.csv")
    found = bri_cli.solve("in.csv", "y.csv", drop=["Total"], scale=-1, shift=1)
    assert_close(found.result, np.linalg.solve(np.eye(4) - a, a[:, 0]))
    assert not caplog.text
