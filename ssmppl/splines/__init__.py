"""Curves through noisy positions and velocities: what stands behind `ssm.spline`, and its Gaussian process form."""

from ssmppl.splines.covariances import IntegratedWiener
from ssmppl.splines.regression import gaussian_process

__all__ = ["IntegratedWiener", "gaussian_process"]
