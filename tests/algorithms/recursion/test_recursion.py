"""The paper's recursion and its principal form."""

from itertools import product

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from support import DATA, assert_close, bordered, gaussian, listing, needs_data, spd, tridiagonal

import bri_cli
from bri_cli import CheckError, ResourceError, SingularError
from bri_cli.algorithms.recursion import paper, principal
from bri_cli.algorithms.recursion.schur import Blocks
from bri_cli.formats.binary.arrays import from_array
from bri_cli.matrices.grid import Grid
from bri_cli.matrices.scaling import Scaling

# Section 4 of the paper: block rows and columns of each frame, counted from 1.
PRINTED = {
    "A": ("123", "123"),
    "B": ("123", "324"),
    "C": ("324", "123"),
    "D": ("324", "324"),
    "BA": ("12", "32"),
    "BB": ("12", "24"),
    "BC": ("23", "32"),
    "BD": ("23", "24"),
}


def frame_at(path):
    frame = paper.to_front(4, 0, 0)
    for kind in path:
        frame = frame.split(kind)
    return frame


def blocks_of(a, b):
    return Blocks(from_array(a), Grid(len(a), b), Scaling.none(len(a)), a.dtype)


@pytest.mark.parametrize("path", PRINTED)
def test_frames_of_the_papers_example(path):
    frame = frame_at(path)
    assert tuple("".join(str(i + 1) for i in side) for side in (frame.rows, frame.columns)) == PRINTED[path]


@pytest.mark.parametrize(("path", "i", "j"), [("BA", 1, 3), ("BB", 1, 4), ("BC", 3, 3), ("BD", 3, 4)])
def test_reductions_of_the_papers_example(path, i, j):
    a = gaussian(12)

    def m(i, j):
        return a[3 * i - 3 : 3 * i, 3 * j - 3 : 3 * j]

    assert_close(paper.reduce(blocks_of(a, 3), frame_at(path)), m(i, j) - m(i, 2) @ np.linalg.inv(m(2, 2)) @ m(2, j))


@pytest.mark.parametrize("k", range(1, 7))
@pytest.mark.parametrize("method", [paper.inverse_block, principal.inverse_blocks])
def test_count_of_schur_complements(k, method):
    blocks = blocks_of(gaussian(4 * k), 4)
    list(method(blocks, k, 0, k - 1))
    assert blocks.count == (4 ** (k - 1) - 1) // 3


@pytest.mark.sampled(2)
@pytest.mark.parametrize("k", [2, 3, 4, 5])
def test_paper_matches_numpy_on_every_block(k):
    a, b = gaussian(60), 60 // k
    inverse = np.linalg.inv(a)
    assert_close(bri_cli.invert(a, method="bri-paper", k=k).result, inverse, 1e-7)
    for i, j in product(range(k), repeat=2):
        found = bri_cli.block(a, i, j, method="bri-paper", k=k).result
        assert_close(found, inverse[i * b :, j * b :][:b, :b], 1e-7, scale=inverse)


def test_papers_padding():
    a = gaussian(11)
    assert_close(bri_cli.block(a, 2, 2, method="bri-paper", k=3).result, np.linalg.inv(a)[8:, 8:])


def tiny_pivot(m):
    a = gaussian(m)
    a[m // 2 :, m // 2 :] *= 1e-18
    return a


HOSTILE = {
    "identity": np.eye(24),
    "anti-diagonal": np.eye(24)[::-1],
    "one feature": bordered(gaussian(23, columns=1)),
    "padded": gaussian(22),
    "tiny pivot": tiny_pivot(24),
    "tiny scalar pivot": tiny_pivot(2),
    "scalar blocks": tiny_pivot(4),
    "hilbert": 1 / (np.arange(10) + np.arange(10)[:, None] + 1),
}


@pytest.mark.sampled(5)
@pytest.mark.parametrize("method", ["bri", "bri-paper"])
@pytest.mark.parametrize("k", [2, 4])
@pytest.mark.parametrize("name", HOSTILE)
def test_a_block_is_right_or_refused(name, k, method):
    a = HOSTILE[name]
    inverse, b = np.linalg.inv(a), -(-len(a) // k)
    for at in [None, *product(range(-(-len(a) // b)), repeat=2)]:
        options = {"method": method, "k": min(k, len(a))}
        try:
            found = (bri_cli.block(a, *at, **options) if at else bri_cli.invert(a, **options)).result
        except (SingularError, CheckError) as error:
            assert "frame" in str(error)
            assert "--method auto" in str(error)
        else:
            assert_close(found, inverse[at[0] * b :, at[1] * b :][:b, :b] if at else inverse, 1e-6, scale=inverse)


@pytest.mark.parametrize("seed", range(60))
def test_a_small_last_pivot_never_gives_a_wrong_block(seed):
    rng = np.random.default_rng(seed)
    k, b = int(rng.integers(2, 4)), int(rng.choice([1, 2, 5, 12]))
    a = gaussian(k * b, seed)
    a[-b:, -b:] *= 10 ** rng.uniform(-16, -6)
    inverse, i = np.linalg.inv(a), int(rng.integers(k - 1))
    try:
        found = bri_cli.block(a, i, k - 1, method="bri", k=k).result
    except (SingularError, CheckError) as error:
        assert error.status == 3
    else:
        assert_close(found, inverse[i * b : (i + 1) * b, -b:], 1e-6, scale=inverse)


@pytest.mark.sampled(6)
@pytest.mark.parametrize("k", range(2, 7))
@pytest.mark.parametrize(
    "a",
    [
        bordered(gaussian(60, columns=1)),
        bordered(gaussian(60, columns=8)),
        tridiagonal(61, 2),
        np.eye(61),
        spd(7, 0, complex),
    ],
    ids=["one feature", "eight features", "tridiagonal", "identity", "empty blocks"],
)
def test_principal_frames_match_numpy(a, k):
    inverse, b = np.linalg.inv(a), -(-len(a) // k)
    assert_close(bri_cli.invert(a, method="bri", k=k).result, inverse)
    assert_close(bri_cli.block(a, 1, 0, method="bri", k=k).result, inverse[b : 2 * b, :b], scale=inverse)
    assert_close(bri_cli.diag(a, method="bri", k=k).result, inverse.diagonal())


@needs_data
@pytest.mark.parametrize("k", range(2, 5))
def test_principal_frames_on_a_power_network(k):
    path = DATA / "1138_bus.mtx.gz"
    found = bri_cli.invert(path, method="bri", k=k, threads=1).result  # BLAS's own threads would fight other tests
    assert_close(found, np.linalg.inv(scipy.io.mmread(path).toarray()))


def test_the_bound_has_room_for_a_reader_beside_the_input_and_the_result():
    a = 4 * np.eye(1200) - np.eye(1200, k=1)
    scipy.io.mmwrite("in.mtx", scipy.sparse.coo_array(a))
    assert_close(bri_cli.invert("in.mtx", method="bri", k=4).result, np.linalg.inv(a))


@pytest.mark.parametrize("k", [16, 20000])
@pytest.mark.parametrize("method", ["bri", "bri-paper"])
def test_a_run_of_more_than_a_day_is_refused(method, k):
    with pytest.raises(ResourceError, match="Schur complements"):
        bri_cli.block(np.broadcast_to(1.0, (20000, 20000)), 0, 0, "out.h5", method=method, k=k)
    assert listing() == []
