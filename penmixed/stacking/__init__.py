"""Several fits on shared folds, combined into one linear predictor."""
