"""The randomness of a move. All of it passes through one object, so that a check can walk every outcome."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.families.table import draw_from


def log_probabilities(log_weights: Array) -> Array:
    """Normalised. If every weight is zero, the options are equally likely."""
    log_weights = jnp.asarray(log_weights, float)
    log_weights = jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)
    return jax.nn.log_softmax(jnp.where(jnp.max(log_weights) > -jnp.inf, log_weights, 0.0))


class Chance:
    """Each call gives fresh numbers. Do not call it inside `lax.scan`, `lax.cond` or `vmap`."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self._used = stream, 0

    def stream(self) -> Stream:
        """For continuous draws. A move that calls this cannot be enumerated."""
        self._used += 1
        return self._stream.child(self._used)

    def filter_stream(self) -> Stream:
        """For the sequence, should it estimate its density."""
        return self.stream()

    def choice(self, log_weights: Array) -> Array:
        """An index, with chances in proportion to these weights."""
        sums = jnp.cumsum(jnp.exp(log_probabilities(log_weights)))
        return jnp.sum(sums < self.stream().uniform() * sums[-1], dtype=int)

    def index(self, count: Any, most: int) -> Array:
        """Uniform below `count`, which is at most `most`. It is 0 if `count` is."""
        return jnp.clip((self.stream().uniform() * count).astype(int), 0, jnp.maximum(count - 1, 0))

    def flip(self, chance: Array) -> Array:
        """True with this chance."""
        return self.stream().uniform() < chance

    def sample(self, distribution: Any) -> Array:
        return draw_from(distribution, self.stream())

    def when(self, active: Array) -> "Chance":
        """For one of several alternatives that are all computed, and whose result counts only if it is `active`."""
        return self
