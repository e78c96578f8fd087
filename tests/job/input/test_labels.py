"""Labels say which row is which."""

from pathlib import Path

import numpy as np
import pandas
import pytest
import scipy.io
import xarray
from support import assert_close, bri, gaussian, load, save, spd

import bri_cli
from bri_cli import CheckError, InputError, verify

M = 23
IDS = [f"n{i}" for i in range(M)]
ORDER = np.random.default_rng(0).permutation(M)
Y = pandas.Series(gaussian(M)[0], IDS, name="y")


def frame(a):
    return pandas.DataFrame(a, IDS, IDS)


@pytest.mark.parametrize("method", ["auto", "cholesky", "lu", "cg", "bri", "folder"])
def test_rows_in_another_order_than_columns(method, tile, caplog):
    tile(6)
    frame(a := spd(M)).iloc[ORDER].to_csv("in.csv")
    inverse, source = np.linalg.inv(2 * a + np.eye(M)), "in.csv"
    options = {"scale": 2, "shift": 1, "k": 2, "method": method}
    if method == "folder":
        bri_cli.factor(source, source := "factors", scale=2, shift=1)
        options = {"k": 2}
    found = bri_cli.invert(source, "out.h5", **options)
    assert_close(load("out.h5"), inverse[:, ORDER], 1e-7)
    assert (load("out.h5", "row_labels"), load("out.h5", "column_labels")) == (IDS, [IDS[i] for i in ORDER])
    assert found.positive_definite is (None if method in ("lu", "bri") else True)
    for row, column in ((0, 0), (0, 1)):
        expected = inverse[:12, ORDER[12 * column :][:12]]
        assert_close(bri_cli.block(source, row, column, **options).result, expected, 1e-7)
    assert_close(bri_cli.diag(source, **options).result, inverse.diagonal(), 1e-7)
    if method != "bri":
        for rhs in (Y[::-1], Y.to_numpy()[ORDER]):  # without labels, rows stand as in the matrix's file
            assert_close(bri_cli.solve(source, rhs, **options).result, inverse @ Y.to_numpy(), 1e-7)
    assert verify("in.csv", "out.h5", scale=2, shift=1).residual < 1e-9
    assert "different orders" in caplog.text


def test_match_position_ignores_labels(caplog):
    a = gaussian(M)
    assert_close(bri_cli.solve(frame(a), Y[::-1], match="position").result, np.linalg.solve(a, Y[::-1]))
    assert_close(
        bri_cli.diag(frame(a)[::-1], shift=1, match="position").result, np.diag(np.linalg.inv(a[::-1] + np.eye(M)))
    )
    assert not caplog.text


def test_pandas_and_xarray():
    a = gaussian(M)
    expected = np.linalg.solve(a, Y)
    labelled = xarray.DataArray(a, {"r": IDS, "c": IDS})
    assert_close(bri_cli.solve(labelled, xarray.DataArray(Y[::-1])).result, expected)
    assert_close(bri_cli.solve(pandas.DataFrame(a), Y.reset_index(drop=True).iloc[ORDER]).result, expected)
    bri_cli.invert(pandas.DataFrame(a), "out.csv")
    assert_close(np.loadtxt("out.csv", delimiter=","), np.linalg.inv(a))


@pytest.mark.parametrize(
    ("rhs", "said"),
    [
        (Y.rename({"n3": "stranger"})[::-1], "stranger"),
        (Y[1:], "lacks rows .*'n0'"),
        (Y.rename({"n3": "n4"})[::-1], "duplicate"),
        (pandas.concat([Y, pandas.Series([1.0], ["extra"])]), "'extra'"),
    ],
)
def test_strangers_gaps_and_duplicates(rhs, said):
    with pytest.raises(InputError, match=said):
        bri_cli.solve(frame(gaussian(M)), rhs)


def test_other_labels_in_place_are_warned_of(caplog):
    assert_close(bri_cli.solve(frame(a := gaussian(M)), Y.rename({"n3": "N-3"})).result, np.linalg.solve(a, Y))
    assert "by position" in caplog.text


@pytest.mark.parametrize("method", ["auto", "cg"])
def test_rows_in_common(method, tile):
    tile(5)
    frame(a := spd(M)).to_csv("in.csv")
    lines = [f"{name} {name} {'NA' if i % 5 == 0 else -9 if i == 7 else Y[name]}" for i, name in enumerate(IDS[:-2])]
    Path("y.phen").write_text("\n".join([*lines[::-1], "x x 1.5"]))
    said = bri("solve", "in.csv", "y.phen", "x.csv", "--match", "common", "--ridge", 0.1, "--method", method).stderr
    used = [i for i in range(M - 2) if i % 5 and i != 7]
    part, found = a[np.ix_(used, used)], pandas.read_csv("x.csv", index_col=0)
    assert list(found.index) == [IDS[i] for i in used]
    assert_close(found.iloc[:, 0], np.linalg.solve(part + part.diagonal().mean() / 10 * np.eye(15), Y.iloc[used]), 1e-8)
    assert "the matrix loses 8 and y.phen loses 7" in said
    bri_cli.factor("in.csv", "factors")
    assert "--keep" in bri("solve", "factors", "y.phen", "z.csv", "--match", "common", status=2).stderr


def test_a_second_file_has_its_own_options():
    a, b = gaussian(M), gaussian(M, columns=3)
    pandas.DataFrame(b, IDS, list("uvw"))[::-1].T.to_csv("wide.csv", sep=";", decimal=",")
    frame(a).to_csv("in.csv")
    found = bri_cli.solve("in.csv", "wide.csv", rhs_transposed=True, rhs_columns=["w", "u"], rhs_decimal=",")
    assert_close(found.result, np.linalg.solve(a, b[:, [2, 0]]))
    b.T.astype(">f8").tofile("b.bin")
    assert_close(bri_cli.solve(a, "b.bin", rhs_raw_dtype=">f8", rhs_transposed=True).result, np.linalg.solve(a, b))


def test_the_matrix_is_not_its_own_right_hand_side():
    a, b = gaussian(M), gaussian(M, 1)
    scipy.io.savemat("both.mat", {"A": a, "B": b})
    assert_close(bri_cli.solve("both.mat", "both.mat", dataset="A").result, np.linalg.solve(a, b))
    save("one.h5", a), save("one.h5", np.ones(3), "other")
    with pytest.raises(InputError, match="--rhs-dataset"):
        bri_cli.solve("one.h5", "one.h5")


def test_verify_matches_labels():
    frame(a := gaussian(M)).to_csv("in.csv")
    frame(np.linalg.inv(a)).iloc[ORDER, ::-1].to_csv("n.csv")
    assert verify("in.csv", "n.csv").residual < 1e-14
    with pytest.raises(CheckError):
        verify("in.csv", "n.csv", match="position")


def test_accents_match_however_they_are_composed():
    names = ["Z\u00fcrich", "Gen\u00e8ve"]
    y = pandas.Series([2.0, 1.0], ["Gene\u0300ve", "Zu\u0308rich"])
    assert_close(bri_cli.solve(pandas.DataFrame(np.eye(2), names, names), y).result, np.array([1, 2]))


def test_a_bad_first_row_is_no_second_header():
    Path("y.csv").write_text("id,y\n" + "".join(f"{name},{'about ' * (name == 'n0')}1.5\n" for name in IDS))
    with pytest.raises(InputError, match="line 2, column 2"):
        bri_cli.solve(frame(spd(M)), "y.csv", match="common")


def test_a_fam_file_gives_its_phenotype():
    frame(a := spd(M)).to_csv("in.csv")
    Path("y.fam").write_text("".join(f"f{name} {name} 0 0 2 {y}\n" for name, y in Y.iloc[ORDER].items()))
    assert_close(bri_cli.solve("in.csv", "y.fam").result.ravel(), np.linalg.solve(a, Y))


@pytest.mark.parametrize("text", ["n3,n0,n9,n4\n", "n3 n0 n9 n4", "n3\tn0\tn9\tn4\n"])
def test_several_ids_on_a_line_are_all_kept(text):
    frame(a := spd(M)).to_csv("in.csv")
    Path("ids").write_text(text)
    assert_close(bri_cli.invert("in.csv", keep="ids").result, np.linalg.inv(a[np.ix_(*[[0, 3, 4, 9]] * 2)]))


@pytest.mark.parametrize("options", [{}, {"index_label": False, "sep": " "}])
def test_a_list_of_entries_with_row_names(options, caplog):
    frame(a := gaussian(M)).stack().rename_axis(["Var1", "Var2"]).reset_index(name="value").to_csv("in", **options)
    assert_close(bri_cli.invert("in").result, np.linalg.inv(a))
    assert not caplog.text


def test_a_list_that_lacks_just_its_diagonal_is_doubted(caplog):
    pairs = frame(spd(M)).stack().reset_index()
    pairs[pairs.level_0 != pairs.level_1].to_csv("in.csv", header=["a", "b", "value"], index=False)
    bri_cli.invert("in.csv")
    assert f"only 0 of its {M} diagonal entries" in caplog.text


def test_qualifiers_above_a_list():
    a = spd(M)
    lines = (f"{i + 1} {j + 1} {a[i, j]}\n" for i, j in zip(*np.tril_indices(M)))
    Path("in.giv").write_text("!LDET -6.6 !GROUPSDF 0\n" + "".join(lines))
    assert_close(bri_cli.invert("in.giv").result, np.linalg.inv(a))


SAVERS = {"csv": "to_csv", "parquet": "to_parquet", "xlsx": "to_excel"}


@pytest.mark.parametrize("second", SAVERS)
@pytest.mark.parametrize("first", SAVERS)
@pytest.mark.parametrize(
    "index",
    [pandas.date_range("2020", periods=6), pandas.MultiIndex.from_product([["AT", "d'Ivoire"], ["a", "b, c", "d"]])],
    ids=["dates", "levels"],
)
def test_each_format_spells_labels_its_own_way(index, first, second, caplog):
    a, y, order = gaussian(6), gaussian(6)[0], [3, 5, 4, 1, 0, 2]
    getattr(pandas.DataFrame(a, index, index).iloc[order], SAVERS[first])(f"m.{first}")
    getattr(pandas.DataFrame({"y": y}, index).iloc[::-1], SAVERS[second])(f"y.{second}")
    found = bri_cli.solve(f"m.{first}", f"y.{second}", shift=1).result
    assert_close(found.ravel(), np.linalg.solve(a + np.eye(6), y))
    assert "position" not in caplog.text


def test_row_numbers_out_of_order_are_doubted(caplog):
    y = pandas.Series(Y.to_numpy())
    bri_cli.solve(a := spd(M), y), bri_cli.solve(a, y[ORDER], match="position")
    assert not caplog.text
    assert_close(bri_cli.solve(a, y[ORDER]).result, np.linalg.solve(a, y[ORDER]))
    assert "--match position" in caplog.text
