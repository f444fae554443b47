"""The marginal covariance V = σ²H(θ): structures for Ψ, algebra with H, and the step in θ."""
