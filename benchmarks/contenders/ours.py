"""ssmppl, with the models as a user writes them."""

import math

import jax
import jax.numpy as jnp
import numpy as np

import ssmppl as ssm
from benchmarks import laws
from ssmppl import dist, filters, samplers, smc
from ssmppl._src.core.runtime import stream_of, substream
from ssmppl._src.parameters.samplers import chain
from ssmppl._src.plan.problem import Problem


@ssm.model
def latent_level(model, extra=False):
    """The priors of Kim, Shephard and Chib (1998). `extra` gives the observation a fourth parameter."""
    mu = ssm.param("mu", dist.Normal(0, 10))
    phi = 2 * ssm.param("persistence", dist.Beta(20, 1.5)) - 1
    sigma = jnp.sqrt(ssm.param("variance", dist.InverseGamma(2.5, 0.025)))
    fourth = ssm.param("fourth", dist.Normal(0, 1)) if extra else 0.0

    @ssm.initial
    def initial():
        return ssm.sample("x", dist.Normal(mu, sigma / jnp.sqrt(1 - phi**2)))

    @ssm.transition
    def transition(x):
        return ssm.sample("x", dist.Normal(mu + phi * (x - mu), sigma))

    @ssm.observation
    def observation(x):
        if model == "volatility":
            ssm.observe("y", dist.Normal(fourth, jnp.exp(x / 2)))
        else:
            ssm.observe("y", dist.Poisson(jnp.exp((1 + fourth) * x if extra else x)))


def _data(job):
    return {"y": np.array(job["y"], float)}


def _level_params(job):
    return {"mu": job["mu"], "persistence": (job["phi"] + 1) / 2, "variance": job["sigma"] ** 2}


def _timed(model, job, params, method):
    compiled = ssm.compile(model, _data(job), method)
    log_likelihood = jax.jit(lambda params, seed: compiled.log_likelihood(params, jax.random.key(seed)))
    params = jax.device_put(params)

    def run(seed):
        return log_likelihood(params, seed)

    run.note = str(compiled.filter)
    return run


def bootstrap(job):
    method = filters.Bootstrap(particles=job["particles"], resample_below=1.0)
    return _timed(latent_level(job["model"]), job, _level_params(job), method)


def planned(job):
    return _timed(latent_level(job["model"]), job, _level_params(job), None)


def epidemic(job):
    names = "SEI" if len(job["start"]) == 3 else "SI"

    @ssm.model
    def outbreak():
        values = job | {"beta": ssm.param("beta", dist.LogNormal(1.5, 1)), "rho": ssm.param("rho", dist.Uniform(0, 1))}

        @ssm.initial(at=-1)
        def initial():
            return dict(zip(names, job["start"], strict=True)) | {"H": 0}

        @ssm.transition(substeps=job["substeps"], reset=["H"])
        def transition(state):
            def binomial(index, trials, probability):
                return ssm.sample(f"leave_{names[index]}", dist.Binomial(trials, probability))

            stages, recovered = laws.epidemic_step(values, jnp, [state[name] for name in names], binomial)
            return dict(zip(names, stages, strict=True)) | {"H": state["H"] + recovered}

        @ssm.observation
        def observation(state):
            ssm.observe("y", dist.NegativeBinomial2(values["rho"] * state["H"], job["size"]))

    method = filters.Bootstrap(particles=job["particles"], resample_below=1.0)
    return _timed(outbreak(), job, {"beta": job["beta"], "rho": job["rho"]}, method)


def kalman(job):
    moves, loadings, selection, scales = (np.array(job[k]) for k in ("moves", "loadings", "selection", "scales"))

    @ssm.model
    def linear():
        spread = ssm.param("scales", dist.HalfNormal(np.ones(len(scales))))
        noise = ssm.param("noise", dist.HalfNormal(1))

        @ssm.initial
        def initial():
            return ssm.sample("x", dist.Normal(np.zeros(len(moves)), math.sqrt(job["first_variance"])))

        @ssm.transition
        def transition(x):
            return jnp.dot(moves, x) + jnp.dot(selection, ssm.sample("shock", dist.Normal(0, spread)))

        @ssm.observation
        def observation(x):
            ssm.observe("y", dist.Normal(jnp.dot(loadings, x), noise))

    return _timed(linear(), job, {"scales": scales, "noise": job["noise"]}, filters.Kalman())


def posterior(job):
    def run(seed):
        fitted = ssm.fit(latent_level(job["model"]), _data(job), draws=job["draws"], seed=seed, progress=False)
        return {name: fitted.draws[name] for name in _level_params(job)}

    return run


def step(job):
    """One iteration of the chain that `fit` runs. It is the first, so its estimate is at known parameters."""
    method = filters.Bootstrap(particles=job["particles"])
    target = Problem.of(latent_level(job["model"], extra=True), _data(job), None, None).target({}, method)
    params = jax.tree.map(jnp.asarray, _level_params(job) | {"fourth": 0.0})
    position, stream = np.asarray(target.parameters.unconstrain(params)), stream_of(0)
    kernel = getattr(samplers, job["sampler"])(filter=method).chain_kernel(target)
    tuning = kernel.fit_proposal(chain.Tuning(position, 0.05 * np.eye(len(position)), 0.0, 0.0), None, 0.0).typed()

    def run(seed):
        point = kernel.begin(target, position, substream(stream, seed), None)
        return chain.run_chunk(kernel, target, tuning, chain.FROZEN, point, stream, seed, 1)[0].log_likelihood

    return run


def _walk(size):
    return smc.Metropolis(smc.Gaussian(independent=0.0, step=2.38 / math.sqrt(size)))


def tempering(job):
    x = np.array(job["x"])

    @ssm.model
    def regression():
        slopes = ssm.param("slopes", dist.Normal(np.zeros(x.shape[1]), job["prior_sd"]))

        @ssm.observation
        def observation():
            mean = ssm.covariate("x") @ slopes
            ssm.observe("y", dist.Bernoulli(logits=mean) if job["model"] == "logistic" else dist.Normal(mean, 1))

    sequence = ssm.targets(regression, _data(job) | {"x": x})
    settings = smc.Settings(job["particles"], kernel=_walk(x.shape[1]), steps=job["steps"], resample_below=1.0)
    return lambda seed: smc.run(sequence, smc.Adaptive(keep=job["keep"]), settings, seed=seed).log_evidence


def smc2(job):
    """The whole of `fit`, its checks and summaries included."""

    @ssm.model
    def autoregression():
        phi = jnp.tanh(ssm.param("first", dist.Normal(0, 1)))
        sigma = jnp.exp(ssm.param("second", dist.Normal(0, 0.5)))
        ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1)))
        ssm.transition(lambda x: ssm.sample("x", dist.Normal(phi * x, sigma)))
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))

    inner = filters.Bootstrap(job["inner"])
    method = samplers.SMC2(filter=inner, particles=job["outer"], steps=job["steps"], kernel=_walk(2))
    return lambda seed: (
        ssm.fit(autoregression, _data(job), method, 1, job["outer"], seed=seed, progress=False).log_evidence
    )
