"""A panel's quick gradient, and series that share their times."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import ssmppl as ssm
from ssmppl import dist, filters
from ssmppl._src.core.runtime import precision
from ssmppl._src.plan.problem import Problem
from ssmppl._src.plan.target import evaluate_quickly


@ssm.model
def walks():
    sd = ssm.param("sd", dist.HalfNormal(2))
    start = ssm.param("start", dist.Normal(0, sd), per_unit=True)
    ssm.initial(lambda: ssm.sample("x", dist.Normal(start, 1)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(x, sd)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))


@pytest.mark.parametrize("penalised", [False, True])
def test_a_panels_gradient_is_that_of_its_dense_gaussian_density(penalised):
    series = {"a": np.array([0.3, 1.5, -0.2, 2.0]), "b": np.array([-1.0, -3.0])}
    data, position = {"id": list("aaaabb"), "y": np.concatenate(list(series.values()))}, np.array([0.2, -0.5, 0.9])

    def exact(position):
        sd, starts = np.exp(position[0]), position[1:]
        total = penalised * (stats.halfnorm(0, 2).logpdf(sd) + stats.norm(0, sd).logpdf(starts).sum())
        for start, y in zip(starts, series.values(), strict=True):
            steps = np.arange(len(y))
            covariance = 1 + sd**2 * np.minimum.outer(steps, steps) + np.eye(len(y))
            total += stats.multivariate_normal(None, covariance).logpdf(y - start)
        return total

    with precision("float64"):
        target = Problem.of(walks, data, None, "id").target({}, filters.Kalman())
        value, gradient = evaluate_quickly(dataclasses.replace(target, penalised=penalised), position)
    assert value == pytest.approx(exact(position), rel=1e-12)
    assert gradient == pytest.approx(optimize.approx_fprime(position, exact), abs=1e-5)


@pytest.mark.parametrize("times", [np.arange(5.0), pd.date_range("2020", periods=5, tz="UTC")])
def test_only_series_with_the_same_times_share_a_clock(times):
    rows = [0, 1, 2, 2, 3, 4, 0, 1, 2]
    data = pd.DataFrame({"id": list("aaabbbccc"), "t": times[rows], "y": np.arange(9.0)})
    with precision("float64"):
        a, b, c = (member.series for member in Problem.of(walks, data, "t", "id").members.values())
    assert a.clock is c.clock and list(b.clock.times) == [2, 3, 4] and list(c.rows.values["y"]) == [6, 7, 8]
