"""Five models from five fields, each fitted with all defaults to data simulated from it.

Run `python examples/gallery.py`, or name some of them. It prints each true value beside its posterior.
"""

import sys
import time

import jax.numpy as jnp
import numpy as np

import ssmppl as ssm
from ssmppl import dist
from ssmppl.components import flows


@ssm.model
def fishery():
    """A stock grows logistically and loses the catch. A survey sees it, up to a factor, in some years."""
    growth = ssm.param("growth", dist.LogNormal(-1, 0.4))
    capacity = ssm.param("capacity", dist.LogNormal(7, 0.5))
    catchability = ssm.param("catchability", dist.LogNormal(-1, 1))
    shock, error = ssm.param("shock", dist.HalfNormal(0.1)), ssm.param("error", dist.HalfNormal(0.3))

    @ssm.initial
    def initial():
        return ssm.sample("x", dist.LogNormal(jnp.log(capacity), shock))

    @ssm.transition
    def transition(stock):
        expected = stock + growth * stock * (1 - stock / capacity) - ssm.covariate("catch")
        return ssm.sample("x", dist.LogNormal(jnp.log(jnp.maximum(expected, 1)), shock))

    @ssm.observation
    def observation(stock):
        ssm.observe("survey", dist.LogNormal(jnp.log(catchability * stock), error))


@ssm.model
def switching_regression():
    """The slope and the noise depend on a hidden regime. The second regime is the noisier."""
    stay = ssm.param("stay", dist.Beta(10, 1).expand([2]))
    slope = ssm.param("slope", dist.Normal(0, 2).expand([2]))
    sd = jnp.cumsum(ssm.param("sd_steps", dist.HalfNormal(1).expand([2])))

    @ssm.initial
    def initial():
        return ssm.sample("x", dist.Categorical(jnp.array([0.5, 0.5])))

    @ssm.transition
    def transition(regime):
        moves = jnp.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])
        return ssm.sample("x", dist.Categorical(moves[regime]))

    @ssm.observation
    def observation(regime):
        ssm.observe("growth", dist.Normal(slope[regime] * ssm.covariate("spread"), sd[regime]))


@ssm.model
def two_factor_volatility():
    """The log variance is the sum of a slow factor and a fast one."""
    mu = ssm.param("mu", dist.Normal(0, 2))
    phi = ssm.param("phi", dist.Uniform(jnp.array([0.9, 0.0]), jnp.array([1.0, 0.9])))
    sigma = ssm.param("sigma", dist.HalfNormal(0.5).expand([2]))

    @ssm.initial
    def initial():
        return ssm.sample("x", dist.Normal(0, sigma / jnp.sqrt(1 - phi**2)))

    @ssm.transition
    def transition(x):
        return ssm.sample("x", dist.Normal(phi * x, sigma))

    @ssm.observation
    def observation(x):
        ssm.observe("returns", dist.Normal(0, jnp.exp((mu + x.sum()) / 2)))


@ssm.model
def seir(population=50_000):
    """Weekly reports of an outbreak whose transmission falls while schools are closed."""
    beta = ssm.param("beta", dist.LogNormal(1, 0.5))
    closure = ssm.param("closure", dist.Normal(0, 1))
    reported = ssm.param("reported", dist.Beta(2, 2))

    @ssm.initial(at=-1)
    def initial():
        return {"S": population - 60, "E": 30, "I": 30, "cases": 0}

    @ssm.transition(substeps=4, reset=["cases"])
    def transition(x):
        force = beta * jnp.exp(closure * ssm.covariate("closed")) * x["I"] / population
        return flows(x, {"S -> E": force, "E -> I": 2.0, "I ->": 1.5}, tally={"cases": "E -> I"})

    @ssm.observation
    def observation(x):
        ssm.observe("reports", dist.NegativeBinomial2(reported * x["cases"] + 0.1, 20))


@ssm.model
def dynamic_factor(series=5):
    """Indicators share one factor, and are published with different delays. The first loading fixes its sign."""
    phi = ssm.param("phi", dist.Uniform(-1, 1))
    first = ssm.param("first", dist.LogNormal(0, 0.5))
    loadings = jnp.append(first, ssm.param("others", dist.Normal(0, 1).expand([series - 1])))
    sd = ssm.param("sd", dist.HalfNormal(1).expand([series]))

    @ssm.initial
    def initial():
        return ssm.sample("x", dist.Normal(0, 1 / jnp.sqrt(1 - phi**2)))

    @ssm.transition
    def transition(factor):
        return ssm.sample("x", dist.Normal(phi * factor, 1))

    @ssm.observation
    def observation(factor):
        ssm.observe("indicators", dist.Normal(loadings * factor, sd))


CASES = {
    "fishery": (fishery, 50, {"growth": 0.4, "capacity": 1000, "catchability": 0.3, "shock": 0.05, "error": 0.15}),
    "switching_regression": (switching_regression, 300, {"stay": [0.95, 0.9], "slope": [1, -1], "sd_steps": [0.5, 1]}),
    "two_factor_volatility": (two_factor_volatility, 500, {"mu": -0.5, "phi": [0.98, 0.5], "sigma": [0.15, 0.5]}),
    "seir": (seir, 30, {"beta": 3.0, "closure": -0.6, "reported": 0.3}),
    "dynamic_factor": (dynamic_factor, 150, {"phi": 0.8, "first": 1, "others": [0.7, -0.5, 1.2, 0.3], "sd": [0.6] * 5}),
}


def simulated(model, rows, truth):
    row = np.arange(rows)
    inputs = {"catch": 110 * np.sin(row / 12) ** 2, "spread": np.sin(row), "closed": (row >= 8) & (row < 14)}
    data = dict(ssm.simulate(model, rows, truth, data=inputs))
    if "survey" in data:
        data["survey"] = np.where(row % 3 == 1, np.nan, data["survey"])
    if "indicators" in data:
        data["indicators"] = np.where(row[:, None] >= rows - np.arange(5), np.nan, data["indicators"])
    return data


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        (model, rows, truth), began = CASES[name], time.process_time()
        posterior = ssm.fit(model, simulated(model, rows, truth))
        print(f"\n{name}: {posterior.filter}, {time.process_time() - began:.0f} s of processor time")
        table = posterior.summary().assign(truth=np.hstack(list(truth.values())))
        print(table[["truth", "mean", "sd", "ess_bulk", "r_hat"]].to_string(float_format="{:.3f}".format))
