import functools

import jax
import jax.numpy as jnp
import pandas as pd
import polars as pl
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
        (pd.DataFrame({"a": [1.0], "b": ["x"]}), pd.DataFrame({"a": [1.0], "b": ["y"]})),
        (pd.DataFrame({"a": [1.0]}), pd.DataFrame({"b": [1.0]})),
        (pd.Series([1.0], pd.period_range("2020", periods=1)), pd.Series([1.0], pd.period_range("2021", periods=1))),
        (pl.DataFrame({"a": [1.0], "b": ["x"]}), pl.DataFrame({"a": [2.0], "b": ["x"]})),
    ],
)
def test_a_model_is_traced_again_when_something_that_it_uses_is_replaced(first, second):
    used = first

    @ssm.model
    def model():
        assert used is not None
        ssm.observation(lambda: ssm.observe("y", dist.Normal(0, 1)))

    graph = graph_of(model, {"y": ()})
    assert graph_of(model, {"y": ()}) is graph
    used = second
    assert graph_of(model, {"y": ()}) is not graph
