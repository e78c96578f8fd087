"""Cross-validation from one factorization, against training again without each fold."""

import numpy as np
import pytest
from in_memory import Backend, entries
from support import assert_close, gaussian, kernel

from bri_cli.matrices.kernel import kernel_matrix
from bri_cli.matrices.matrix import held
from bri_cli.matrices.shifted import shifted
from bri_cli.models.fitting import Observations, with_noise
from bri_cli.models.folds import held_out, spans_of
from bri_cli.models.lssvm import validated

N = 23
EDGES = {"each": np.arange(N + 1), "uneven": np.array([0, 1, 9, 16, N])}


def refitted(v, x, y, edges):
    """Each fold's predictions, from the bordered system of the others."""
    found = np.empty_like(y)
    for fold in spans_of(edges):
        rest = np.delete(np.arange(N), fold)
        p = x.shape[1]
        system = np.block([[v[np.ix_(rest, rest)], x[rest]], [x[rest].T, np.zeros((p, p))]])
        solution = np.linalg.solve(system, np.vstack([y[rest], np.zeros((p, y.shape[1]))]))
        found[fold] = np.c_[v[fold][:, rest], x[fold]] @ solution
    return found


@pytest.mark.parametrize("folds", EDGES)
@pytest.mark.parametrize("has_room", [True, False])
def test_with_covariates(folds, has_room):
    k = kernel(gaussian(N, columns=2), 1, "rbf")
    x = np.c_[np.ones(N), gaussian(N, 1, columns=2)]
    y = gaussian(N, 2, columns=1)
    backend = Backend(has_room=has_room)

    fitted = with_noise(backend, held(k, "K"), Observations(np.arange(N), y[:, 0], x, np.ones(N)), 0.5)
    errors, _, _ = held_out(backend, fitted.system, fitted.fit, EDGES[folds], "folds")
    assert_close(y - errors, refitted(k + 0.5 * np.eye(N), x, y, EDGES[folds]))


@pytest.mark.parametrize("folds", EDGES)
@pytest.mark.parametrize("by_columns", [True, False])
def test_the_least_squares_svm(folds, by_columns):
    h = shifted(kernel_matrix(held(gaussian(N, columns=3), "points"), "rbf", 2.0), ridge=0.1)
    y = gaussian(N, 1, columns=2)

    found = validated(Backend(by_columns=by_columns), h, y, EDGES[folds], 0, 0.0)
    assert_close(found.scores, refitted(entries(h), np.ones((N, 1)), y, EDGES[folds]))
