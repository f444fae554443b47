import numpy as np
import pytest

import penmixed as pm
from penmixed.subsets.slope_losses import SlopeLosses
from tests.support import small


@pytest.mark.parametrize("fixed", ["1", "0"])
def test_the_held_loss_is_that_of_dense_least_squares(fixed):
    data = small(q=3, cov_re=[0.5, 0.5, 0.5])
    data["x4"] = 100 * data["x4"] + 1000
    weights = np.random.default_rng(0).uniform(1, 9, len(data))
    formula = f"y ~ {fixed} + x2 + x3 + x4 + x5 + (1 + x2 + x3 || group)"
    model = pm.lmm(formula, data, weights=weights)
    res, design = model.fit(lam=0), model._design
    losses = SlopeLosses(design, res._fit.steps[0])
    rows, group = data.assign(Intercept=1.0), data["group"].to_numpy()
    z, tau = rows[["Intercept", "x2", "x3"]].to_numpy(), np.diag(res.cov_re) / res.scale

    def deviance(tau, names):
        root = np.linalg.cholesky(
            np.diag(1 / weights) + (group[:, None] == group) * (z * tau @ z.T)
        )
        x, y = np.linalg.solve(root, rows[names]), np.linalg.solve(root, rows["y"])
        return (
            len(y) * np.log(np.linalg.lstsq(x, y, rcond=None)[1][0])
            + 2 * np.log(np.diag(root)).sum()
        )

    for k, gone in [(0, None), (1, None), (1, "x2"), (2, "x3")]:
        after = deviance(tau * (np.arange(3) != k), [n for n in design.names if n != gone])
        loss = losses.of(k, gone and design.names.index(gone))
        assert loss.held == pytest.approx(after - deviance(tau, design.names), abs=1e-5)
