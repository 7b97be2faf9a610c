"""The exact filter and smoother for a finite state, which on a fine grid also serves a scalar one."""

import numpy as np
from scipy import optimize
from scipy.stats import norm


def forward_backward(start, transition, likelihoods):
    """The log-likelihood and the filtered and smoothed probabilities.

    `transition` is a matrix (from, to), or a function of the row being entered. `likelihoods` is (rows, states).
    """
    matrix = transition if callable(transition) else lambda t: transition
    filtered, total = np.empty_like(likelihoods), 0.0
    for t, likelihood in enumerate(likelihoods):
        joint = (filtered[t - 1] @ matrix(t) if t else start) * likelihood
        filtered[t], total = joint / joint.sum(), total + np.log(joint.sum())
    smoothed, later = filtered.copy(), np.ones(len(start))
    for t in range(len(likelihoods) - 2, -1, -1):
        later = matrix(t + 1) @ (later * likelihoods[t + 1])
        later /= later.max()
        smoothed[t] = filtered[t] * later / (filtered[t] @ later)
    return total, filtered, smoothed


def scalar(points, start, mean, sd, likelihoods):
    """A state with density `start` at the points, then Normal(mean(x), sd). NaN likelihoods are missing rows."""
    width = points[1] - points[0]
    transition = norm.pdf(points, mean(points)[:, None], sd) * width
    return forward_backward(start * width, transition, np.nan_to_num(likelihoods, nan=1.0))


def volatility(y, mu, phi, sigma, size=300):
    spread = sigma / np.sqrt(1 - phi**2)
    points = mu + spread * np.linspace(-7, 7, size)
    likelihoods = norm.pdf(np.asarray(y)[:, None], 0, np.exp(points / 2))
    return points, *scalar(points, norm.pdf(points, mu, spread), lambda x: mu + phi * (x - mu), sigma, likelihoods)


def maximum(log_likelihood, start):
    """The maximum of a function, where it is, and the standard errors from its curvature."""
    found = optimize.minimize(lambda x: -log_likelihood(x), start, method="Nelder-Mead", tol=1e-6)
    steps, signs = 1e-3 * np.eye(len(start)), [(i, j) for i in (1, -1) for j in (1, -1)]
    matrix = [
        [-sum(i * j * log_likelihood(found.x + i * u + j * v) for i, j in signs) / 4e-6 for u in steps] for v in steps
    ]
    return -found.fun, found.x, np.sqrt(np.diag(np.linalg.inv(matrix)))
