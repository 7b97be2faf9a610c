"""The interface that every estimator of the score implements.

With s the gradient of log f + log g summed over the rows and h its Hessian, the identities of Fisher and of
Louis (1982) give, as moments of the path given all the data,

    score = E[s],        information = -E[h] - Var[s]

An estimator is a way to carry such sums forward with the particles, so it works for any additive functional.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.loop import FilterStep, run_particles
from ssmppl._src.states.filters.particle import ParticleFilter
from ssmppl._src.states.scores.conditions import Builder
from ssmppl._src.states.scores.terms import AdditiveFunctional, Derivatives, Tangents


class Sums(NamedTuple):
    tangents: Tangents
    sums: Array
    """Axes are (term, particle). Variance that the estimator averaged out of them is added to the Hessian's terms."""
    total: Array
    """The estimate so far: the weighted mean of `sums`."""
    recent: Any = None
    """The terms of the last few rows, for an estimator that keeps them."""

    @staticmethod
    def of(step: FilterStep, tangents: Tangents, sums: Array, recent: Any = None) -> "Sums":
        sums = jnp.where(step.cloud.weights > 0, sums, 0.0)
        return Sums(tangents, sums, mean(sums, step.cloud.weights), recent)

    def scaled(self, factor: Array) -> "Sums":
        """The sums with every term so far multiplied by `factor`."""
        return Sums(self.tangents, *jax.tree.map(lambda leaf: factor * leaf, self[1:]))


class Estimate(NamedTuple):
    log_likelihood: Array
    score: Array
    information: Array | None


def mean(values: Array, weights: Array) -> Array:
    # At these sizes a matrix product costs more to start than the sum takes.
    return jnp.sum(values * weights, -1)


def covariance(left: Array, right: Array, weights: Array) -> Array:
    """The weighted covariance over the last axis, as the upper triangle of its symmetric part."""
    left, right = (x - mean(x, weights)[:, None] for x in (left, right))
    matrix = mean(left[:, None] * right, weights)
    return ((matrix + matrix.T) / 2)[np.triu_indices(len(matrix))]


def with_variance(terms: AdditiveFunctional, sums: Array, variance: Array) -> Array:
    """The sums, with `variance` added to the Hessian's terms."""
    return jnp.concatenate([sums[: terms.size], sums[terms.size :] + variance])


@dataclasses.dataclass(frozen=True)
class Score(abc.ABC):
    def refusal(self, graph: Graph, method: Filter) -> str | None:
        """Why the estimator cannot work with this model and particle filter, or None if it can."""
        return None

    @abc.abstractmethod
    def update(self, terms: AdditiveFunctional, before: Sums | None, step: FilterStep) -> Sums:
        """Add the terms of one row. `before` is None at the first."""

    def estimate(
        self,
        method: Filter,
        build: Builder,
        theta: Array,
        rows: Row,
        stream: Stream,
        singular: bool = True,
        information: bool = False,
    ) -> Estimate:
        """Estimate from one run of a particle filter, or by automatic differentiation of any other filter.

        The derivatives are 0 where the likelihood is 0.
        """
        size, matrix = len(theta), None
        if isinstance(method, ParticleFilter):
            model, rows = method.lower(build(theta), rows)
            terms = Derivatives(build, theta, model, singular, information)
            cloud, last, _ = run_particles(
                model, method.settings, rows, stream, lambda before, step: (self.update(terms, before, step), None)
            )
            value, score = cloud.log_likelihood, last.total[:size]
            if information:
                upper = -last.total[size:] - covariance(last.sums[:size], last.sums[:size], cloud.weights)
                first, second = np.triu_indices(size)
                matrix = jnp.zeros((size, size)).at[first, second].set(upper).at[second, first].set(upper)
        else:
            both = jax.value_and_grad(lambda theta: method.log_likelihood(build(theta), rows, stream))
            if information:
                matrix, (value, score) = jax.jacfwd(lambda theta: (-(x := both(theta))[1], x), has_aux=True)(theta)
            else:
                value, score = both(theta)
        return Estimate(value, *jax.tree.map(lambda leaf: jnp.where(value > -jnp.inf, leaf, 0.0), (score, matrix)))


def require_score(estimator: object) -> None:
    if not isinstance(estimator, Score):
        raise MethodError(f"score must be an estimator such as scores.Kernel() or scores.PaRIS(), not {estimator!r}.")


def score_refusal(estimator: Score | None, graph: Graph, method: Filter) -> str | None:
    """A sentence that says why this estimator does not fit and which do, if it does not."""
    if estimator is None or not isinstance(method, ParticleFilter) or not (reason := estimator.refusal(graph, method)):
        return None
    return (
        f"scores.{type(estimator).__name__}() cannot be used, as {reason}; scores.Kernel(), Path() and FixedLag() can"
    )
