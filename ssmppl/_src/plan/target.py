"""A posterior on the unconstrained scale: what samplers and pilot runs evaluate."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ssmppl._src.core.compiler_options import RUN_RARELY, SMALL_ARRAYS
from ssmppl._src.core.numerics.streams import BLOCKS, Stream
from ssmppl._src.core.programs import program
from ssmppl._src.core.runtime import host_seeds, substream, substreams
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.folding import folded
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.parameters import Parameters, Params
from ssmppl._src.lowering.system import System
from ssmppl._src.plan.batches import evaluate_all
from ssmppl._src.plan.panel import natural_score, over_units, unit_log_likelihoods
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.quick import Quick
from ssmppl._src.states.scores.base import Score

# The child stream whose own children give the replicated estimates.
_REPLICATES = 0


class Target(eqx.Module):
    """The data and the fixed values are leaves, so new ones of the same shape reuse compiled code."""

    parameters: Parameters
    rows: Row
    filter: Filter = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True, default=None)
    """The devices that a panel's units are spread over."""
    probe: Any = eqx.field(static=True, default=None)
    """If given, `probe(target, position, seeds)` replaces `evaluate`, so that the filter is compiled only once."""
    penalised: bool = eqx.field(static=True, default=False)
    """Whether `log_likelihood` includes `log_penalty`, so that its maximum is the posterior's mode."""
    start: Any = None
    """For `filters.Importance`, the Laplace approximation at the peak, from which a batch's searches start."""

    @property
    def graph(self) -> Graph:
        return self.parameters.graph

    @property
    def size(self) -> int:
        return self.parameters.size

    @property
    def length(self) -> int:
        """The number of rows in the series, or in a panel's longest series."""
        return self.rows.number.shape[-1]

    def using(self, method: Filter) -> "Target":
        return dataclasses.replace(self, filter=method, probe=self.probe if type(method) is type(self.filter) else None)

    @property
    def has_quick_form(self) -> bool:
        return self.filter.has_quick_form(self.graph, self.length)

    def system(self, position: Array) -> System:
        return System.at(self.graph, self.parameters.values(position))

    def log_prior(self, position: Array) -> Array:
        return self.parameters.constrain(position)[1]

    def by_unit(self, position: Array, stream: Stream) -> Array:
        """The log-likelihood of each series of a panel."""
        params, units = self.parameters.values(position), self.parameters.units or 1
        return unit_log_likelihoods(self.filter, self.graph, params, self.rows, stream, units, self.mesh)

    def log_penalty(self, position: Array) -> Array:
        """The log prior density of the parameters on their natural scale if the target is `penalised`, or else 0."""
        terms = self.parameters.terms(position, jacobians=False)[1] if self.penalised else {}
        return sum(map(jnp.sum, terms.values()), jnp.zeros(()))

    def log_likelihood(self, position: Array, stream: Stream) -> Array:
        if self.parameters.units:
            return jnp.sum(self.by_unit(position, stream)) + self.log_penalty(position)
        return self.filter.log_likelihood(self.system(position), self.rows, stream) + self.log_penalty(position)

    def score(self, position: Array, stream: Stream, estimator: Score) -> tuple[Array, Array]:
        """The log-likelihood and a gradient for proposals.

        A sampler is exact for any gradient, so this one is computed the quick way.
        """
        free, units = self.parameters.free, self.parameters.units
        params, pull_back = jax.vjp(lambda position: self.parameters.values(position), position)
        value, score = natural_score(
            self.filter, estimator, self.graph, params, free, self.rows, stream, units, self.mesh, singular=False
        )
        zeros = {n: np.zeros(v.shape, v.dtype if v.dtype.kind == "f" else jax.dtypes.float0) for n, v in params.items()}
        (gradient,) = pull_back(zeros | score)
        return value, jnp.where(jnp.isfinite(gradient), gradient, 0.0)


@program
def _evaluate(target: Target, position: Array, seed: Array, number: Array) -> Array:
    return jnp.stack([target.log_prior(position), target.log_likelihood(position, Stream(seed).child(number))])


def value_and_gradient(target: Target, position: Array) -> tuple[Array, Array]:
    """For a filter that is not random, by its quick form if it has one."""
    unused = Stream(jnp.zeros(2, np.uint32))
    method = Quick(target.filter) if target.has_quick_form else target.filter
    if not (units := target.parameters.units):
        return jax.value_and_grad(target.using(method).log_likelihood)(position, unused)
    # Differentiating each series in turn keeps none of its intermediate values for later.
    graph, free = target.graph, target.parameters.free

    def of_unit(params: Params, rows: Row, stream: Stream) -> tuple[Array, Params]:
        def log_likelihood(own: Params) -> Array:
            return method.log_likelihood(System.at(graph, params | own), rows, stream)

        return jax.value_and_grad(log_likelihood)({name: params[name] for name in free})

    def constrained(position: Array) -> tuple[tuple[Params, Array], Params]:
        params = target.parameters.values(position)
        return ({name: params[name] for name in free}, target.log_penalty(position)), params

    (_, penalty), pull_back, params = jax.vjp(constrained, position, has_aux=True)
    values, slopes = over_units(of_unit, graph, params, target.rows, unused, units, target.mesh)
    slopes = {name: own if target.parameters.per_unit(name) else jnp.sum(own, 0) for name, own in slopes.items()}
    return jnp.sum(values) + penalty, pull_back((slopes, jnp.ones_like(penalty)))[0]


@program(options=SMALL_ARRAYS)
def _evaluate_quickly(target: Target, position: Array) -> Array:
    return jnp.append(*folded(value_and_gradient, target, position))


_log_prior = program(Target.log_prior, options=RUN_RARELY)


class QuickLikelihood:
    """The log-likelihood and its gradient by the filter's quick form, which is one program for all uses.

    The log-likelihood is NaN where only the filter itself can give it, or its gradient.
    """

    def __init__(self, target: Target) -> None:
        self._dtype = jax.dtypes.canonicalize_dtype(float)
        self._run = _evaluate_quickly.bound(target, np.zeros(target.size, self._dtype))

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        (log_likelihood,), (gradient,) = self.of_each([self], [position])
        return float(log_likelihood), gradient

    @staticmethod
    def of_each(likelihoods: Sequence["QuickLikelihood"], positions: Any) -> tuple[np.ndarray, np.ndarray]:
        """For each pair. All are begun before any is awaited, so the device never waits for Python."""
        positions = np.array(positions, likelihoods[0]._dtype)
        begun = [own._run(position) for own, position in zip(likelihoods, positions, strict=True)]
        begun[-1].block_until_ready()  # waiting for each in turn would wake this thread each time
        found = np.array([np.asarray(own) for own in begun], float)
        if np.isfinite(found).all():
            return found[:, 0], found[:, 1:]
        gradients = np.where(found[:, :1] > -np.inf, found[:, 1:], 0.0)
        return np.where(np.isnan(gradients).any(1), np.nan, found[:, 0]), gradients


def evaluate_quickly(target: Target, position: np.ndarray) -> tuple[float, np.ndarray]:
    return QuickLikelihood(target)(position)


def evaluate(target: Target, position: np.ndarray, stream: Stream, number: int) -> np.ndarray:
    """The log prior and the log-likelihood, with the random numbers of child `number`."""
    if target.has_quick_form:
        if target.probe:
            found = target.probe(target, position, None)
        else:
            log_prior = _log_prior(target, np.asarray(position, jnp.result_type(float)))
            found = float(log_prior), evaluate_quickly(target, position)[0]
        if not np.isnan(found[1]):
            return np.array(found[:2])
    elif target.probe is not None:
        return target.probe(target, position, host_seeds(stream, number, BLOCKS))
    elif target.filter.random:
        return np.ravel(evaluate_all(target, [position], [substream(stream, number).seed]))
    return np.asarray(
        _evaluate(target, np.asarray(position, jnp.result_type(float)), stream.seed, np.uint32(number)), float
    )


def replicates(target: Target, position: np.ndarray, stream: Stream, count: int = 24) -> np.ndarray:
    """Independent estimates of the log-likelihood at one position."""
    stream = substream(stream, _REPLICATES)
    if target.filter.random and target.probe is None:
        return evaluate_all(target, [position] * count, [own.seed for own in substreams(stream, count)])[1]
    return np.array([evaluate(target, position, stream, number)[1] for number in range(count)])


def noise_variance(estimates: np.ndarray) -> float:
    """The variance of log-likelihood estimates. An estimate of -inf counts as 5 below the lowest finite one."""
    finite = np.isfinite(estimates)
    if finite.sum() < 2:
        return float("inf")
    return float(np.var(np.where(finite, estimates, estimates[finite].min() - 5), ddof=1))
