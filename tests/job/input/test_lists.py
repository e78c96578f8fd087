"""Masks, and --labels."""

from pathlib import Path

import numpy as np
import pandas
import pytest
from support import assert_close, gaussian, load

import bri_cli

A, MASK, IDS = gaussian(5), np.array([True, False, True, True, False]), list("edcba")
SAVED = {
    "digits": lambda: np.savetxt("mask", MASK, "%d"),
    "floats": lambda: np.savetxt("mask", MASK),
    "one line": lambda: np.savetxt("mask", MASK[None], "%d"),
    "words": lambda: pandas.Series(MASK, name="keep").to_csv("mask", index=False),
    "numbered": lambda: pandas.Series(MASK, name="keep").to_csv("mask"),
    "from R": lambda: Path("mask").write_text(
        '"","x"\n' + "".join(f'"{i + 1}",{str(x).upper()}\n' for i, x in enumerate(MASK))
    ),
    "by id": lambda: pandas.Series(MASK, IDS)[::-1].astype(int).to_csv("mask", header=False),
}


@pytest.mark.parametrize("way", [*SAVED, "npy", "list", "series"])
def test_masks(way):
    SAVED.get(way, lambda: np.save("mask.npy", MASK))()
    mask = {"npy": "mask.npy", "list": MASK, "series": pandas.Series(MASK, IDS)[::-1]}.get(way, "mask")
    for option, rows in (("keep", MASK), ("drop", ~MASK)):
        found = bri_cli.invert(A, labels=IDS, strict=True, **{option: mask})
        assert_close(found.result, np.linalg.inv(A[np.ix_(rows, rows)]))


def test_rows_0_and_1_are_no_mask():
    assert_close(bri_cli.invert(A, keep=[1, 0], strict=True).result, np.linalg.inv(A[:2, :2]))
    assert "mask" in bri_cli.invert(A[:2, :2], keep=[1, 0]).warnings[0]


@pytest.mark.parametrize("line", ["{}", "0 {}", "{0}\t{0}", "{0} {0} 0 0 1 -9"])
def test_labels_from_a_file(line):
    Path("ids").write_text("".join(line.format(name) + "\n" for name in IDS))
    bri_cli.invert(A, "out.h5", labels="ids")
    assert load("out.h5", "row_labels") == load("out.h5", "column_labels") == IDS
    with pytest.raises(bri_cli.InputError, match="lists 5 ids"):
        bri_cli.invert(A[:4, :4], labels="ids")
