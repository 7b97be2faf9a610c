"""Priors on collections of unknown size, for `ssm.collection`.

A value has `capacity` slots on its first axis. The items come first, in increasing order of their first coordinate,
and the other slots hold NaN. Densities are on such sorted lists. The size is conditioned on not exceeding the capacity.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, logsumexp
from numpyro.distributions import Distribution, constraints

from ssmppl._src.core.numerics.edges import at_edge
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.families.generic import holds_tracer
from ssmppl._src.language.families.table import draw_from, log_density_of

_ITEM_STREAM = 0


def keys_of(value: Array) -> Array:
    return value.reshape(len(value), -1)[:, 0]


def size_of(value: Array) -> Array:
    return jnp.sum(~jnp.isnan(keys_of(value)))


def by_slot(flags: Array, value: Array) -> Array:
    return flags.reshape(-1, *[1] * (value.ndim - 1))


def rank_of(value: Array, item: Array) -> Array:
    return jnp.sum(keys_of(value) < jnp.ravel(item)[0])


def with_item(value: Array, item: Array) -> Array:
    """`value` with the item inserted in order. The last slot is dropped, so the caller must check that it is empty."""
    slots, rank = by_slot(jnp.arange(len(value)), value), rank_of(value, item)
    return jnp.where(slots < rank, value, jnp.where(slots == rank, item, jnp.roll(value, 1, 0)))


def without_item(value: Array, index: Array) -> Array:
    later = jnp.concatenate([value[1:], jnp.full_like(value[:1], jnp.nan)])
    return jnp.where(by_slot(jnp.arange(len(value)), value) < index, value, later)


def require(holds: Any, message: str) -> None:
    if not holds:
        raise ValueError(message)


def _whole(number: Any) -> bool:
    return isinstance(number, int | np.integer) and bool(number >= 1)


def _log_sizes(size: Distribution, capacity: int) -> Array:
    logs = jax.vmap(lambda count: log_density_of(size, count))(jnp.arange(capacity + 1))
    return logs - logsumexp(logs)


def _exceeds(size: Distribution, capacity: int) -> bool:
    require(
        isinstance(size, Distribution) and size.support.is_discrete and not size.shape(),
        "size must be the distribution of one whole number, such as dist.Poisson(5).",
    )
    most = 1 if size.support is constraints.boolean else getattr(size.support, "upper_bound", math.inf)
    return holds_tracer(most) or bool(np.asarray(most) > capacity)


class Bounded(Distribution):
    """The base of `Collection`, `Subset` and `Arrivals`, with the methods that trans-dimensional moves call."""

    whole = False
    """The items are whole numbers, although a value holds them as floats."""
    may_overflow = True

    def __init__(self, capacity: int, item_shape: tuple[int, ...]) -> None:
        require(_whole(capacity), f"capacity must be a whole number of at least 1, not {capacity!r}.")
        require(len(item_shape) <= 1, f"An item must be a number or a vector, not of shape {item_shape}.")
        self.capacity = int(capacity)
        super().__init__((), (self.capacity, *item_shape), validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(_Anything(), self.event_dim)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, math.prod(sample_shape))
        drawn = jax.vmap(lambda key: self.draw(Stream.from_key(key)))(keys)
        return drawn.reshape(sample_shape + self.event_shape)

    def draw(self, stream: Stream) -> Array:
        raise NotImplementedError

    def filler(self) -> Array:
        """A placeholder item for the empty slots, which is safe to compute with."""
        raise NotImplementedError

    def newcomer(self, value: Array, lowest: Any, chance: Any) -> Array:
        """Propose an item to add to `value`. Where that is possible, its first coordinate is above `lowest`."""
        raise NotImplementedError

    def log_newcomer(self, value: Array, lowest: Any, item: Array) -> Array:
        raise NotImplementedError

    def filled(self, value: Array) -> Array:
        return jnp.where(jnp.isnan(value), self.filler(), value)

    def _if_in_order(self, value: Array, log_density: Array) -> Array:
        keys = keys_of(value)
        # Items at one floating-point edge (`numerics.edges`) stand for different numbers, so they may tie.
        increasing = (keys[1:] > keys[:-1]) | ((keys[1:] == keys[:-1]) & at_edge(keys[1:]))
        valid = jnp.all(jnp.isnan(keys[1:]) | increasing) & ~jnp.isinf(value).any()
        return jnp.where(valid, log_density, -jnp.inf)


class _Anything(constraints.Constraint):
    def __call__(self, value: Any) -> Array:
        return jnp.ones(jnp.shape(value), bool)

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.full(jnp.shape(prototype), jnp.nan)

    def tree_flatten(self) -> Any:
        return (), ((), {})


class Collection(Bounded):
    """`size` independent items from the continuous distribution `item`, in no order.

    A sorted list of k items has the density p(k) k! prod f(item), where p is the mass function of `size` and f is the
    density of `item`.
    """

    def __init__(self, size: Distribution, item: Distribution, capacity: int) -> None:
        require(
            isinstance(item, Distribution) and not item.support.is_discrete,
            "item must be a continuous distribution. For distinct whole numbers use dist.Subset.",
        )
        super().__init__(capacity, tuple(item.shape()))
        self.size, self.item, self.may_overflow = size, item, _exceeds(size, capacity)

    def filler(self) -> Array:
        return jnp.asarray(self.item.support.feasible_like(jnp.zeros(self.item.shape())))

    def draw(self, stream: Stream) -> Array:
        slots = jnp.arange(self.capacity)
        items = jax.vmap(lambda slot: draw_from(self.item, stream.child(_ITEM_STREAM).child(slot)))(slots)
        items = jnp.where(
            by_slot(slots < stream.categorical(_log_sizes(self.size, self.capacity)), items), items, jnp.nan
        )
        return items[jnp.argsort(keys_of(items))]

    def log_prob(self, value: Array) -> Array:
        count, each = size_of(value), jax.vmap(lambda item: log_density_of(self.item, item))(self.filled(value))
        total = jnp.sum(jnp.where(jnp.arange(self.capacity) < count, each, 0.0))
        orders = gammaln(jnp.arange(self.capacity + 1) + 1.0)
        return self._if_in_order(value, (_log_sizes(self.size, self.capacity) + orders)[count] + total)

    def newcomer(self, value: Array, lowest: Any, chance: Any) -> Array:
        return chance.sample(self.item)

    def log_newcomer(self, value: Array, lowest: Any, item: Array) -> Array:
        return log_density_of(self.item, item)


class Subset(Bounded):
    """`size` distinct whole numbers from 0 to `population` - 1, with all subsets of one size equally likely."""

    whole = True

    def __init__(self, size: Distribution, population: int, capacity: int | None = None) -> None:
        require(_whole(population), f"population must be a whole number of at least 1, not {population!r}.")
        super().__init__(population if capacity is None else capacity, ())
        require(self.capacity <= population, f"A capacity of {capacity} exceeds the population of {population}.")
        self.size, self.population = size, int(population)
        self.may_overflow = _exceeds(size, self.capacity) and self.capacity < population

    def filler(self) -> Array:
        return jnp.zeros(())

    def draw(self, stream: Stream) -> Array:
        items = jnp.argsort(stream.child(_ITEM_STREAM).uniform((self.population,)))[: self.capacity]
        count = stream.categorical(_log_sizes(self.size, self.capacity))
        return jnp.sort(jnp.where(jnp.arange(self.capacity) < count, items.astype(float), jnp.nan))

    def log_prob(self, value: Array) -> Array:
        subsets = np.array([math.log(math.comb(self.population, count)) for count in range(self.capacity + 1)])
        items = self.filled(value)
        members = jnp.all((items >= 0) & (items < self.population) & (items == jnp.round(items)))
        log_density = (_log_sizes(self.size, self.capacity) - subsets)[size_of(value)]
        return self._if_in_order(value, jnp.where(members, log_density, -jnp.inf))

    def newcomer(self, value: Array, lowest: Any, chance: Any) -> Array:
        return chance.index(self.population, self.population).astype(float)

    def log_newcomer(self, value: Array, lowest: Any, item: Array) -> Array:
        return jnp.asarray(-math.log(self.population))
