"""Single-site moves and bridges, against a grid and against the Kalman smoother."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, gibbs, samplers
from tests.support import grid
from tests.support.checks import assert_posterior

slow = pytest.mark.slow
Y = np.array([0.4, 2.5, np.nan, -0.8, 0.1, 1.2, -2.0])
POINTS = np.linspace(-7, 7, 500)


@ssm.model
def nonlinear():
    """Nothing here is Gaussian given the rest, so a wrong test of the proposals would show."""
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0.5, 1.0)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(0.5 * x + jnp.sin(2 * x), 0.4 + 0.3 * jnp.cos(x) ** 2)))
    ssm.observation(lambda x: ssm.observe("y", dist.StudentT(4, x, 0.6)))


def on_a_grid(y):
    likelihoods = stats.t.pdf(y[:, None], 4, POINTS, 0.6)
    start, sd = stats.norm.pdf(POINTS, 0.5), 0.4 + 0.3 * np.cos(POINTS[:, None]) ** 2
    probabilities = grid.scalar(POINTS, start, lambda x: 0.5 * x + np.sin(2 * x), sd, likelihoods)[2]
    return probabilities @ POINTS, np.sqrt(probabilities @ POINTS**2 - (probabilities @ POINTS) ** 2)


@pytest.mark.parametrize(
    ("block", "rows"),
    [
        (gibbs.Bridge("x", length=3, steps=3), 7),
        pytest.param(gibbs.Bridge("x", steps=5), 7, marks=slow),
        pytest.param(gibbs.Bridge("x"), 1, marks=slow),
        *(
            pytest.param(gibbs.SingleSite("x", proposals=name, steps=3), 7, marks=slow)
            for name in ("walk", "predictive", "adapted", "conditional")
        ),
    ],
)
def test_a_nonlinear_path_matches_a_grid(block, rows):
    fit = ssm.fit(nonlinear, {"y": Y[:rows]}, samplers.Gibbs(blocks=[block], store="x"), 1, 30000)
    assert list(fit.tuning["acceptance"]) == [str(block)]
    assert 0.1 < fit.tuning["acceptance"][str(block)] < 0.95
    for row, (mean, sd) in enumerate(zip(*on_a_grid(Y[:rows]), strict=True)):
        assert_posterior(fit.draws["x"][..., row], mean, sd)


@ssm.model
def linear():
    factor = jnp.array([[0.6, 0, 0], [0.4, 0.5, 0], [-0.3, 0.2, 0.7]])
    moves = jnp.array([[0.7, 0.6, 0.0], [-0.5, 0.4, 0.3], [0.2, -0.6, 0.5]])
    ssm.initial(lambda: jnp.append(ssm.sample("x", dist.Normal(jnp.arange(2.0), 0.9)), 0.5))
    ssm.transition(lambda x: ssm.sample("x", dist.MultivariateNormal(moves @ x, scale_tril=ssm.dt() * factor)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x[0] - x[2], 0.3)))


@slow
def test_a_linear_model_s_bridges_are_its_conditionals(tmp_path):
    data, block = {"y": Y, "t": np.cumsum([0, 1, 0.5, 2, 1, 1, 0.7])}, gibbs.Bridge("x", groups=[[0, 2], [1]], length=4)
    fit = ssm.fit(linear, data, samplers.Gibbs(blocks=[block], store="x"), 1, 8000, time="t")
    assert fit.tuning["acceptance"][str(block)] == pytest.approx(1, abs=1e-6)
    exact = ssm.smooth(linear, data, time="t", paths=0)
    assert (fit.draws["x"][..., 0, 2] == 0.5).all()
    for index in set(np.ndindex(7, 3)) - {(0, 2)}:
        assert_posterior(fit.draws["x"][(..., *index)], exact.mean["x"][index], np.sqrt(exact.variance["x"][index]))
    fit.save(tmp_path / "fit.nc")
    assert ssm.load(tmp_path / "fit.nc").method == fit.method


@ssm.model
def awkward():
    level = ssm.param("level", dist.Normal(0, 1))

    @ssm.initial
    def initial():
        return {"n": ssm.sample("n", dist.Poisson(1.0)), "clock": 0.0}

    @ssm.transition
    def transition(state):
        return {"n": ssm.sample("n", dist.Poisson(1.0)), "clock": state["clock"] + 1}

    ssm.observation(lambda state: ssm.observe("y", dist.Normal(level + sum(state.values()), 1)))


@pytest.mark.parametrize(("name", "reason"), [("n", "not a continuous"), ("level", "part of"), ("clock", "not draw")])
def test_what_has_no_continuous_path_is_refused(name, reason):
    with pytest.raises(ssm.MethodError, match=reason):
        gibbs.plan(awkward, {"y": Y}, [gibbs.Bridge(name)])


def test_bad_settings_are_refused():
    with pytest.raises(ssm.MethodError, match="Did you mean 'adapted'"):
        gibbs.SingleSite("x", proposals="adaptive")
    with pytest.raises(ssm.MethodError, match="length must be"):
        gibbs.Bridge("x", length=0)
