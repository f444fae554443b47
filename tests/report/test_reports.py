"""Summaries and plots."""

import html
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest

import penmixed as pm
from tests.support import FORMULA, crossed, small

ODD = ["<b>&x", "a_b%", "$x^{$", "p|q"]
PLOTS = ["plot_path", "plot_coef_path", "plot_ranef", "plot_diagnostics"]


@pytest.fixture(scope="module")
def res():
    return pm.lmm(FORMULA, pm.datasets.simulate("H1", seed=0)).fit()


@pytest.fixture(scope="module")
def odd():
    data = small(beta=[1, 2, 4, 3, 3, 2]).rename(
        columns=dict(zip(["x3", "x4", "x5", "x6"], ODD, strict=True))
    )
    data["group"] = data["group"].map("$g_{}^$".format)
    return pm.lmm("y ~ . + (1 + `$x^{$` | group)", data).fit()


def test_the_summary_tells_the_story(res):
    text, psi = str(res.summary()), res.cov_re.to_numpy()
    correlation = psi[0, 1] / np.sqrt(psi[0, 0] * psi[1, 1])
    for part in (
        FORMULA,
        "150",
        "group: 25",
        "chosen by BIC",
        f"{res.bic:.2f}",
        f"{res.llf:.2f}",
        f"{np.sqrt(psi[1, 1]):.4f}",
        f"{correlation:.2f}",
        "3 of 298 selected",
    ):
        assert part in text
    assert text.count("unpenalised") == 2
    assert "x6" not in text and "P>" not in text
    assert max(map(len, text.splitlines())) <= 78
    _, variances, fixed = res.summary().tables
    assert variances.loc[("Residual", ""), "variance"] == res.scale
    assert fixed["coef"].equals(res.fixef(nonzero=True))


def test_no_non_zero_coefficient_prints_as_zero():
    res = pm.lmm(FORMULA, small().assign(x3=lambda d: d["x3"] * 1e9)).fit()
    line = next(line for line in str(res.summary()).splitlines() if line.startswith("x3"))
    assert float(line.split()[1]) == pytest.approx(res.params["x3"], rel=0.01)


def test_names_stay_text(odd):
    summary = odd.summary()
    assert all(name in summary.as_text() for name in ODD)
    assert all(html.escape(name) in summary._repr_html_() for name in ODD)
    assert "<b>" not in summary.as_html()
    for escaped in (r"\textless{}b\textgreater{}\&x", r"a\_b\%", r"\$x\textasciicircum{}\{\$"):
        assert escaped in summary.as_latex()
    for escaped in ("&lt;b&gt;&amp;x", r"a\_b%", r"\$x^{\$", r"p\|q"):
        assert escaped in summary.as_markdown()


@pytest.mark.parametrize("plot", PLOTS)
def test_plots_draw_without_showing(plot, odd, monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show was called"))
    several = pm.lmm("y ~ . + (1 | item) + (1 + x2 | group/sub)", crossed(p=8))
    nothing = pm.lmm("y ~ 1 + (1 | group)", small()).fit()
    for res in (odd, several.fit(), several.fit(lam=0), several.fit(lam=[50, 5, 0]), nothing):
        figure = getattr(res, plot)()
        figure.canvas.draw()  # unescaped names would fail here, as bad mathematics
        assert all(ax.has_data() for ax in figure.axes)


def test_the_path_plot_is_monotone_and_marks_the_choice(res):
    figure, ax = plt.subplots()
    assert res.plot_path(ax=ax) is figure
    _, curve, mark = ax.lines
    assert (np.diff(curve.get_xdata()) < 0).all()
    np.testing.assert_array_equal(curve.get_ydata(), res.path["bic"])
    assert mark.get_ydata() == res.bic


def test_coefficient_labels_do_not_overlap():
    figure = pm.lmm(FORMULA, small(beta=[1] * 12)).fit().plot_coef_path()
    figure.canvas.draw()
    labels = figure.axes[0].texts
    boxes = [plt.Text.get_window_extent(label) for label in labels]
    assert len(labels) == 10
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_plots_explain_what_they_cannot_draw(res):
    with pytest.raises(ValueError, match="one panel"):
        res.plot_ranef(ax=plt.gca())
    with pytest.raises(ValueError, match="Did you mean 'group'"):
        res.plot_ranef("grp")
    with pytest.raises(ValueError, match="no random effects"):
        pm.lmm("y ~ .", small()).fit().plot_ranef()
