"""Parquet files with many row groups, whose index is read a part at a time."""

from pathlib import Path

import numpy as np
import pandas
import pytest
from support import MIB, MKL, WINDOWS, assert_close, gaussian, load, measured

import bri_cli
from bri_cli import InputError


def write(a, **options):
    names = [f"s{i}" for i in range(len(a))]
    pandas.DataFrame(a, names, names).to_parquet("in.parquet", **options)
    return names


@pytest.mark.parametrize(
    "options",
    [{}, {"row_group_size": 1}, {"row_group_size": 3, "write_page_index": True}, {"write_statistics": False}],
)
def test_any_row_groups(options):
    names = write(a := gaussian(47), **options)
    bri_cli.invert("in.parquet", "out.h5")
    assert_close(load("out.h5"), np.linalg.inv(a))
    assert load("out.h5", "column_labels") == names


def test_the_index_is_not_held_whole():
    write(gaussian(300), row_group_size=3)
    peak, found = measured("diag", "in.parquet", "-o", "out.npy", "--k", 8)
    assert peak <= found["memory_bound_bytes"]
    assert (
        WINDOWS or MKL or found["memory_bound_bytes"] <= 6 * found["b"] ** 2 * 8 + 110 * MIB
    )  # else pyarrow has no room


def test_a_damaged_index_is_refused_or_harmless():
    write(a := gaussian(6), row_group_size=2, store_schema=False)
    whole, rng, refused = Path("in.parquet").read_bytes(), np.random.default_rng(0), 0
    first = len(whole) - 8 - int.from_bytes(whole[-8:-4], "little")
    for at in rng.integers(first, len(whole), 60):
        Path("in.parquet").write_bytes(whole[:at] + b"\xff" * 3 + whole[at + 3 :])
        try:
            assert_close(bri_cli.invert("in.parquet", match="position").result, np.linalg.inv(a))
        except InputError:
            refused += 1
    assert refused > 20


def test_an_index_does_not_make_a_table_square_in_silence():
    pandas.DataFrame(gaussian(7, columns=6)).rename(columns=str).reset_index().to_parquet("in.parquet")
    with pytest.raises(InputError, match=r"'index' .* may be labels"):
        bri_cli.invert("in.parquet", strict=True)
