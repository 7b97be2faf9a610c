import dataclasses
import datetime
import functools
import gc
import importlib
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from jax import lax
from jax._src.interpreters import partial_eval
from scipy.stats import norm

import ssmppl as ssm
from ssmppl import components, dist, gp
from ssmppl._src.core import scopes
from ssmppl._src.core.runtime import precision
from ssmppl._src.language.graph.cache import graph_of
from ssmppl._src.lowering.system import System
from ssmppl._src.plan.problem import Problem

USED = None


@dataclasses.dataclass(slots=True)
class Slotted:
    value: float


class Settings:
    sd = 1.0

    def scale(self):
        return self.sd

    @property
    def shift(self):
        return USED


def add_used(carry, _=None):
    return carry + USED, None


def add_in_loop(_, carry):
    return carry + USED


@jax.jit
def jitted(x):
    return x + USED


class Shifted(dist.Distribution):
    """Its methods run when a filter is compiled, long after the model was traced."""

    support = dist.constraints.real

    def log_prob(self, value):
        return jax.scipy.stats.norm.logpdf(value, lax.scan(add_used, 0.0, length=1)[0])

    def sample(self, key, sample_shape=()):
        return USED + jax.random.normal(key, sample_shape)


@jax.custom_jvp
def steep(x):
    return x


steep.defjvp(lambda primals, tangents: (steep(*primals), USED * tangents[0]))


def observing(mean):
    return ssm.model(lambda: ssm.observation(lambda: ssm.observe("y", dist.Normal(mean(), 1))))


@pytest.fixture
def use(monkeypatch):
    return functools.partial(monkeypatch.setitem, globals(), "USED")


MEANS = {
    "range": (range(2), range(3), lambda: sum(USED)),
    "set": ({1}, {3}, lambda: sum(USED)),
    "date": (datetime.date(2001, 2, 1), datetime.date(2001, 2, 3), lambda: USED.day),
    "slots": (Slotted(1.0), Slotted(3.0), lambda: USED.value),
    "xarray": (xr.DataArray(1.0), xr.DataArray(3.0), lambda: USED.item()),
    "pandas": (pd.DataFrame({"a": [1.0]}), pd.DataFrame({"a": [3.0]}), lambda: USED["a"].sum()),
    "polars": (pl.DataFrame({"a": [1.0]}), pl.DataFrame({"a": [3.0]}), lambda: USED["a"].sum()),
    "function": (jnp.minimum, jnp.maximum, lambda: USED(1.0, 3.0)),
    "property": (1.0, 3.0, lambda: Settings().shift),
    "computed name": (1.0, 3.0, lambda: globals()["used".upper()]),
    "scan": (1.0, 3.0, lambda: lax.scan(add_used, 0.0, length=1)[0]),
    "fori_loop": (1.0, 3.0, lambda: lax.fori_loop(0, 1, add_in_loop, 0.0)),
    "while_loop": (1.0, 3.0, lambda: lax.while_loop(lambda x: x < 0.5, jitted, 0.0)),
    "cond": (1.0, 3.0, lambda: lax.cond(ssm.time() < 1, add_used, add_used, 0.0)[0]),
    "jit": (1.0, 3.0, lambda: jitted(0.0)),
    "callback": (1.0, 3.0, lambda: jax.pure_callback(lambda k=USED: np.float64(k), jnp.zeros(()))),
}


@pytest.mark.slow_but("range|scan|while_loop|callback")
@pytest.mark.parametrize("name", MEANS)
def test_a_rebound_global_reaches_the_likelihood(name, use):
    *values, mean = MEANS[name]
    model = observing(mean)
    for value, right in zip(values, (1, 3), strict=True):
        use(value)
        assert ssm.filter(model, {"y": [0.0]}).log_likelihood == pytest.approx(norm.logpdf(right))


def graphs(model, use, values):
    for value in values:
        use(value)
        with precision("float64"):
            graph = graph_of(model, {"y": (), "x": ()})
        yield graph


def function_model():
    f = ssm.function("f", *USED)
    ssm.observation(lambda: ssm.observe("y", dist.Normal(f(ssm.covariate("x")), 1)))


def component_model():
    components.observing(USED)(lambda mean: ssm.observe("y", dist.Normal(mean, 1)))


def law_model():
    ssm.observation(lambda: ssm.observe("y", USED()))


POINTS = gp.Inducing(np.arange(3.0))
CHANGES = {name: (observing(mean), *values) for name, (*values, mean) in MEANS.items() if name != "callback"} | {
    "kernel": (ssm.model(function_model), (gp.Matern(1.0, 2.0), POINTS), (gp.SquaredExponential(1.0, 2.0), POINTS)),
    "component": (ssm.model(component_model), components.ARMA(ar=[0.5, 0.1], sd=1), components.ARMA(ar=0.5, sd=1)),
    "law": (ssm.model(law_model), dist.Gumbel, dist.Laplace),
    "law's number": (ssm.model(law_model), lambda: dist.Gumbel(0, 1), lambda: dist.Gumbel(0, 2)),
    "own law": (ssm.model(lambda: ssm.observation(lambda: ssm.observe("y", Shifted()))), 1.0, 3.0),
    "derivative rule": (observing(lambda: steep(ssm.time()) + jax.nn.softplus(ssm.time())), 1.0, 3.0),
    "order of operands": (observing(lambda: (lambda a, b: USED(a, b))(ssm.time(), ssm.covariate("x"))),
        lambda a, b: a - b + a, lambda a, b: a - b + b),
}  # fmt: skip


@pytest.mark.parametrize("name", CHANGES)
def test_a_graph_is_shared_just_when_the_model_computes_the_same(name, use):
    model, old, new = CHANGES[name]
    first, changed, again = graphs(model, use, (old, new, old))
    assert changed is not first and again is first


def test_traces_do_not_pile_up_in_jax(monkeypatch):
    monkeypatch.setattr(scopes, "_TRACES_KEPT", 4)
    model, sizes = observing(lambda: jnp.tanh(ssm.time())), []
    for _ in range(12):
        graph_of(model, {"y": ()})
        sizes.append(partial_eval.trace_to_jaxpr.cache_info().currsize)
    assert max(sizes[8:]) <= max(sizes[4:8])


def test_the_line_of_the_call_is_no_part_of_a_graph():
    model = ssm.model(component_model)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(globals(), "USED", components.Level(1.0))
        graph = graph_of(model, {"y": ()})
        assert graph_of(model, {"y": ()}) is graph
    assert graph.transition.draws[0].source.line == component_model.__code__.co_firstlineno + 1


def test_a_model_made_anew_from_equal_arrays_compiles_nothing():
    def model(levels):
        ssm.observation(lambda: ssm.observe("y", dist.Normal(jnp.sum(levels), 1)))

    traces, at = [], System.at
    ssm.filter(ssm.model(model)(np.ones(3)), {"y": [0.0]})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(System, "at", lambda *args, **named: traces.append(args) or at(*args, **named))
        for levels, compiles in ((np.ones(3), False), (np.ones(3) / 3, True)):
            found = ssm.filter(ssm.model(model)(levels), {"y": [1.0]}).log_likelihood
            assert found == pytest.approx(norm.logpdf(1, levels.sum())) and bool(traces) == compiles


def test_a_law_of_the_users_follows_the_globals_of_its_methods(use):
    for value in (1.0, 3.0):
        use(value)
        found = ssm.filter(CHANGES["own law"][0], {"y": [0.0]}).log_likelihood
        assert found == pytest.approx(norm.logpdf(value))


def test_a_derivative_rule_follows_its_globals(use, x64):
    @ssm.model
    def model():
        mean = steep(ssm.param("mean", dist.Normal(0, 1)))
        ssm.observation(lambda: ssm.observe("y", dist.Normal(mean, 1)))

    for value in (1.0, 3.0):
        use(value)
        assert ssm.compile(model, {"y": [1.0]}).score({"mean": 0.0})["mean"] == pytest.approx(value)


@pytest.mark.filterwarnings("ignore::ssmppl.InferenceWarning")
def test_a_gibbs_step_of_the_users_follows_its_globals(use):
    @ssm.model
    def model():
        mean = ssm.param("mean", dist.Normal(0, 10))
        ssm.observation(lambda: ssm.observe("y", dist.Normal(mean, 1)))

    step = ssm.gibbs.Custom("mean", lambda current, key: {"mean": lax.scan(add_used, 0.0, length=1)[0]})
    for value in (1.0, 3.0):
        use(value)
        fit = ssm.fit(model, {"y": [0.0]}, ssm.samplers.Gibbs([step], warmup=1), chains=1, draws=4)
        assert np.all(fit.draws["mean"] == value)


@pytest.mark.filterwarnings("ignore:JAX is computing in float32")
def test_compiled_functions_never_mix_two_versions_of_a_model(use):
    use(1.0)
    compiled = ssm.compile(observing(lambda: USED), {"y": [0.0]})
    use(3.0)
    with jax.enable_x64(True), pytest.raises(ssm.ModelError, match="has changed since it was compiled"):
        compiled.log_likelihood({})


@pytest.mark.slow_but("module")
@pytest.mark.parametrize("kind", ["class", "instance", "method", "namespace", "module", "function"])
def test_a_changed_setting_reaches_the_likelihood(kind, tmp_path, monkeypatch):
    (tmp_path / f"own_{kind}.py").write_text("sd = 1.0\ndef scale():\n    return sd\n")
    monkeypatch.syspath_prepend(tmp_path)
    module, namespace, instance = importlib.import_module(f"own_{kind}"), types.SimpleNamespace(sd=1.0), Settings()
    holder, scale = {
        "class": (Settings, lambda: Settings.sd),
        "instance": (Settings, lambda: instance.sd),
        "method": (instance, instance.scale),
        "namespace": (namespace, lambda: namespace.sd),
        "module": (module, lambda: module.sd),
        "function": (module, module.scale),
    }[kind]

    @ssm.model
    def model():
        ssm.observation(lambda: ssm.observe("y", dist.Normal(0, scale())))

    assert ssm.filter(model, {"y": [1.0]}).log_likelihood == pytest.approx(norm.logpdf(1.0))
    monkeypatch.setattr(holder, "sd", 5.0)
    assert ssm.filter(model, {"y": [1.0]}).log_likelihood == pytest.approx(norm.logpdf(1.0, scale=5.0))


def test_tracing_leaves_numpyros_checks_on_in_other_threads_and_afterwards():
    inside, may_end = [threading.Event() for _ in range(2)], [threading.Event() for _ in range(2)]
    made = []

    def model(number):
        inside[number].set()
        may_end[number].wait(60)
        made.append(dist.Normal(0.0, 0.0))
        ssm.observation(lambda: ssm.observe("y", dist.Normal(0, 1)))

    threads = [threading.Thread(target=graph_of, args=(ssm.model(model)(n), {"y": ()})) for n in range(2)]
    for thread, event in zip(threads, inside, strict=True):
        thread.start()
        event.wait(60)
    # The first to start is the first to end, which a saved and restored switch gets wrong.
    for thread, event in zip(threads, may_end, strict=True):
        with pytest.raises(ValueError, match="invalid scale"):
            dist.Normal(0.0, -1.0)
        event.set()
        thread.join()
    assert len(made) == 2 and vars(dist.Distribution)["_validate_args"] is True


def test_a_graph_with_its_function_integrated_out_is_found_again(x64):
    @ssm.model
    def model():
        drift = ssm.function("drift", ssm.gp.SquaredExponential(1.0, 1.0), ssm.gp.Hilbert(-4, 4, 6))
        ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1)))
        ssm.transition(lambda x: ssm.sample("x", dist.Normal(drift(x), 1)))
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))

    kept = Problem.of(model, {"y": [0.0, 1.0]}, None).integrating().graph
    gc.collect()
    assert "drift" in kept.state and Problem.of(model, {"y": [0.0, 1.0]}, None).integrating().graph is kept
