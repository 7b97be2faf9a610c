"""Curves through noisy positions and velocities: what stands behind `ssm.spline`, and its Gaussian process form."""
