"""Particle MALA and PMMH on GARCH(1, 1) in noise, whose variance is a state that moves with the parameters."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

import ssmppl as ssm
from examples.theses.nemeth import chains
from ssmppl import filters, scores
from ssmppl.models.garch import noisy_garch

TRUTH = {"phi": 0.85, "mu": 0.1 / 0.15, "share": 0.8 / 0.85, "tau2": 0.09}
PUBLISHED = {"PMMH": ("0.15", "30.5 to 38.4"), "pMALA": ("0.33", "21.2 to 38.6")}


def path_log_density(params, x, y):
    phi, mu, share, tau2 = (params[name] for name in TRUTH)

    def row(variance, value):
        return mu * (1 - phi) + phi * share * value**2 + phi * (1 - share) * variance, variance

    variances = jax.lax.scan(row, mu, x)[1]
    return jnp.sum(norm.logpdf(x, 0, jnp.sqrt(variances)) + norm.logpdf(y, x, jnp.sqrt(tau2)))


def path_gradient_error(data):
    """With one particle the path score is the gradient of that particle's whole log density."""
    key, method = jax.random.key(0), filters.Bootstrap(1)
    with jax.enable_x64(True):
        ours = ssm.compile(noisy_garch, data, method, score=scores.Path()).score(TRUTH, key)
        x = ssm.filter(noisy_garch, data, TRUTH, method, seed=key).mean["x"]
        exact = jax.grad(path_log_density)(TRUTH, x, data["y"])
        return max(abs(float(ours[name] / exact[name]) - 1) for name in TRUTH)


def run(report):
    data, names = ssm.simulate(noisy_garch, 500, TRUTH, seed=0), list(TRUTH)
    error = path_gradient_error({"y": data["y"][:40]})
    report.check("path score against autodiff, relative error", error, 0, error < 1e-8, "below 1e-8")
    fits = chains.both(noisy_garch, data, filters.Adapted(300), 10_000, 800, TRUTH)
    mixing = chains.efficiency(report, fits, names, PUBLISHED)
    chains.agree(report, "pMALA against PMMH", fits["pMALA"][0], fits["PMMH"][0], names)
    ratio = mixing["PMMH"].mean() / mixing["pMALA"].mean()
    report.note("mean inefficiency, PMMH over pMALA", ratio, 1.22)
    report.plot("e6_garch", chains.densities({label: fit[0] for label, fit in fits.items()}, names))
