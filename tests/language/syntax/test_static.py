import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, filters

DATA = {"x": np.array([0.3, -1.0, 2.0, 0.7, 1.1]), "y": np.array([0.9, np.nan, 3.1, 0.2, 2.0])}
SEEN = ~np.isnan(DATA["y"])


@ssm.model
def line(hidden=None):
    slope = ssm.param("slope", dist.Normal(0, 2))

    @ssm.observation
    def observation():
        mean = ssm.derived("mean", slope * ssm.covariate("x"))
        ssm.observe("y", dist.Normal(mean if hidden is None else mean + ssm.sample("z", hidden()), 0.7))


def test_a_model_with_no_state_serves_every_call():
    result = ssm.filter(line, DATA, {"slope": 1.2})
    assert result.method == filters.Static()
    assert result.log_likelihood == pytest.approx(np.nansum(stats.norm.logpdf(DATA["y"], 1.2 * DATA["x"], 0.7)))
    np.testing.assert_allclose(result.mean["mean"], 1.2 * DATA["x"])
    np.testing.assert_allclose(ssm.smooth(line, DATA, {"slope": 1.2}).mean["mean"], 1.2 * DATA["x"])
    assert ssm.explain(line, DATA).filter == filters.Static()

    x, y = DATA["x"][SEEN], DATA["y"][SEEN]
    precision = x @ x / 0.49 + 1 / 4
    posterior = ssm.fit(line, DATA)
    assert abs(posterior.draws["slope"].mean() - x @ y / 0.49 / precision) < 0.12 * precision**-0.5
    future = posterior.forecast(1, {"x": [3.0]})["y"]
    assert future.std() == pytest.approx(np.sqrt(9 / precision + 0.49), rel=0.1)
    np.testing.assert_allclose(posterior.states(10)["mean"].std(0) > 0, True)


@pytest.mark.parametrize("kind", ["gaussian", "finite", "other"])
def test_hidden_draws_in_a_row_are_integrated_out(kind):
    hidden, points, mass = {
        "gaussian": (lambda: dist.Normal(0, 0.5), z := np.linspace(-5, 5, 2001), stats.norm.pdf(z, 0, 0.5) / 200),
        "finite": (lambda: dist.Categorical(jnp.array([0.3, 0.7])), np.arange(2), np.array([0.3, 0.7])),
        "other": (lambda: dist.Uniform(0, 1), (np.arange(1000) + 0.5) / 1000, np.full(1000, 1e-3)),
    }[kind]
    exact = np.log(stats.norm.pdf((DATA["y"] - 1.2 * DATA["x"])[SEEN, None], points, 0.7) @ mass).sum()
    result = ssm.filter(line(hidden), DATA, {"slope": 1.2})
    assert result.log_likelihood == pytest.approx(exact, abs=0.15 if kind == "other" else 1e-6)


def test_an_observation_that_wants_a_state_is_told_there_is_none():
    with pytest.raises(ssm.ModelError, match="no initial block"):
        ssm.filter(ssm.model(lambda: ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))), DATA, {})
