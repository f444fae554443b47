import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from penmixed.imputation import dense, short
from penmixed.imputation.filler import Filler, learn, looks_censored
from penmixed.imputation.finishing import below
from penmixed.imputation.groups import learn_effects
from penmixed.imputation.scales import learn_scales
from tests.support import real_data


def correlated(n, p, size=5, seed=0):
    """Three common factors, a group effect and noise."""
    rng = np.random.default_rng(seed)
    codes = np.arange(n) // size
    x = rng.standard_normal((p, 3)) @ rng.standard_normal((3, n)) + rng.standard_normal((p, n))
    return x + rng.standard_normal((p, n))[:, codes], codes


def hidden(x, share, seed=1):
    return np.where(np.random.default_rng(seed).random(x.shape) < share, np.nan, x)


def mixed(n, p):
    """With gaps in skewed, 0/1, constant and group-level columns."""
    x, codes = correlated(n, p)
    x[:3], x[3:9], x[9], x[10] = np.exp(x[:3] / 2), x[3:9] > 1, 0.1, x[10, codes]
    x[11] = x[12] + 0.2 * x[11]
    return hidden(x, 0.15), codes


def filled(x, groups, limits=np.nan):
    x = x.copy()
    return x, *learn(x, groups, np.broadcast_to(limits, len(x)))


def assert_calibrated(truth, x, cells, among=slice(None)):
    place = cells.columns[among], cells.rows[among]
    assert np.polyfit(x[place], truth[place], 1)[0] == pytest.approx(1, abs=0.1)
    assert np.std((x - truth)[place] / cells.errors[among]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("p", "n"), [(8, 40), (30, 12), (300, 20)])
def test_conditionals_match_dense_algebra(p, n):
    z, _ = correlated(n + 4, p)
    known, new = z[:, :n], z[:, n:]
    gaps = np.isnan(hidden(new, np.array([0, 0.2, 0.6, 1])))
    covariance = known @ known.T / n / 0.3 + np.eye(p)
    b = dense.loadings(known, np.zeros(n), 0.3)
    mean, variance = dense.conditional(b, new * ~gaps, gaps)
    for j, i in np.ndindex(8, 4):
        if p <= dense.NARROW or gaps[j, i] or i == 0:
            given = ~gaps[:, i] & (np.arange(p) != j)
            slopes = np.linalg.solve(covariance[given][:, given], covariance[given, j])
            assert mean[j, i] == pytest.approx(slopes @ new[given, i])
            assert variance[j, i] == pytest.approx(covariance[j, j] - slopes @ covariance[given, j])


def test_group_effects_are_best_linear_predictors():
    z, codes = correlated(40, 4)
    z = hidden(z, 0.2)
    effects = learn_effects(z.__getitem__, np.zeros_like(z), np.ones_like(z), codes)
    columns, rows = np.nonzero(np.isnan(z))
    means, _ = effects.apply(columns, codes[rows], np.zeros(len(rows)), np.ones(len(rows)))
    for j, i, mean in zip(columns, rows, means, strict=True):
        others, rho = z[j, (codes == codes[i]) & ~np.isnan(z[j])], effects.correlations[j]
        covariance = rho + (1 - rho) * np.eye(len(others))
        assert mean == pytest.approx(rho * np.linalg.solve(covariance, others).sum())


@pytest.mark.parametrize("shift", [0, -50])
def test_moments_below_a_limit_match_quadrature(shift):
    x, limit = np.exp(np.random.default_rng(0).standard_normal((1, 99))) + shift, 0.5 + shift
    scales = learn_scales(x, np.array([limit]))
    value, error = below(scales, np.array([limit]), np.array([0.3]), np.array([0.8]))
    t = stats.norm(scales.centre[0] + 0.3 * scales.spread[0], 0.8 * scales.spread[0])
    back, top = (lambda v: v, limit) if shift else (np.exp, np.log(limit))
    moments = [
        integrate.quad(lambda v, k=k: back(v) ** k * t.pdf(v), top - 30, top)[0] / t.cdf(top)
        for k in (1, 2)
    ]
    assert_allclose([value[0], value[0] ** 2 + error[0] ** 2], moments)


@pytest.mark.parametrize(("n", "p"), [(60, 20), (150, 300), (40, 5000), (6000, 13)])
def test_units_origins_and_order_do_not_matter(n, p):
    x, codes = mixed(n, p)
    rng = np.random.default_rng(2)
    rows, columns = rng.permutation(n), rng.permutation(p)
    unit = rng.choice([-1, 1], (p, 1)) * 10 ** rng.uniform(-8, 8, (p, 1))
    origin = rng.uniform(-50, 50, (p, 1))
    renamed = rng.permutation(codes.max() + 1)[codes]
    other = filled(((x + origin) * unit)[columns][:, rows], [renamed[rows]])[0]
    expected = filled(x, [codes])[0][columns][:, rows]
    assert_allclose(other / unit[columns] - origin[columns], expected, atol=1e-6)


@pytest.mark.parametrize("p", [20, 300])
def test_new_rows_are_filled_one_by_one_and_training_rows_as_before(p):
    x, codes = mixed(70, p)
    before, filler, cells = filled(x[:, :62], [codes[:62]])
    filler = Filler.from_state(pickle.loads(pickle.dumps(filler.state())))
    codes[65:], together = -1, x.copy()
    again = filler.fill(together, [codes])
    assert_array_equal(together[:, :62], before)
    assert_array_equal(again.errors[again.rows < 62], cells.errors)
    for i in range(60, 70):
        row = x[:, [i]]
        filler.fill(row, [codes[[i]]])
        assert_allclose(row[:, 0], together[:, i])
    strangers, known = x[:, 62:].copy(), again.rows >= 62
    filler.fill(strangers, [np.full(8, -1)])
    assert_allclose(strangers[again.columns[known], again.rows[known] - 62], again.alone[known])
    empty = np.full((p, 2), np.nan)
    assert set(filler.fill(empty, [np.array([0, -1])], np.array([1, 4])).columns) == {1, 4}
    assert np.isfinite(empty[[1, 4]]).all()


@pytest.mark.parametrize(("n", "p"), [(400, 30), (100, 600), (100, 2000)])
def test_fills_and_errors_are_calibrated(n, p):
    truth, codes = correlated(n, p)
    x = hidden(truth, 0.2)
    x[: p - 4, ::7] = np.nan
    x, _, cells = filled(x, [codes])
    assert_calibrated(truth, x, cells, cells.rows % 7 > 0)
    assert_calibrated(truth, x, cells)
    place = cells.columns, cells.rows
    assert np.std((x - truth)[place]) < 0.95 * np.std(cells.alone - truth[place])


def test_one_neighbour_is_found_among_noise():
    truth = np.random.default_rng(0).standard_normal((400, 300))
    truth[:50] = 0.7 * truth[50:100] + 0.51**0.5 * truth[:50]
    x = hidden(truth, 0.2)
    x[50:100] = truth[50:100]
    gaps = np.isnan(x[:50])
    x, _, cells = filled(x, [])
    assert_calibrated(truth, x, cells, cells.columns < 50)
    assert abs(np.corrcoef((truth - x)[:50][gaps], truth[50:100][gaps])[0, 1]) < 0.06


def test_a_column_constant_in_groups_takes_one_value():
    truth, codes = correlated(120, 10)
    sites = np.arange(120) % 4
    truth[0], truth[1] = truth[0, codes], truth[1, sites]
    x = hidden(truth, 0.2)
    x[0, :5] = np.nan
    x, filler, cells = filled(x, [codes, sites])
    assert_array_equal(x[0, 5:], truth[0, 5:])
    assert_array_equal(x[1], truth[1])
    level = cells.columns < 2
    assert_array_equal(cells.errors[level] > 0, ((cells.columns == 0) & (cells.rows < 5))[level])
    new = np.full((10, 2), np.nan)
    filler.fill(new, [np.array([0, 3]), np.array([-1, 2])])
    assert_array_equal(x[0, :5], new[0, 0])
    assert_array_equal(new[:2, 1], [truth[0, 15], truth[1, 2]])


def test_repeated_rows_do_not_vouch_for_each_other():
    codes = np.arange(240) // 4
    truth = np.random.default_rng(0).standard_normal((300, 60))
    x, _, cells = filled(hidden(truth, 0.1)[:, codes], [codes])
    assert np.std((x - truth[:, codes])[cells.columns, cells.rows] / cells.errors) < 1.15


@pytest.mark.parametrize("skewed", [False, True])
def test_gaps_under_a_limit(skewed):
    truth, codes = correlated(300, 30)
    truth = np.exp(truth / 2) if skewed else truth
    limits = np.where(np.arange(30) < 10, np.quantile(truth, 0.25, axis=1), np.nan)
    x = np.where(truth < limits[:, None], np.nan, hidden(truth, 0.1 * np.isnan(limits)[:, None]))
    plain, _, cells = filled(x, [codes])
    assert len(found := looks_censored(plain, cells)) >= 7 and found.max() < 10
    x, _, cells = filled(x, [codes], limits)
    limited = cells.columns < 10
    place = cells.columns[limited], cells.rows[limited]
    assert (x[place] < limits[place[0]]).all()
    assert not skewed or (x > 0).all()
    scores = (x - truth)[place] / cells.errors[limited]
    assert_allclose([scores.mean(), scores.std()], [0, 1], atol=0.2)


def test_random_gaps_do_not_look_censored():
    x, codes = correlated(80, 2000)
    x[:500], x[500:1000], x[1000:1200] = np.exp(x[:500]), -np.exp(x[500:1000]), x[1000:1200] > -2
    x, _, cells = filled(hidden(x, 0.2), [codes])
    assert not len(looks_censored(x, cells))


@pytest.mark.parametrize("limit", [np.nan, 0.0])
@pytest.mark.parametrize(("n", "p"), [(1, 1), (2, 1), (3, 4), (30, 1), (4, 300), (40, 3)])
def test_degenerate_tables(n, p, limit):
    for share, codes in (0, np.zeros(n, int)), (0.5, np.arange(n)), (1, np.arange(n) // 2):
        truth = correlated(n, p)[0].round()
        truth[-1] = truth[0]
        x = hidden(truth, share)
        x[:, 0] = truth[:, 0]
        x, filler, cells = filled(x, [codes], limit)
        new = np.full((p, 1), np.nan)
        more = filler.fill(new, [np.array([-1])])
        assert all(np.isfinite(v).all() for v in (x, new, *cells, *more))


@pytest.mark.slow
def test_long_data_need_little_memory():
    x, codes = correlated(100_000, 100, size=10)
    x = hidden(x, 0.05)
    tracemalloc.start()
    learn(x, [codes], np.full(100, np.nan))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * x.nbytes


def test_genes_are_filled_with_a_third_of_the_means_squared_error():
    data = real_data("riboflavin.csv.gz")
    truth = stats.zscore(data.iloc[:, 3:].to_numpy()).T
    x, _, cells = filled(hidden(truth, 0.05), [data["group"].factorize()[0]])
    assert np.mean((x - truth)[cells.columns, cells.rows] ** 2) < 1 / 3
    assert_calibrated(truth, x, cells)


def test_the_rows_gram_matrix_gives_the_same_means():
    z, codes = correlated(20, 1000, size=2)
    gaps = np.isnan(hidden(z, 0.1))
    mean = z @ short.weights_of_rows(z, gaps, codes, 0.5)
    for row in 0, 7:
        others, absent = z[:, codes != codes[row]], gaps[:, row]
        centre, covariance = others.mean(1), np.cov(others, ddof=0) + 0.5 * np.eye(1000)
        pull = np.linalg.solve(covariance[~absent][:, ~absent], (z[:, row] - centre)[~absent])
        assert_allclose(mean[absent, row], centre[absent] + covariance[absent][:, ~absent] @ pull)
