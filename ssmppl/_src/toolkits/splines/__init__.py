"""Curves through noisy positions and velocities: the implementation of `ssm.spline`, and its Gaussian process form."""
