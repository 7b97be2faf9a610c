"""The loop that every particle filter runs.

At each row, with weights W and a look-ahead e (1 if the model has none):

    if ESS(W e) is low:  draw ancestors a with probabilities p = W e / sum(W e),  and set  W = W[a] / (N p[a])
    move each particle, and multiply its weight by f g / q
    p(row | earlier rows) is estimated by sum(W), and W is normalised

The product of those sums is unbiased for the likelihood, whether or not a row resamples (Pitt, Silva,
Giordani and Kohn, 2012). Scores, moments and histories are observers of this loop.

A row at which resampling is allowed forms a block with the rows up to the next such row. Without an observer, the loop
handles a whole block in one step.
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

# The children of each row's random stream.
_RESAMPLE, _NORMALS, _OTHER_DRAWS, _OBSERVER = range(4)


class Cloud(NamedTuple):
    particles: Any
    log_weights: Weights
    """Normalised."""
    weights: Weights
    log_likelihood: Array


class FilterStep(NamedTuple):
    """Everything that the filter computed at one row. `before`, `ancestors` and `parents` are None at the first row."""

    row: Row
    stream: Stream
    """The stream for the observer's own draws."""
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
"""(probabilities, stream, particles, row) -> ancestors."""
Normals = Callable[[Stream, tuple[int, int], Row], Array]
"""(stream, (normals per particle, particles), row) -> the standard normals that move the particles at a row."""


class LoopSettings(NamedTuple):
    particles: int
    resample_below: float
    resample: Resampler
    normals: Normals = lambda stream, shape, row: stream.normal(shape)
    every: int = 1
    """Only the rows numbered 1, 1 + every, 1 + 2 every, ... may resample."""


def gather(tree: Any, ancestors: Ancestors, axis: int = 0) -> Any:
    """Select the particles at these indices. They are in range by construction, so XLA need not check them."""
    index = (*[slice(None)] * axis, ancestors.astype(jnp.uint32))
    return jax.tree.map(lambda leaf: leaf.at[index].get(mode="promise_in_bounds"), tree)


def _select(model: FeynmanKac, settings: LoopSettings, cloud: Cloud, row: Row, stream: Stream) -> tuple[Array, ...]:
    """Ancestors, their log weights, and whether the row resampled."""
    count = settings.particles
    probabilities = cloud.weights
    log_look_ahead = jax.vmap(lambda particle: model.look_ahead(particle, row), axis_size=len(probabilities))(
        cloud.particles
    )
    if log_look_ahead is not None:
        log_look_ahead = finite_or_impossible(log_look_ahead)
        tilted, log_total = normalise(cloud.log_weights + log_look_ahead)
        all_impossible = log_total == -jnp.inf
        probabilities = jnp.where(
            all_impossible, probabilities, (1 - model.defensive) * tilted + model.defensive * probabilities
        )
        log_ratio = jnp.where(all_impossible, 0.0, log_look_ahead - log_total)
        if model.defensive:
            log_ratio = log_mixture(model.defensive, log_ratio)

    def resample() -> tuple[Ancestors, Weights]:
        ancestors = settings.resample(probabilities, stream, cloud.particles, row)
        equal = jnp.full(count, -math.log(count), probabilities.dtype)
        return ancestors, equal if log_look_ahead is None else equal - gather(log_ratio, ancestors)

    if settings.resample_below >= 1:
        return *resample(), jnp.array(True)
    low_ess = effective_size(probabilities) < settings.resample_below * count
    return *lax.cond(low_ess, resample, lambda: (jnp.arange(count, dtype=jnp.int32), cloud.log_weights)), low_ess


def normals_stream(stream: Stream, number: Any) -> Stream:
    """The stream that a filter's `Normals` get at the row with this number."""
    return stream.child(number).child(_NORMALS)


def _row_normals(model: FeynmanKac, settings: LoopSettings, block: str, row: Row, stream: Stream) -> Array:
    return settings.normals(stream.child(_NORMALS), (model.normal_size(block), settings.particles), row)


def _move_all(model: FeynmanKac, parents: Any, row: Row, normals: Array, stream: Stream) -> Propagated:
    other_stream = stream.child(_OTHER_DRAWS)
    return jax.vmap(
        lambda parent, own_normals, lane: model.move(parent, row, Noise(own_normals, other_stream.at(lane))), (0, 1, 0)
    )(parents, normals, jnp.arange(normals.shape[1], dtype=jnp.uint32))


def _weighted_cloud(particles: Any, log_weights: Array, log_likelihood: Array) -> tuple[Cloud, Array]:
    log_weights = finite_or_impossible(log_weights)
    weights, increment = normalise(log_weights)
    # If every particle is impossible, the log-likelihood stays -inf from here on, and equal weights prevent NaN.
    log_weights = jnp.where(increment > -jnp.inf, log_weights - increment, -math.log(len(weights)))
    return Cloud(particles, log_weights, weights, log_likelihood + increment), increment


def advance(model: FeynmanKac, settings: LoopSettings, before: Cloud | None, row: Row, stream: Stream) -> FilterStep:
    """Resample, move and reweight the particles for one row."""
    count, stream = settings.particles, stream.child(row.number)
    ancestors: Any = None
    parents, log_likelihood = None, jnp.zeros(())
    log_weights, resampled = jnp.full(count, -math.log(count)), jnp.array(False)
    if before is not None:
        select = functools.partial(_select, model, settings, before, row, stream.child(_RESAMPLE))
        kept = (jnp.arange(count, dtype=jnp.int32), before.log_weights, resampled)
        ancestors, log_weights, resampled = (
            select() if settings.every == 1 else lax.cond(row.number % settings.every == 1, select, lambda: kept)
        )
        parents, log_likelihood = gather(before.particles, ancestors), before.log_likelihood
    move = _move_all(model, parents, row, _row_normals(model, settings, block_name(before), row, stream), stream)
    cloud, increment = _weighted_cloud(move.particle, log_weights + move.log_weight, log_likelihood)
    return FilterStep(row, stream.child(_OBSERVER), before, ancestors, parents, move, cloud, increment, resampled)


def _advance_block(model: FeynmanKac, settings: LoopSettings, before: Cloud, block: Row, stream: Stream) -> Cloud:
    """The cloud that `advance` would give after a block of rows.

    Only the particles are propagated row by row. The normals and the weights are computed for all the rows at once.
    """
    streams = jax.vmap(lambda number: stream.child(number).seed)(block.number)
    normals = jax.vmap(lambda row, seed: _row_normals(model, settings, "transition", row, Stream(seed)))(block, streams)
    ancestors, log_weights = _select(model, settings, before, block.take(0), Stream(streams[0]).child(_RESAMPLE))[:2]

    def move(parents: Any, row: Row, normals: Array, seed: Array) -> Propagated:
        return _move_all(model, parents, row, normals, Stream(seed))

    def propagate(parents: Any, inputs: Any) -> tuple[Any, Any]:
        moved = move(parents, *inputs).particle
        return either(inputs[0].live, moved, parents), parents

    particles, parents = lax.scan(propagate, gather(before.particles, ancestors), (block, normals, streams))
    log_increments = jnp.where(block.live[:, None], jax.vmap(move)(parents, block, normals, streams).log_weight, 0.0)
    return _weighted_cloud(particles, log_weights + jnp.sum(log_increments, axis=0), before.log_likelihood)[0]


def last_cloud(model: FeynmanKac, settings: LoopSettings, rows: Row, stream: Stream) -> Cloud:
    """The cloud that `run_particles` would end with, for rows that begin at the start of the series."""
    if settings.every == 1 or rows.length == 1:
        return run_particles(model, settings, rows, stream)[0]
    first = advance(model, settings, None, rows.take(0), stream).cloud
    return scan_blocks(
        lambda cloud, block: _advance_block(model, settings, cloud, block, stream), first, rows, settings.every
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
        cloud, observer_carry = carry or (None, None)
        taken = advance(model, settings, cloud, row, stream)
        observer_carry, output = observer(observer_carry, taken)
        return (taken.cloud, observer_carry), output

    (cloud, observer_carry), outputs = scan_rows(step, rows, start)
    return cloud, observer_carry, outputs


def weighted_mean(weights: Weights, values: Array) -> Array:
    """The weighted mean over the first axis. A particle of zero weight may hold anything, NaN included."""
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    return jnp.sum(jnp.where(weights > 0, weights * values, 0.0), axis=0)


def mixture_moments(
    weights: Weights, means: State, variances: State | None = None, angles: Centres | None = None
) -> tuple[State, State]:
    """A mixture's means and variances by name, from those of its components, which without `variances` are points."""
    mean, variance = {}, {}
    for name, value in means.items():
        value, centres = value.astype(float), (angles or {}).get(name)
        if centres is not None:
            direction, value = around(value, centres, weights.reshape(-1, *[1] * (value.ndim - 1)), jnp)
        average = weighted_mean(weights, value)
        squared_deviation = (value - average) ** 2
        mean[name] = average if centres is None else jnp.where(jnp.isnan(centres), average, direction)
        variance[name] = weighted_mean(
            weights, squared_deviation if variances is None else variances[name] + squared_deviation
        )
    return mean, variance
