"""Estimators that average over a particle's possible parents, which needs the transition's density.

With B_ij the probability that j is the parent of i, and s_ij and h_ij the terms of that move,

    u_ij = a_{t-1}^j + s_ij,     a_t^i = sum_j B_ij u_ij,     b_t^i = sum_j B_ij (b_{t-1}^j + h_ij) + Var_j(u_ij)
"""

import abc
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.analysis.transitions import transition_density
from ssmppl._src.core.errors import require_count
from ssmppl._src.core.numerics.resampling import systematic
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.variants import TIED
from ssmppl._src.lowering.links import Weighed
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.loop import FilterStep, gather
from ssmppl._src.states.filters.rao_blackwell import RaoBlackwell
from ssmppl._src.states.scores.base import Score, Sums, with_variance
from ssmppl._src.states.scores.terms import AdditiveFunctional

_PAIRS_AT_ONCE = 2**14
_POSITIONS = 0
"""The stream of PaRIS's positions in its systematic samples. The samples themselves use the children after it."""


def _fused_sum(values: Array, axis: int) -> Array:
    """A sum. XLA fuses a few additions with what feeds them, which it does not do for a reduction."""
    return sum(jnp.unstack(values, axis=axis), jnp.zeros(())) if values.shape[axis] <= 8 else jnp.sum(values, axis)


def _averaged(
    terms: AdditiveFunctional, sums: Array, weighed: Weighed, log_weights: Array | float, true_parent: Array
) -> Array:
    """The sums averaged over each child's candidate parents.

    `sums` has axes (term, candidate, child). `true_parent` is the index of the actual ancestor among the candidates.
    """
    comparable = weighed.point_masses == jnp.take_along_axis(weighed.point_masses, true_parent[None], 0)
    log_probabilities = jnp.where(comparable, log_weights + weighed.log_density, -jnp.inf)
    probabilities = jax.nn.softmax(log_probabilities, axis=0)
    # Only a particle of zero weight has no possible parent. Its probabilities are NaN, and its sums become 0.
    sums = jnp.where(probabilities > 0, sums, 0.0)
    probabilities = jnp.where(probabilities > 0, probabilities, 0.0)
    average = _fused_sum(probabilities * sums, 1)
    if not terms.second:
        return average
    deviations = sums[: terms.size] - average[: terms.size, None]
    variance = [
        _fused_sum(probabilities * deviations[i] * deviations[j], 0)
        for i, j in zip(*np.triu_indices(terms.size), strict=True)
    ]
    return with_variance(terms, average, jnp.stack(variance))


@dataclasses.dataclass(frozen=True)
class _OverParents(Score):
    def refusal(self, graph: Graph, method: Filter) -> str | None:
        if isinstance(method, RaoBlackwell):
            return "a Rao-Blackwellised particle depends on its whole ancestry"
        return str(density) if (density := transition_density(graph)).obstacle else None

    @abc.abstractmethod
    def inherited(self, terms: AdditiveFunctional, before: Sums, step: FilterStep) -> Array:
        """Each new particle's sums, excluding the observation's terms."""

    def update(self, terms: AdditiveFunctional, before: Sums | None, step: FilterStep) -> Sums:
        if before is None:
            return Sums.of(step, *terms.along(step, [])[::-1])
        parents = gather(before.tangents, step.ancestors, axis=1)
        new, tangents = terms.observed(step, parents)
        sums = self.inherited(terms, before, step) + new
        if TIED in step.row.reads:
            # A row at the same time as the previous one keeps its state, so only the true parent is possible.
            own, moved = terms.along(step, parents)
            kept = (moved, gather(before.sums, step.ancestors, axis=1) + own)
            tangents, sums = jax.tree.map(lambda a, b: jnp.where(step.row.reads[TIED], a, b), kept, (tangents, sums))
        return Sums.of(step, tangents, sums)


@dataclasses.dataclass(frozen=True)
class Marginal(_OverParents):
    """Every earlier particle is a candidate, with B_ij proportional to W_j f(i | j) (Poyiadjis, Doucet and Singh,
    2011). Consistent, with a variance linear in the rows. Time is O(N^2); memory is O(N), as pairs go in blocks.
    """

    def inherited(self, terms: AdditiveFunctional, before: Sums, step: FilterStep) -> Array:
        assert step.before is not None
        log_weights, count = step.before.log_weights, len(step.ancestors)
        blocks = min(-(-count * count // _PAIRS_AT_ONCE), count)
        children = np.resize(np.arange(count), (blocks, -(-count // blocks)))

        def block(children: Array) -> Array:
            weighed, new = terms.across(step, before.tangents, children, jnp.arange(count))
            return _averaged(
                terms, before.sums[..., None] + new, weighed, log_weights[:, None], step.ancestors[children]
            )

        return jnp.moveaxis(lax.map(block, children), 1, 0).reshape(len(before.sums), -1)[:, :count]


@dataclasses.dataclass(frozen=True)
class PaRIS(_OverParents):
    """Average over a few candidate parents of each particle (Olsson and Westerborn, 2017). Consistent and stable, at
    O(N).

    The candidates are its true parent and `draws` others drawn in proportion to their weights, with B_ij proportional
    to f(i | j). That is one Markov step that leaves the exact B invariant, in the manner of Dau and Chopin (2023), so f
    needs no upper bound.
    """

    draws: int = 3

    def __post_init__(self) -> None:
        require_count("draws", self.draws)

    def inherited(self, terms: AdditiveFunctional, before: Sums, step: FilterStep) -> Array:
        assert step.before is not None
        weights, count = step.before.weights, len(step.ancestors)
        positions = jnp.minimum(step.stream.child(_POSITIONS).uniform((self.draws, count)) * count, count - 1)
        # A uniform position in a systematic sample is a draw in proportion to the weights, and needs no search.
        drawn = [gather(systematic(weights, step.stream.child(k + 1)), positions[k]) for k in range(self.draws)]
        candidates = jnp.stack([step.ancestors, *drawn])
        weighed, new = terms.across(step, before.tangents, jnp.arange(count), candidates)
        return _averaged(terms, gather(before.sums, candidates, 1) + new, weighed, 0.0, jnp.zeros(count, int))


def consistent_if_possible(graph: Graph, method: Filter, fallback: Score) -> Score:
    return fallback if PaRIS().refusal(graph, method) else PaRIS()
