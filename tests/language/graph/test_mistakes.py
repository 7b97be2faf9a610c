import math
import re

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ssmppl as ssm
from ssmppl import dist
from ssmppl._src.language.graph.cache import graph_of
from tests.support.models import built, volatility


def noise(name="e"):
    return ssm.sample(name, dist.Normal(0, 1))


@pytest.mark.parametrize(
    ("transition", "fix", "line"),
    [
        (lambda x: x if x > 0 else -x, "jnp.where", "if x > 0"),
        (lambda x: np.exp(x), "jax.numpy", "np.exp(x)"),
        (lambda x: math.exp(x), "jax.numpy", "math.exp(x)"),
        (lambda x: x + noise() + noise(), "already used", "ssm.sample(name"),
        (lambda x: x + ssm.param("a", dist.Normal(0, 1)), "model's body", "ssm.param"),
        (lambda x: ssm.sample("x", x + 1), "needs a distribution", "x + 1"),
        (lambda x: ssm.sample("x", dist.Normal(x, -1.0)), "scale of 'x' is -1.0", "-1.0"),
        (lambda x: ssm.sample("x", dist.Diffuse()), "initial block", "Diffuse"),
        (lambda x: x + ssm.sample("e", dist.Diffuse().expand([2])).sum(), "initial block", "Diffuse"),
        (lambda x: ssm.sample("x", dist.Subset(dist.Poisson(1), 3).expand([2])), "no other function", "Subset"),
        (lambda x: lax.cond(x > 0, noise, lambda: x), "jnp.where", "ssm.sample(name"),
        (lambda x: ssm.observe("z", dist.Normal(x, 1)) or x, "observation block", "ssm.observe"),
        (lambda x: x + ssm.covariate("y"), "ssm.previous", "ssm.covariate"),
        (lambda x: x + ssm.observed("y"), "proposal", "ssm.observed"),
        (lambda x: x + jnp.ones(2) @ jnp.ones(3), "TypeError", "jnp.ones(2)"),
        (lambda x: x * jnp.ones(2), r"shape of 'x' from \(\) to \(2,\)", "ssm.transition"),
        (lambda x: {"x": x}, "same parts", "ssm.transition"),
        (lambda x: None, "returns nothing", "ssm.transition"),
        (lambda x: dist.Normal(x, 1), "ssm.sample", "ssm.transition"),
        (lambda: 0.0, "one argument", "ssm.transition"),
    ],
)
def test_a_mistake_is_reported_at_its_line_with_the_fix(transition, fix, line):
    with pytest.raises(ssm.ModelError, match=fix) as caught:
        ssm.filter(built(transition=transition), {"y": [0.0, 1.0]})
    assert line in caught.value.source.text and line in str(caught.value)


def test_misspelt_names_get_a_suggestion():
    with pytest.raises(ssm.DataError, match="(?s)Did you mean 'rain'.*test_mistakes.py"):
        ssm.filter(built(transition=lambda x: x + ssm.covariate("rian")), {"y": [0.0], "rain": [1.0]})
    with pytest.raises(ssm.DataError, match="observes 'y'.*Did you mean 'Y'"):
        ssm.filter(built(), {"Y": [0.0]})
    with pytest.raises(ssm.ModelError, match="'xx'.*Did you mean 'x'"):
        ssm.filter(built(reset=["xx"]), {"y": [0.0]})
    with pytest.raises(ssm.ModelError, match="'levle'.*Did you mean 'level'"):
        ssm.filter(built(lambda: {"level": 0.0}, lambda s: {"level": s["levle"]}), {"y": [0.0]})


def test_mistakes_in_the_models_frame():
    with pytest.raises(ssm.ModelError, match="no initial block"):
        ssm.filter(ssm.model(lambda: None), {"y": [0.0]})
    with pytest.raises(ssm.ModelError, match="missing a required argument: 'size'"):
        ssm.filter(ssm.model(lambda size: None), {"y": [0.0]})
    with pytest.raises(ssm.ModelError, match="Decorate"):
        ssm.filter(lambda: None, {"y": [0.0]})
    with pytest.raises(ssm.ModelError, match="outside a model"):
        noise()


def test_the_graph_prints_its_sites_with_their_lines():
    graph = graph_of(volatility, {"y": ()})
    assert list(graph.params) == ["mu", "phi", "sigma"] and "jnp.exp" in graph.observed["y"].source.text
    assert re.search(rf"observe y ~ Normal\(0, %\d+\)  # {graph.observed['y'].source}", str(graph))
    assert "exp(" in str(graph) and "sub(state.x, mu)" in str(graph)
