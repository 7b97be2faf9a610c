"""The one particle loop.

At each row, with weights W and a look-ahead e (1 if the model has none):

    if ESS(W e) is low:  draw ancestors a with chances p = W e / sum(W e),  and set  W = W[a] / (N p[a])
    move each particle, and multiply its weight by f g / q
    p(row | earlier rows) is estimated by sum(W), and W is normalised

The product of those sums is unbiased for the likelihood, whether or not a row resamples (Pitt, Silva,
Giordani and Kohn, 2012). Scores, moments and histories are observers of this loop.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl.data.series import Row
from ssmppl.filters.base import scan_rows
from ssmppl.kernels.resampling import Ancestors, Weights, effective_size, log_mixture, normalise
from ssmppl.kernels.streams import Stream
from ssmppl.lowering.feynman_kac import FeynmanKac, Move
from ssmppl.lowering.system import Noise, block_name


class Cloud(NamedTuple):
    particles: Any
    log_weights: Weights
    """Normalised."""
    weights: Weights
    log_likelihood: Array


class Step(NamedTuple):
    """All that happened at one row. `before`, `ancestors` and `parents` are None at the first."""

    row: Row
    stream: Stream
    """For the observer's own draws."""
    before: Cloud | None
    ancestors: Any
    parents: Any
    move: Move
    cloud: Cloud
    increment: Array
    resampled: Array
    selection_size: Array
    """The effective size of the weights that resampling would use."""


Observer = Callable[[Any, Step], tuple[Any, Any]]
"""(its own carry, or None at the first row; the step) -> (its carry, its output for this row)."""
Resampler = Callable[[Weights, Stream, Any, Row], Ancestors]
"""(chances, stream, particles, row) -> ancestors."""
Normals = Callable[[Stream, tuple[int, int], Row], Array]
"""(stream, (normals a particle, particles), row) -> the explicit normals of a row."""


class Settings(NamedTuple):
    particles: int
    resample_below: float
    resample: Resampler
    normals: Normals = lambda stream, shape, row: stream.normal(shape)


def gather(tree: Any, ancestors: Ancestors, axis: int = 0) -> Any:
    """These particles. Indices are in range by construction, so XLA need not check them."""
    index = (*[slice(None)] * axis, ancestors.astype(jnp.uint32))
    return jax.tree.map(lambda leaf: leaf.at[index].get(mode="promise_in_bounds"), tree)


def _finite_or_impossible(log_weights: Array) -> Array:
    return jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)


def _select(model: FeynmanKac, settings: Settings, cloud: Cloud, row: Row, stream: Stream) -> tuple[Array, ...]:
    """Ancestors, their log weights, whether the row resampled, and the effective size that decided it."""
    count, chances = settings.particles, cloud.weights
    ahead = jax.vmap(lambda particle: model.look_ahead(particle, row), axis_size=count)(cloud.particles)
    if ahead is not None:
        ahead = _finite_or_impossible(ahead)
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

    size = effective_size(chances)
    if settings.resample_below >= 1:
        return *resample(), jnp.array(True), size
    low = size < settings.resample_below * count
    return *lax.cond(low, resample, lambda: (jnp.arange(count, dtype=jnp.int32), cloud.log_weights)), low, size


def advance(model: FeynmanKac, settings: Settings, before: Cloud | None, row: Row, stream: Stream) -> Step:
    """One row."""
    count, stream = settings.particles, stream.child(row.number)
    ancestors: Any = None
    parents, so_far = None, jnp.zeros(())
    log_weights, resampled, size = jnp.full(count, -math.log(count)), jnp.array(False), jnp.asarray(count, float)
    if before is not None:
        ancestors, log_weights, resampled, size = _select(model, settings, before, row, stream.child(0))
        parents, so_far = gather(before.particles, ancestors), before.log_likelihood

    normals = settings.normals(stream.child(1), (model.normal_size(block_name(before)), count), row)
    others = stream.child(2)
    move = jax.vmap(lambda parent, own, lane: model.move(parent, row, Noise(own, others.at(lane))), (0, 1, 0))(
        parents, normals, jnp.arange(count, dtype=jnp.uint32)
    )
    log_weights = _finite_or_impossible(log_weights + move.log_weight)
    weights, increment = normalise(log_weights)
    # When every particle is impossible the likelihood is -inf for good, and equal weights keep NaN out.
    log_weights = jnp.where(increment > -jnp.inf, log_weights - increment, -math.log(count))
    cloud = Cloud(move.particle, log_weights, weights, so_far + increment)
    return Step(row, stream.child(3), before, ancestors, parents, move, cloud, increment, resampled, size)


def run_particles(
    model: FeynmanKac,
    settings: Settings,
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
