"""Positions "y" and velocities "v" seen at irregular times (Cao, 2017)."""

import jax.numpy as jnp

import ssmppl as ssm
from ssmppl import dist

__all__ = ["integrated_ornstein_uhlenbeck", "tractor_spline"]


def _positive(name: str) -> jnp.ndarray:
    return ssm.param(name, dist.LogNormal(0, 2))


def _observed_in_noise() -> None:
    sigma, tau = jnp.sqrt(_positive("sigma2")), jnp.sqrt(_positive("tau2"))

    @ssm.observation
    def observation(state: dict) -> None:
        ssm.observe("y", dist.Normal(state["position"], sigma))
        ssm.observe("v", dist.Normal(state["velocity"], tau))


@ssm.model
def tractor_spline(shape: tuple[int, ...] = (), varying: bool = False) -> None:
    """The velocity is a Wiener process that gains the variance `wander` per unit of time, from a flat start.

    Its smoother is `ssm.spline` with penalty = sigma2 / (rows * wander) and velocity_weight = sigma2 / tau2. If it is
    `varying`, the column "stiffness" multiplies the penalty of the step into each row.
    """
    diffusion = _positive("wander")
    _observed_in_noise()

    ssm.initial(lambda: {name: ssm.sample(name, dist.Diffuse().expand(shape)) for name in ("position", "velocity")})

    @ssm.transition
    def transition(state: dict) -> dict:
        scale = jnp.sqrt(diffusion / ssm.covariate("stiffness") if varying else diffusion)
        return ssm.sde("push", state, lambda x: {"position": x["velocity"]}, {"velocity": scale})


@ssm.model
def integrated_ornstein_uhlenbeck(shape: tuple[int, ...] = (), start: tuple[float, float] = (1.0, 1.0)) -> None:
    """d velocity = -gamma velocity dt + sqrt(lambda2) dW,  and  d position = velocity dt + sqrt(xi2) dW'.

    `start` holds the standard deviations of the first position and velocity. The steps are discretised from these
    equations, since the covariance that the thesis prints for them is wrong.
    """
    gamma = _positive("gamma")
    scales = {"position": jnp.sqrt(_positive("xi2")), "velocity": jnp.sqrt(_positive("lambda2"))}
    _observed_in_noise()

    @ssm.initial
    def initial() -> dict:
        return {n: ssm.sample(n, dist.Normal(jnp.zeros(shape), sd)) for n, sd in zip(scales, start, strict=True)}

    @ssm.transition
    def transition(state: dict) -> dict:
        return ssm.sde("push", state, lambda x: {"position": x["velocity"], "velocity": -gamma * x["velocity"]}, scales)
