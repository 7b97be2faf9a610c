import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, filters, scores
from tests.support import grid, linear
from tests.support.checks import assert_mean
from tests.support.models import autoregression

PATH = scores.Kernel(shrink=1.0)


def sampled(compiled, params, runs=60):
    found = [compiled.score(params, jax.random.key(seed)) for seed in range(runs)]
    return np.array([[score[name] for name in params] for score in found])


def differenced(function, params):
    return np.array(
        [(function(params | {k: v + 1e-5}) - function(params | {k: v - 1e-5})) / 2e-5 for k, v in params.items()]
    )


@pytest.mark.parametrize("s", [0.6, 0.0])
def test_matches_the_dense_gradient_with_gaps_and_with_no_process_noise(s, x64):
    data, params = linear.data(), {"a": 0.7, "s": s}
    compiled = ssm.compile(linear.model, data, filters.Bootstrap(8192), score=PATH)
    assert_mean(sampled(compiled, params), differenced(lambda p: linear.exact(p, data)[0], params), resolves=0.25)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.slow
def test_either_spelling_of_the_noise(centred, x64):
    params = {"phi": 0.8, "sigma": 0.5, "tau": 1.0}
    data = ssm.simulate(autoregression, 60, params)
    exact = ssm.compile(autoregression, data).score(params)
    found = sampled(
        ssm.compile(autoregression(centred), data, filters.Bootstrap(2048), score=scores.Kernel()), params, runs=400
    )
    # The default shrinkage leaves a bias, which is allowed a twentieth of the score's own sd over data sets.
    allowance = 4 * found.std(0) / np.sqrt(len(found)) + 0.05 * np.sqrt(60 * np.array([1.7, 0.95, 1.4]))
    assert (np.abs(found.mean(0) - [exact[name] for name in params]) < allowance).all()
    assert (allowance < 1.2).all()


def test_a_deterministic_state_that_depends_on_a_parameter_and_a_discrete_draw(x64):
    @ssm.model
    def model():
        decay, probability = ssm.param("decay", dist.Uniform(0, 1)), ssm.param("chance", dist.Uniform(0, 1))
        ssm.initial(lambda: decay)
        ssm.transition(lambda x: decay * x + ssm.sample("kick", dist.Bernoulli(probability)))
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 0.5)))

    y = np.array([0.4, 1.5, np.nan, 1.9, 1.0, 1.8, 0.6])

    def exact(params):
        kicks = np.array(list(np.ndindex(*[2] * 6)))
        x = [np.full(64, params["decay"])]
        for kick in kicks.T:
            x.append(params["decay"] * x[-1] + kick)
        fit = np.nansum(stats.norm.logpdf(y[:, None], np.array(x), 0.5), 0)
        return np.log(np.sum(np.exp(fit) * stats.bernoulli.pmf(kicks, params["chance"]).prod(1)))

    params = {"decay": 0.5, "chance": 0.3}
    compiled = ssm.compile(model, {"y": y}, filters.Bootstrap(4096), score=PATH)
    assert_mean(sampled(compiled, params), differenced(exact, params), resolves=0.1)


def test_counts_with_gaps_and_a_mean_of_zero(x64):
    @ssm.model
    def model():
        stay, rate = ssm.param("stay", dist.Uniform(0, 1)), ssm.param("rate", dist.HalfNormal(1))
        ssm.initial(lambda: 6)
        ssm.transition(lambda n: ssm.sample("n", dist.Binomial(n, stay)))
        ssm.observation(lambda n: ssm.observe("y", dist.NegativeBinomial2(rate * n, 5.0)))

    y, states = np.array([5, np.nan, 2, 1, 0, 0]), np.arange(7)

    def exact(params):
        likelihoods = np.nan_to_num(stats.nbinom.pmf(y[:, None], 5, 5 / (5 + params["rate"] * states)), nan=1.0)
        return grid.forward_backward(
            states == 6, stats.binom.pmf(states, states[:, None], params["stay"]), likelihoods
        )[0]

    params = {"stay": 0.5, "rate": 0.6}
    compiled = ssm.compile(model, {"y": y}, filters.Bootstrap(2048), score=PATH)
    assert_mean(sampled(compiled, params), differenced(exact, params), resolves=0.15)


@pytest.mark.slow
def test_grad_is_the_score_under_jit_and_vmap_and_is_not_differentiated_twice(x64):
    params, keys = {"phi": 0.8, "sigma": 0.5, "tau": 1.0}, jax.random.split(jax.random.key(0), 2)
    compiled = ssm.compile(autoregression, {"y": [0.1, 1.0, -0.3]}, filters.Bootstrap(32))
    gradients = jax.jit(jax.vmap(jax.grad(compiled.log_likelihood), (None, 0)))(params, keys)
    for name, value in compiled.score(params, keys[1]).items():
        assert gradients[name][1] == pytest.approx(float(value), rel=1e-9)
    with pytest.raises(ssm.MethodError, match="differentiated again"):
        jax.hessian(compiled.log_likelihood)(params, keys[0])


def test_a_threshold_that_moves_with_a_parameter_is_reported(x64):
    @ssm.model
    def model():
        edge = ssm.param("edge", dist.Normal(0, 1))
        ssm.initial(lambda: 0.0)
        ssm.transition(lambda x: jnp.where(ssm.sample("e", dist.Normal(0, 1)) > edge, 1.0, 0.0))
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))

    with pytest.warns(ssm.InferenceWarning, match="'edge' moves .* comparison at test_kernel.py.*jump"):
        ssm.compile(model, {"y": [0.0, 1.0]}, filters.Bootstrap(8)).score({"edge": 0.0}, jax.random.key(0))
