"""The stationary points along μ, where they end, and the one at a given λ."""
