"""The distribution of a response, given its linear predictor."""
