"""Events at a rate that is constant between an unknown number of change points (Peters, 2005, section 5.2)."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

import ssmppl as ssm
from ssmppl import DataError, ModelError, dist, families
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.families.base import Args, times_log

__all__ = ["change_points", "event_data", "rate_at"]

_UNUSED = -1.0


class _Events(families.Family):
    """Arguments: the change points, and the rates before, between and after them."""

    name = "Events"
    event_ndim = 2
    has_marginals = True

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    def _edges(self, args: Args) -> Array:
        return jnp.concatenate([jnp.zeros(1), args[0], jnp.full(1, float(self.shape[0]))])

    def valid(self, args: Args) -> Array:
        return jnp.all(args[1] >= 0) & jnp.all(jnp.diff(self._edges(args)) >= 0)

    def log_marginal(self, args: Args, value: Array, seen: Array) -> Array:
        """The sum over pieces of count log rate - rate length, within the periods that are observed."""
        edges, observed = self._edges(args), seen.all(1)
        times = jnp.where(observed[:, None] & (value != _UNUSED), value, jnp.inf)
        period, counts = jnp.clip(edges.astype(int), 0, len(value) - 1), jnp.isfinite(times).sum(1)
        events = (jnp.cumsum(counts) - counts)[period] + jnp.sum(times[period] < edges[:, None], axis=1)
        exposure = (jnp.cumsum(observed) - observed)[period] + observed[period] * (edges - period)
        return jnp.sum(times_log(jnp.diff(events).astype(float), args[1]) - args[1] * jnp.diff(exposure))

    def log_density(self, args: Args, value: Array) -> Array:
        return self.log_marginal(args, value, jnp.ones(value.shape, bool))

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        """Draws by inverting the integrated rate. A period with more than `most_events` events is drawn as missing."""
        (periods, most_events), edges = self.shape, self._edges(args)
        integrated = jnp.append(0.0, jnp.cumsum(args[1] * jnp.diff(edges)))
        bounds = jnp.interp(jnp.arange(periods + 1.0), edges, integrated)[:, None]
        levels = bounds[:-1] - jnp.cumsum(jnp.log(stream.uniform((periods, most_events + 1))), axis=1)
        times = jnp.where(levels < bounds[1:], jnp.interp(levels, integrated, edges), _UNUSED)
        return jnp.where(times[:, -1:] == _UNUSED, times[:, :-1], jnp.nan)

    def mean(self, args: Args) -> Array:
        return jnp.full(self.shape, _UNUSED)


class Events(Distribution):
    """The times of a Poisson process, laid out by `event_data`."""

    support = constraints.real_matrix

    def __init__(self, knots: Array, rates: Array, periods: int, most_events: int) -> None:
        self.knots, self.rates = knots, rates
        super().__init__((), (periods, most_events), validate_args=False)


@families.register(Events)
def _rule(events: Events, shape: tuple[int, ...]) -> tuple[families.Family, Args]:
    return _Events(shape), (events.knots, events.rates)


def event_data(times: Any, periods: int, most_events: int = 32) -> dict[str, np.ndarray]:
    """Event times in [0, periods) as one row of data, with `most_events` slots for each unit of time."""
    times, table = np.sort(np.ravel(np.asarray(times, float))), np.full((periods, most_events), _UNUSED)
    if not np.all((times >= 0) & (times < periods)):
        raise DataError(f"Every event time must be at least 0 and below {periods}.")
    period = times.astype(int)
    if (most := np.bincount(period, minlength=1).max()) > most_events:
        raise DataError(f"One unit of time has {most} events, and there is room for {most_events}. Raise most_events.")
    table[period, np.arange(len(times)) - np.searchsorted(period, period)] = times
    return {"events": table[None]}


def _next_rate(previous: Array, variance: Any) -> Distribution:
    return dist.Gamma(previous**2 / variance, previous / variance)


@ssm.model
def change_points(
    periods: int,
    change_rate: float = 0.25,
    first: tuple[float, float] = (4.5, 1.5),
    variance: float = 0.1,
    most_events: int = 32,
    capacity: int | None = None,
) -> None:
    """The rate starts as Gamma(*first). At each change it is gamma again, with the old rate as mean and this variance.

    An item of "changes" is (time, new rate), and "latest" is the rate after the last one.
    """
    if not change_rate > 0 or not variance > 0:
        raise ModelError("change_rate and variance must be positive.")
    capacity = capacity or math.ceil(change_rate * periods + 6 * math.sqrt(change_rate * periods))
    start = ssm.param("first", dist.Gamma(*first))
    prior = dist.Arrivals(change_rate, periods, capacity, _next_rate, first=start, arguments=(variance,))
    changes = ssm.collection("changes", prior)
    rates = jnp.append(start, changes.values[:, 1])
    ssm.derived("latest", rates[changes.size])
    ssm.observation(lambda: ssm.observe("events", Events(changes.values[:, 0], rates, periods, most_events)))


def rate_at(draws: dict[str, np.ndarray], times: Any) -> np.ndarray:
    """The rate at these times, on a last axis, for each draw."""
    rates = np.concatenate([draws["first"][..., None], draws["changes"][..., 1]], axis=-1)
    passed = np.stack([np.sum(draws["changes"][..., 0] <= time, axis=-1) for time in times], axis=-1)
    return np.take_along_axis(rates, passed, axis=-1)
