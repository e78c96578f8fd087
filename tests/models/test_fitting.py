"""Fitting and predicting, on a backend in memory."""

from dataclasses import replace

import numpy as np
import pytest
from in_memory import Backend
from support import assert_close, gaussian, kernel, listing
from textbook import awkward, best_likelihood, dense_reml, simulated, textbook

from bri_cli.errors import CheckError
from bri_cli.matrices.kernel import kernel_matrix
from bri_cli.matrices.matrix import held
from bri_cli.models.fitting import Observations, by_reml, with_noise
from bri_cli.models.predictions import COLUMNS, AtPoints, Model, OnOwnRows


def repeated_records(seed, m=30, n=45):
    rng = np.random.default_rng(seed)
    rows = np.sort(rng.integers(m, size=n))
    x = np.c_[np.ones(m + 10), rng.normal(2000, 5, m + 10)]
    return x, Observations(rows, rng.normal(50, 1, n), x[rows], rng.uniform(1, 3, n))


@pytest.mark.parametrize("seed", range(5))
def test_predictions_are_the_textbooks(seed):
    points = gaussian(40, seed, columns=2)
    x, seen = repeated_records(seed)
    matrix = kernel_matrix(held(points[:30], "points"), "exponential", 2.0)
    backend = Backend()

    fitted = with_noise(backend, matrix, seen, 0.4)
    model = Model(backend, seen, fitted)
    own = OnOwnRows(model, COLUMNS).rows(slice(0, 30), x[:30])
    new = AtPoints(model, held(points[30:], "new"), COLUMNS).rows(slice(0, 10), x[30:])

    expected, beta, errors = textbook(
        kernel(points, 2, "exponential"), seen.rows, seen.y, seen.x, 0.4 / seen.weights, x
    )
    assert_close(np.vstack([own, new]), expected, 1e-7)
    assert_close(fitted.fit.coefficients[:, 0], beta, 1e-7)
    assert_close(fitted.standard_errors, errors, 1e-7)
    assert listing() == []


def test_a_fit_that_does_not_give_back_the_records_is_refused():
    _, seen = repeated_records(0)
    matrix = held(kernel(gaussian(30, columns=2), 2, "exponential"), "K")
    fitted = with_noise(Backend(), matrix, seen, 0.4)

    wrong = replace(fitted.fit, solved=fitted.fit.solved * (1 + 1e-5))
    with pytest.raises(CheckError, match="check against the records"):
        OnOwnRows(Model(Backend(), seen, replace(fitted, fit=wrong)), COLUMNS[:2])


def estimated(seed, backend):
    k, rows, data = simulated(seed)
    data = data.iloc[np.argsort(rows)]
    seen = Observations(np.sort(rows), data.y.to_numpy(), np.c_[np.ones(len(k)), data.x], data.w.to_numpy())
    expected = dense_reml(k[np.ix_(seen.rows, seen.rows)], seen.y, seen.x, seen.weights)
    return by_reml(backend, held(k, "K"), seen), expected


@pytest.mark.parametrize("seed", [*range(24), 166, 177, 256])  # the last have their peak between two close steps
def test_reml_is_the_dense_one_in_a_few_steps(seed):
    fitted, (_, _, likelihood) = estimated(seed, Backend())
    assert fitted.log_likelihood == pytest.approx(likelihood, abs=1e-3)
    assert fitted.factorizations <= 8


@pytest.mark.parametrize("seed", range(40))
def test_reml_finds_the_highest_peak(seed):
    k, y = awkward(seed)
    n = len(y)
    fitted = by_reml(Backend(), held(k, "K"), Observations(np.arange(n), y, np.ones((n, 1)), np.ones(n)))
    assert fitted.log_likelihood > best_likelihood(k, y) - 0.05


def test_reml_continues_from_any_of_its_steps():
    whole = Backend()
    expected = estimated(1, whole)[0]
    for count in range(1, expected.factorizations):
        backend = Backend()
        backend.records = dict(list(whole.records.items())[:count])
        assert estimated(1, backend)[0].ratio == expected.ratio
