"""Johansen (2006): the PHD filter, marginal parameter estimation and rare events."""
