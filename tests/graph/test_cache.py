import functools

import jax
import jax.numpy as jnp
import pytest

import ssmppl as ssm
from ssmppl import dist
from ssmppl.graph.cache import graph_of


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (jnp.exp, jnp.tanh),
        (dist.Normal, dist.Laplace),
        (jax.jit(lambda x: x + 1), jax.jit(lambda x: x + 2)),
        (functools.partial(jnp.power, 2.0), functools.partial(jnp.power, 3.0)),
        ({"S -> I": 1.0}, {"S -> R": 1.0}),
    ],
)
def test_a_model_is_traced_again_when_something_that_it_uses_is_replaced(first, second):
    used = first

    @ssm.model
    def model():
        assert used
        ssm.observation(lambda: ssm.observe("y", dist.Normal(0, 1)))

    graph = graph_of(model, {"y": ()})
    assert graph_of(model, {"y": ()}) is graph
    used = second
    assert graph_of(model, {"y": ()}) is not graph
