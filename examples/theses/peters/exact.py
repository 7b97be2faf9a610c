"""Exact answers, in NumPy alone."""

import itertools

import numpy as np
from scipy import stats
from scipy.special import gammaln, logsumexp


def rate_filter(events, periods, change_rate, first, variance, top, cells=400):
    """The log evidence, and the filtered and smoothed mean rates at times 0, 1, ..., periods.

    The rate is a Markov jump process, so a hidden Markov model on a grid of rates up to `top` gives them.
    """
    edges = np.linspace(0, top, cells + 1)
    rates = (edges[1:] + edges[:-1]) / 2
    jumps = np.diff(stats.gamma.cdf(edges, rates[:, None] ** 2 / variance, scale=variance / rates[:, None]))
    generator = change_rate * (jumps - np.eye(cells)) - np.diag(rates)
    times = np.concatenate([np.arange(periods + 1), events])
    order = np.argsort(times, kind="stable")

    def sweep(mass, matrix, indices):
        total, found, now = 0.0, {}, times[indices[0]]
        for index in indices:
            pieces = int(abs(times[index] - now) * top) + 1
            for _ in range(pieces):
                term = mass
                for power in range(1, 12):
                    term = term @ matrix * (abs(times[index] - now) / pieces / power)
                    mass = mass + term
            mass, now = mass * (rates if index > periods else 1), times[index]
            total, mass = total + np.log(mass.sum()), mass / mass.sum()
            found[index] = mass
        return total, np.array([found[index] for index in range(periods + 1)])

    total, forward = sweep(np.diff(stats.gamma.cdf(edges, first[0], scale=1 / first[1])), generator, order)
    both = forward * sweep(np.ones(cells), generator.T, order[::-1])[1]
    return total, forward @ rates, both @ rates / both.sum(1)


def selections(design, y, g=100.0, shape=0.005, rate=0.005):
    """Every set of columns, and the log of its prior times its likelihood."""
    flags, logs, (rows, count) = np.array(list(itertools.product((0, 1), repeat=design.shape[1]))), [], design.shape
    for chosen in flags:
        used, basis = chosen.sum(), np.linalg.qr(design[:, chosen == 1])[0]
        left = y @ y - g / (1 + g) * np.sum((y @ basis) ** 2)
        prior = gammaln(used + 1) + gammaln(count - used + 1) - gammaln(count + 2)
        logs.append(prior - used / 2 * np.log1p(g) - (shape + rows / 2) * np.log(rate + left / 2))
    return flags, np.array(logs) + gammaln(shape + rows / 2) - gammaln(shape) + shape * np.log(
        rate
    ) - rows / 2 * np.log(2 * np.pi)


def kernel_counts(features, y, mean_kernels, scale, noise):
    """The posterior of the number of kernels, and the log evidence."""
    count, logs = features.shape[1] - 1, []
    for size in range(count + 1):
        each = []
        for centres in itertools.combinations(range(1, count + 1), size):
            used = features[:, [0, *centres]]
            covariance = noise**2 * np.eye(len(y)) + scale**2 * used @ used.T
            each.append(-(y @ np.linalg.solve(covariance, y) + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2)
        logs.append(logsumexp(each) - np.log(len(each)) + stats.poisson.logpmf(size, mean_kernels))
    return np.exp(logs - logsumexp(logs)), logsumexp(logs) - stats.poisson.logcdf(count, mean_kernels)
