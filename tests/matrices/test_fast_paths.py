"""Whatever a matrix does in its own way must agree with the same thing done on the entries that `read` gives."""

import ast

import numpy as np
import pytest
import scipy.sparse
from in_memory import entries, started_engine
from support import ROOT, assert_close, gaussian, spd

from bri_cli.algorithms.multipole.summation import prepare
from bri_cli.formats.source import Source
from bri_cli.formats.sparse import Compressed
from bri_cli.matrices import views
from bri_cli.matrices.fast_kernel import FastKernel
from bri_cli.matrices.generated import generated_matrix
from bri_cli.matrices.genotypes import Standardized
from bri_cli.matrices.globe import InSpace
from bri_cli.matrices.grouped import Effect, grouped
from bri_cli.matrices.kernel import Kernel, Points, kernel_matrix
from bri_cli.matrices.matrix import Matrix, held
from bri_cli.matrices.scaling import Scaling
from bri_cli.matrices.shifted import shifted
from bri_cli.matrices.sparse import Sparse, SparseMatrix
from bri_cli.matrices.survey import random_probes
from bri_cli.matrices.updated import Updated

M = 37
POINTS = held(gaussian(M, columns=2), "points")
RIDGES = np.linspace(1, 2, M)
REPEATED = np.arange(M) // 2


def updated(dtype):
    return Updated(held(gaussian(M, 0, dtype), "A"), gaussian(M, 1, dtype, 3), gaussian(M, 2, dtype, 3))


def counts():
    return np.random.default_rng(0).choice([0, 1, 2, np.nan], (M, M), p=[0.4, 0.3, 0.25, 0.05])


def sparse(dtype):
    entries = scipy.sparse.csr_array(gaussian(M, 0, dtype) * (gaussian(M, 1) > 1))
    return SparseMatrix.of(Source(Compressed(entries), "A"))


MATRICES = {
    "stored": lambda: held(gaussian(M), "A"),
    "stored by columns": lambda: held(gaussian(M, dtype=complex), "A").T,
    "Hermitian": lambda: held(spd(M, dtype=complex), "A").as_hermitian(),
    "mirrored": lambda: held(gaussian(M), "A").symmetrized("lower"),
    "kernel": lambda: kernel_matrix(POINTS, "matern32", (1.0, 2.0)),
    "kernel of two tables": lambda: Kernel(POINTS, "rbf", 1.0, held(gaussian(M, 1, columns=2), "others")),
    "shifted kernel": lambda: shifted(kernel_matrix(POINTS, "linear", 1.0), scale=3, ridge=RIDGES),
    "shifted twice": lambda: shifted(shifted(held(gaussian(M), "A"), scale=2, ridge=1.0), scale=-3, ridge=RIDGES),
    "repeated rows": lambda: shifted(kernel_matrix(POINTS, "rbf", 1.0), ridge=0.5).take(REPEATED, REPEATED),
    "bordered": lambda: kernel_matrix(POINTS.take(np.arange(1, M), None), "rbf", 1.0, 10.0),
    "updated": lambda: updated(complex),
    "shifted update": lambda: shifted(updated(float), scale=2, ridge=RIDGES),
    "computed": lambda: views.beside(views.units(M, np.arange(5)), held(gaussian(M, columns=M - 5), "A")),
    "points on the globe": lambda: Kernel(InSpace(POINTS), "exponential", 100.0),
    "genomic": lambda: kernel_matrix(held(counts(), "counts"), "genomic", 1.0),
    "genotypes": lambda: Standardized(held(counts(), "counts")),
    "grouped": lambda: grouped(held(spd(M), "A"), [Effect(REPEATED, 0.5), Effect(np.arange(M) % 3, 2.0)]),
    "grouped sparse": lambda: grouped(sparse(float), [Effect(REPEATED, 0.5)]),
    "fast kernel": lambda: FastKernel(Kernel(POINTS, "exponential", 1.0), prepare),
    "sparse": lambda: sparse(complex),
    "shifted sparse": lambda: shifted(sparse(float), scale=-2, ridge=RIDGES),
    "mirrored sparse": lambda: sparse(complex).symmetrized("upper"),
    "generated": lambda: generated_matrix("gaussian", M, 0),
}


@pytest.fixture(params=MATRICES)
def matrix(request):
    return MATRICES[request.param]()


@pytest.fixture
def engine(matrix):
    engine = started_engine(M, matrix.dtype, tile=16)
    yield engine
    engine.close()


def test_every_kind_of_matrix_is_tried_here():
    def concrete(kind):
        below = {x for child in kind.__subclasses__() for x in concrete(child)}
        return below or {kind}

    # Points in space make no square matrix, so they are tried within a kernel.
    ours = {kind for kind in concrete(Matrix) if kind.__module__.startswith("bri_cli.matrices")}
    assert ours - {InSpace} <= {type(make()) for make in MATRICES.values()}


def test_products(matrix, engine):
    a = entries(matrix)
    x = gaussian(M, 5, a.dtype, 3)
    assert_close(matrix.multiply(x, engine.run), a @ x)

    matrix.multiply_rows(np.ascontiguousarray(x.T), rows := np.empty((3, M), a.dtype), engine.run, 16)
    assert_close(rows, x.T @ a)


def test_views(matrix):
    a = entries(matrix)
    assert_close(entries(matrix.T), a.T)
    assert_close(matrix.diagonal(), a.diagonal())
    assert_close(entries(matrix.symmetrized("mean")), (a + a.conj().T) / 2)
    assert_close(matrix.window(slice(3, 20), slice(9, 31)), a[3:20, 9:31])
    assert_close(entries(matrix.symmetrized("lower")), np.tril(a) + np.tril(a, -1).conj().T)
    sides = {"lower": np.tril(a, -1), "upper": np.triu(a, 1)}
    assert matrix.filled_sides() == {side for side, part in sides.items() if part.any()}
    assert not matrix.hermitian or np.allclose(a, a.conj().T)

    rng = np.random.default_rng(0)
    every = np.arange(M)
    choices = every, every[1:], every[::2], rng.permutation(M)[:20], rng.integers(M, size=50)
    for rows in choices:
        for columns in choices:
            assert_close(entries(matrix.take(rows, columns)), a[np.ix_(rows, columns)])


def test_the_survey(matrix, engine):
    powers = np.random.default_rng(0).integers(-3, 4, (2, M), np.int32)
    a = entries(matrix) * 2.0 ** np.add.outer(*powers)
    probes = random_probes(M, a.dtype)

    found = matrix.survey(engine.run, engine.grid, Scaling(*powers), probes)
    assert_close(found.right, a @ probes)
    assert_close(found.left, a.conj().T @ probes)
    assert_close(found.row_max, np.abs(a).max(axis=1))
    assert_close(found.column_max, np.abs(a).max(axis=0))
    assert found.norm == pytest.approx(np.linalg.norm(a, 1))


def test_the_structure_makes_the_matrix(matrix):
    for part in (matrix, matrix.take(np.arange(3, 20), np.arange(3, 20))):
        made = part.structure()
        if isinstance(made, Points):
            ridge = np.diag(np.broadcast_to(made.ridge, part.shape[0]))
            assert_close(entries(made.with_widths(made.sigma)), entries(part))
            assert made.are_genotypes or np.allclose(entries(made.between(made.coordinates)) + ridge, entries(part))
        elif isinstance(made, Sparse):
            assert_close(made.entries.toarray(), entries(part))
        else:
            assert made is None


def test_only_matrices_and_formats_ask_a_matrix_for_its_class():
    def names(kind):
        return {kind.__name__}.union(*map(names, kind.__subclasses__()))

    kinds = names(Matrix) - {"Matrix"}
    for path in (ROOT / "bri_cli").rglob("*.py"):
        if not {"matrices", "formats"} & set(path.relative_to(ROOT).parts):
            calls = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.Call)]
            asked = [call.args[1] for call in calls if ast.unparse(call.func) == "isinstance"]
            used = {node.id for classes in asked for node in ast.walk(classes) if isinstance(node, ast.Name)}
            assert not used & kinds, path
