"""The distribution of a response that is not Gaussian, given its linear predictor."""
