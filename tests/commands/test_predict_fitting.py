"""--fit, --random, --folds, --also and --approximate, through the command."""

import numpy as np
import pandas
import pytest
import scipy.sparse
from strikes import interrupted
from support import assert_close, bri, gaussian, kernel, listing, report
from textbook import textbook

import bri_cli
from bri_cli import InputError

N = 60
IDS = [f"cow{i}" for i in range(N)]
G = np.kron(np.eye(N // 4), 0.5 + 0.5 * np.eye(4))


def herd():
    """Two records of most cows, in no order."""
    rng = np.random.default_rng(0)
    rows = rng.permutation(np.arange(N).repeat(2))[:100]
    cage = rng.integers(8, size=100)
    y = (np.linalg.cholesky(G) @ rng.standard_normal(N))[rows] + rng.standard_normal(8)[cage] + rng.normal(9, 1, 100)
    records = {
        "id": np.array(IDS)[rows],
        "cage": cage,
        "year": 2020 + np.arange(100) % 3,
        "age": rng.random(100),
        "y": y,
    }
    return pandas.DataFrame(G, IDS, IDS), pandas.DataFrame(records), rows


def refitted(v, x, y, folds):
    """Each record's prediction from the other folds, and the variance of its error."""
    found = np.empty((len(y), 2))
    for fold in set(folds):
        rest = np.flatnonzero(folds != fold)
        found[folds == fold] = textbook(v, rest, y[rest], x[rest], np.zeros(len(rest)), x)[0][folds == fold][:, ::2]
    return found


@pytest.mark.sampled(5)
@pytest.mark.parametrize("folds", ["loo", "4", "year", "id"])
@pytest.mark.parametrize("method", ["auto", "cg", "sparse"])
def test_folds_equal_refitting(folds, method, tile):
    tile(20)
    g, records, rows = herd()
    options = {"target": "y", "covariates": "age", "noise": 0.8, "random": "cage=0.5", "method": method, "strict": True}
    found = bri_cli.predict(g, records, folds=folds, held_out="h.csv", **options)
    held = pandas.read_csv("h.csv")
    assert list(held) == ["id", "fold", "observed", "prediction", "variance"]
    assert list(held.id) == list(records.id) and held.fold.nunique() == {"loo": 100, "4": 4}.get(
        folds, held.fold.nunique()
    )
    if folds in records:
        assert list(held.fold) == list(records[folds])

    v = G[np.ix_(rows, rows)] + 0.5 * np.equal.outer(*[records.cage.to_numpy()] * 2) + 0.8 * np.eye(100)
    expected = refitted(v, np.c_[np.ones(100), records.age], records.y.to_numpy(), held.fold.to_numpy())
    assert_close(held[["prediction", "variance"]].to_numpy(), expected, 1e-7)
    assert found.held_out_rmse == pytest.approx(np.sqrt(np.mean((records.y - expected[:, 0]) ** 2)))
    assert_close(found.result[:, 1], bri_cli.predict(g, records, **options).result[:, 1], 1e-7)


@pytest.mark.parametrize(("folds", "method"), [("loo", "auto"), ("year", "auto"), ("year", "cg")])
def test_a_level_that_only_one_fold_has_gives_no_prediction(folds, method, caplog):
    g, records, _ = herd()
    records["barn"] = ["lone"] + ["east", "west", "west"] * 3 + ["east"] * 90
    records.loc[1:9, "barn"] = ["west", "west", "west"] * 3
    options = {"target": "y", "noise": 1, "method": method, "folds": folds, "force": True}
    bri_cli.predict(g, records, covariates="barn", held_out="h.csv", **options)
    held = pandas.read_csv("h.csv")
    assert held.prediction.isna().tolist() == [True] + [False] * 99 and "1 of the 100 records" in caplog.text

    bri_cli.predict(g, records[1:], covariates="barn", held_out="rest.csv", **options)
    assert_close(held.prediction[1:].to_numpy(), pandas.read_csv("rest.csv").prediction.to_numpy(), 1e-7)


@pytest.mark.parametrize("form", ["column", "index", "unnamed", "sparse"])
def test_the_ids_may_be_a_random_effect_too(form):
    g, records, _ = herd()
    expected = bri_cli.predict(g, records.assign(cow="c" + records.id), target="y", random="cow,cage", strict=True)
    name = "animal" if form == "unnamed" else "id"
    data = records.set_index("id") if form == "index" else records.rename(columns={"id": name})
    matrix, options = (scipy.sparse.csr_array(G), {"labels": IDS, "method": "sparse"}) if form == "sparse" else (g, {})
    found = bri_cli.predict(matrix, data, target="y", random=[name, "cage"], **options)
    assert list(found.random.values()) == pytest.approx(list(expected.random.values()), 1e-3, abs=1e-4)
    assert set(found.parameter_errors) == {"scale", "noise", name, "cage", "heritability"}


def test_what_is_held_and_the_summary_that_repeats_the_fit():
    g, records, _ = herd()
    g.to_csv("g.csv"), records.to_csv("d.csv", index=False)
    command = "predict", "g.csv", "d.csv", "out.csv", "--target", "y", "--force"
    assert report(*command, "--fit", "noise", "--scale", 1)["scale"] == 1
    assert report(*command, "--fit", "scale", "--noise", 0.7)["noise"] == 0.7
    assert set(report(*command, "--noise", 0.7, "--random", "cage")["parameter_errors"]) == {"cage", "heritability"}

    summary = bri(*command, "--random", "cage").stderr
    first = pandas.read_csv("out.csv", index_col=0)
    [line] = [line for line in summary.splitlines() if "log-likelihood" in line and "--noise" in line]
    assert "heritability" in summary
    bri(*command, *line.removeprefix("bri: ").partition(",")[0].split())
    assert_close(pandas.read_csv("out.csv", index_col=0).to_numpy(), first.to_numpy(), 1e-5)


def wells(count, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 30, (count, 2))
    level = np.linalg.cholesky(kernel(x, 4, "exponential") + 0.1 * np.eye(count)) @ rng.standard_normal(count)
    return pandas.DataFrame({"east": x[:, 0], "north": x[:, 1], "depth": rng.random(count), "level": level})


SPATIAL = {"target": "level", "columns": "east,north", "kernel": "exponential"}


@pytest.mark.parametrize("share", [0.3, 0.9])
def test_a_fit_and_its_folds_continue_after_a_kill(share):
    wells(80).to_csv("w.csv", index=False)
    command = [
        "predict",
        "w.csv",
        "w.csv",
        "out.csv",
        "--fit",
        "sigma",
        "--folds",
        "3",
        "--held-out",
        "h.csv",
        "--force",
    ]
    command += [word for name, value in SPATIAL.items() for word in (f"--{name}", value)]
    interrupted(share, *command, out="out.csv")
    found = report(*command[:10], *command[11:])
    assert found["resumed"] and not found["warnings"]
    assert_close(*(pandas.read_csv(name).to_numpy() for name in ("out.csv", "expected.csv")))
    assert listing() == ["expected.csv", "h.csv", "out.csv", "w.csv"]


def test_further_columns_and_the_frame():
    data = wells(40).set_axis([f"w{i}" for i in range(40)])
    found = bri_cli.predict(
        data, data, sigma=4, noise=0.1, also="depth,pev,east,total_variance", drop=["w3"], **SPATIAL
    )
    frame = found.to_frame()
    kept = data.drop("w3")
    assert list(frame) == ["prediction", "effect", "depth", "pev", "east", "total_variance"]
    assert frame[["depth", "east"]].equals(kept[["depth", "east"]])

    k = kernel(kept[["east", "north"]].to_numpy(), 4, "exponential")
    expected = textbook(k, np.arange(39), kept.level.to_numpy(), np.ones((39, 1)), np.full(39, 0.1), np.ones((39, 1)))[
        0
    ]
    assert_close(frame[["pev", "total_variance"]].to_numpy(), np.c_[1 - expected[:, 3], expected[:, 2] + 0.1])
    assert "_labels" not in found.as_dict()


def test_the_plot_of_held_out_predictions():
    g, records, _ = herd()
    bri_cli.predict(g, records, target="y", noise=1, folds="loo", plot="p.png")
    assert listing() == ["p.png"]


def test_approximate_estimates_are_near_the_exact_ones_and_its_predictions_are_exact():
    data = wells(1200)
    options = {"at": wells(100, 1), "variance": True, **SPATIAL}
    found = bri_cli.predict(data, data, fit="sigma", approximate=True, **options)
    exact = bri_cli.predict(data, data, fit="sigma", **options)
    assert (found.method, found.approximated, found.warnings) == ("cg", ["likelihood", "variances"], [])
    for name in ("sigma", "scale", "noise"):
        assert abs(found.details[name] - exact.details[name]) < 0.5 * exact.parameter_errors[name]
        assert found.parameter_errors[name] == pytest.approx(exact.parameter_errors[name], 0.4)

    same = bri_cli.predict(data, data, sigma=found.sigma, scale=found.scale, noise=found.noise, **options).result
    assert_close(found.result[:, :2], same[:, :2], 1e-7)
    worst = np.abs(found.result[:, 2] / same[:, 2] - 1).max()
    assert worst / 30 < found.variance_error < 0.02


def test_poor_approximate_variances_are_warned_of(caplog):
    x = gaussian(1500, columns=2)
    options = {"kernel": "rbf", "sigma": 2, "noise": 1, "variance": True}
    found = bri_cli.predict(x, gaussian(1500, 1, columns=1), approximate=True, **options)
    assert found.variance_error > 0.1 and "leave out --approximate" in caplog.text


def test_a_job_that_would_take_days_names_the_way_out():
    x = gaussian(400_000, columns=2)
    found = bri_cli.predict(x, x[:, 0].copy(), kernel="exponential", fit="sigma", dry_run=True)
    assert any("--approximate" in warning for warning in found.warnings)
    with pytest.raises(InputError, match="--approximate"):
        bri_cli.predict(x[:50], x[:50, 0].copy(), kernel="exponential", sigma=1, method="cg")


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"fit": "range"}, "sigma, scale and noise"),
        ({"fit": "sigma"}, "add a --kernel"),
        ({"random": "cage=-1"}, "not negative"),
        ({"random": "pen"}, "pen"),
        ({"random": "y"}, "same column"),
        ({"folds": 101}, "from 2 to"),
        ({"held_out": "h.csv"}, "add --folds"),
        ({"folds": "loo", "held_out": "h.npy"}, ".csv or .tsv"),
        ({"effects": "e.csv"}, "markers themselves"),
        ({"also": "east"}, "pev and total_variance"),
        ({"approximate": True}, "near neighbours"),
    ],
)
def test_refusals(options, said):
    g, records, _ = herd()
    with pytest.raises(InputError, match=said):
        bri_cli.predict(g, records, target="y", **options)
