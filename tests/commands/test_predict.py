"""bri predict, against the textbook's formulas and against other programs."""

from pathlib import Path

import numpy as np
import pandas
import pytest
from strikes import interrupted
from support import MIB, MKL, WINE, assert_close, bri, gaussian, kernel, listing, load, measured, report, save, spd
from textbook import awkward, best_likelihood, dense_reml, simulated, textbook

import bri_cli
from bri_cli import InputError, SingularError, predict
from bri_cli.job import chunks


@pytest.mark.parametrize("seed", range(18))
def test_every_option_across_tile_edges(seed, tile, monkeypatch):
    rng, m, n = np.random.default_rng(seed), 41, 60
    tile(int(rng.integers(7, 30))), monkeypatch.setattr(chunks, "ROWS", 17)
    points, ids, stored = rng.uniform(0, 5, (m + 25, 2)), np.array([f"s{i}" for i in range(m)]), seed % 2
    k = 2 * kernel(points, (1, 2), "matern32") + 0.1 * (seed % 3 == 0) * np.eye(m + 25)
    options = {
        "scale": 2,
        "shift": 0.1 * (seed % 3 == 0),
        "method": ("auto", "cg", "mixed", "lu")[seed // 2 % 4],
        "drop": ["s0"],
    }
    places = pandas.DataFrame(points, columns=["e", "n"]).assign(
        age=rng.uniform(1990, 2020, m + 25), barn=rng.choice(list("xyz"), m + 25)
    )
    source = (
        pandas.DataFrame(kernel(points, (1, 2), "matern32")[:m, :m], ids, ids)
        if stored
        else places[:m][["e", "n"]].set_axis(ids)
    )
    options |= (
        {} if stored else {"kernel": "matern32", "sigma": (1, 2), "at": places[m:].iloc[:, ::-1] if seed % 4 else None}
    )
    rows = rng.integers(1, m - 5, n)
    data = places.iloc[rows][["age", "barn"]].assign(id=ids[rows], w=rng.uniform(1, 3, n), y=rng.normal(50, 1, n))
    extra = pandas.DataFrame(
        {"id": ["s0", "stranger", "s40"], "age": places.age[40], "barn": places.barn[40], "w": 1, "y": [1, 2, None]}
    )
    pandas.concat([extra, data]).to_csv("d.csv", index=False)
    found = predict(
        source,
        "d.csv",
        target="y",
        covariates=["age", "barn"],
        weights="w",
        noise=0.3,
        variance=True,
        strict=True,
        **options,
    )
    x = np.c_[np.ones(m + 25), places.age - 2000, places.barn == "y", places.barn == "z"]
    want, beta, errors = textbook(k, rows, data.y.to_numpy(), x[rows], 0.3 / data.w.to_numpy(), x)
    want[np.setdiff1d(np.arange(m - 1), rows)[:, None], [0, 2]] = np.nan
    want = want[1:m] if options.get("at") is None else want[m:]
    assert np.allclose(found.result, want, 1e-7, 1e-7, equal_nan=True)
    assert_close(
        np.array([*found.coefficients.values(), *found.standard_errors.values()])[[1, 2, 3, 5]],
        np.r_[beta[1:], errors[1]],
        1e-7,
    )
    assert (found.records, found.unmatched_records, found.incomplete_records, listing()) == (n, 2, 1, ["d.csv"])


@pytest.mark.parametrize("kind", ["exponential", "spherical"])
def test_ordinary_kriging_is_pykriges(kind):
    from pykrige.ok import OrdinaryKriging

    x, y = np.random.default_rng(0).uniform(0, 10, (150, 2)), gaussian(100)[0] + 7
    model = {"psill": 2, "range": 4 * (3 if kind == "exponential" else 1), "nugget": 0.1}
    values, variances = OrdinaryKriging(*x[:100].T, y, kind, model).execute("points", *x[100:].T)
    found = predict(x[:100], y, kernel=kind, sigma=4, scale=2, noise=0.1, at=x[100:], variance=True).result
    assert_close(found[:, 0], values.data), assert_close(found[:, 2] + 0.1, variances.data)  # theirs has the nugget


def test_a_gaussian_process_is_scikit_learns():
    """A mean that is fitted is the limit of a constant with a wide prior."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    x, y = gaussian(130, columns=4), gaussian(90)[0]
    theirs = GaussianProcessRegressor(3 * kernels.RBF([1, 2, 3, 4]) + 1e6, alpha=0.2, optimizer=None).fit(x[:90], y)
    mean, deviation = theirs.predict(x[90:], return_std=True)
    found = predict(x[:90], y, kernel="rbf", sigma=[1, 2, 3, 4], scale=3, noise=0.2, at=x[90:], variance=True).result
    assert_close(found[:, 0], mean, 1e-5), assert_close(found[:, 2], deviation**2, 1e-5)


@pytest.mark.sampled(5)
@pytest.mark.parametrize("seed", range(6))
def test_reml_is_the_dense_one(seed, tile):
    tile(97)
    k, rows, data = simulated(seed)
    model = {
        "labels": [f"s{i}" for i in range(len(k))],
        "target": "y",
        "covariates": "x",
        "weights": "w",
        "variance": True,
    }
    found = predict(k, data, **model)
    scale, noise, likelihood = dense_reml(
        k[np.ix_(rows, rows)], data.y.to_numpy(), np.c_[np.ones(len(k)), data.x], data.w.to_numpy()
    )
    assert found.log_likelihood == pytest.approx(likelihood, abs=1e-3)
    assert "boundary" in "".join(found.warnings) or (found.scale, found.noise) == pytest.approx((scale, noise), 5e-3)
    again = predict(k, data, scale=found.scale, noise=found.noise, **model)
    assert np.allclose(again.result, found.result, 1e-6, 1e-7, equal_nan=True)
    assert again.log_likelihood == pytest.approx(found.log_likelihood)


def test_an_estimate_at_a_boundary():
    z = gaussian(80, columns=10)
    assert "the noise is at its boundary" in predict(z @ z.T, z[:, 0]).warnings[0]
    residual = np.linalg.qr(np.c_[z, np.ones(80), gaussian(80, 1, columns=1)])[0][:, -1]
    assert "scale is at its boundary" in predict(z @ z.T, residual).warnings[0]


@pytest.mark.parametrize("share", [0.3, 0.6, 0.9])
def test_reml_keeps_its_steps_across_an_interruption(share, tile):
    tile(40)
    x = gaussian(120, columns=2)
    command = (
        "predict",
        save("x.npy", x),
        save("y.npy", np.sin(x[:, 0]) + gaussian(120)[9] / 4),
        "out.h5",
        "--kernel=rbf",
        "--sigma=1",
        "--variance",
    )
    interrupted(share, *command)
    done = bri(*command)
    assert "resumed" in done.stderr and (share < 0.8 or "REML step 1" not in done.stderr)
    assert_close(load("out.h5", "predictions"), load("expected.h5", "predictions"))
    assert load("out.h5", "column_labels") == ["prediction", "effect", "variance", "reliability"]


@pytest.mark.parametrize(
    ("change", "options", "said"),
    [
        ({"id": list("uvwxyz")}, {}, "no record in common"),
        ({"b": lambda d: 2 * d.a + 1}, {"covariates": "a,b"}, "'b' follows from 'intercept', 'a'"),
        ({"a": [1, 1, 0, 1, 1, 1]}, {"weights": "a"}, "line 4.*must be positive"),
        ({"y": [1, 2, "x", 4, 5, 6]}, {}, "line 4.*'x'"),
        ({"a": [1, 2, np.inf, 4, 5, 6]}, {"covariates": "a"}, "line 4.*'inf'"),
        ({"y": np.nan}, {}, "missing value"),
        ({}, {"target": None}, "--target"),
        ({}, {"covariates": "y"}, "same column"),
        ({}, {"noise": -1}, "not negative"),
        ({}, {"noise": None, "method": "cg"}, "--noise"),
        ({}, {"at": "d.csv"}, "--kernel"),
        ({"y": [1, 2, -999, 4, 5, 6]}, {"strict": True}, "-999"),
    ],
)
def test_bad_records(change, options, said):
    pandas.DataFrame({"id": list("abcdef"), "y": gaussian(6)[0], "a": gaussian(6)[1]}).assign(**change).to_csv(
        "d.csv", index=False
    )
    with pytest.raises(InputError, match=said):
        predict(spd(6), "d.csv", "o.csv", **{"labels": list("abcdef"), "target": "y", "noise": 1} | options)
    assert listing() == ["d.csv"]


def test_bad_covariances_and_points():
    with pytest.raises(SingularError, match=r"not positive definite.*--noise"):
        predict(spd(9) - 2 * np.eye(9), gaussian(9)[0], noise=0.1)
    points, model = (
        pandas.DataFrame(gaussian(9, columns=2), columns=["e", "n"]),
        {"kernel": "spherical", "sigma": 1, "noise": 1},
    )
    for at, said in ((points.rename(columns={"n": "z"}), "lacks 'n'"), (gaussian(9, columns=3), "do not match")):
        with pytest.raises(InputError, match=said):
            predict(points, gaussian(9)[0], at=at, **model)
    for change, said in (({"sigma": (1, 2)}, "2 widths"), ({}, "beyond three")):
        with pytest.raises(InputError, match=said):
            predict(gaussian(9, columns=4), gaussian(9)[0], **model | change)


@pytest.mark.parametrize("header", ["", "FID IID milk\n"])
@pytest.mark.parametrize("separator", [" ", "\t"])
def test_plinks_files(header, separator):
    g, y = spd(5).astype("f4").astype(float), [3.5, -9, 2.25, 4, 1.5]
    (
        g[np.tril_indices(5)].astype("<f4").tofile("g.grm.bin"),
        Path("g.grm.id").write_text("".join(f"{i}\t{i}\n" for i in range(11, 16))),
    )
    Path(name := "y.txt" if header else "y.phen").write_text(
        (header + "".join(f"{15 - i} {15 - i} {y[4 - i]}\n" for i in range(5))).replace(" ", separator)
    )
    predict("g.grm.bin", name, "o.tsv", noise=1, strict=True)
    want = textbook(g, [0, 2, 3, 4], np.delete(y, 1), np.ones((4, 1)), np.ones(4), np.ones((5, 1)))[0]
    assert_close(pandas.read_csv("o.tsv", sep="\t", index_col=0).loc[range(11, 16)].to_numpy(), want[:, :2])


def test_a_grid_larger_than_memory_streams():
    x = gaussian(12, columns=2)
    grid = save("grid.npy", np.resize(x, (8_000_000, 2)))
    command = "predict", save("x.npy", x), save("y.npy", x[:, 0]), "out.npy", "--kernel=rbf", "--sigma=1", "--noise=1"
    assert report(*command, "--at", grid, "--dry-run")["output_bytes"] > 110 * MIB
    assert measured(*command, "--at", grid, "--memory", f"{100 + WINE + MKL}M")[0] <= (100 + WINE + MKL) * MIB
    assert_close(np.load("out.npy", "r")[-8:], bri_cli.predict(x, x[:, 0], kernel="rbf", sigma=1, noise=1).result[:8])


def test_a_map():
    x = gaussian(30, columns=2)
    grid = np.stack(np.meshgrid(np.linspace(-2, 2, 15), np.linspace(-1, 1, 9)), axis=2).reshape(-1, 2)
    predict(x, x[:, 0], "o.csv", kernel="rbf", sigma=1, noise=0.1, at=grid, plot="map.svg")
    assert "standard error" in Path("map.svg").read_text("utf-8")


@pytest.mark.parametrize("seed", range(4))
def test_reml_on_an_awkward_matrix(seed):
    k, y = awkward(seed)
    assert predict(k, y).log_likelihood > best_likelihood(k, y) - 0.05


@pytest.mark.parametrize(("unit", "size"), [(1e200, 1), (1e-200, 1), (1e100, 1e200), (1e-90, 1e-200)])
def test_reml_in_any_units(unit, size):
    k, y = awkward(2)
    plain, found = predict(k, y), predict(k * size, y * unit)
    assert_close(found.result / unit, plain.result, 1e-3)
    assert found.log_likelihood + (len(y) - 1) * np.log(unit) == pytest.approx(plain.log_likelihood)
    if size == 1:
        assert found.noise is None and "range of a double" in found.warnings[-1]
    else:
        assert found.noise / unit**2 == pytest.approx(plain.noise, 1e-2)
