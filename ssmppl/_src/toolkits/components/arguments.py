"""The arguments that components share: their checks, and the draws that they describe."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from ssmppl import dist
from ssmppl._src.language.syntax.arguments import is_plain, refuse
from ssmppl._src.language.syntax.words import sample


def numbers(what: str, value: Any) -> Any:
    """A number, a list or an array as an array. A constant stays in NumPy, so that its value can be checked."""
    if any(isinstance(item, Distribution) for item in (value if isinstance(value, list | tuple) else [value])):
        refuse(f"{what} takes values, not a distribution. To estimate it, pass ssm.param(name, prior).")
    try:
        array = np.asarray(value, float) if is_plain(value) else jnp.asarray(value, float)
    except (TypeError, ValueError):
        refuse(f"{what} must be numeric, not {value!r}.")
    if is_plain(array) and not np.isfinite(array).all():
        refuse(f"{what} must be finite, not {value!r}.")
    return array


def scalar(what: str, value: Any, least: float = -np.inf, most: float = np.inf) -> Any:
    array = numbers(what, value)
    if array.ndim:
        refuse(f"{what} must be a single number, not an array of shape {array.shape}.")
    if is_plain(array) and not least <= array <= most:
        refuse(f"{what} must be at least {least}{f' and at most {most}' * (most < np.inf)}, not {value}.")
    return float(array) if is_plain(array) else array


def started(name: str, start: Any, shape: tuple[int, ...] = ()) -> Array:
    """A part of the initial state: diffuse for None, drawn for a distribution, and otherwise known."""
    if start is None:
        return sample(name, dist.Diffuse(shape))
    start = start if isinstance(start, Distribution) else numbers(f"The start of {name!r}", start)
    given = tuple(start.shape() if isinstance(start, Distribution) else start.shape)
    if given not in ((), shape):
        refuse(f"The start of {name!r} has shape {given}, but it needs shape {shape}{' or ()' * bool(shape)}.")
    if not isinstance(start, Distribution):
        return jnp.broadcast_to(start, shape)
    return sample(name, start if given == shape else start.expand(shape))


def disturbed(name: str, mean: Any, sd: Any) -> Array:
    """`mean` plus Gaussian noise. If sd is the constant 0, no draw is made, so a filter has none to carry."""
    return mean if is_plain(sd) and not np.any(sd) else sample(name, dist.Normal(mean, sd))


def stationary_sd(sd: Any, persistence: Any) -> Array:
    """The stationary sd of x' = persistence x + Normal(0, sd). If there is none, it is not finite, and is refused."""
    return sd / jnp.sqrt(1 - persistence**2)


def is_one(value: Any) -> bool:
    return is_plain(value) and value == 1
