"""Gaussian process priors for `ssm.function`: kernels, and the finite bases that carry them."""
