"""bri info --inspect and --plot."""

import json

import numpy as np
import pandas
import pytest
from support import bri, gaussian, save, spd

from bri_cli import info
from bri_cli.algorithms.checks.inspection import Inspection
from bri_cli.formats.binary.arrays import from_array


@pytest.mark.parametrize("form", ["in.csv", "in.npy", "turned.npy"])
def test_findings(form):
    a, names = spd(500), [f"s{i}" for i in range(500)]
    a[400], a[:, 400] = a[7], a[:, 7]
    a[400, 400] = a[7, 7]
    a[9] = a[:, 9] = 0
    a[300, 100:103] = a[100:103, 300] = np.nan
    pandas.DataFrame(a, names, names).to_csv("in.csv", na_rep="NA"), save("in.npy", a), save("turned.npy", a.T.copy().T)
    found, name = info(form, inspect=True)["inspection"], names if form == "in.csv" else range(500)
    assert (found["symmetric"], found["diagonal_min"], found["diagonal_max"]) == (True, 0, a.diagonal().max())
    assert (found["missing_entries"], found["missing_rows"]) == (6, [name[i] for i in (300, 100, 101, 102)])
    assert (found["empty_rows"], found["duplicate_rows"]) == ([name[9]], [[name[7], name[400]]])


def test_symmetry():
    a = spd(300, dtype=complex)
    assert info(save("in.npy", a), inspect=True)["inspection"]["symmetric"]
    a[250, 3] += 1e-9
    assert not info(save("in.npy", a), inspect=True)["inspection"]["symmetric"]
    assert "only the lower triangle" in bri("info", save("in.npy", np.tril(a)), "--inspect").stdout
    assert (
        "symmetric" not in json.loads(bri("info", save("in.npy", a[:, :4]), "--inspect", "--json").stdout)["inspection"]
    )


def test_the_heat_map_holds_means():
    inspection = Inspection(from_array(a := gaussian(1200)))
    inspection.run(lambda _: None)
    assert np.allclose(inspection.means(), a.reshape(400, 3, 400, 3).mean(axis=(1, 3)))


def test_a_plot_of_an_inverse():
    bri("invert", save("in.npy", spd(30)), "out.h5")
    bri("info", "out.h5", "--plot", "map.png")
    with open("map.png", "rb") as stream:
        assert stream.read(4) == b"\x89PNG"
    assert "--force" in bri("info", "out.h5", "--plot", "map.png", status=2).stderr
