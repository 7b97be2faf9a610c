"""What the particle MALA experiments share."""

import time

import matplotlib.pyplot as plt
import numpy as np
from arviz_stats.base import array_stats

import ssmppl as ssm
from ssmppl import samplers

CHAINS = 2


def timed_fit(model, data, sampler, iterations, start):
    """The posterior, and the processor seconds of the whole fit: compiling, warm-up and sampling."""
    began = time.process_time()
    posterior = ssm.fit(model, data, sampler, CHAINS, iterations // CHAINS, start=start, seed=0, progress=False)
    return posterior, time.process_time() - began


def both(model, data, method, iterations, warmup, start):
    """Plain random-walk PMMH, as in the thesis, and pMALA with the kernel score."""
    settings = {"warmup": warmup, "thin": 1, "independent": 0.0}
    walk = samplers.PMMH(method, screen=None, correlation=0.0, **settings)
    return {
        "PMMH": timed_fit(model, data, walk, iterations, start),
        "pMALA": timed_fit(model, data, samplers.PMALA(method, **settings), iterations, start),
    }


def efficiency(report, fits, names, published):
    """Print how well each sampler mixed, and return its iterations for each effective draw, by parameter."""
    inefficiencies = {}
    for label, (posterior, seconds) in fits.items():
        effective, iterations = posterior.summary().loc[names, "ess_bulk"], posterior.draws[names[0]].size
        own = inefficiencies[label] = iterations / effective
        acceptance, spread = published[label]
        report.note(
            f"{label}: acceptance (ours is tuned)", f"{posterior.stats['acceptance_rate'].mean():.2f}", acceptance
        )
        report.note(f"{label}: iterations an effective draw", f"{own.min():.1f} to {own.max():.1f}", spread)
        report.note(f"{label}: least effective draws an iteration", f"{1 / own.max():.4f}")
        report.note(f"{label}: least effective draws a processor second", f"{effective.min() / seconds:.2f}")
    return inefficiencies


def agree(report, what, first, second, names, spreads=None):
    """The means of `names` and the sds of `spreads`, or of the same, within 4 Monte Carlo standard errors."""
    for name in dict.fromkeys([*names, *(spreads or ())]):
        ours, other = (posterior.summary().loc[name] for posterior in (first, second))
        error = np.hypot(ours["mcse_mean"], other["mcse_mean"])
        report.near(f"{what}: mean of {name}", ours["mean"], other["mean"], 4 * error)
    scores = [
        abs(a - b) / np.hypot(e, f) for (a, e), (b, f) in ((_sd(first, n), _sd(second, n)) for n in spreads or names)
    ]
    report.check(f"{what}: largest gap in sd, in errors", max(scores), "", max(scores) < 4, "below 4")


def _sd(posterior, name):
    return posterior.draws[name].std(), float(array_stats.mcse(posterior.draws[name], method="sd"))


def densities(posteriors, names):
    figure, axes = plt.subplots(1, len(names), figsize=(2.8 * len(names), 2.6), layout="constrained")
    for axis, name in zip(axes, names, strict=True):
        pooled = np.concatenate([posterior.draws[name].ravel() for posterior in posteriors.values()])
        edges = np.linspace(*np.quantile(pooled, [0.001, 0.999]), 30)
        for label, posterior in posteriors.items():
            axis.hist(posterior.draws[name].ravel(), edges, density=True, histtype="step", label=label)
        axis.set(xlabel=name, yticks=[])
    axes[0].legend(fontsize="small")
    return figure
