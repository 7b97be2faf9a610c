"""Which parameters move a jump or an edge of a support."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions.transforms as T
import pytest
from jax import lax

import ssmppl as ssm
from ssmppl import components, dist, filters
from ssmppl._src.language.graph.cache import graph_of
from ssmppl._src.states.scores.conditions import gradient_obstacle

KNOTS = np.array([-1.0, 0.0, 2.0])


class Ramp(dist.Distribution):
    support = dist.constraints.real

    def __init__(self, start):
        self.start = start
        super().__init__()

    def log_prob(self, value):
        return jnp.where(value > self.start, self.start - value, -jnp.inf)


def verdict(model, method=None, use="series"):
    """The verdict on the gradient in the parameter c. The parameter `other` never has an obstacle."""
    graph, method = graph_of(model, {"y": ()}), method or filters.Bootstrap()
    assert gradient_obstacle(graph, ("other",), method, use) is None or isinstance(method, filters.EnsembleKalman)
    found = gradient_obstacle(graph, ("c",), method, use)
    return "smooth" if found is None else "jumps" if found.certain else "doubtful"


def model_of(step=None, law=None, start=None, **options):
    @ssm.model
    def model():
        c, other = ssm.param("c", dist.LogNormal()), ssm.param("other", dist.LogNormal())
        ssm.initial(lambda: ssm.sample("x", start(c) if start else dist.Normal(0, other)))
        ssm.transition(**options)(lambda x: step(x, c) if step else ssm.sample("x", dist.Normal(x, other)))
        ssm.observation(lambda x: ssm.observe("y", law(x, c) if law else dist.Normal(x, other)))

    return model


MEANS = {
    "jumps": {
        "threshold": lambda x, c: jnp.where(x > c, 0.5 * x, 0.9 * x),
        "indicator": lambda x, c: x + (x - c > 0),
        "threshold on data": lambda x, c: x + jnp.where(ssm.previous("y") > c, 1.0, 0.0),
        "change point": lambda x, c: x + c * (ssm.time() > c),
        "switch": lambda x, c: jnp.where(c > 1, x, -x),
        "dead zone": lambda x, c: jnp.where(jnp.abs(x) > c, x, 0.0),
        "floor": lambda x, c: jnp.floor(x / c),
        "floor division": lambda x, c: x // c,
        "sign": lambda x, c: jnp.sign(x - c),
        "heaviside": lambda x, c: jnp.heaviside(x - c, 0.5),
        "argmax": lambda x, c: jnp.argmax(jnp.stack([x, c])),
        "argsort": lambda x, c: jnp.argsort(jnp.stack([x, c]))[0],
        "top_k": lambda x, c: lax.top_k(jnp.stack([x, c]), 1)[1][0],
        "index": lambda x, c: x * jnp.asarray(KNOTS)[c.astype(int)],
        "digitize": lambda x, c: jnp.digitize(x, c * KNOTS),
        "cond": lambda x, c: lax.cond(x > c, lambda: x, lambda: -x),
        "in a cond": lambda x, c: lax.cond(x > 0, lambda: jnp.round(x * c), lambda: -x),
        "in a scan": lambda x, c: lax.scan(lambda z, _: (z + (z > c), None), x, length=3)[0],
        "while": lambda x, c: lax.while_loop(lambda n: n < x * c, lambda n: n + 1, 0),
        "another's indicator": lambda x, c: jnp.sum((x * KNOTS > c) * (x * KNOTS - c)[::-1]),
    },
    "doubtful": {
        "guard": lambda x, c: (lambda z: jnp.where(z > 0, 1 / z, 0.0))(x * c),
        "remainder": lambda x, c: (x + c) % 3,
    },
    "smooth": {
        "fixed threshold": lambda x, c: jnp.where(x > 1, c * x, -x),
        "hinge": lambda x, c: jnp.where(x > c, 2 * (x - c), 0.0) + jnp.maximum(x, c),
        "broken line": lambda x, c: jnp.where(x > c, 0.3 * c + 0.7 * (x - c), 0.3 * x),
        "leverage": lambda x, c: (0.1 + c * (x - c < 0)) * (x - c) ** 2,
        "Huber": lambda x, c: jnp.where(jnp.abs(x) < c, x**2 / 2, c * (jnp.abs(x) - c / 2)),
        "exponential tail": lambda x, c: jnp.where(c * x > 0, c * x, jnp.exp(c * x) - 1),
        "hinge by cond": lambda x, c: lax.cond(x > c, lambda: x - c, lambda: 0.0),
        "activations": lambda x, c: sum(f(c * x) for f in (jax.nn.relu, jax.nn.elu, jax.nn.softplus, jax.nn.hard_tanh)),
        "special": lambda x, c: jax.scipy.special.ndtr(c * x) + jax.nn.logsumexp(c * x * KNOTS) + jnp.hypot(x, c),
        "sort": lambda x, c: jnp.sort(jnp.stack([x, c]))[0],
        "interpolation": lambda x, c: jnp.interp(x * c, KNOTS, KNOTS**2),
        "matrices": lambda x, c: jnp.linalg.det(jax.scipy.linalg.expm(c * x * jnp.eye(3))),
        "only reported": lambda x, c: (ssm.derived("above", x > c), c * x)[1],
    },
}


@pytest.mark.parametrize(("expected", "name"), [(kind, name) for kind in MEANS for name in MEANS[kind]])
def test_jumps_in_a_mean(expected, name):
    assert verdict(model_of(lambda x, c: ssm.sample("x", dist.Normal(MEANS[expected][name](x, c), 1)))) == expected


LAWS = {
    "jumps": {
        "uniform": lambda x, c: dist.Uniform(x, x + c),
        "Pareto's scale": lambda x, c: dist.Pareto(c * jnp.exp(x), 3.0),
        "truncation": lambda x, c: dist.TruncatedNormal(0.0, 1.0, low=x + c),
        "shift": lambda x, c: dist.TransformedDistribution(dist.Exponential(1.0), T.AffineTransform(x + c, 1.0)),
        "stretch": lambda x, c: dist.TransformedDistribution(dist.Beta(1.0, 1.0), T.AffineTransform(x, c)),
        "mixture": lambda x, c: dist.MixtureGeneral(
            dist.Categorical(np.array([0.5, 0.5])),
            [dist.Normal(x, 1), dist.Uniform(x, x + c)],
            support=dist.constraints.real,
        ),
        "own class": lambda x, c: Ramp(x + c),
    },
    "smooth": {
        "fixed uniform": lambda x, c: dist.Uniform(x - 1, x + 1),
        "Pareto's shape": lambda x, c: dist.Pareto(jnp.exp(x), c),
        "truncated": lambda x, c: dist.TruncatedNormal(c * x, c, low=x - 1),
        "scaled": lambda x, c: dist.TransformedDistribution(dist.Exponential(1.0), T.AffineTransform(0.0, c)),
        "own class": lambda x, c: Ramp(x),
    },
}


@pytest.mark.parametrize(("expected", "name"), [(kind, name) for kind in LAWS for name in LAWS[kind]])
def test_supports_in_every_block(expected, name):
    law = LAWS[expected][name]
    assert verdict(model_of(law=law)) == expected
    assert verdict(model_of(start=lambda c: law(0.0, c))) == expected
    assert verdict(model_of(lambda x, c: ssm.sample("x", law(x, c)), substeps=2)) == expected


@pytest.mark.parametrize("law", [lambda x, c: dist.Uniform(x - 1, x + 1), lambda x, c: dist.Normal(1.0 * (x > 1), 1)])
def test_a_state_carries_a_parameter_to_an_edge_only_if_it_moves(law):
    def computed(x, c):
        return c * x + ssm.sample("noise", dist.Normal())

    def drawn(scale):
        return lambda x, c: ssm.sample("x", dist.Normal(c * x, scale))

    found = [verdict(model_of(step, law, lambda c: dist.Normal())) for step in (computed, drawn(0.0), drawn(1.0))]
    assert found == ["jumps", "jumps", "smooth"]


def test_a_parameter_that_changes_is_drawn_from_a_support_that_moves():
    @ssm.model
    def model():
        c, other = ssm.param("c", dist.LogNormal()), ssm.param("other", dist.Uniform())
        level = ssm.param("level", dist.Uniform(0, c), changes=other)
        ssm.initial(lambda: 0.0)
        ssm.transition(lambda x: x)
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(level, 1)))

    assert verdict(model) == "jumps"


def test_a_wall_misleads_only_the_gradients_of_single_rows():
    model = model_of(law=lambda x, c: dist.Pareto(c, 2.0))
    assert [verdict(model, use=use) for use in ("proposal", "series", "rows")] == ["smooth", "smooth", "jumps"]


def test_an_ensemble_cannot_be_differentiated_through_a_discrete_draw():
    model = model_of(lambda x, c: x / 2 + ssm.sample("n", dist.Poisson(c)))
    assert (verdict(model), verdict(model, filters.EnsembleKalman())) == ("smooth", "jumps")


def test_competing_flows_are_smooth():
    @ssm.model
    def model():
        c, other = ssm.param("c", dist.LogNormal()), ssm.param("other", dist.LogNormal())
        ssm.initial(lambda: {"S": 50, "I": 3})
        ssm.transition(lambda x: components.flows(x, {"S -> I": c * x["I"], "S ->": other, "I ->": other}))
        ssm.observation(lambda x: ssm.observe("y", dist.Poisson(x["I"])))

    assert verdict(model, use="rows") == "smooth"
