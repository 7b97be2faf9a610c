"""ssmppl, with the models as a user writes them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

import ssmppl as ssm
from benchmarks import cases, laws
from ssmppl import dist, filters, samplers, smc
from ssmppl._src.core.runtime import stream_of, substream
from ssmppl._src.parameters.samplers import chain
from ssmppl._src.plan.problem import Problem
from ssmppl.components import flows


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
    return {"y": np.array(job["y"], float)} | ({"time": np.array(job["times"])} if "times" in job else {})


def _level_params(job):
    return {"mu": job["mu"], "persistence": (job["phi"] + 1) / 2, "variance": job["sigma"] ** 2}


def _timed(model, job, params, method):
    compiled = ssm.compile(model, _data(job), method, time="time" if "times" in job else None)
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


def epidemic_model(job):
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

    return outbreak()


def epidemic(job):
    method = filters.Bootstrap(particles=job["particles"], resample_below=1.0)
    return _timed(epidemic_model(job), job, {"beta": job["beta"], "rho": job["rho"]}, method)


class RoundedNormal(dist.Normal):
    support = dist.constraints.nonnegative_integer

    def log_prob(self, value):
        below = jnp.where(value > 0, ndtr((value - 0.5 - self.loc) / self.scale), 0)
        return jnp.log(ndtr((value + 0.5 - self.loc) / self.scale) - below + 1e-18)


def london_model(job):
    @ssm.model
    def measles():
        p = job | {name: ssm.param(name, dist.LogNormal(math.log(job[name]), 0.1)) for name in cases.LONDON}
        ssm.initial(at=job["first_time"])(lambda: dict(zip("SEIC", [*job["start"], 0], strict=True)))

        @ssm.transition(substeps=job["substeps"], reset=["C"])
        def transition(x):
            dt = ssm.dt()
            births, force = laws.london_rates(p, jnp, ssm.time() - dt, dt, x["I"])
            noise = ssm.sample("dw", dist.Gamma(dt / p["sigmaSE"] ** 2, p["sigmaSE"] ** -2)) / dt
            rates = {"-> S": births, "S -> E": force * noise, "E -> I": p["sigma"], "I -> C": p["gamma"]}
            return flows(x, rates | {f"{name} ->": p["mu"] for name in "SEI"})

        ssm.observation(lambda x: ssm.observe("y", RoundedNormal(*laws.london_reports(p, jnp, x["C"]))))

    return measles()


def london(job):
    method = filters.Bootstrap(particles=job["particles"], resample_below=1.0)
    return _timed(london_model(job), job, {name: job[name] for name in cases.LONDON}, method)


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
