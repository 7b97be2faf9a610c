"""A hierarchical panel that is Gaussian in all its parameters, so its posterior is a dense calculation."""

import numpy as np
import pandas as pd

import ssmppl as ssm
from ssmppl import dist
from tests.support.linear import condition

LENGTHS = {"north": 6, "east": 2, "west": 4}


@ssm.model
def model():
    slope = ssm.param("slope", dist.Normal(0, 1))
    center = ssm.param("center", dist.Normal(1, 1))
    level = ssm.param("level", dist.Normal(center, 0.7), per_unit=True)
    ssm.derived("excess", level - center)
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 0.5)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(x, 0.5)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(level + slope * ssm.covariate("u") + x, 0.8)))


def data():
    """The units' rows are interleaved."""
    generator = np.random.default_rng(0)
    frame = pd.DataFrame([(site, t) for t in range(6) for site, n in LENGTHS.items() if t < n], columns=["site", "t"])
    frame["u"], frame["y"] = generator.normal(size=12), 1 + generator.normal(size=12)
    frame.loc[3, "y"] = np.nan
    return frame


def exact():
    """The log evidence, and the posterior mean and sd of (slope, center, three levels, the states of all rows)."""
    frame = data()
    which, t = np.equal.outer(frame["site"].to_numpy(), list(LENGTHS)).astype(float), frame["t"].to_numpy()
    prior = np.zeros((17, 17))
    prior[0, 0], prior[1:5, 1:5] = 1, 1 + np.diag([0, 0.49, 0.49, 0.49])
    prior[5:, 5:] = 0.25 * (1 + np.minimum.outer(t, t)) * (which @ which.T)
    both = np.vstack([np.eye(17), np.column_stack([frame["u"], np.zeros(12), which, np.eye(12)])])
    covariance = both @ prior @ both.T + np.diag([0] * 17 + [0.64] * 12)
    found = condition(both @ np.r_[0, 1, 1, 1, 1, np.zeros(12)], covariance, np.r_[[np.nan] * 17, frame["y"]])
    return found[0], found[1][:17], np.sqrt(np.diag(found[2])[:17])
