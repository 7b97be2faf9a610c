"""Stochastic volatility on 500 simulated returns (table 4.6), judged by the exact likelihood on a grid.

A replicate is a run of the twisted filter, which proposes from a Kalman smoother as the thesis does.
"""

import numpy as np
from scipy.optimize import minimize

import ssmppl as ssm
from examples.theses.johansen.annealing import repeated, spread
from ssmppl import estimators, filters
from ssmppl.models.multimodal import log_volatility

TRUTH, RUNS = {"alpha": -0.363, "delta": 0.95, "variance": 0.26**2}, 4
GRID = np.linspace(-13, -2, 160)


def log_likelihood(y, alpha, delta, sigma):
    if not (abs(delta) < 1 and sigma > GRID[1] - GRID[0]):
        return -np.inf

    def normal(x, mean, sd):
        return np.exp(-(((x - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))

    step, total = normal(GRID[:, None], alpha + delta * GRID, sigma) * (GRID[1] - GRID[0]), 0.0
    belief = normal(GRID, alpha / (1 - delta), sigma / np.sqrt(1 - delta**2)) * (GRID[1] - GRID[0])
    for fit in normal(y[:, None], 0, np.exp(GRID / 2)):
        total += np.log(belief @ fit)
        belief = step @ (belief * fit) / (belief @ fit)
    return total


def run(report):
    y = ssm.simulate(log_volatility, 500, TRUTH, seed=0)["y"]
    best = minimize(lambda at: -log_likelihood(y, *at), [-0.363, 0.95, 0.26], method="Nelder-Mead")
    method = estimators.Annealed(filters.Twisted(16), power=4, estimate="mean")
    runs = repeated(log_volatility, {"y": y}, method, RUNS)
    found = np.array([[run.params["alpha"], run.params["delta"], np.sqrt(run.params["variance"])] for run in runs])
    for name, values, exact in zip(("alpha", "delta", "sigma"), found.T, best.x, strict=True):
        report.note(f"{name}: mean (sd) of {RUNS} runs, beside the exact maximum", spread(values), exact)
    worst = min(log_likelihood(y, *estimate) for estimate in found)
    report.near("exact log-likelihood at the worst estimate", worst, -best.fun, 1.5)
