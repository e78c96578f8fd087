"""Cross-validation against retraining, fold by fold."""

import re
from pathlib import Path

import numpy as np
import pandas
import pytest
from support import DATA, MIB, assert_close, bordered, bri, gaussian, measured, needs_data, rbf, report

from bri_cli import InputError, lssvm


def retrained(x, y, folds, sigma=2.0, gamma=5.0):
    scores = np.empty(y.shape)
    for fold in set(folds):
        out = folds == fold
        solution = np.linalg.solve(bordered(x[~out], sigma, gamma), np.insert(y[~out], 0, 0, axis=0))
        scores[out] = rbf(x, sigma)[out][:, ~out] @ solution[1:] + solution[0]
    return scores


def run(x, y, folds=4, path="data.csv", options=(), **design):
    pandas.DataFrame(x).add_prefix("x").assign(y=y).to_csv("data.csv", index=False)
    found = lssvm(path, "out.csv", gamma=5, sigma=2, folds=folds, force=True, **design, **dict(options))
    return found.details, pandas.read_csv("out.csv")


X = gaussian(53, columns=3)


@pytest.mark.parametrize(("folds", "order"), [(5, 53), (5, 16), (2, 8), (None, 16), (40, 9)])
@pytest.mark.parametrize("method", ["auto", "lu"])
def test_regression_also_with_folds_larger_than_a_tile(folds, order, method, tile):
    tile(order)
    y = np.sin(X[:, 0]) + 3
    details, table = run(X, y, folds, options={"method": method})
    assert list(table) == ["row", "fold", "actual", "predicted", "score"]
    assert list(table.row) == list(range(53))
    assert np.ptp(np.bincount(table.fold)) <= 1
    expected = retrained(X, y, table.fold.to_numpy())
    assert np.abs(table.score - expected).max() < 1e-8
    assert details["rmse"] == pytest.approx(np.sqrt(np.mean((expected - y) ** 2)))


@pytest.mark.parametrize("names", [("no", "yes"), (2, 10), (0.5, 1.5)])
def test_two_classes_in_sorted_order(names):
    positive = X[:, 0] + X[:, 1] ** 2 > 1
    details, table = run(X, np.where(positive, names[1], names[0]))
    expected = retrained(X, np.where(positive, 1.0, -1.0), table.fold.to_numpy())
    assert np.abs(table.score - expected).max() < 1e-8
    assert list(table.predicted) == [names[int(score >= 0)] for score in expected]
    assert details["accuracy"] == np.mean((expected >= 0) == positive)


def test_more_classes_go_one_against_the_rest():
    y = X.argmax(axis=1)
    _, table = run(X, y)
    expected = retrained(X, np.where(y[:, None] == np.arange(3), 1.0, -1.0), table.fold.to_numpy())
    assert list(table.predicted) == list(expected.argmax(axis=1))
    assert np.abs(table.score - expected.max(axis=1)).max() < 1e-8
    assert "rmse" in run(X, y, task="regression")[0]


def test_target_standardizing_and_seed():
    x = X * [1, 50, 0] + 7
    np.savez_compressed("data.npz", np.column_stack([x[:, :1], X[:, 2], x[:, 1:]]))
    _, table = run(x, X[:, 2], path="data.npz", target="1", standardize=True)
    scaled = (x - x.mean(axis=0))[:, :2] / x.std(axis=0)[:2]
    assert np.abs(table.score - retrained(scaled, X[:, 2], table.fold.to_numpy())).max() < 1e-8
    _, by_name = run(X[:, :2], X[:, 2], target="x0", seed=1)
    assert np.abs(by_name.score - retrained(X[:, 1:], X[:, 0], by_name.fold.to_numpy())).max() < 1e-8
    assert list(by_name.fold) != list(table.fold)


@pytest.mark.parametrize("target", ["kind", "0"])
def test_a_first_column_of_words_can_be_the_target(target):
    frame = pandas.DataFrame(X).add_prefix("x")
    frame.insert(0, "kind", np.where(X[:, 0] > 0, "b", "a"))
    frame.to_csv("first.csv", index=False)
    _, table = run(X, 0, path="first.csv", target=target)
    assert np.abs(table.score - retrained(X, np.sign(X[:, 0]), table.fold.to_numpy())).max() < 1e-8


def test_a_grid_names_the_best():
    run(X, np.sin(X[:, 0]))
    args = "lssvm", "data.csv", "--gamma", "0.01,100", "--sigma", 2, "--sigma", 0.01, "--folds", "loo"
    found = report(*args)
    assert (len(found["grid"]), found["gamma"], found["sigma"]) == (4, 100, 2)
    assert found["rmse"] == min(row["rmse"] for row in found["grid"])
    assert "best: gamma 100  sigma 2" in bri(*args).stdout


def test_bad_designs():
    for design, message in (({"folds": 54}, "54 folds"), ({"target": "z"}, "x0, x1"), ({"folds": 1}, "1 folds")):
        with pytest.raises(InputError, match=message):
            run(X, X[:, 0], **design)
    with pytest.raises(InputError, match="line 9, column 4"):
        run(X, np.where(np.arange(53) == 7, np.nan, X[:, 0]))


@needs_data
def test_phoneme_in_200_mib():
    peak, found = measured("lssvm", DATA / "phoneme.csv", "--gamma", 10, "--sigma", 0.5, "--memory", "200M")
    assert peak <= 200 * MIB
    assert found["accuracy"] > 0.85


@pytest.mark.parametrize("method", ["auto", "cg"])
@pytest.mark.parametrize("ending", ["csv", "parquet", "npy"])
def test_a_subset_whose_other_rows_have_missing_values(ending, method):
    y, rows = np.sin(X[:, 0]), np.setdiff1d(np.arange(53), [3, 20, 21])
    frame = pandas.DataFrame(X, [f"s{i}" for i in range(53)], list("abc"), copy=True).assign(y=y)
    frame.iloc[3, 1] = frame.iloc[20, 3] = np.nan
    {"csv": frame.to_csv, "parquet": frame.to_parquet, "npy": lambda path: np.save(path, frame)}[ending](f"in.{ending}")
    ids = range(53) if ending == "npy" else frame.index
    options = {"keep": [ids[i] for i in (21, *rows[::-1])], "drop": [ids[21]], "method": method}
    lssvm(f"in.{ending}", "out.csv", gamma=5, sigma=2, folds=4, **options)
    table = pandas.read_csv("out.csv")
    assert list(table.row) == list(rows)
    assert np.abs(table.score - retrained(X[rows], y[rows], table.fold.to_numpy())).max() < 1e-8
    with pytest.raises(InputError, match="missing"):
        lssvm(f"in.{ending}", None, gamma=5, sigma=2, folds=4, drop=[ids[20]])


CLASSES = np.where(X[:, 0] > 0, "yes", "no").astype(object)
SAMPLES = pandas.DataFrame(X, columns=list("abc"))
ODD = np.arange(53) == 4


def scores(table, ending, **design):
    getattr(table, f"to_{ending}")(f"in.{ending}", index=False)
    lssvm(f"in.{ending}", "out.csv", gamma=5, sigma=2, folds=4, force=True, threads=1, **design)
    return pandas.read_csv("out.csv")


@pytest.mark.parametrize("ending", ["csv", "parquet"])
@pytest.mark.parametrize(
    "columns",
    [
        {"y": CLASSES, "SampleID": [f"s{i}" for i in range(53)]},
        {"y": CLASSES, "id": range(53)},
        {"id": np.arange(53.0), "y": CLASSES},
        {"label": (CLASSES == "yes") * 1},
    ],
)
def test_ids_are_neither_feature_nor_response(columns, ending, caplog):
    table = scores(SAMPLES.assign(**columns), ending)
    assert np.abs(table.score - retrained(X, np.sign(X[:, 0]), table.fold.to_numpy())).max() < 1e-8
    assert not caplog.text


@pytest.mark.parametrize("ending", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"y": np.where(ODD, "Yes", CLASSES)}, "spell it one way"),
        ({"y": np.where(ODD, "?", CLASSES)}, "missing value|no response"),
        ({"y": np.where(ODD, -999, X[:, 0])}, "-999"),
        ({"b": np.where(ODD, -999, X[:, 1]), "y": CLASSES}, "-999"),
        ({"soil": CLASSES, "y": X[:, 0]}, "categories"),
        ({"y": [f"note {i}" for i in range(53)]}, "same class"),
    ],
)
def test_a_doubtful_table_is_not_taken_silently(columns, message, ending, caplog):
    try:
        scores(SAMPLES.assign(**columns), ending)
        said = caplog.text
    except InputError as error:
        said = str(error)
    assert re.search(message, said)


def test_libsvms_format_is_named():
    Path("in.txt").write_text("".join(f"+1 1:{a} 2:{b} 3:{c}\n" for a, b, c in X))
    with pytest.raises(InputError, match="LIBSVM"):
        lssvm("in.txt", None, gamma=5, sigma=2, folds=4)


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_first_column_named_label_is_column_0(ending, caplog):
    table = scores(SAMPLES.assign(label=(X[:, 0] > 0) * 1)[["label", *"abc"]], ending, target="0")
    assert np.abs(table.score - retrained(X, np.sign(X[:, 0]), table.fold.to_numpy())).max() < 1e-8
    assert not caplog.text


@pytest.mark.parametrize("method", ["auto", "cg", "mixed"])
@pytest.mark.parametrize("classes", [0, 3])
def test_new_points_get_the_best_pair(classes, method, tile):
    tile(16)
    y, new = (
        np.array(list("abc"))[np.digitize(X[:, 0], [-0.4, 0.4])] if classes else X[:, 0] ** 2 + 9,
        gaussian(20, 5, columns=3),
    )
    pandas.DataFrame(X * [1, 10, 100]).add_prefix("x").assign(y=y).to_csv("d.csv", index=False)
    pandas.DataFrame(new * [1, 10, 100], [f"p{i}" for i in range(20)]).add_prefix("x").iloc[:, ::-1].to_csv("new.csv")
    best = lssvm(
        "d.csv", "o.csv", gamma=[0.01, 20], sigma=[0.1, 2], folds=3, at="new.csv", standardize=True, method=method
    )
    k = rbf((np.r_[X, new] - X.mean(axis=0)) / X.std(axis=0), best.sigma)
    system = np.block([[0, np.ones(53)], [np.ones((53, 1)), k[:53, :53] + np.eye(53) / best.gamma]])
    coded = np.where(y[:, None] == np.array(list("abc")), 1.0, -1) if classes else y[:, None]
    scores = np.c_[np.ones(20), k[53:, :53]] @ np.linalg.solve(system, np.r_[0 * coded[:1], coded])
    found = pandas.read_csv("o.csv", index_col=0)
    assert_close(found.score, scores.max(axis=1), 1e-7)
    assert (best.gamma, best.sigma, found.index[19]) == (20, 2, "p19")
    assert not classes or list(found.predicted) == list(np.array(list("abc"))[scores.argmax(axis=1)])
