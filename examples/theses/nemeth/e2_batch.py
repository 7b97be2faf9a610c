"""Batch maximum likelihood by Newton's method on the kernel score and on the path score."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize

import ssmppl as ssm
from examples.theses.nemeth import grids
from ssmppl import estimators, filters, scores
from ssmppl.models.autoregression import noisy_autoregression
from ssmppl.models.leverage import scaled_volatility

TRUTH, START = {"phi": 0.9, "sigma2": 0.49, "tau2": 1.0}, {"phi": 0.6, "sigma2": 1.0, "tau2": 0.49}
VOLATILE, VOLATILE_START = {"phi": 0.9, "sigma": 0.25, "beta": 0.65}, {"phi": 0.6, "sigma": 0.5, "beta": 1.0}


def newton(model, y, start, estimator):
    method = estimators.Newton(filters.Bootstrap(2000), score=estimator, iterations=50)
    return ssm.maximize(model, {"y": y}, method, start)


def distance(found, exact, errors):
    """The largest miss, in standard errors."""
    return max(abs(found.params[name] - exact[name]) / errors[name] for name in exact)


def grid_maximum(y):
    def loss(x):
        sd = np.exp(x[1]) * np.cosh(x[0])
        points = 2 * x[2] + sd * np.linspace(-6, 6, 200)
        return -grids.volatility(y, points, 2 * x[2], np.tanh(x[0]), np.exp(x[1]))

    best = optimize.minimize(loss, [np.arctanh(0.9), np.log(0.25), np.log(0.65)], method="L-BFGS-B")
    return {"phi": np.tanh(best.x[0]), "sigma": np.exp(best.x[1]), "beta": np.exp(best.x[2])}, -best.fun


def run(report):
    misses = {"kernel": [], "path": []}
    figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    for seed in range(5):
        y = ssm.simulate(noisy_autoregression, 1000, TRUTH, seed=seed)["y"]
        exact = ssm.maximize(noisy_autoregression, {"y": y}, start=START)
        for label, estimator, colour in (("kernel", scores.Kernel(), "C0"), ("path", scores.Path(), "C1")):
            with warnings.catch_warnings(action="ignore" if label == "path" else "default"):
                found = newton(noisy_autoregression, y, START, estimator)
            misses[label].append(distance(found, exact.params, exact.standard_errors))
            for axis, name in zip(axes, TRUTH, strict=True):
                gap = (found.runs[0].trace[name] - exact.params[name]) / exact.standard_errors[name]
                axis.plot(gap, colour, alpha=0.7, label=label if seed == 0 else None)
                axis.set(title=name, xlabel="iteration", ylim=(-3, 3))
    axes[0].set_ylabel("miss, in standard errors")
    axes[0].legend()
    report.plot("e2_batch", figure)
    worst, kernel, path = max(misses["kernel"]), np.mean(misses["kernel"]), np.mean(misses["path"])
    report.check("AR(1), kernel: worst miss in standard errors", worst, 0, worst < 0.5, "below 0.5")
    report.check("AR(1): mean miss, kernel and path", f"{kernel:.3f}, {path:.3f}", "", kernel < path, "kernel's lower")

    y = ssm.simulate(scaled_volatility, 1000, VOLATILE, seed=0)["y"]
    found, (exact, height) = newton(scaled_volatility, y, VOLATILE_START, scores.Kernel()), grid_maximum(y)
    miss = distance(found, exact, found.standard_errors)
    report.note("volatility: log-likelihood", found.log_likelihood, height)
    report.check("volatility, kernel: miss in standard errors", miss, 0, miss < 0.5, "below 0.5")
