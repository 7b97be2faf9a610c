"""Drawing and maximising parameters given their sufficient statistics.

A draw updates each unconstrained element u in turn. The proposal matches the slope and curvature of u's conditional log
density, and is a normal, a gamma, an inverse gamma or a beta, depending on the prior. Where the prior is conjugate the
match is exact, and this is a Gibbs draw. Elsewhere a Metropolis-Hastings test corrects it, so any prior will do.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln
from numpyro.distributions import ExpandedDistribution, Exponential, Gamma, Independent, constraints

from ssmppl._src.core.numerics import variates
from ssmppl._src.core.numerics.metropolis import metropolis_test
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.graph.ir import Site
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.lowering.sufficient.statistics import Sufficient

_LEAST_SHAPE = 0.2


class _Law(NamedTuple):
    draw: Callable[[Stream], Array]
    log_density: Callable[[Array], Array]


def _normal(_: Array, at: Array, slope: Array, curvature: Array) -> _Law:
    precision = jnp.maximum(jnp.abs(curvature), jnp.finfo(at.dtype).tiny ** 0.5)
    mean = at + slope / precision
    return _Law(
        lambda stream: mean + stream.normal() * lax.rsqrt(precision),
        lambda u: (jnp.log(precision) - precision * (u - mean) ** 2) / 2,
    )


def _log_gamma(sign: Array, at: Array, slope: Array, curvature: Array) -> _Law:
    """exp(sign u) is gamma, so the log density is  shape sign u - rate exp(sign u)."""
    curvature = jnp.where(curvature > 0, curvature, _LEAST_SHAPE)
    shape, log_rate = jnp.maximum(curvature + sign * slope, _LEAST_SHAPE), jnp.log(curvature) - sign * at
    return _Law(
        lambda stream: sign * (jnp.log(variates.gamma(stream, shape)) - log_rate),
        lambda u: shape * (sign * u + log_rate) - jnp.exp(sign * u + log_rate) - gammaln(shape),
    )


def _logit_beta(shift: Array, at: Array, slope: Array, curvature: Array) -> _Law:
    """p = sigmoid(u - shift) is beta, so the log density is  a log(p) + b log(1 - p)."""
    a = jnp.maximum(curvature / jax.nn.sigmoid(shift - at) + slope, _LEAST_SHAPE)
    b = jnp.maximum(curvature / jax.nn.sigmoid(at - shift) - slope, _LEAST_SHAPE)
    constant = gammaln(a + b) - gammaln(a) - gammaln(b)

    def draw(stream: Stream) -> Array:
        a_stream, b_stream = stream.split(2)
        return shift + jnp.log(variates.gamma(a_stream, a) / variates.gamma(b_stream, b))

    return _Law(
        draw,
        lambda u: a * jax.nn.log_sigmoid(u - shift) + b * jax.nn.log_sigmoid(shift - u) + constant,
    )


def _matcher(site: Site, element: int) -> tuple[Callable[..., _Law], float]:
    """The family of proposals that suits the prior, and its first argument."""
    support, prior = site.support, getattr(site.family, "template", None)
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    while isinstance(prior, Independent | ExpandedDistribution):
        prior = prior.base_dist
    if support is constraints.simplex:
        # NumPyro's stick-breaking makes each element of a Dirichlet a shifted logit of a beta.
        sticks = site.shape[-1] - 1
        return _logit_beta, math.log(sticks - element % sticks)
    if isinstance(support, constraints.interval):
        return _logit_beta, 0.0
    if isinstance(support, constraints.greater_than):
        return _log_gamma, 1.0 if isinstance(prior, Gamma | Exponential) else -1.0
    return _normal, 0.0


def redrawn(
    found: Sufficient, parameters: Parameters, statistics: Array, position: Array, stream: Stream
) -> tuple[Array, Array]:
    """One sweep over the elements of the parameters `found.names`, and the lowest acceptance probability in it."""
    slices = {name: range(where.start, where.stop) for name, where in parameters.slices.items() if name in found.names}
    matched = [_matcher(found.graph.params[name], k) for name, where in slices.items() for k in range(len(where))]
    laws = list(dict.fromkeys(law for law, _ in matched))

    def update(position: Array, element: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        index, kind, argument = element
        chosen = jnp.arange(len(position)) == index
        proposal_stream, accept_stream = stream.child(index).split(2)

        def log_density(u: Array) -> Array:
            params, log_prior = parameters.constrain(jnp.where(chosen, u, position))
            return log_prior + found.log_density(params, statistics)

        def local(u: Array) -> tuple[Array, Callable[[str, Any], Array]]:
            one = jnp.ones_like(u)
            (value, slope), (_, second_derivative) = jax.jvp(lambda u: jax.jvp(log_density, (u,), (one,)), (u,), (one,))
            # Without the barrier, XLA recomputes these for each use.
            value, slope, second_derivative = lax.optimization_barrier((value, slope, second_derivative))

            def proposal(method: str, x: Any) -> Array:
                return lax.switch(
                    kind, [lambda f=f: getattr(f(argument, u, slope, -second_derivative), method)(x) for f in laws]
                )

            return value, proposal

        here = position[index]
        value, forward = local(here)
        proposed, backward = local(there := forward("draw", proposal_stream))
        log_ratio = proposed - value + backward("log_density", here) - forward("log_density", there)
        accepted, probability = metropolis_test(log_ratio, accept_stream.uniform())
        return jnp.where(chosen & accepted, there, position), probability

    indices, kinds = [index for where in slices.values() for index in where], [laws.index(law) for law, _ in matched]
    position, acceptance = lax.scan(update, position, tuple(map(jnp.array, (indices, kinds, [x for _, x in matched]))))  # type: ignore[arg-type]
    return position, jnp.min(acceptance)


def maximised(found: Sufficient, parameters: Parameters, statistics: Array, position: Array, steps: int) -> Array:
    """The M-step of EM, by Newton steps. Each takes the best of a few step lengths, including zero."""

    def objective(position: Array) -> Array:
        return found.log_density(parameters.constrain(position)[0], statistics)

    def step(_: int, position: Array) -> Array:
        hessian, gradient = jax.jacfwd(lambda x: (jax.grad(objective)(x),) * 2, has_aux=True)(position)
        scales = lax.rsqrt(jnp.where(jnp.diagonal(hessian) == 0, 1.0, jnp.abs(jnp.diagonal(hessian))))
        values, vectors = jnp.linalg.eigh(hessian * scales * scales[:, None])
        ascent = scales * (vectors @ ((scales * gradient) @ vectors / jnp.maximum(jnp.abs(values), 1e-9)))
        trials = jnp.concatenate([position + jnp.array([1, 0.3, 0.05, 1e-3])[:, None] * ascent, position[None]])
        objectives = jax.vmap(objective)(trials)
        return trials[
            jnp.argmax(
                jnp.where(jnp.isfinite(objectives), objectives, -jnp.inf).at[-1].max(jnp.finfo(objectives.dtype).min)
            )
        ]

    return step(0, position) if steps == 1 else lax.fori_loop(0, steps, step, position)
