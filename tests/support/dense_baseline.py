"""Laplace's likelihood of an ordinal or Cox fit, with its baseline among the parameters."""

import numpy as np
from scipy import stats

from tests.support.dense import columns
from tests.support.dense_laplace import DenseLaplace

LINKS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}


class DenseBaseline(DenseLaplace):
    """A Cox model has a row for each pair of a subject and an event time at which it is at risk."""

    def __init__(self, res, data):
        super().__init__(res, data)
        if res.family == "ordinal":
            self.baseline = res.thresholds.to_numpy()
            return
        self.events = data["event"].to_numpy()
        self.times, self.deaths = np.unique(self.y[self.events == 1], return_counts=True)
        survival = res.predict_survival(data[:1], self.times, random=False).to_numpy()[0]
        eta = columns(data[:1], res.params.index) @ res.params.to_numpy()
        self.baseline = np.log(np.diff(-np.log(survival), prepend=0)) - eta

    def logs(self, eta, alpha):
        if self.res.family == "ordinal":
            cuts = np.concatenate([[-np.inf], self.baseline, [np.inf]])
            k, cdf = np.unique(self.y, return_inverse=True)[1], LINKS[self.res.link].cdf
            return np.log(cdf(cuts[k + 1] - eta) - cdf(cuts[k] - eta))
        at_risk, hazards = self.y[:, None] >= self.times, eta[..., None] + self.baseline
        dies = (self.y[:, None] == self.times) * self.events[:, None]
        constant = self.deaths @ (1 - np.log(self.deaths)) / len(self.y)
        return (dies * hazards - at_risk * np.exp(hazards)).sum(axis=-1) + constant

    def check(self, slope):
        super().check(slope)
        best, beta = self.baseline, self.res.params.to_numpy()
        for step in 1e-3 * np.eye(len(best)):
            llfs = []
            for moved in (best + step, best - step):
                self.baseline = moved
                llfs.append(self.llf(beta, self.roots, None))
            assert abs(llfs[0] - llfs[1]) / 2e-3 < 2e-3
        self.baseline = best
