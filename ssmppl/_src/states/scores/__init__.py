"""Estimators of the log-likelihood's gradient and of the observed information, from one run of a particle filter."""
