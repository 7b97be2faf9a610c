"""Priors for an autoregressive coefficient phi, given as (phi + 1) / 2 ~ Beta(a, b)."""

from typing import Any

import jax
import jax.numpy as jnp
from scipy import stats

from ssmppl import dist

__all__: list[str] = []


def stretched_beta(a: float, b: float) -> Any:
    """A beta distribution rescaled to the interval from -1 to 1."""
    stretch = dist.transforms.AffineTransform(-1.0, 2.0, domain=dist.constraints.unit_interval)
    return dist.TransformedDistribution(dist.Beta(a, b), stretch)


class PositiveStretchedBeta(dist.Distribution):
    """`stretched_beta`, conditioned on phi > 0. For drawing, at least half of the mass must lie there."""

    support = dist.constraints.unit_interval

    def __init__(self, a: float, b: float) -> None:
        self.a, self.b = a, b
        super().__init__()

    def log_prob(self, value: Any) -> Any:
        return dist.Beta(self.a, self.b).log_prob((value + 1) / 2) - jnp.log(2 * stats.beta.sf(0.5, self.a, self.b))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        tries = 2 * jax.random.beta(key, self.a, self.b, (*sample_shape, 32)) - 1
        return jnp.take_along_axis(tries, jnp.argmax(tries > 0, -1, keepdims=True), -1)[..., 0]
