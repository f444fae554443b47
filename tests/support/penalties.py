"""The derivative of each penalty, written out from its definition."""

import numpy as np

import penmixed as pm

SLOPES = {
    pm.ElasticNet(l1_ratio=0.4): lambda t, mu, n, sd_y: mu * (0.4 + 0.6 * t / sd_y),
    pm.MCP(gamma=2): lambda t, mu, n, sd_y: np.maximum(mu - n * t / 2, 0),
    pm.SCAD(gamma=4): lambda t, mu, n, sd_y: np.minimum(mu, np.maximum(4 * mu - n * t, 0) / 3),
}
