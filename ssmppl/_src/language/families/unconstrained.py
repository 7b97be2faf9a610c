"""Laws whose draws can underflow or overflow, on the scale of the logarithm or the logit, where they cannot.

The coordinates, called the position, are those of NumPyro's `biject_to(support)`. A parameter is held on this scale, so
the draws and the density of its prior are exact however extreme it is. Only the value that the model sees is clipped at
an edge (`numerics.edges`).
"""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
from jax import Array, lax
from jax.nn import log_sigmoid, softplus
from jax.scipy.special import gammaln, log_ndtr
from numpyro.distributions import constraints, transforms

from ssmppl._src.core.numerics.edges import bounded_rate, edges_of, from_log, from_logit
from ssmppl._src.language.families.base import floats, log_power
from ssmppl._src.language.families.registry import unwrapped

_NEWTON_STEPS = 30


def _floored_concentration(value: Array) -> Array:
    """The concentration, kept above a tiny floor that changes the law by no visible amount.

    A draw's logarithm is of order 1 / concentration, and its square must not overflow.
    """
    return jnp.maximum(value, edges_of(value).floor ** 0.25)


def _log_one_minus_exp(logs: Array) -> Array:
    """log(1 - exp(-x)) from log(x)."""
    return jnp.where(logs < -40, logs, jnp.log(-jnp.expm1(-jnp.exp(jnp.clip(logs, -40, 40)))))


def _log_softplus(x: Array) -> Array:
    return jnp.where(x < -40, x, jnp.log(softplus(jnp.maximum(x, -40))))


def _inverse_softplus(logs: Array) -> Array:
    """x from log(softplus(x))."""
    return jnp.exp(logs) + _log_one_minus_exp(logs)


class Unconstrained(abc.ABC):
    """The law of a position u. Densities are for each element of the batch."""

    @abc.abstractmethod
    def draw(self, key: Array) -> Array: ...

    @abc.abstractmethod
    def log_density(self, position: Array) -> Array: ...

    @abc.abstractmethod
    def value(self, position: Array) -> Array: ...

    @abc.abstractmethod
    def position(self, value: Array) -> Array: ...

    @abc.abstractmethod
    def draw_given(self, value: Array, key: Array) -> Array:
        """A position given its value. It is random only at an edge, which stands for all the positions beyond it."""

    @abc.abstractmethod
    def natural_log_density(self, value: Array) -> Array:
        """The log density of `value(u)`, which has atoms at the edges."""


class _Scalar(Unconstrained):
    """The value is `low` + exp(u), or with `unit` the logistic function of u."""

    unit = False
    low: Any = 0.0

    @abc.abstractmethod
    def log_tails(self, lowest: Any, highest: Any) -> tuple[Any, Any]:
        """The log probabilities below and above these positions, which are at the edges or beyond."""

    def value(self, position: Array) -> Array:
        return from_logit(position) if self.unit else self.low + from_log(position)

    def position(self, value: Array) -> Array:
        return jnp.log(value - self.low) - (jnp.log1p(-value) if self.unit else 0.0)

    def draw_given(self, value: Array, key: Array) -> Array:
        floor, ceiling, gap = edges_of(value)
        position, atom = self.position(value), (value == floor) | (value == (1 - gap if self.unit else ceiling))

        def log_tail(at: Array) -> Array:
            return jnp.where(value == floor, *self.log_tails(at, at))

        def beyond() -> Array:
            """Draw beyond the edge by inversion. The log of each tail is concave, so Newton's method converges."""
            target = log_tail(position) - jax.random.exponential(key, position.shape)

            def step(_: Array, at: Array) -> Array:
                log_probability, slope = jax.jvp(log_tail, (at,), (jnp.ones_like(at),))
                return at - (log_probability - target) / slope

            found = lax.fori_loop(0, _NEWTON_STEPS, step, position)
            return jnp.where(atom & jnp.isfinite(found), found, position)

        return lax.cond(jnp.any(atom), beyond, lambda: position)

    def natural_log_density(self, value: Array) -> Array:
        floor, ceiling, gap = edges_of(value)
        inside = (value > 0) & (value >= self.low) & (value < (1 if self.unit else jnp.inf))
        logs = jnp.log(jnp.where(inside, jnp.maximum(value - self.low, floor), 0.5))
        others = jnp.log1p(-jnp.where(inside, value, 0.5)) if self.unit else 0.0
        below, above = self.log_tails(math.log(floor), -math.log(gap if self.unit else floor))
        found = jnp.where(value == (1 - gap if self.unit else ceiling), above, self.log_density(logs - others))
        return jnp.where(inside, jnp.where(value == floor, below, found) - logs - others, -jnp.inf)


class _LogGamma(_Scalar):
    """exp(sign u) is gamma."""

    def __init__(self, shape: Array, rate: Array, sign: int) -> None:
        self.shape, self.log_rate, self.sign = _floored_concentration(shape), jnp.log(bounded_rate(shape, rate)), sign

    def draw(self, key: Array) -> Array:
        return self.sign * (jax.random.loggamma(key, self.shape) - self.log_rate)

    def log_density(self, position: Array) -> Array:
        logs = self.sign * position + self.log_rate
        return self.shape * logs - from_log(logs) - gammaln(self.shape)

    def log_tails(self, lowest: Any, highest: Any) -> tuple[Any, Any]:
        logs = (lowest if self.sign > 0 else -highest) + self.log_rate
        tail = self.shape * logs - gammaln(self.shape + 1)
        return (tail, -jnp.inf) if self.sign > 0 else (-jnp.inf, tail)


class _LogWeibull(_Scalar):
    def __init__(self, scale: Array, shape: Array) -> None:
        self.log_scale, self.shape = jnp.log(scale), _floored_concentration(shape)

    def draw(self, key: Array) -> Array:
        return self.log_scale + jnp.log(jax.random.exponential(key, self.shape.shape)) / self.shape

    def log_density(self, position: Array) -> Array:
        logs = self.shape * (position - self.log_scale)
        return jnp.log(self.shape) + logs - from_log(logs)

    def log_tails(self, lowest: Any, highest: Any) -> tuple[Any, Any]:
        return _log_one_minus_exp(self.shape * (lowest - self.log_scale)), -from_log(
            self.shape * (highest - self.log_scale)
        )


class _LogPareto(_Scalar):
    """softplus(u - log(low)) is exponential."""

    def __init__(self, low: Array, shape: Array) -> None:
        self.low, self.shape = low, _floored_concentration(shape)

    def draw(self, key: Array) -> Array:
        return jnp.log(self.low) + _inverse_softplus(jnp.log(jax.random.exponential(key, self.low.shape) / self.shape))

    def log_density(self, position: Array) -> Array:
        excess = position - jnp.log(self.low)
        return jnp.log(self.shape) - self.shape * softplus(excess) + log_sigmoid(excess)

    def log_tails(self, lowest: Any, highest: Any) -> tuple[Any, Any]:
        return -jnp.inf, -self.shape * softplus(highest - jnp.log(self.low))


class _LogitBeta(_Scalar):
    unit = True

    def __init__(self, first: Array, second: Array) -> None:
        self.first, self.second = _floored_concentration(first), _floored_concentration(second)
        self.log_total = gammaln(self.first) + gammaln(self.second) - gammaln(self.first + self.second)

    def draw(self, key: Array) -> Array:
        logs = jax.random.loggamma(key, jnp.stack([self.first, self.second], -1))
        return logs[..., 0] - logs[..., 1]

    def log_density(self, position: Array) -> Array:
        return self.first * log_sigmoid(position) + self.second * log_sigmoid(-position) - self.log_total

    def log_tails(self, lowest: Any, highest: Any) -> tuple[Any, Any]:
        below, above = self.first * lowest - jnp.log(self.first), -self.second * highest - jnp.log(self.second)
        return below - self.log_total, above - self.log_total


class _LogitKumaraswamy(_Scalar):
    """-second log(1 - x^first) is exponential."""

    unit = True

    def __init__(self, first: Array, second: Array) -> None:
        self.first, self.second = _floored_concentration(first), _floored_concentration(second)

    def _log_rest(self, position: Any) -> Array:
        """log(1 - x^first)."""
        return _log_one_minus_exp(jnp.log(self.first) + _log_softplus(-position))

    def draw(self, key: Array) -> Array:
        logit = _inverse_softplus(jnp.log(jax.random.exponential(key, self.first.shape) / self.second))
        return -_inverse_softplus(_log_softplus(-logit) - jnp.log(self.first))

    def log_density(self, position: Array) -> Array:
        constant = jnp.log(self.first) + jnp.log(self.second)
        powers = self.first * log_sigmoid(position) + (self.second - 1) * self._log_rest(position)
        return constant + powers + log_sigmoid(-position)

    def log_tails(self, lowest: Any, highest: Any) -> tuple[Any, Any]:
        logit = self.first * lowest - self._log_rest(lowest)
        return _log_one_minus_exp(jnp.log(self.second) + _log_softplus(logit)), self.second * self._log_rest(highest)


class _Transformed(_Scalar):
    """u is normal or logistic."""

    def __init__(self, base: Any, shape: tuple[int, ...], unit: bool) -> None:
        self.base, self.unit = type(base)(*floats(shape, base.loc, base.scale), validate_args=False), unit

    def draw(self, key: Array) -> Array:
        return self.base.sample(key)

    def log_density(self, position: Array) -> Array:
        return self.base.log_prob(position)

    def log_tails(self, lowest: Any, highest: Any) -> tuple[Any, Any]:
        log_cdf: Any = log_ndtr if type(self.base) is numpyro.Normal else log_sigmoid
        return log_cdf((lowest - self.base.loc) / self.base.scale), log_cdf((self.base.loc - highest) / self.base.scale)


class _StickBreaking(Unconstrained):
    """A Dirichlet vector by stick-breaking: each element takes an independent beta fraction of what is left."""

    def __init__(self, concentration: Array) -> None:
        self.concentration = _floored_concentration(concentration)
        self.shifts = np.log(np.arange(concentration.shape[-1] - 1, 0, -1)).astype(concentration.dtype)

    def _from_logs(self, logs: Array) -> Array:
        return logs[..., :-1] - lax.cumlogsumexp(logs, logs.ndim - 1, reverse=True)[..., 1:] + self.shifts

    def draw(self, key: Array) -> Array:
        return self._from_logs(jax.random.loggamma(key, self.concentration))

    def log_density(self, position: Array) -> Array:
        later = lax.cumsum(self.concentration, self.concentration.ndim - 1, reverse=True)[..., 1:]
        return jnp.sum(_LogitBeta(self.concentration[..., :-1], later).log_density(position - self.shifts), -1)

    def value(self, position: Array) -> Array:
        logits, none = position - self.shifts, jnp.zeros((*position.shape[:-1], 1), position.dtype)
        left = jnp.concatenate([none, jnp.cumsum(log_sigmoid(-logits), -1)], -1)
        return from_log(left + jnp.concatenate([log_sigmoid(logits), none], -1))

    def position(self, value: Array) -> Array:
        return self._from_logs(jnp.log(value))

    def draw_given(self, value: Array, key: Array) -> Array:
        depth = jax.random.exponential(key, value.shape) / self.concentration
        return self._from_logs(jnp.log(value) - jnp.where(value == edges_of(value).floor, depth, 0.0))

    def natural_log_density(self, value: Array) -> Array:
        own = self.concentration
        each = log_power(own - 1, value) - gammaln(own) - jnp.where(value == edges_of(value).floor, jnp.log(own), 0.0)
        return jnp.where(constraints.simplex(value), jnp.sum(each, -1) + gammaln(own.sum(-1)), -jnp.inf)


def unconstrained(distribution: Any, batch: tuple[int, ...] | None = None) -> Unconstrained | None:
    """The law of a distribution's position, or None if it is unknown, as for a subclass, whose density may differ."""
    d, shape = unwrapped(distribution), distribution.shape() if batch is None else (*batch, *distribution.event_shape)
    kind = type(d)
    if kind in (numpyro.Gamma, numpyro.Chi2, numpyro.InverseGamma):
        concentration, rate = floats(shape, d.concentration, d.rate)
        return _LogGamma(concentration, rate, -1 if kind is numpyro.InverseGamma else 1)
    if kind is numpyro.Weibull:
        return _LogWeibull(*floats(shape, d.scale, d.concentration))
    if kind is numpyro.Pareto:
        return _LogPareto(*floats(shape, d.scale, d.alpha))
    if kind in (numpyro.Beta, numpyro.BetaProportion, numpyro.Kumaraswamy):
        law = _LogitKumaraswamy if kind is numpyro.Kumaraswamy else _LogitBeta
        return law(*floats(shape, d.concentration1, d.concentration0))
    if kind is numpyro.Dirichlet:
        return _StickBreaking(*floats(shape, d.concentration))
    if kind in (numpyro.LogNormal, numpyro.continuous.RelaxedBernoulliLogits, numpyro.TransformedDistribution):
        base, maps = unwrapped(d.base_dist), [type(transform) for transform in d.transforms]
        unit = maps == [transforms.SigmoidTransform]
        positive = maps == [transforms.ExpTransform] and d.transforms[0].domain is constraints.real
        if type(base) in (numpyro.Normal, numpyro.Logistic) and (unit or positive):
            return _Transformed(base, shape, unit)
    return None
