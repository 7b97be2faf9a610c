"""Sound as a sparse sum of Gabor atoms, in background noise and clicks (Murphy, 2013, chapter 7).

    y_t = x_t + Normal(0, (1 + i_t lambda_t) sigma^2),        x = sum over atoms k of  gamma_k G_k c_k

Each atom has a cosine and a sine column, c_k is Normal(0, s_k I), and s_k is InverseGamma(1, nu f_k), as in Wolfe,
Godsill and Ng (2004). The priors suit a signal whose root mean square is about 1.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import ssmppl as ssm
from ssmppl import dist
from ssmppl._src.core.errors import ModelError, require_count

__all__ = ["sparse_audio"]

ATOM_PRIORS = ("bernoulli", "time", "frequency", "field")
CLICK_PRIORS = ("markov", "bernoulli", "none")
FIELD = (-3.0, 1.3)
"""The log odds of an atom with no active neighbour, and what each active neighbour adds to them."""
LEVEL = (1.0, 0.01)
NOISE = (1.0, 1e-6)
CALM = (1.0, 20.0)
"""The shapes and rates of the priors of nu, 1 / sigma^2 and 1 / (1 + lambda)."""


def dictionary(window: int, bins: int | None = None) -> np.ndarray:
    """The atoms of one frame, shaped (frequency, 2, window). Frames half a window apart make a tight frame."""
    hann = np.sin(np.pi * (np.arange(window) + 0.5) / window) ** 2
    taper = hann / np.hypot(hann, np.roll(hann, window // 2))
    frequencies = np.arange(window // 2 + 1)[:bins, None]
    angles = 2 * np.pi * frequencies * np.arange(window) / window
    amplitudes = np.sqrt(np.where(frequencies % (window // 2), 2, 1) / window) * taper
    return np.stack([amplitudes * np.cos(angles), amplitudes * np.sin(angles)], axis=1)


def smoothness(bins: int) -> np.ndarray:
    """f_k, which is 1 / (m + 1) at frequency m. The thesis's 1 / m is infinite at frequency 0."""
    return 1 / np.arange(1.0, bins + 1)


def synthesised(atoms: np.ndarray, weights: Array, length: int) -> Array:
    """The signal from weights shaped (frame, frequency, 2). Frame n is centred on sample n * window / 2."""
    halves = (weights.reshape(len(weights), -1) @ atoms.reshape(-1, atoms.shape[-1])).reshape(len(weights), 2, -1)
    return (halves[:-1, 1] + halves[1:, 0]).ravel()[:length]


class IsingField(dist.Distribution):
    """An Ising field of indicators with four neighbours each. The density omits its fixed normalising constant."""

    support = dist.constraints.independent(dist.constraints.boolean, 2)

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__(event_shape=shape)

    def log_prob(self, value: Array) -> Array:
        pairs = jnp.sum(value[1:] * value[:-1]) + jnp.sum(value[:, 1:] * value[:, :-1])
        return FIELD[0] * jnp.sum(value) + FIELD[1] * pairs

    def sample(self, key: Any, sample_shape: Any = ()) -> Array:
        raise ModelError("An Ising field has no exact draw. Give 'active' a value, or choose another prior for atoms.")


def _active(prior: str, shape: tuple[int, int]) -> Array:
    """gamma, shaped (frame, frequency). A chain along frequency is declared with the frequencies first."""
    if prior == "field":
        return ssm.param("active", IsingField(shape))
    if prior == "bernoulli":
        return ssm.param("active", dist.Bernoulli(ssm.param("density", dist.Beta(1, 1))).expand(shape))
    stay_off, stay_on = ssm.param("stay_off", dist.Beta(1, 1)), ssm.param("stay_on", dist.Beta(1, 1))

    def step(last: Array, _: None) -> tuple[Array, Array]:
        return (ssm.param("active", dist.Bernoulli(jnp.where(last == 1, stay_on, 1 - stay_off))),) * 2

    length, width = shape if prior == "time" else shape[::-1]
    flags = lax.scan(step, jnp.zeros(width, int), length=length)[1]
    return flags if prior == "time" else flags.T


def _clicks(prior: str) -> None:
    if prior == "markov":
        stay_clean, stay_click = ssm.param("stay_clean", dist.Beta(50, 1)), ssm.param("stay_click", dist.Beta(1, 1))
        marginal = (1 - stay_clean) / (2 - stay_clean - stay_click)
    else:
        marginal = ssm.param("click_chance", dist.Beta(1, 20))

    @ssm.initial
    def initial() -> Any:
        return {"click": ssm.sample("click", dist.Bernoulli(marginal))}

    @ssm.transition
    def transition(state: Any) -> Any:
        probability = jnp.where(state["click"] == 1, stay_click, 1 - stay_clean) if prior == "markov" else marginal
        return {"click": ssm.sample("click", dist.Bernoulli(probability))}


def check_settings(window: int, atoms: str, clicks: str, impulse: float | None) -> None:
    require_count("window", window, 4)
    if window % 2:
        raise ssm.MethodError(f"window must be even, not {window}.")
    for name, value, options in (("atoms", atoms, ATOM_PRIORS), ("clicks", clicks, CLICK_PRIORS)):
        if value not in options:
            raise ssm.MethodError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    if impulse is not None and not (isinstance(impulse, int | float) and 0 < impulse < np.inf):
        raise ssm.MethodError(f"impulse must be a positive number, or None to let it vary, not {impulse!r}.")
    if impulse is not None and clicks == "none":
        raise ssm.MethodError("impulse is the size of the clicks, so it cannot go with clicks='none'.")


@ssm.model
def sparse_audio(
    length: int,
    window: int = 256,
    atoms: str = "time",
    clicks: str = "markov",
    impulse: float | None = None,
    bins: int | None = None,
) -> None:
    """The column "y" has `length` samples, or those that a time column numbers from 0. "signal" is x.

    `atoms` is the prior of gamma: "bernoulli", a Markov chain along "time" or "frequency", or an Ising "field".
    `clicks` is that of i: "markov", "bernoulli" or "none". `impulse` is a fixed lambda. Left out, 1 + lambda_t is
    inverse gamma, truncated to be at least 1. `bins` keeps only the lowest frequencies.
    """
    check_settings(window, atoms, clicks, impulse)
    require_count("length", length)
    if bins is not None:
        require_count("bins", bins)
    frame = dictionary(window, bins)
    shape = (-(-length // (window // 2)) + 1, len(frame))
    level = ssm.param("level", dist.Gamma(*LEVEL))
    variances = ssm.param("variances", dist.InverseGamma(1.0, level * np.broadcast_to(smoothness(shape[1]), shape)))
    weights = ssm.param("weights", dist.Normal(0, jnp.sqrt(variances)[..., None]).expand((*shape, 2)))
    signal = ssm.derived("signal", synthesised(frame, _active(atoms, shape)[..., None] * weights, length))
    noise = ssm.param("noise_variance", dist.InverseGamma(*NOISE))
    if clicks != "none":
        _clicks(clicks)

    @ssm.observation
    def observation(*state: Any) -> None:
        variance = noise
        if state and impulse is None:
            calm = ssm.sample("calm", dist.RightTruncatedGamma(dist.Gamma(*CALM), 1.0))
            variance /= jnp.where(state[0]["click"] == 1, calm, 1.0)
        elif state and impulse:
            variance *= 1 + state[0]["click"] * float(impulse)
        # A row beyond `length` gets NaN, and so is impossible.
        mean = signal.at[ssm.time().astype(int)].get(mode="fill")
        ssm.observe("y", dist.Normal(mean, jnp.sqrt(variance)))
