"""Families on the whole numbers. Rates and probabilities of exactly 0 and 1 are legal and exact."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as numpyro
from jax import Array
from jax.scipy.special import gammaln

from ssmppl._src.core.numerics import variates
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.families.base import Args, Conditions, Family, floats, log_probability, times_log
from ssmppl._src.language.families.table import register

_LARGE = 1000.0
_GAMMA_STREAM, _UNIFORM_STREAM, _COUNT_STREAM = range(3)
"""The children of the stream of a Dirichlet-multinomial or beta-binomial draw."""


def _trials(count: Array) -> Conditions:
    # A number that is negative or not finite fails the second condition alone.
    return {
        "a whole number of trials": ~(count > jnp.floor(count)),
        "a finite number of trials of at least 0": (count >= 0) & (count < jnp.inf),
    }


def _simplex(probabilities: Array) -> Conditions:
    return {
        "probabilities of at least 0": jnp.all(probabilities >= 0, -1),
        "probabilities that add up to 1": jnp.abs(jnp.sum(probabilities, -1) - 1) < 1e-5,
    }


def _log_rising(base: Array, count: Array) -> Array:
    """log Gamma(base + count) - log Gamma(base). For a large base the two cancel, so Stirling's series takes over."""
    large, top = jnp.maximum(base, _LARGE), jnp.maximum(base, _LARGE) + count
    series = (top - 0.5) * jnp.log1p(count / large) + count * (jnp.log(large) - 1) + (1 / top - 1 / large) / 12
    return jnp.where(base > _LARGE, series, gammaln(base + count) - gammaln(base))


class NegativeBinomial2(numpyro.NegativeBinomial2):
    """NumPyro's `NegativeBinomial2`, extended to store its mean.

    NumPyro's own class stores only concentration / mean, and so has no gradient at a mean of 0.
    """

    pytree_data_fields = ("given_mean",)

    def __init__(self, mean: Any, concentration: Any, *, validate_args: bool | None = None) -> None:
        self.given_mean = mean
        super().__init__(mean, concentration, validate_args=validate_args)


def ZeroInflatedNegativeBinomial2(
    mean: Any, concentration: Any, *, gate: Any = None, gate_logits: Any = None, validate_args: bool | None = None
) -> numpyro.Distribution:
    """NumPyro's distribution of this name, on a `NegativeBinomial2` that has a gradient at a mean of 0."""
    base = NegativeBinomial2(mean, concentration, validate_args=validate_args)
    return numpyro.ZeroInflatedDistribution(base, gate=gate, gate_logits=gate_logits, validate_args=validate_args)


def HurdleNegativeBinomial2(
    gate: Any, mean: Any, concentration: Any, *, validate_args: bool | None = None
) -> numpyro.Distribution:
    """NumPyro's distribution of this name, on a `NegativeBinomial2` that has a gradient at a mean of 0."""
    base = NegativeBinomial2(mean, concentration, validate_args=validate_args)
    return numpyro.HurdleProbs(base, gate, validate_args=validate_args)


class Poisson(Family):
    """Argument: the rate."""

    name = "Poisson"
    discrete = counts = binomial = True

    def conditions(self, args: Args) -> Conditions:
        return {"a finite mean of at least 0": (args[0] >= 0) & (args[0] < jnp.inf)}

    def log_density(self, args: Args, value: Array) -> Array:
        count = value.astype(float)
        return jnp.where(count >= 0, times_log(count, args[0]) - args[0] - gammaln(count + 1), -jnp.inf)

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        return variates.binomial(stream, *self.as_binomial(args))

    def as_binomial(self, args: Args) -> Args:
        return variates.poisson_as_binomial(jnp.where(self.valid(args), args[0], 0.0))

    def mean(self, args: Args) -> Array:
        return args[0]


class NegativeBinomial(Poisson):
    """Arguments: the mean and the concentration (size)."""

    name = "NegativeBinomial"
    binomial = False

    def conditions(self, args: Args) -> Conditions:
        return super().conditions(args) | {"a finite concentration above 0": (args[1] > 0) & (args[1] < jnp.inf)}

    def log_density(self, args: Args, value: Array) -> Array:
        (mean, size), count = args, value.astype(float)
        log_mass = (
            _log_rising(size, count)
            - gammaln(count + 1)
            + times_log(count, mean / size)
            - (count + size) * jnp.log1p(mean / size)
        )
        return jnp.where(count >= 0, log_mass, -jnp.inf)

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        mean, size = (jnp.where(self.valid(args), arg, 1.0) for arg in args)
        count_stream, rate_stream = stream.split(2)
        return variates.poisson(count_stream, variates.gamma(rate_stream, size) * (mean / size))


class Geometric(NegativeBinomial):
    """The number of failures before a success, as a negative binomial of size 1."""

    name = "Geometric"

    def conditions(self, args: Args) -> Conditions:
        return {"a probability above 0 and at most 1": (args[0] >= 0) & (args[0] < jnp.inf)}


class Binomial(Family):
    """Arguments: the number of trials, the probability of success, and the probability of failure.

    Both probabilities are kept so that logits far from 0 lose nothing to rounding.
    """

    name = "Binomial"
    discrete = counts = binomial = True

    def conditions(self, args: Args) -> Conditions:
        return _trials(args[0]) | {"a probability from 0 to 1": (args[1] >= 0) & (args[2] >= 0)}

    def log_density(self, args: Args, value: Array) -> Array:
        (trials, success, failure), count = args, value.astype(float)
        log_choose = gammaln(trials + 1) - gammaln(count + 1) - gammaln(trials - count + 1)
        log_mass = log_choose + times_log(count, success) + times_log(trials - count, failure)
        return jnp.where((count >= 0) & (count <= trials), log_mass, -jnp.inf)

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        return variates.binomial(stream, *self.as_binomial(args))

    def as_binomial(self, args: Args) -> Args:
        return tuple(jnp.where(self.valid(args), arg, 0.0) for arg in args)

    def mean(self, args: Args) -> Array:
        return args[0] * args[1]


class Multinomial(Family):
    """Arguments: the number of trials, and the probabilities along the last axis."""

    name = "Multinomial"
    event_ndim = 1
    discrete = counts = True

    def conditions(self, args: Args) -> Conditions:
        return _trials(args[0]) | _simplex(args[1])

    def log_density(self, args: Args, value: Array) -> Array:
        (trials, probabilities), count = args, value.astype(float)
        log_mass = gammaln(trials + 1) + jnp.sum(times_log(count, probabilities) - gammaln(count + 1), -1)
        return jnp.where(jnp.all(count >= 0, -1) & (jnp.sum(count, -1) == trials), log_mass, -jnp.inf)

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        valid = self.valid(args)
        return variates.multinomial(stream, jnp.where(valid, args[0], 0.0), jnp.where(valid[..., None], args[1], 0.0))

    def mean(self, args: Args) -> Array:
        # Rounding the running sums keeps the total, and so keeps the value inside the support.
        sums = jnp.cumsum(args[1], -1)
        return jnp.diff(jnp.round(args[0][..., None] * (sums / sums[..., -1:])), prepend=0.0)


class DirichletMultinomial(Family):
    """Arguments: the number of trials, and the concentrations along the last axis.

    A concentration of 0 rules its outcome out.
    """

    name = "DirichletMultinomial"
    event_ndim = 1
    discrete = counts = True

    def conditions(self, args: Args) -> Conditions:
        total = jnp.sum(args[1], -1)
        usable = jnp.all(args[1] >= 0, -1) & (total > 0) & (total < jnp.inf)
        return _trials(args[0]) | {"finite concentrations of at least 0, and not all 0": usable}

    def log_density(self, args: Args, value: Array) -> Array:
        (trials, weights), count = args, value.astype(float)
        possible = jnp.all((count == 0) | ((count > 0) & (weights > 0)), -1) & (jnp.sum(count, -1) == trials)
        count = jnp.maximum(count, 0.0)
        each = _log_rising(jnp.where((count > 0) & (weights > 0), weights, 1.0), count) - gammaln(count + 1)
        log_mass = gammaln(trials + 1) - _log_rising(jnp.sum(weights, -1), trials) + jnp.sum(each, -1)
        return jnp.where(possible, log_mass, -jnp.inf)

    def _trials_and_proportions(self, args: Args, stream: Stream) -> tuple[Array, Array]:
        """The trials and a Dirichlet draw. Gamma(a) is Gamma(a + 1) U^(1/a), whose logarithm does not underflow."""
        valid = self.valid(args)
        weights = jnp.where(valid[..., None], args[1], 1.0)
        logs = jnp.log(variates.gamma(stream.child(_GAMMA_STREAM), weights + 1))
        logs += jnp.log(stream.child(_UNIFORM_STREAM).uniform(weights.shape)) / weights
        return jnp.where(valid, args[0], 0.0), jax.nn.softmax(logs)

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        return variates.multinomial(stream.child(_COUNT_STREAM), *self._trials_and_proportions(args, stream))

    def mean(self, args: Args) -> Array:
        return Multinomial().mean(args)


class BetaBinomial(DirichletMultinomial):
    """The first of the two counts of a Dirichlet-multinomial."""

    name = "BetaBinomial"
    event_ndim = 0

    def log_density(self, args: Args, value: Array) -> Array:
        return super().log_density(args, jnp.stack(jnp.broadcast_arrays(value, args[0] - value), -1))

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        trials, proportions = self._trials_and_proportions(args, stream)
        return variates.binomial(stream.child(_COUNT_STREAM), trials, proportions[..., 0], proportions[..., 1])

    def mean(self, args: Args) -> Array:
        return super().mean(args)[..., 0]


class Bernoulli(Family):
    """Arguments: the probability of 1 and the probability of 0."""

    name = "Bernoulli"
    discrete = counts = True
    levels = 2

    def conditions(self, args: Args) -> Conditions:
        return {"a probability from 0 to 1": (args[0] >= 0) & (args[1] >= 0)}

    def log_density(self, args: Args, value: Array) -> Array:
        return log_probability(jnp.where(value == 1, args[0], jnp.where(value == 0, args[1], 0.0)))

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        return stream.uniform(args[0].shape) < args[0]

    def mean(self, args: Args) -> Array:
        return args[0]


class Categorical(Family):
    """Argument: the probabilities, along the last axis."""

    name = "Categorical"
    discrete = counts = True

    def __init__(self, levels: int) -> None:
        self.levels = levels

    def conditions(self, args: Args) -> Conditions:
        return _simplex(args[0])

    def log_density(self, args: Args, value: Array) -> Array:
        chosen = value[..., None] == jnp.arange(args[0].shape[-1])
        return log_probability(jnp.sum(jnp.where(chosen, args[0], 0.0), -1))

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        sums = jnp.cumsum(args[0], -1)
        point = stream.uniform(sums.shape[:-1]) * sums[..., -1]
        return jnp.sum(sums[..., :-1] <= point[..., None], -1)

    def mean(self, args: Args) -> Array:
        return jnp.argmax(args[0], -1)


def _success_and_failure(d: Any) -> tuple[Array, Array]:
    if isinstance(d, numpyro.BinomialLogits | numpyro.BernoulliLogits):
        logits = jnp.asarray(d.logits, float)
        return jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits)
    return d.probs, 1 - d.probs


def _probabilities(d: Any) -> Array:
    by_logits = isinstance(d, numpyro.MultinomialLogits | numpyro.CategoricalLogits)
    return jax.nn.softmax(jnp.asarray(d.logits, float)) if by_logits else d.probs


@register(numpyro.Poisson)
def _poisson(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    return Poisson(), floats(shape, d.rate)


@register(
    numpyro.GammaPoisson,
    numpyro.NegativeBinomial2,
    numpyro.NegativeBinomialProbs,
    numpyro.NegativeBinomialLogits,
    numpyro.conjugate._HurdleNegativeBinomial2,
)
def _negative_binomial(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    # NumPyro stores a mean of 0 as an infinite rate.
    mean = jnp.where(jnp.isinf(d.rate), 0.0, d.concentration / d.rate)
    return NegativeBinomial(), floats(shape, mean, d.concentration)


@register(NegativeBinomial2)
def _negative_binomial_by_mean(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    return NegativeBinomial(), floats(shape, d.given_mean, d.concentration)


@register(numpyro.GeometricProbs, numpyro.GeometricLogits)
def _geometric(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    by_logits = isinstance(d, numpyro.GeometricLogits)
    odds = jnp.exp(-jnp.asarray(d.logits, float)) if by_logits else jnp.divide(1 - d.probs, d.probs)
    return Geometric(), floats(shape, odds, 1.0)


@register(numpyro.BinomialProbs, numpyro.BinomialLogits)
def _binomial(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    return Binomial(), floats(shape, d.total_count, *_success_and_failure(d))


@register(numpyro.MultinomialProbs, numpyro.MultinomialLogits)
def _multinomial(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    probabilities = _probabilities(d)
    return Multinomial(), floats(shape[:-1], d.total_count) + floats(shape, probabilities)


@register(numpyro.BetaBinomial)
def _beta_binomial(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    trials, *weights = floats(shape, d.total_count, d.concentration1, d.concentration0)
    return BetaBinomial(), (trials, jnp.stack(weights, -1))


@register(numpyro.DirichletMultinomial)
def _dirichlet_multinomial(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    return DirichletMultinomial(), floats(shape[:-1], d.total_count) + floats(shape, d.concentration)


@register(numpyro.BernoulliProbs, numpyro.BernoulliLogits)
def _bernoulli(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    return Bernoulli(), floats(shape, *_success_and_failure(d))


@register(numpyro.CategoricalProbs, numpyro.CategoricalLogits)
def _categorical(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    probabilities = _probabilities(d)
    levels = probabilities.shape[-1]
    return Categorical(levels), floats((*shape, levels), probabilities)
