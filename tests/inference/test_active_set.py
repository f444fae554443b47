import numpy as np
import pytest
from sklearn.linear_model import Lasso

from penmixed.inference.active_set import pivot_to_optimum


def solved(rows, start, mu):
    size, coef = len(rows), np.append(-1.0, start)
    scratch = np.full((size + 4, size), np.nan), np.empty(size, np.int64)
    return pivot_to_optimum(rows @ rows.T, coef, np.full(size, mu), 1e-10, *scratch), coef[1:]


@pytest.mark.parametrize("n_started", [0, 8, 25])
@pytest.mark.parametrize("mu", [0.5, 5.0, 500.0])
def test_against_scikit_learn_from_any_start(n_started, mu):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(26, 40)) + 2 * rng.normal(size=40)
    is_optimal, coef = solved(rows, rng.normal(size=25) * (np.arange(25) < n_started), mu)
    lasso = Lasso(mu / 40, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(rows[1:].T, rows[0])
    assert is_optimal
    np.testing.assert_allclose(coef, lasso.coef_, atol=1e-9)
    np.testing.assert_array_equal(coef == 0, lasso.coef_ == 0)


def test_dependent_columns_are_left_to_the_caller():
    rows = np.random.default_rng(0).normal(size=(4, 10))
    rows[3] = rows[1] + rows[2]
    is_optimal, coef = solved(rows, np.ones(3), 0.1)
    assert not is_optimal and (coef == 1).all()
