"""Curves through noisy positions and velocities: what stands behind `ssm.spline`, and its Gaussian process form."""

from ssmppl.splines.covariances import IntegratedWiener, SquaredExponential
from ssmppl.splines.regression import gaussian_process

__all__ = ["IntegratedWiener", "SquaredExponential", "gaussian_process"]
