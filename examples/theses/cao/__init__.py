"""Cao (2017): the tractor spline, and inference for linear Gaussian trajectories."""
