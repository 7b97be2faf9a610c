"""The arrivals of a point process within one gap between rows.

A value lists them in order, as fractions of the gap, and is 1 in the empty slots. Its density is that of the
fractions. One slot is spare: an arrival in it means that there were too many to hold.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as numpyro
from jax import Array, lax

from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.families.base import Args, Family, floats, times_log
from ssmppl._src.language.families.generic import Generic, arguments_valid, generic
from ssmppl._src.language.families.table import draw_from, register

_MOST_ROOT_STEPS = 100


class GapArrivals(numpyro.Distribution):
    """Poisson with this `rate`, or a renewal process with this `wait` whose last arrival was `age` ago."""

    support = numpyro.constraints.independent(numpyro.constraints.unit_interval, 1)

    def __init__(self, slots: int, span: Array, rate: Any = None, wait: Any = None, age: Any = None) -> None:
        self.span, self.rate, self.wait, self.age = span, rate, wait, age
        super().__init__(event_shape=(slots + 1,))


@dataclasses.dataclass(frozen=True, eq=False)
class InGap(Family):
    slots: int
    event_ndim = 1

    def mean(self, args: Args) -> Array:
        return jnp.ones((*args[0].shape, self.slots + 1))


class PoissonInGap(InGap):
    """Argument: the mean count."""

    name = "Poisson arrivals"

    def valid(self, args: Args) -> Array:
        return (args[0] >= 0) & (args[0] < jnp.inf)

    def log_density(self, args: Args, value: Array) -> Array:
        return times_log(jnp.sum(value < 1, -1).astype(value.dtype), args[0]) - args[0]

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        waits = -jnp.log(stream.uniform((*args[0].shape, self.slots + 1)))
        return jnp.minimum(jnp.sum(waits[..., None, :] * jnp.tri(self.slots + 1), -1) / args[0][..., None], 1.0)


def _cdf(wait: Any, time: Array) -> Array:
    """The distribution function, with a finite derivative at 0."""
    return jnp.where(time > 0, wait.cdf(jnp.where(time > 0, time, 1.0)), 0.0)


def _log_survival(wait: Any, time: Array) -> Array:
    return jnp.log1p(-_cdf(wait, time))


def _first_wait(wait: Any, age: Array, span: Array, uniform: Array) -> Array:
    """The time to the first arrival given `age`, or `span` if it is longer.

    It is drawn by inversion, with Newton's method inside a bracket.
    """
    cdf_at_age = _cdf(wait, age)
    target, tolerance = cdf_at_age + uniform * (1 - cdf_at_age), 16 * jnp.finfo(span.dtype).eps
    arrives = _cdf(wait, age + span) > target

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, point, _, iteration = carry
        error = _cdf(wait, age + point) - target
        low, high = jnp.where(error < 0, point, low), jnp.where(error < 0, high, point)
        newton = point - error * jnp.exp(-wait.log_prob(age + point))
        unfinished = (jnp.abs(error) > tolerance) & (high - low > tolerance * high) & (iteration < _MOST_ROOT_STEPS)
        better = jnp.where((low < newton) & (newton < high), newton, (low + high) / 2)
        return low, high, jnp.where(unfinished, better, point), unfinished, iteration + 1

    start: tuple[Array, ...] = (jnp.zeros_like(span), span, span / 2, arrives, jnp.zeros((), int))
    return jnp.where(arrives, lax.while_loop(lambda carry: carry[3], refine, start)[2], span)


@dataclasses.dataclass(frozen=True, eq=False)
class RenewalInGap(InGap):
    """Arguments: the gap's length, the age, and the arguments of the law of the waiting time.

    The first wait is conditioned on exceeding the age, so the density is divided by the survival function at the age.
    Equation 4.23 of Murphy (2013) lacks that divisor.
    """

    wait: Generic
    name = "renewal arrivals"

    @property
    def template(self) -> numpyro.Distribution:
        return self.wait.template

    def mapped(self) -> "RenewalInGap":
        return dataclasses.replace(self, wait=self.wait.mapped())

    def valid(self, args: Args) -> Array:
        alive = self.wait.apply(_cdf, args[2:], args[1]) < 1
        return (args[0] >= 0) & (args[1] >= 0) & alive & self.wait.apply(arguments_valid, args[2:])

    def log_density(self, args: Args, value: Array) -> Array:
        def one(wait: Any, span: Array, age: Array, value: Array) -> Array:
            present = value < 1
            times = jnp.concatenate([-age[None], value * span])
            waits = jnp.where(present, jnp.diff(times), 1.0)
            arrivals = jnp.where(wait.support(waits), wait.log_prob(waits), -jnp.inf) + jnp.log(span)
            since = span - times[jnp.sum(present)]
            total = jnp.sum(jnp.where(present, arrivals, 0.0)) + _log_survival(wait, since) - _log_survival(wait, age)
            return jnp.where(total < jnp.inf, total, -jnp.inf)

        return self.wait.apply(one, args[2:], *args[:2], value)

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        def one(wait: Any, span: Array, age: Array, number: Array) -> Array:
            first_stream, later_stream = stream.child(number).split(2)
            first = _first_wait(wait, age, span, first_stream.uniform())
            times = jnp.cumsum(jnp.append(first, draw_from(wait.expand((self.slots,)), later_stream)))
            return jnp.where(times < span, times / span, 1.0)

        numbers = jnp.arange(args[0].size).reshape(args[0].shape)
        return self.wait.apply(one, *jax.tree.map(lax.stop_gradient, (args[2:], *args[:2])), numbers)


@register(GapArrivals)
def _gap_arrivals(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    if d.wait is None:
        return PoissonInGap(shape[-1] - 1), floats((), d.rate * d.span)
    wait, args = generic(d.wait, type(d.wait).__name__)
    return RenewalInGap(shape[-1] - 1, wait), floats((), d.span, d.age) + args
