import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist
from ssmppl._src.language.graph.cache import graph_of


def test_what_depends_on_parameters_alone_leaves_the_blocks():
    @ssm.model
    def model():
        rate = ssm.param("rate", dist.HalfNormal(1))
        ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1)))

        @ssm.transition(substeps=2)
        def transition(x):
            return ssm.sample("x", dist.Normal(jnp.tanh(rate) * x, jnp.exp(rate * ssm.dt())))

        ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, jnp.sin(rate))))

    def names(program):
        return {getattr(node, "name", None) for node in program.walk()}

    graph = graph_of(model, {"y": ()})
    assert {"tanh", "sin"} <= names(graph.setup) - names(graph.transition) - names(graph.observation)
    assert "exp" in names(graph.transition)
    variance = np.tanh(0.5) ** 4 + (1 + np.tanh(0.5) ** 2) * np.exp(0.5) + np.sin(0.5) ** 2
    found = ssm.filter(model, {"y": [np.nan, 0.7]}, {"rate": 0.5}).log_likelihood
    assert found == pytest.approx(stats.norm.logpdf(0.7, 0, variance**0.5))
