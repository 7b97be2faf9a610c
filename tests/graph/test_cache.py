import functools
import importlib
import types

import jax
import jax.numpy as jnp
import pandas as pd
import polars as pl
import pytest
from scipy.stats import norm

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


class Settings:
    sd = 1.0

    def scale(self):
        return self.sd


@pytest.mark.parametrize("kind", ["class", "instance", "method", "namespace", "module", "function"])
def test_a_changed_setting_reaches_the_likelihood(kind, tmp_path, monkeypatch):
    (tmp_path / f"own_{kind}.py").write_text("sd = 1.0\ndef scale():\n    return sd\n")
    monkeypatch.syspath_prepend(tmp_path)
    module, namespace, instance = importlib.import_module(f"own_{kind}"), types.SimpleNamespace(sd=1.0), Settings()
    monkeypatch.setitem(globals(), "imported", module)
    holder, scale = {
        "class": (Settings, lambda: Settings.sd),
        "instance": (Settings, lambda: instance.sd),
        "method": (instance, instance.scale),
        "namespace": (namespace, lambda: namespace.sd),
        "module": (module, lambda: imported.sd),
        "function": (module, module.scale),
    }[kind]

    @ssm.model
    def model():
        ssm.observation(lambda: ssm.observe("y", dist.Normal(0, scale())))

    assert ssm.filter(model, {"y": [1.0]}).log_likelihood == pytest.approx(norm.logpdf(1.0))
    monkeypatch.setattr(holder, "sd", 5.0)
    assert ssm.filter(model, {"y": [1.0]}).log_likelihood == pytest.approx(norm.logpdf(1.0, scale=5.0))
