"""Draws from any NumPyro distribution.

NumPyro's own sampler is used unless it fails on traced arguments, needs TensorFlow, is approximate, or need not finish.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
from jax import Array, lax
from jax.scipy.special import erfc, log_ndtr

from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.families import nested, tails
from ssmppl._src.language.families.densities import log_density, log_nonzero
from ssmppl._src.language.families.nested import over_event, wrapper_of
from ssmppl._src.language.families.registry import RULES, family_by_rule
from ssmppl._src.language.families.supports import ends, support_of
from ssmppl._src.language.families.unconstrained import unconstrained

Shape = tuple[int, ...]

NORMALS_STREAM, FAMILY_STREAM = range(2)
"""The children of a stream that supply the `normals` and the `stream` of `Family.draw`."""
_TRIES = 8
_LONGEST_SEARCH = 2**24


def draw(d: Any, key: Array, batch: Shape, exact_edges: bool = True) -> Array:
    """One value for each element of a batch against which the law broadcasts.

    Without `exact_edges`, a continuous law that wraps no other keeps NumPyro's sampler even if it has a family.
    """
    if type(d) in RULES and (exact_edges or d.support.is_discrete):
        (family, args), stream = family_by_rule(d, batch), Stream.from_key(key)
        normals = stream.child(NORMALS_STREAM).normal((*batch, *d.event_shape)) if family.uses_normals else None
        value = family.draw(args, normals, stream.child(FAMILY_STREAM))
        return jnp.asarray(value).astype(int if family.discrete else float)
    if (law := unconstrained(d, batch)) is not None:
        return law.value(law.draw(key))
    kind = wrapper_of(d)
    if kind in (*nested.RESHAPED, numpyro.MaskedDistribution):
        return draw(d.base_dist, key, nested.base_batch(d, batch), exact_edges)
    sampler = _SAMPLERS.get(type(d).sample)
    if sampler is not None and (kind is not None or sampler is not _transformed):
        return sampler(d, key, batch)
    return stated_draw(d, key, batch)


def stated_draw(d: Any, key: Array, batch: Shape) -> Array:
    """A draw by the law's own `sample` method."""
    own = tuple(d.batch_shape)
    if nested.is_foreign(d) and batch != own:
        # A user's sampler may ignore `sample_shape`, so it is called once for each copy of its batch.
        cells = np.broadcast_to(np.arange(math.prod(own)).reshape(own), batch).ravel()
        copies = np.argsort(np.argsort(cells, kind="stable")) % (len(cells) // math.prod(own))
        values = jax.vmap(lambda key: stated_draw(d, key, own))(jax.random.split(key, int(copies.max()) + 1))
        return values.reshape(len(values), -1, *d.event_shape)[copies, cells].reshape((*batch, *d.event_shape))
    with nested.with_local_validation(d) as law:
        found = jnp.asarray(law.expand(batch).sample(key))
    if found.shape != (*batch, *d.event_shape):
        raise ValueError(
            f"the sample of {type(d).__name__} has shape {found.shape}, but its batch and event shapes say "
            f"{(*batch, *d.event_shape)}"
        )
    return found


def _uniform(key: Array, shape: Shape) -> Array:
    return jax.random.uniform(key, shape, minval=jnp.finfo(jnp.result_type(float)).tiny)


def _gated(d: Any, key: Array, value: Array) -> Array:
    return jnp.where(jnp.log(_uniform(key, value.shape)) < tails.log_gates(d)[0], 0, value)


def _inflated(d: Any, key: Array, batch: Shape) -> Array:
    gate_key, base_key = jax.random.split(key)
    return _gated(d, gate_key, draw(d.base_dist, base_key, batch))


def _nonzero(d: Any, key: Array, batch: Shape) -> Array:
    """Draw from a discrete law given that it is not 0: by rejection, or by inversion if 0 is too likely for that."""
    rejection_key, inversion_key = jax.random.split(key)

    def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, value = carry
        return tries + 1, jnp.where(
            value == 0, draw(d, jax.random.fold_in(rejection_key, tries), batch).astype(int), value
        )

    start = jnp.zeros((), int), jnp.zeros(batch, int)
    value = lax.while_loop(lambda carry: (carry[0] < _TRIES) & jnp.any(carry[1] == 0), again, start)[1]
    log_normaliser, (low, high) = log_nonzero(d, batch), ends(support_of(d))

    def unfinished(carry: tuple[Array, Array]) -> Array:
        return (carry[1] > 0) & (carry[0] < high) & (carry[0] < _LONGEST_SEARCH)

    def next_count(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, remaining = carry[0] + unfinished(carry), carry[1]
        probability = jnp.where(count == 0, 0.0, jnp.exp(log_density(d, count) - log_normaliser))
        return count, jnp.where(unfinished(carry), remaining - probability, remaining)

    # The margin lets the search end although the probabilities add up to 1 only within rounding.
    point = _uniform(inversion_key, batch) * (1 - jnp.finfo(log_normaliser.dtype).eps ** 0.6)
    begin = (
        jnp.broadcast_to(low - 1, batch).astype(int),
        jnp.where((value == 0) & (log_normaliser > -jnp.inf), point, 0.0),
    )
    found = lax.while_loop(lambda carry: jnp.any(unfinished(carry)), next_count, begin)[0]
    return jnp.where(value != 0, value, jnp.where(log_normaliser > -jnp.inf, found, 1))


def _hurdle(d: Any, key: Array, batch: Shape) -> Array:
    gate_key, base_key = jax.random.split(key)
    if not d._is_discrete:
        return _gated(d, gate_key, draw(d.base_dist, base_key, batch))
    base = nested.rewrite(d.base_dist, lambda x: lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x)
    return _gated(d, gate_key, _nonzero(base, base_key, batch))


def _mixture(d: Any, key: Array, batch: Shape) -> Array:
    component_key, choice_key = jax.random.split(key)
    axis = -d.event_dim - 1
    if isinstance(d, numpyro.MixtureSameFamily):
        values = draw(d.component_distribution, component_key, (*batch, d.mixture_size))
    else:
        keys = jax.random.split(component_key, d.mixture_size)
        values = jnp.stack(
            [draw(part, own, batch) for part, own in zip(d.component_distributions, keys, strict=True)], axis
        )
    chosen = over_event(draw(d.mixing_distribution, choice_key, batch), d.event_dim + 1)
    return jnp.squeeze(jnp.take_along_axis(values, chosen, axis), axis)


def _transformed(d: Any, key: Array, batch: Shape) -> Array:
    value = draw(d.base_dist, key, nested.base_batch(d, batch)).astype(float)
    for step in d.transforms:
        value = step(value)
    return value


def _truncated(d: Any, key: Array, batch: Shape) -> Array:
    """Draw by inversion on the log scale, so that the interval may lie however far into a tail."""
    base, (low, high) = d.base_dist, tails.limits(d)
    if not tails.is_symmetric(base):
        return stated_draw(d, key, batch)
    (mirror, upper, lower), uniform = tails.reflected(base, low, high), _uniform(key, batch)
    log_p = jnp.logaddexp(
        jnp.log1p(-uniform) + jnp.where(mirror, upper, lower), jnp.log(uniform) + jnp.where(mirror, lower, upper)
    )
    z = tails.standard_quantile(base, jnp.minimum(log_p, -jnp.finfo(log_p.dtype).epsneg))
    return jnp.clip(base.loc + base.scale * jnp.where(mirror, -z, z), low, high)


def _uncensored(d: Any, key: Array, batch: Shape) -> Array:
    """Draw the value before censoring, as an exact record, since the law does not say where its limits are."""
    value = draw(d.base_dist, key, batch)
    return jnp.stack([value, value], -1) if d.event_dim else value


def _von_mises(d: Any, key: Array, batch: Shape) -> Array:
    """Keep the concentration above 0, since NumPyro's sampler divides by it."""
    least = jnp.finfo(jnp.result_type(float)).eps
    return stated_draw(nested.with_fields(d, concentration=jnp.maximum(d.concentration, least)), key, batch)


def _discrete_uniform(d: Any, key: Array, batch: Shape) -> Array:
    return jax.random.randint(key, batch, jnp.asarray(d.low).astype(int), jnp.asarray(d.high).astype(int) + 1)


def _copula(d: Any, key: Array, batch: Shape) -> Array:
    log_p = log_ndtr(draw(d.base_dist, key, batch))
    try:
        return d.marginal_dist.icdf(jnp.exp(log_p))
    except (NotImplementedError, ImportError):
        return tails.bisect_floats(lambda x: tails.log_tail(d.marginal_dist, x, False) >= log_p, log_p)


def _polya_gamma(d: Any, key: Array, batch: Shape) -> Array:
    """Draw by inverting the integral of NumPyro's series for the density. NumPyro's draws are 2.5% low on average."""
    terms = jnp.arange(d.num_log_prob_terms)

    def cdf(x: Any) -> Array:
        return jnp.sum((-1.0) ** terms * erfc((2 * terms + 1) / jnp.sqrt(8 * jnp.asarray(x)[..., None])), -1)

    target = _uniform(key, batch) * cdf(d.truncation_point)
    return tails.bisect_floats(lambda x: cdf(jnp.clip(x, 0.0, d.truncation_point)) >= target, target)


_SAMPLERS: dict[Any, Callable[[Any, Array, Shape], Array]] = {
    **{kind.sample: _truncated for kind in nested.TRUNCATED},
    **{kind.sample: _uncensored for kind in nested.CENSORED},
    numpyro.ZeroInflatedProbs.sample: _inflated,
    numpyro.HurdleProbs.sample: _hurdle,
    numpyro.MixtureGeneral.sample: _mixture,
    numpyro.TransformedDistribution.sample: _transformed,
    numpyro.VonMises.sample: _von_mises,
    numpyro.DiscreteUniform.sample: _discrete_uniform,
    numpyro.GaussianCopula.sample: _copula,
    numpyro.TruncatedPolyaGamma.sample: _polya_gamma,
}
"""Keyed by the `sample` method that each replaces, so that a subclass with a sampler of its own keeps it."""
