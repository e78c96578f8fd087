"""Each column has the role that the user meant, or a warning names the option that settles it."""

import logging
import re
import shlex
from pathlib import Path

import numpy as np
import pandas
import pytest
import scipy.io
import scipy.sparse
from support import MIB, WINE, assert_close, bri, gaussian, kernel, measured, report, save, spd

import bri_cli
from bri_cli import InputError, predict, solve

IDS = {"words": [f"cow{i}" for i in range(40)], "numbers": [str(1001 + 7 * i) for i in range(40)]}
G = spd(40)
CONTAINERS = ["csv", "parquet", "xlsx", "frame"]


def stored(frame, container):
    if container == "frame":
        return frame
    name = f"d.{container}"
    {"csv": frame.to_csv, "parquet": frame.to_parquet, "xlsx": frame.to_excel}[container](name, index=False)
    return name


def said(found):
    return " ".join(found.warnings)


def effects(k, rows, y, x=None, noise=1):
    """By the textbook."""
    x = np.ones((len(y), 1)) if x is None else x
    vi = np.linalg.inv(k[np.ix_(rows, rows)] + noise * np.eye(len(y)))
    return k[:, rows] @ vi @ (y - x @ np.linalg.solve(x.T @ vi @ x, x.T @ vi @ y))


def herd(**columns):
    return pandas.DataFrame({"id": IDS["words"], "y": gaussian(40)[0], **columns})


def fit(data, **options):
    return predict(G, data, **{"labels": IDS["words"], "target": "y", "noise": 1} | options)


@pytest.mark.sampled(5)
@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("kind", IDS)
@pytest.mark.parametrize("order", [["calf", "dam", "y"], ["dam", "calf", "y"], ["y", "dam", "calf"]])
def test_the_column_of_ids(order, kind, container):
    ids, y = pandas.Series(IDS[kind]).astype(int if kind == "numbers" else str), gaussian(20)[0]
    data = pandas.DataFrame({"dam": ids[:20].to_numpy(), "calf": ids[20:].to_numpy(), "y": y})[order]
    model, expected = {"labels": IDS[kind]}, effects(G, np.arange(20, 40), y)

    unsettled = fit(stored(data, container), **model)
    assert "--id" in said(unsettled)
    assert np.allclose(unsettled.result[:, 1], expected) == (order[0] == "calf")
    for frame, options in ((data, {"id": "CALF"}), (data.rename(columns={"calf": "Id"}), {})):
        assert_close(fit(stored(frame, container), strict=True, **model, **options).result[:, 1], expected)


def test_the_ids_of_a_right_hand_side():
    ids, b = np.array(IDS["words"]), gaussian(40)[0]
    frame = pandas.DataFrame({"mate": ids[::-1], "cow": np.roll(ids, 1), "b": np.roll(b, 1)})
    assert "--id" in said(solve(G, frame, labels=ids))
    for rhs, options in ((frame, {"id": "cow"}), (frame.set_index("cow"), {}), (frame.set_index("cow"), {"id": "cow"})):
        assert_close(solve(G, rhs, labels=ids, strict=True, **options).result[:, 0], np.linalg.solve(G, b))


def test_a_family_that_is_named_after_an_animal():
    y = gaussian(20)[0]
    Path("y.phen").write_text("".join(f"cow{i} cow{20 + i} {y[i]}\n" for i in range(20)))
    assert_close(fit("y.phen", target=None, strict=True).result[:, 1], effects(G, np.arange(20, 40), y))


@pytest.mark.parametrize("container", CONTAINERS)
def test_codes_are_a_doubt_that_either_option_settles(container):
    codes = np.array([2, 10, 3, 1])[np.arange(40) % 4]
    data = stored(frame := herd(barn=codes), container)
    assert "--factors barn" in said(fit(data, covariates="barn"))
    assert list(fit(data, covariates="barn", factors="none", strict=True).coefficients) == ["intercept", "barn"]

    found = fit(data, factors="barn", strict=True)
    assert list(found.coefficients) == ["intercept", "barn=2", "barn=3", "barn=10"]
    assert_close(found.result[:, 1], effects(G, np.arange(40), frame.y.to_numpy(), codes[:, None] == [1, 2, 3, 10.0]))


@pytest.mark.parametrize("container", ["parquet", "frame"])
def test_a_categorical_is_a_factor(container):
    data = stored(herd(barn=pandas.Categorical(np.arange(40) % 3)), container)
    assert len(fit(data, covariates="barn", strict=True).coefficients) == 3


@pytest.mark.parametrize("spell", [lambda i: f"2024-03-{10 + i}", lambda i: f"{10 + i}%", lambda i: f"{i}.5 kg"])
def test_dates_and_units(spell):
    steps = np.arange(40) % 5
    data = stored(herd(x=[spell(i) for i in steps]), "csv")
    assert "--factors none" in said(fit(data, covariates="x"))
    assert len(fit(data, factors="x", strict=True).coefficients) == 5
    plain = fit(herd(x=steps), covariates="x", factors="none")
    assert fit(data, covariates="x", factors="none", strict=True).coefficients["x"] == pytest.approx(
        plain.coefficients["x"]
    )


@pytest.mark.parametrize("column", ["y", "x"])
@pytest.mark.parametrize("code", [-9, -99, 999, -999, 9999, -9999, -999.9, 1e30, -3.4e38])
def test_following_the_advice_on_a_missing_code(code, column):
    data = herd(x=30 + gaussian(40)[1])
    expected = fit(data.drop([3, 8]), covariates="x").coefficients
    data.loc[[3, 8], column] = code
    advice = said(fit(stored(data, "csv"), covariates="x"))
    assert "2 row(s)" in advice
    as_missing, as_value = re.findall(r"--missing ([^ ]*)[,.](?: |$)", advice)
    assert fit("d.csv", covariates="x", missing=as_missing, strict=True).coefficients == pytest.approx(expected)
    assert "--missing" not in said(fit("d.csv", covariates="x", missing=as_value))


def test_a_value_that_only_equals_a_code():
    assert not fit(herd(y=np.arange(40.0) - 20), noise=100).warnings


def test_a_missing_code_in_a_right_hand_side():
    Path("b.csv").write_text("id,b\n" + "".join(f"cow{i},{-99 if i == 4 else i}\n" for i in range(40)))
    assert "--missing -99" in said(solve(G, "b.csv", labels=IDS["words"]))
    rest = np.delete(np.arange(40), 4)
    found = solve(G, "b.csv", labels=IDS["words"], missing=-99, match="common", strict=True)
    assert_close(found.result.ravel(), np.linalg.solve(G[np.ix_(rest, rest)], rest))
    with pytest.raises(InputError, match="missing value"):
        solve(G, "b.csv", labels=IDS["words"], missing=-99)


def test_cases_and_controls():
    Path("d.fam").write_text("".join(f"cow{i} cow{i} 0 0 1 {i % 3}\n" for i in range(40)))
    assert [fit("d.fam", target=None, missing=missing).records for missing in (None, -9, "none")] == [26, 40, 40]


def test_the_summarys_roles_repeat_the_result_quietly(caplog):
    caplog.set_level(logging.INFO, "bri")
    data = herd(dam=IDS["words"][::-1], barn=np.arange(40) % 3, soil=list("ab") * 20).rename(columns={"id": "cow"})
    first = fit(data, covariates=["barn", "soil"])
    words = shlex.split(re.search("roles: (.*)", caplog.text)[1])
    again = fit(data, strict=True, **{name[2:]: value for name, value in zip(words[::2], words[1::2])})
    assert len(first.warnings) == 2 and again.coefficients == first.coefficients


def wells():
    x = np.random.default_rng(0).uniform(0, 10, (30, 2))
    return pandas.DataFrame({"east": x[:, 0], "north": x[:, 1], "level": np.sin(x[:, 0])})


KRIGING = {"kernel": "exponential", "sigma": 3, "noise": 1}


@pytest.mark.parametrize("target", ["level", "LEVEL", None])
def test_the_target_is_no_coordinate_in_any_file(target):
    frame = wells()
    frame.to_csv("w.csv", index=False)
    found = predict("w.csv", frame[["level"]], target=target, **KRIGING)
    assert_close(found.result[:, 1], effects(kernel(frame.values[:, :2], 3, "exponential"), np.arange(30), frame.level))


def test_doubtful_coordinates():
    frame = wells().assign(depth=np.linspace(1, 2, 30))
    assert "--columns east,north" in said(predict(frame, frame, target="level", **KRIGING))
    assert "--columns" in said(predict(frame, frame, target="level", covariates="north,depth", **KRIGING))
    predict(frame, frame, target="level", covariates="north,depth", columns="east,north", strict=True, **KRIGING)


@pytest.mark.parametrize("names", [["lon", "lat"], ["decimalLatitude", "decimalLongitude"], ["a", "b"]])
def test_the_globe(names):
    lon, lat = np.radians([2.35, -74.0, 179.5, -179.5]), np.radians([48.85, 40.7, 0, 0])
    columns = np.degrees([lat, lon] if "Lat" in names[0] else [lon, lat]).T
    haversine = (
        np.sin((lat[:, None] - lat) / 2) ** 2
        + np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    )
    options = {"kernel": "exponential", "sigma": 3000}
    found = bri_cli.invert(frame := pandas.DataFrame(columns, columns=names), distance="globe", strict=True, **options)
    assert_close(np.linalg.inv(found.result), np.exp(-2 * 6371 * np.sqrt(haversine) / 3000))
    assert ("--distance" in said(bri_cli.invert(frame, **options))) == (names[0] != "a")
    bri_cli.invert(frame, distance="plane", strict=True, **options)
    with pytest.raises(InputError, match="not on the globe"):
        bri_cli.invert(frame * 3, distance="globe", **options)


def test_new_points_go_through_the_same_code():
    frame = wells().assign(barn=np.arange(30) % 3, height=np.linspace(100, 200, 30))
    model = {"target": "level", "columns": "east,north", "covariates": "height", "factors": "barn", **KRIGING}
    at = pandas.DataFrame({"NORTH": [1.5] * 4, "East": 2.5, "barn": [1.0, 7, 7, 2], "height": [150, 150, 150, -9999]})
    found = predict(frame, frame, at=at, **model)
    assert re.search(r"-9999 in 1 row.*'7'\) in 2 row", said(found))
    found = predict(frame, frame, at=at, missing=-9999, **model)
    assert np.isnan(found.result[:, 0]).tolist() == [False, True, True, True] and len(found.warnings) == 1


@pytest.mark.parametrize("header", ["# {}", "{}\n{}", "# made today\n% {}"])
def test_names_in_a_comment_or_above_units(header):
    frame, at = wells(), gaussian(5, columns=2)
    np.savetxt("w.txt", frame.values, header=header.format("east north level", "m km ppm"), comments="")
    np.savetxt("at.txt", at[:, ::-1], header=header.format("north east", "m km"), comments="")
    expected = predict(frame.values[:, :2], frame.level, at=at, **KRIGING).result
    assert_close(predict("w.txt", "w.txt", target="level", at="at.txt", **KRIGING).result, expected)


def test_variances_and_files_that_do_not_fit_the_model():
    assert "--scale" in said(fit(herd(y=100 * gaussian(40)[0])))
    for name in ("n.giv", "n.h5"):
        bri_cli.invert(G, name, labels=IDS["words"])
        assert "holds an inverse" in said(predict(name, herd(), noise=1))


@pytest.mark.sampled(2)
@pytest.mark.parametrize("ids", ["a{}", "{}"])
def test_records_that_are_not_used_take_no_memory(ids):
    """The matrix's come last, and every record has a sire that it knows."""
    labels = [ids.format(250_000 + i) for i in range(40)]
    pandas.DataFrame(G, labels, labels).to_csv("g.csv")
    rows = (f"{ids.format(i)},{labels[i % 40]},{i % 7 / 3}\n" for i in range(250_040))
    Path("d.csv").write_text("id,sire,y\n" + "".join(rows))
    peak, found = measured("predict", "g.csv", "d.csv", "o.csv", "--target=y", "--noise=1", f"--memory={105 + WINE}M")
    assert peak <= (105 + WINE) * MIB and (found["records"], found["unmatched_records"]) == (40, 250_000)


@pytest.mark.parametrize("option", ["weights", "target", "id"])
def test_an_array_in_place_of_a_name(option):
    with pytest.raises(InputError, match="names a column"):
        fit(herd(), **{option: np.ones(40)})


def test_a_list_may_be_repeated():
    herd(a=gaussian(40)[1], b=gaussian(40)[2]).drop(columns="id").to_csv("d.csv", index=False)
    found = report("predict", save("g.npy", G), "d.csv", "o.csv", "--target=y", "--covariates=a", "--covariates=b")
    assert list(found["coefficients"]) == ["intercept", "a", "b"]


@pytest.mark.parametrize("name", ["m.mtx", "m.mat", "m.txt", "factors"])
def test_counting_from_one(name):
    a = spd(5)
    scipy.io.mmwrite("m.mtx", scipy.sparse.coo_array(a)), scipy.io.savemat("m.mat", {"a": a})
    Path("m.txt").write_text("".join(f"{i + 1} {j + 1} {a[i, j]}\n" for i, j in np.ndindex(5, 5)))
    bri_cli.factor("m.mtx", "factors")
    assert "--count-from" in said(bri_cli.block(name, select=[1, 2]))
    for first, options in ((0, {"count_from": 1}), (1, {"count_from": 0})):
        found = bri_cli.block(name, select=[1, 2], strict=True, **options)
        assert_close(found.result, np.linalg.inv(a)[first:, first:][:2, :2])
    bri_cli.block(name, select=[0, 2], strict=True), bri_cli.block(name, select=[True] * 5, strict=True)


@pytest.mark.parametrize("keys", ["ids", "from0"])
def test_the_columns_of_a_list(keys):
    a, spell = gaussian(4), ("n{}" if keys == "ids" else "{}").format
    lines = (f"x,{a[i, j]},{spell(j)},{spell(i)},0.5,1\n" for i, j in np.ndindex(4, 4))
    Path("m.csv").write_text("source,amount,to,from,spread,year\n" + "".join(lines))
    with pytest.raises(InputError) as caught:
        bri_cli.invert("m.csv")
    assert "--columns" in caught.value.__notes__[0]
    assert_close(bri_cli.invert("m.csv", entries=keys, columns="from,to,amount", strict=True).result, np.linalg.inv(a))

    for header in ("", "from to\n"):
        Path("e.txt").write_text(header + "".join(f"{spell(i)} {spell((i + 1) % 4)}\n" for i in (3, 0, 1, 2)))
        found = bri_cli.invert("e.txt", entries=keys, shift=3, symmetric="none", strict=True)
        assert_close(found.result, np.linalg.inv(3 * np.eye(4) + np.roll(np.eye(4), 1, axis=1)))


@pytest.mark.parametrize("header", ["user_id,item_id,rating", "user,item,rating", "userId,movieId,rating"])
def test_ratings_are_a_doubt(header):
    Path("r.csv").write_text(header + "\n1,1,5\n1,2,3\n2,2,4\n3,1,1\n3,3,2\n")
    assert "--entries" in said(bri_cli.invert("r.csv", kernel="linear", shift=1))


def test_a_demand_for_some_products():
    Path("d.csv").write_text("id,amount\ncow7,2\ncow3,1\n")
    with pytest.raises(InputError, match="--match zero"):
        solve(G, "d.csv", labels=IDS["words"])
    found = solve(G, "d.csv", labels=IDS["words"], match="zero", strict=True)
    assert_close(found.result.ravel(), np.linalg.inv(G)[:, [7, 3]] @ [2, 1])
    with pytest.raises(InputError, match="that the matrix lacks"):
        solve(G[:5, :5], "d.csv", labels=IDS["words"][:5], match="zero")


def test_a_matrix_that_is_labelled_from_one():
    pandas.DataFrame(G, *[range(1, 41)] * 2).to_csv("g.csv")
    Path("d.csv").write_text("id,y\n2,0.5\n77,1.5\n9,-1\n4,0\n")
    found = predict("g.csv", "d.csv", noise=1)
    assert_close(found.result[:, 1], effects(G, [1, 8, 3], np.array([0.5, -1, 0])))
    assert "numbered 1 to 40" in said(found)
    predict("g.csv", "d.csv", noise=1, labels=range(1, 41), strict=True)


@pytest.mark.parametrize("header", ["animal,y", "n,animal,y", "animal,note,y"])
def test_advice_names_only_options_of_the_command(header):
    pandas.DataFrame(np.eye(4), *[list("1234")] * 2).to_csv("g.csv")
    rows = ([{"animal": i, "n": 10 + i, "note": "", "y": i / 2}[x] for x in header.split(",")] for i in (2, 1, 4))
    Path("d.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    named = re.findall(
        r"--[a-z-]+[a-z]", bri("predict", "g.csv", "d.csv", "-", "--noise=1", "--target=y", "--quiet").stderr
    )
    assert named and set(named) <= set(re.findall(r"--[a-z-]+", bri("predict", "--help").stdout))
