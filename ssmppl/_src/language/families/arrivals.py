"""A marked Poisson process in time, as the prior of a collection."""

import copy
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, logsumexp, xlogy
from numpyro.distributions import Distribution, Uniform, constraints

from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.families.collections import (
    Bounded,
    by_slot,
    keys_of,
    rank_of,
    require,
    size_of,
    with_item,
)
from ssmppl._src.language.families.generic import holds_tracer
from ssmppl._src.language.families.table import draw_from, log_density_of

_COUNT_STREAM, _ARRIVAL_STREAMS = range(2)


def _log_poisson(mean: Any, most: int) -> Array:
    counts = jnp.arange(most + 1.0)
    return xlogy(counts, mean) - mean - gammaln(counts + 1)


class Arrivals(Bounded):
    """A Poisson process of this `rate` from `start` to `end`. With a `mark`, an item is (time, *mark).

    `mark` is a continuous distribution. For marks that form a Markov chain, it is a function
    `mark(previous mark, *arguments)` that gives one, and `first` serves as the previous mark of the first item.
    Parameters must reach that function through `arguments`.
    """

    arg_constraints = {"rate": constraints.positive}

    def __init__(
        self,
        rate: Any,
        end: float,
        capacity: int,
        mark: Any = None,
        *,
        start: float = 0.0,
        first: Any = None,
        arguments: tuple[Any, ...] = (),
    ) -> None:
        require(
            not holds_tracer((start, end)) and -math.inf < start < end < math.inf,
            "start and end must be plain, finite numbers, in that order.",
        )
        require(not jnp.ndim(rate), "rate must be one number.")
        self.rate, self.start, self.end = rate, float(start), float(end)
        self.horizon: Any = self.end
        self.mark, self.first, self.arguments = mark, first, tuple(arguments)
        if not isinstance(mark, Distribution | None):
            require(first is not None, "A mark that depends on the previous one needs first=.")
            traced = jax.make_jaxpr(lambda first, rest: mark(first, *rest).log_prob(first))(first, self.arguments)
            require(
                not holds_tracer(list(traced.consts)),
                "The mark function of dist.Arrivals uses a parameter. Pass that in arguments=.",
            )
        law = self._law(first)
        require(
            law is None or not (law.support.is_discrete or len(law.shape()) > 1),
            "A mark must be a continuous number or vector.",
        )
        super().__init__(capacity, () if law is None else (1 + math.prod(law.shape()),))

    def _law(self, previous: Any) -> Any:
        return self.mark if isinstance(self.mark, Distribution | None) else self.mark(previous, *self.arguments)

    def _mark_in(self, item: Array) -> Array:
        return item[1:].reshape(self._law(self.first).shape())

    def _marked(self, time: Array, value: Array, draw: Any) -> Array:
        return time if self.mark is None else jnp.append(time, draw(self.law_at(value, rank_of(value, time))))

    def law_at(self, value: Array, rank: Array) -> Any:
        """The law of the mark that follows this many of the items."""
        if self.first is None:
            return self.mark
        return self._law(jnp.where(rank > 0, self._mark_in(self.filled(value)[rank - 1]), self.first))

    def until(self, horizon: Any) -> "Arrivals":
        """The process up to this time. Its density keeps the whole process's correction for the capacity."""
        shorter = copy.copy(self)
        shorter.horizon = jnp.clip(horizon, self.start, self.end)
        return shorter

    def cut(self, value: Array) -> Array:
        return jnp.where(by_slot(keys_of(value) <= self.horizon, value), value, jnp.nan)

    def log_unseen(self, value: Array) -> Array:
        """The log density of the process stopped at the horizon, minus that of the whole process."""
        return jnp.where((keys_of(value) > self.horizon).any(), -jnp.inf, self.rate * (self.end - self.horizon))

    def _log_counts(self, value: Array, since: Any) -> Array:
        logs = _log_poisson(self.rate * (self.horizon - since), self.capacity)
        return jnp.where(jnp.arange(self.capacity + 1) <= self.capacity - size_of(value), logs, -jnp.inf)

    def log_room(self, value: Array, since: Any) -> Array:
        """The log probability that the arrivals between `since` and the horizon fit in the free slots of `value`."""
        return logsumexp(self._log_counts(value, since))

    def extended(self, value: Array, since: Any, stream: Stream) -> Array:
        """`value` with new arrivals drawn between `since` and the horizon, conditioned on fitting the capacity."""
        count = stream.child(_COUNT_STREAM).categorical(self._log_counts(value, since))

        def arrive(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            time_stream, mark_stream = stream.child(_ARRIVAL_STREAMS).child(index).split(2)
            time_left = self.horizon - carry[1]
            # The next time is the minimum of the uniform times that remain to be drawn.
            time = self.horizon - time_left * time_stream.uniform() ** (1 / (count - index))
            return with_item(carry[0], self._marked(time, carry[0], lambda law: draw_from(law, mark_stream))), time

        return lax.fori_loop(0, count, arrive, (value, jnp.asarray(since, float)))[0]

    def draw(self, stream: Stream) -> Array:
        return self.extended(jnp.full(self.event_shape, jnp.nan, float), self.start, stream)

    def filler(self) -> Array:
        if (law := self._law(self.first)) is None:
            return jnp.asarray(self.end)
        return jnp.append(self.end, law.support.feasible_like(jnp.zeros(law.shape())))

    def log_prob(self, value: Array) -> Array:
        count, items, mean = size_of(value), self.filled(value), self.rate * (self.end - self.start)
        total = xlogy(count.astype(float), self.rate) - mean - logsumexp(_log_poisson(mean, self.capacity))
        if self.mark is not None:
            marks = jax.vmap(self._mark_in)(items)
            previous = (
                marks if self.first is None else jnp.concatenate([jnp.asarray(self.first, float)[None], marks[:-1]])
            )
            each = jax.vmap(lambda before, mark: log_density_of(self._law(before), mark))(previous, marks)
            total += jnp.sum(jnp.where(jnp.arange(self.capacity) < count, each, 0.0))
        return self._if_in_order(
            value, jnp.where(keys_of(items)[0] > self.start, total + self.log_unseen(value), -jnp.inf)
        )

    def _times(self, lowest: Any) -> Distribution:
        return Uniform(jnp.maximum(lowest, self.start), self.horizon, validate_args=False)

    def newcomer(self, value: Array, lowest: Any, chance: Any) -> Array:
        return self._marked(chance.sample(self._times(lowest)), value, chance.sample)

    def log_newcomer(self, value: Array, lowest: Any, item: Array) -> Array:
        log_time = log_density_of(self._times(lowest), jnp.ravel(item)[0])
        if self.mark is None:
            return log_time
        return log_time + log_density_of(self.law_at(value, rank_of(value, item)), self._mark_in(item))
