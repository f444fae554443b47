"""The figures of effects draw the numbers of the tables."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest

import penmixed as pm
from tests.support import small, visits


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@cache
def fit(family="gaussian"):
    data, formula = visits(), "y ~ x + z + arm + (1 | g)"
    if family == "gaussian":
        return pm.lmm(formula, data).fit(lam=0)
    return pm.glmm(formula, data.assign(y=data["y"] > 2), family=family).fit(lam=0)


def drawn(figure):
    """By name: the estimate and the ends of its interval."""
    [ax] = figure.axes
    names = [label.get_text() for label in ax.get_yticklabels()]
    ends = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    return names, np.column_stack([ax.lines[-1].get_xdata(), ends])


@pytest.mark.parametrize(("family", "scaled"), [("gaussian", np.asarray), ("binomial", np.exp)])
def test_a_forest(family, scaled):
    res = fit(family)
    names, values = drawn(res.plot_coef(level=0.9))
    assert sorted(names) == ["arm[T.b]", "arm[T.c]", "x", "z"]
    expected = np.column_stack([res.params[names], res.conf_int(0.1).loc[names]])
    np.testing.assert_allclose(values, scaled(expected))


def test_a_penalised_forest_has_the_selected_columns_without_intervals():
    res = pm.lmm("y ~ . + (1 + x2 | group)", small()).fit()
    [ax] = res.plot_coef().axes
    assert {label.get_text() for label in ax.get_yticklabels()} == {*res.selected, "x2"}
    assert ax.get_xlabel() == "coefficient"


def test_fifty_long_names_stay_apart_and_distinct():
    data = small(p=51, q=1)
    data = data.rename(columns={f"x{j}": f"{'a' * 30}_{j}_{'b' * 30}" for j in range(2, 52)})
    figure = pm.lmm("y ~ . + (1 | group)", data).fit(lam=0).plot_coef()
    figure.draw_without_rendering()
    labels = figure.axes[0].get_yticklabels()
    assert len({label.get_text() for label in labels}) == 50
    boxes = [label.get_window_extent() for label in labels]
    assert all(box.x0 >= 0 and box.count_overlaps(boxes) == 1 for box in boxes)


def test_marginal_means():
    names, values = drawn(fit().plot_marginal_means("arm"))
    expected = fit().marginal_means("arm").loc[names, ["mean", "lower", "upper"]]
    np.testing.assert_allclose(values, expected)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_lines_by_level_are_marginal_means_in_their_bands(family):
    [ax] = fit(family).plot_fit("x", by="arm").axes
    lines = [line for line in ax.lines if line.get_label() in [*"abc"]]
    assert len(lines) == 3
    for line, band in zip(lines, ax.collections, strict=True):
        at = {"x": line.get_xdata(), "arm": line.get_label()}
        expected = fit(family).marginal_means("x", at=at)
        np.testing.assert_allclose(line.get_ydata(), expected["mean"])
        assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(expected["upper"].max())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.plot_coef(ratios=True), "no ratio"),
        (lambda res: res.plot_fit("arm", by="x"), "no numeric predictor"),
        (lambda res: res.plot_fit("x", by="z"), "levels"),
        (lambda res: res.plot_fit("x", by="arm", factor="g"), "`factor`"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(pm.InputError, match=message):
        call(fit())
