"""The one particle loop.

At each row, with weights W and a look-ahead e (1 if the model has none):

    if ESS(W e) is low:  draw ancestors a with chances p = W e / sum(W e),  and set  W = W[a] / (N p[a])
    move each particle, and multiply its weight by f g / q
    p(row | earlier rows) is estimated by sum(W), and W is normalised

The product of those sums is unbiased for the likelihood, whether or not a row resamples (Pitt, Silva,
Giordani and Kohn, 2012). Scores, moments and histories are observers of this loop.

Rows that may not resample form a leg with the row before. Without an observer a leg is one step of the loop.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.core.numerics.circular import Centres, around
from ssmppl._src.core.numerics.resampling import Ancestors, Weights, effective_size, log_mixture, normalise
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.lowering.feynman_kac import FeynmanKac, Propagated
from ssmppl._src.lowering.system import Noise, State, block_name, finite_or_impossible
from ssmppl._src.lowering.trees import either
from ssmppl._src.states.filters.base import scan_blocks, scan_rows


class Cloud(NamedTuple):
    particles: Any
    log_weights: Weights
    """Normalised."""
    weights: Weights
    log_likelihood: Array


class FilterStep(NamedTuple):
    """All that happened at one row. `before`, `ancestors` and `parents` are None at the first."""

    row: Row
    stream: Stream
    """For the observer's own draws."""
    before: Cloud | None
    ancestors: Any
    parents: Any
    move: Propagated
    cloud: Cloud
    increment: Array
    resampled: Array


Observer = Callable[[Any, FilterStep], tuple[Any, Any]]
"""(its own carry, or None at the first row; the step) -> (its carry, its output for this row)."""
Resampler = Callable[[Weights, Stream, Any, Row], Ancestors]
"""(chances, stream, particles, row) -> ancestors."""
Normals = Callable[[Stream, tuple[int, int], Row], Array]
"""(stream, (normals a particle, particles), row) -> the explicit normals of a row."""


class LoopSettings(NamedTuple):
    particles: int
    resample_below: float
    resample: Resampler
    normals: Normals = lambda stream, shape, row: stream.normal(shape)
    every: int = 1
    """Only the rows numbered 1, 1 + every, 1 + 2 every, ... may resample."""


def gather(tree: Any, ancestors: Ancestors, axis: int = 0) -> Any:
    """These particles. Indices are in range by construction, so XLA need not check them."""
    index = (*[slice(None)] * axis, ancestors.astype(jnp.uint32))
    return jax.tree.map(lambda leaf: leaf.at[index].get(mode="promise_in_bounds"), tree)


def _select(model: FeynmanKac, settings: LoopSettings, cloud: Cloud, row: Row, stream: Stream) -> tuple[Array, ...]:
    """Ancestors, their log weights, and whether the row resampled."""
    count, chances = settings.particles, cloud.weights
    ahead = jax.vmap(lambda particle: model.look_ahead(particle, row), axis_size=len(chances))(cloud.particles)
    if ahead is not None:
        ahead = finite_or_impossible(ahead)
        tilted, log_total = normalise(cloud.log_weights + ahead)
        hopeless = log_total == -jnp.inf
        chances = jnp.where(hopeless, chances, (1 - model.defensive) * tilted + model.defensive * chances)
        log_ratio = jnp.where(hopeless, 0.0, ahead - log_total)
        if model.defensive:
            log_ratio = log_mixture(model.defensive, log_ratio)

    def resample() -> tuple[Ancestors, Weights]:
        ancestors = settings.resample(chances, stream, cloud.particles, row)
        equal = jnp.full(count, -math.log(count), chances.dtype)
        return ancestors, equal if ahead is None else equal - gather(log_ratio, ancestors)

    if settings.resample_below >= 1:
        return *resample(), jnp.array(True)
    low = effective_size(chances) < settings.resample_below * count
    return *lax.cond(low, resample, lambda: (jnp.arange(count, dtype=jnp.int32), cloud.log_weights)), low


def _row_normals(model: FeynmanKac, settings: LoopSettings, block: str, row: Row, stream: Stream) -> Array:
    return settings.normals(stream.child(1), (model.normal_size(block), settings.particles), row)


def _move_all(model: FeynmanKac, parents: Any, row: Row, normals: Array, stream: Stream) -> Propagated:
    others = stream.child(2)
    return jax.vmap(lambda parent, own, lane: model.move(parent, row, Noise(own, others.at(lane))), (0, 1, 0))(
        parents, normals, jnp.arange(normals.shape[1], dtype=jnp.uint32)
    )


def _weighed(particles: Any, log_weights: Array, so_far: Array) -> tuple[Cloud, Array]:
    log_weights = finite_or_impossible(log_weights)
    weights, increment = normalise(log_weights)
    # When every particle is impossible the likelihood is -inf for good, and equal weights keep NaN out.
    log_weights = jnp.where(increment > -jnp.inf, log_weights - increment, -math.log(len(weights)))
    return Cloud(particles, log_weights, weights, so_far + increment), increment


def advance(model: FeynmanKac, settings: LoopSettings, before: Cloud | None, row: Row, stream: Stream) -> FilterStep:
    """One row."""
    count, stream = settings.particles, stream.child(row.number)
    ancestors: Any = None
    parents, so_far = None, jnp.zeros(())
    log_weights, resampled = jnp.full(count, -math.log(count)), jnp.array(False)
    if before is not None:
        select = functools.partial(_select, model, settings, before, row, stream.child(0))
        kept = (jnp.arange(count, dtype=jnp.int32), before.log_weights, resampled)
        ancestors, log_weights, resampled = (
            select() if settings.every == 1 else lax.cond(row.number % settings.every == 1, select, lambda: kept)
        )
        parents, so_far = gather(before.particles, ancestors), before.log_likelihood
    move = _move_all(model, parents, row, _row_normals(model, settings, block_name(before), row, stream), stream)
    cloud, increment = _weighed(move.particle, log_weights + move.log_weight, so_far)
    return FilterStep(row, stream.child(3), before, ancestors, parents, move, cloud, increment, resampled)


def _advance_leg(model: FeynmanKac, settings: LoopSettings, before: Cloud, leg: Row, stream: Stream) -> Cloud:
    """What `advance` makes of a leg's rows. Only the particles are made in turn: all else is done for all at once."""
    streams = jax.vmap(lambda number: stream.child(number).seed)(leg.number)
    normals = jax.vmap(lambda row, seed: _row_normals(model, settings, "transition", row, Stream(seed)))(leg, streams)
    ancestors, log_weights = _select(model, settings, before, leg.take(0), Stream(streams[0]).child(0))[:2]

    def move(parents: Any, row: Row, normals: Array, seed: Array) -> Propagated:
        return _move_all(model, parents, row, normals, Stream(seed))

    def onward(parents: Any, inputs: Any) -> tuple[Any, Any]:
        moved = move(parents, *inputs).particle
        return either(inputs[0].live, moved, parents), parents

    particles, parents = lax.scan(onward, gather(before.particles, ancestors), (leg, normals, streams))
    gains = jnp.where(leg.live[:, None], jax.vmap(move)(parents, leg, normals, streams).log_weight, 0.0)
    return _weighed(particles, log_weights + jnp.sum(gains, axis=0), before.log_likelihood)[0]


def last_cloud(model: FeynmanKac, settings: LoopSettings, rows: Row, stream: Stream) -> Cloud:
    """The cloud that `run_particles` ends with, from the first row ever."""
    if settings.every == 1 or rows.length == 1:
        return run_particles(model, settings, rows, stream)[0]
    first = advance(model, settings, None, rows.take(0), stream).cloud
    return scan_blocks(
        lambda cloud, leg: _advance_leg(model, settings, cloud, leg, stream), first, rows, settings.every
    )


def run_particles(
    model: FeynmanKac,
    settings: LoopSettings,
    rows: Row,
    stream: Stream,
    observer: Observer = lambda carry, step: (None, None),
    start: tuple[Cloud, Any] | None = None,
) -> tuple[Cloud, Any, Any]:
    """The last cloud, the observer's last carry, and its outputs stacked over rows."""

    def step(carry: tuple[Cloud, Any] | None, row: Row) -> tuple[Any, Any]:
        cloud, own = carry or (None, None)
        taken = advance(model, settings, cloud, row, stream)
        own, output = observer(own, taken)
        return (taken.cloud, own), output

    (cloud, own), outputs = scan_rows(step, rows, start)
    return cloud, own, outputs


def weighted_mean(weights: Weights, values: Array) -> Array:
    """Over the first axis. A particle of zero weight may hold anything, NaN included."""
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    return jnp.sum(jnp.where(weights > 0, weights * values, 0.0), axis=0)


def mixture_moments(
    weights: Weights, means: State, variances: State | None = None, angles: Centres | None = None
) -> tuple[State, State]:
    """The mean and variance by name, given each component's. Without `variances` the components are points."""
    mean, variance = {}, {}
    for name, value in means.items():
        value, centres = value.astype(float), (angles or {}).get(name)
        if centres is not None:
            direction, value = around(value, centres, weights.reshape(-1, *[1] * (value.ndim - 1)), jnp)
        average = weighted_mean(weights, value)
        apart = (value - average) ** 2
        mean[name] = average if centres is None else jnp.where(jnp.isnan(centres), average, direction)
        variance[name] = weighted_mean(weights, apart if variances is None else variances[name] + apart)
    return mean, variance
