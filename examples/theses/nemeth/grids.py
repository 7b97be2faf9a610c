"""Exact likelihoods of the volatility models, by a filter on a fine grid."""

import numpy as np


def _normal(x, mean, sd):
    return np.exp(-0.5 * ((x - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))


def volatility(y, points, mu, phi, sigma, rho=0.0):
    width, total, moves = points[1] - points[0], 0.0, None
    law = _normal(points, mu, sigma / np.sqrt(1 - phi**2)) * width
    for value in y:
        law = law * _normal(value, 0, np.exp(points / 2))
        total, law = total + np.log(law.sum()), law / law.sum()
        if rho or moves is None:
            mean = mu + phi * (points - mu) + rho * sigma * value * np.exp(-points / 2)
            moves = _normal(points, mean[:, None], sigma * np.sqrt(1 - rho**2)) * width
        law = law @ moves
    return total


def differences(function, params, step=1e-4):
    """The gradient and the diagonal of the information."""
    center = function(params)
    up, down = (np.array([function(params | {k: v + sign * step}) for k, v in params.items()]) for sign in (1, -1))
    return center, (up - down) / (2 * step), (2 * center - up - down) / step**2
