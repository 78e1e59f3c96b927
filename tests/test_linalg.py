"""The dense kernels, against numpy, on each side of the sizes at which they change method."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_debias import _linalg

ORDERS = [1, 8, 9, 63, 64, 129, 300]


def covariance(order, seed=0):
    rows = np.random.default_rng(seed).standard_normal((3 * order + 2, order))
    return rows.T @ rows / len(rows)


@pytest.mark.parametrize("order", ORDERS)
def test_factors_and_inverses(order):
    matrix = covariance(order)
    lower, inverse = np.linalg.cholesky(matrix), np.linalg.inv(matrix)
    assert_allclose(_linalg.cholesky(matrix), lower, atol=1e-10)
    assert_allclose(_linalg.invert(matrix), inverse, atol=1e-10)
    assert_allclose(_linalg.invert_triangle(lower), np.linalg.inv(lower), atol=1e-10)
    assert_allclose(_linalg.inverse_root(matrix), np.linalg.inv(lower), atol=1e-10)
    assert_allclose(_linalg.lower_times(lower, matrix), lower @ matrix, atol=1e-10)
    assert_allclose(_linalg.times_lower(matrix, lower), matrix @ lower, atol=1e-10)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("kernel", [_linalg.cholesky, _linalg.inverse_root, _linalg.invert])
def test_a_singular_matrix_is_refused(kernel, order):
    matrix = covariance(order)
    matrix[-1] = matrix[:, -1] = 0.0
    with pytest.raises(np.linalg.LinAlgError):
        kernel(matrix)


@pytest.mark.parametrize("order", [1, 8, 9])
def test_two_covariances_are_compared_in_their_common_axes(order):
    first, second = covariance(order), covariance(order, seed=1)
    change = _linalg.transport(first, second)
    assert_allclose(change @ first @ change.T, second, atol=1e-10)
    above, below = _linalg.excess(first, second), _linalg.excess(second, first)
    assert_allclose(above - below, first - second, atol=1e-10)
    assert min(np.linalg.eigvalsh([above, below]).flat) > -1e-10


def test_a_sketch_about_an_exact_product_rounds_only_the_change():
    rng = np.random.default_rng(0)
    matrix, vector = rng.standard_normal((200, 20)), rng.standard_normal(200)
    sketch, near = _linalg.Sketch(matrix), vector + 1e-5 * rng.standard_normal(200)
    assert_allclose(near @ sketch.about(vector, vector @ matrix), near @ matrix, rtol=0, atol=1e-9)
    assert 1e-8 < np.abs(near @ sketch - near @ matrix).max() < 1e-4


@pytest.mark.parametrize(("count", "order"), [(1, 9), (7, 3), (30, 70)])
def test_batched_products_are_the_plain_ones(count, order):
    rng = np.random.default_rng(0)
    X, weights = rng.standard_normal((150, order)), rng.standard_normal((count, 150))
    grams = (pairs := _linalg.Pairs(X)).grams(weights)
    assert_allclose(grams, [X.T @ np.diag(weight) @ X for weight in weights], atol=1e-10)
    forms = [np.diag(X @ gram @ X.T) for gram in grams]
    assert_allclose(pairs.forms(grams), forms, atol=1e-8)
