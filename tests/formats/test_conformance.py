"""One suite for every reader."""

import os

import numpy as np
import pytest
from support import listing, ratio
from writers import WRITERS, example, write

import bri_cli
from bri_cli import info
from bri_cli.formats.binary.raw import RawFile
from bri_cli.formats.detect import open_matrix
from bri_cli.formats.entry import Hints

CASES = [(name, kind) for name, (_, kinds) in WRITERS.items() for kind in kinds]


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_any_window_and_a_full_stream_are_exact(name, kind):
    m = 300  # several slabs
    a = example(kind, m)
    path, options = write(name, a)
    matrix = open_matrix(path, Hints(**options))
    assert matrix.shape == (m, m)
    copy = RawFile.create("copy", matrix.storage.base.shape, matrix.storage.base.dtype)
    matrix.storage.base.stream(copy)
    matrix.rebased(copy).read(0, 0, whole := np.empty_like(a))
    assert np.array_equal(whole, a)
    for row, column in ((0, 250), (131, 120), (283, 0)):
        matrix.read(row, column, window := np.full((17, 50), np.nan, a.dtype))
        assert np.array_equal(window, a[row : row + 17, column : column + 50])


@pytest.mark.parametrize("name", WRITERS)
def test_it_inverts_and_is_listed_and_left_alone(name, tile):
    tile(8)
    a = example(WRITERS[name][1][0], 30)
    path, options = write(name, a)
    before = listing(), os.stat(path).st_mtime_ns
    assert ratio(a, bri_cli.invert(path, **options).result) < 30
    found = info(path, inspect=True, **options)
    assert {(30, 30), (465,)} & {tuple(entry["shape"]) for entry in found["matrices"]}
    assert found["inspection"]["diagonal_max"] == a.diagonal().real.max()
    assert (listing(), os.stat(path).st_mtime_ns) == before


@pytest.mark.parametrize("share", [0.02, 0.5, 0.9])
@pytest.mark.parametrize("name", [name for name in WRITERS if "zarr" not in name])
def test_a_truncated_file_is_refused(name, share):
    path, options = write(name, example(WRITERS[name][1][0], 30))
    os.truncate(path, int(os.path.getsize(path) * share))
    before = listing()
    with pytest.raises(bri_cli.InputError):
        bri_cli.invert(path, "out.h5", **options)
    assert listing() == before
