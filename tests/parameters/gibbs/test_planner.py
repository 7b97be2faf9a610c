"""What the compiler proves, what it declines to, and what it says when a block does not fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import dist, gibbs, samplers
from ssmppl._src.analysis.forms import follow
from ssmppl._src.analysis.powers import powers_of

DATA = {"y": np.array([1.0, 0.0, 1.0])}


def static(prior, likelihood):
    @ssm.model
    def model():
        t = ssm.param("t", prior)

        @ssm.observation
        def observation():
            ssm.observe("y", likelihood(t))

    return model


VARIANCES, PROBABILITY = dist.InverseGamma(2, 1).expand((2,)), dist.Beta(1, 1)


@pytest.mark.parametrize(
    ("prior", "likelihood", "why"),
    [
        (dist.Normal(0, 1), lambda t: dist.Normal(jnp.tanh(t), 1), "not linear in 't' (tanh)"),
        (dist.Normal(0, 1), lambda t: dist.Normal(t, jnp.exp(t)), "the scale of 'y'"),
        (dist.Normal(0, 1), lambda t: dist.TruncatedNormal(t, 1, low=-1), "the truncated 'y'"),
        (dist.Normal(0, 1), lambda t: dist.StudentT(3, t, 1), "is not Gaussian"),
        (VARIANCES, lambda t: dist.Normal(0, t[0]), "as its variance"),
        (VARIANCES, lambda t: dist.Normal(0, jnp.sqrt(t[0] + 1)), "as its variance"),
        (VARIANCES, lambda t: dist.Normal(0, jnp.sqrt(t[0] + t[1])), "as its variance"),
        (VARIANCES, lambda t: dist.Normal(0, (t[0] * t[1]) ** 0.25), "as its variance"),
        (VARIANCES, lambda t: dist.Normal(t[0], jnp.sqrt(t[0])), "as its variance"),
        (dist.Gamma(2, 1), lambda t: dist.Gamma(t, 1), "as its precision or rate"),
        (PROBABILITY, lambda t: dist.Bernoulli(t / 2), "as its probabilities"),
        (PROBABILITY, lambda t: dist.Bernoulli(t * t), "as its probabilities"),
        (PROBABILITY, lambda t: dist.Bernoulli(jnp.where(t > 0.5, t, 0.5)), "as its probabilities"),
        (PROBABILITY, lambda t: dist.Bernoulli(logits=t), "as its probabilities"),
    ],
)
def test_what_only_looks_conjugate_goes_to_metropolis(prior, likelihood, why):
    plan = gibbs.plan(static(prior, likelihood), DATA)
    assert [type(block) for block in plan.blocks] == [gibbs.Metropolis]
    assert why in repr(plan)


def test_no_proof_rests_on_the_values_of_other_parameters():
    @ssm.model
    def product():
        a, b = ssm.param("a", dist.Normal(0, 1)), ssm.param("b", dist.Normal(0, 1))

        @ssm.observation
        def observation():
            ssm.observe("y", dist.Normal(a * jnp.tanh(b), 1))

    assert gibbs.plan(product, DATA).blocks == (gibbs.Gaussian("a"), gibbs.Metropolis("b"))


INDEX = np.array([[3, 0, 5], [1, 1, 4]])
STEPS = [
    lambda x: x.T,
    lambda x: x[::-1] * 2.0,
    lambda x: x * x,
    lambda x: jnp.sqrt(x) / 3,
    lambda x: x + 2 * x,
    lambda x: x + x[::-1],
    lambda x: x * x[:1],
    lambda x: x.ravel()[INDEX % x.size],
    lambda x: jnp.concatenate([x, x[:1]]),
    lambda x: jnp.concatenate([x, x], axis=1)[:, 1:],
    lambda x: jnp.stack([x, 1 / x], axis=1)[:, 1],
    lambda x: (x[..., None] * jnp.arange(1.0, 4)).sum(-1),
    lambda x: x[:, :1] * jnp.ones(2),
    lambda x: x.sum(0, keepdims=True),
    lambda x: jnp.where(jnp.arange(x.shape[1]) == 0, x, x[::-1]),
    lambda x: x.at[0, 0].set(x[-1, -1]),
]


def test_what_is_proved_of_random_programs_holds_in_their_derivatives(x64):
    rng, proved = np.random.default_rng(0), 0
    programs = rng.integers(len(STEPS), size=(40, 3))

    def run(steps, x):
        for step in steps:
            x = STEPS[step](x)
        return x

    claims = []

    @jax.jit
    def examine(x):
        found = []
        for steps in programs:
            tag = follow(lambda x, steps=steps: run(steps, x), x)
            claims.append(powers_of(tag.forms))
            slopes = jax.jacfwd(lambda u, steps=steps: jnp.log(run(steps, jnp.exp(u.reshape(2, 3)))))(
                jnp.log(x).ravel()
            )
            found.append((tag.owner and tag.owner.indices, slopes))
        return found

    for (owners, slopes), powers in zip(examine(rng.uniform(1, 2, (2, 3))), claims, strict=True):
        slopes = np.round(np.asarray(slopes), 9)
        if owners is not None:
            assert not slopes[np.broadcast_to(np.asarray(owners)[..., None] != np.arange(6), slopes.shape)].any()
        if powers is not None:
            assert set(slopes.sum(-1).flat) <= powers and ((slopes != 0).sum(-1) <= 1).all()
        proved += owners is not None and powers is not None
    assert proved >= 10, "too few claims to test"


@ssm.model
def lagged():
    a = ssm.param("a", dist.Normal(0, 0.3).expand((2,)))
    count = ssm.param("count", dist.Poisson(3))

    @ssm.initial
    def initial():
        return {"x": ssm.sample("x", dist.Normal(0, 1)), "lag": 0.0}

    @ssm.transition
    def transition(s):
        return {"x": ssm.sample("x", dist.Normal(a[0] * s["x"] + a[1] * s["lag"], 1)), "lag": s["x"]}

    @ssm.observation
    def observation(s):
        ssm.observe("y", dist.Poisson(count * jnp.exp(s["x"])))


def test_a_plan_covers_what_the_given_blocks_leave_out():
    plan = gibbs.plan(lagged, DATA, fixed={"count": 2})
    assert plan.blocks == (gibbs.ParticlePath(), gibbs.Gaussian("a"))
    plan = gibbs.plan(lagged, DATA, gibbs.Metropolis("a"), {"count": 2})
    assert plan.blocks == (gibbs.ParticlePath(), gibbs.Metropolis("a")) and "as asked" in repr(plan)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ((), "No block can draw 'count'"),
        (gibbs.Conjugate("a"), r"the prior of 'a' .* These fit: gibbs.Gaussian\('a'\), gibbs.Metropolis\('a'\)"),
        (gibbs.Gaussian("aa"), "Did you mean 'a'"),
        (gibbs.Gaussian("x"), "part of the state"),
        (gibbs.Gaussian("a", groups=[[0]]), "element 1 is in none of the groups"),
        (gibbs.Gaussian("a", groups=[[0, 1, 2]]), "from 0 to 1"),
        (gibbs.Gaussian("a", each=2), "leading axes"),
        (gibbs.ParticlePath("x"), r"computes lag from x. These fit: gibbs.ParticlePath\(\)"),
        (gibbs.GaussianPath(), "no part of the state is linear and Gaussian"),
        (gibbs.ForwardBackward("a"), "known whole values"),
        (gibbs.Enumerate("count"), "known whole values"),
        (gibbs.Metropolis("count"), "not continuous"),
        (gibbs.SpikeSlab(["count", "a"]), "few known values"),
        ("a", "blocks must be"),
    ],
)
def test_a_block_that_does_not_fit_says_why(blocks, message):
    with pytest.raises(ssm.MethodError, match=message):
        ssm.fit(lagged, DATA, samplers.Gibbs(blocks=blocks))


def test_a_discrete_path_starts_at_whole_numbers():
    @ssm.model
    def coins():
        ssm.initial(lambda: ssm.sample("x", dist.Bernoulli(0.5)))
        ssm.transition(lambda x: ssm.sample("x", dist.Bernoulli(0.5)))
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))

    with pytest.raises(ssm.DataError, match="whole numbers"):
        ssm.fit(coins, DATA, samplers.Gibbs(), start={"x": [0, 0.9, 1]})
