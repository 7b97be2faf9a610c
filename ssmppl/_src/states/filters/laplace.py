"""The Laplace approximation as a filter."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.analysis.densities import noise_free_site
from ssmppl._src.core.numerics.lanes import convex_part
from ssmppl._src.core.numerics.linalg import (
    cholesky,
    product,
    solve_lower,
    solve_upper,
    square_factor_of_any_width,
)
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.feynman_kac import FeynmanKac, Propagated
from ssmppl._src.lowering.importance import guided_rows
from ssmppl._src.lowering.laplace_likelihood import exact_mode, laplace_log_likelihood
from ssmppl._src.lowering.noise_path import Taylor, carried_back, guided, moved_to, observation_terms, transition_terms
from ssmppl._src.lowering.system import Noise, State, System, block_name, finite_or_impossible, normal_size
from ssmppl._src.lowering.trees import either
from ssmppl._src.states.filters.base import Filter, Filtered, Summary, scan_rows
from ssmppl._src.states.filters.gaussian import continuous_state_refusal

_STEPS = 40
"""Of the search for one row's mode. It is a fixed number, so that the search can be differentiated."""


def gaussian_noise_refusal(graph: Graph) -> str | None:
    """Why the data are not a function with a density of standard normal noise alone."""
    if site := noise_free_site(graph):
        return f"{site} observes a continuous value without noise, so it has no density"
    if reason := continuous_state_refusal(graph):
        return reason
    draws = (site for block in graph.blocks.values() for site in block.draws)
    others = (site for site in draws if not site.family.normals_only and site.family.name != "Delta")
    return next((f"the draw {site} is not Gaussian" for site in others), None)


class ModalBelief(NamedTuple):
    """A Gaussian law of the state, with its mean at `state` and the covariance `spread spread'` in its random part."""

    state: State
    spread: Array


def _mover(model: FeynmanKac, before: ModalBelief | None, row: Row) -> tuple[Callable[[Array], Propagated], int]:
    """A row's move as a function of the normals of the belief before and then of its own, and how many those are."""
    graph, size = model.system.graph, 0 if before is None else len(before.spread)

    def move(normals: Array) -> Propagated:
        return model.move(_state_at(graph, before, normals[:size]), row, Noise(normals[size:], None))

    return move, size + model.normal_size(block_name(before))


def _state_at(graph: Graph, belief: ModalBelief | None, normals: Array) -> Any:
    return belief and moved_to(graph, belief.state, guided(graph, belief.state) + product(belief.spread, normals))


def _linearised(model: FeynmanKac, move: Callable[[Array], Propagated], size: int) -> tuple[ModalBelief, State, State]:
    """The belief, and the means and variances by name, when a move's normals are standard."""

    def outputs(normals: Array) -> tuple[tuple[Array, State], Propagated]:
        moved = move(normals)
        return (guided(model.system.graph, moved.particle), model.moments(moved)[0]), moved

    (spread, loadings), moved = jax.jacfwd(outputs, has_aux=True)(jnp.zeros(size))
    variance = {name: jnp.sum(loading**2, -1) for name, loading in loadings.items()}
    return ModalBelief(moved.particle, square_factor_of_any_width(spread)), model.moments(moved)[0], variance


def _filter_row(system: System, before: ModalBelief | None, row: Row) -> tuple[ModalBelief, Summary]:
    """Laplace's method for one row, over the normals of the belief before and the row's own (Koyama et al., 2010)."""
    graph, model = system.graph, FeynmanKac(system)
    (move, size), spread = _mover(model, before, row), jnp.zeros((0, 0)) if before is None else before.spread

    def evaluated(normals: Array) -> tuple[Array, Array, Array, Array]:
        """The normals, their log density, Newton's step, and the factor of the convex Hessian."""
        earlier, noise, moved = normals[: len(spread)], normals[len(spread) :], move(normals)
        terms = observation_terms(system, moved.particle, noise[len(noise) - normal_size(graph.observation) :], row)
        terms = Taylor(terms.slope, convex_part(terms.curvature)).finite()
        bend = transition_terms(system, _state_at(graph, before, earlier), noise, None, row)
        slope, curvature = carried_back(graph, block_name(before), bend, terms)
        inputs = jax.scipy.linalg.block_diag(spread, jnp.eye(len(noise)))
        factor = cholesky(jnp.eye(size) + product(inputs.T, product(curvature, inputs)), definite=True)
        gradient = product(slope, inputs) - normals
        log_density = finite_or_impossible(moved.log_weight) - jnp.sum(normals**2) / 2
        return normals, log_density, solve_upper(factor.T, solve_lower(factor, gradient)), factor

    def improve(number: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        best, step = carry
        trial = evaluated(best[0] + step * best[2])
        better = (number == 0) | (trial[1] >= best[1])
        return either(better, trial, best), jnp.where(better, jnp.minimum(2 * step, 1.0), step / 4)

    nothing = jnp.zeros(size), jnp.zeros(()), jnp.zeros(size), jnp.eye(size)
    mode, log_density, _, factor = lax.fori_loop(0, _STEPS, improve, (nothing, jnp.ones(())))[0]
    belief, mean, variance = _linearised(model, lambda normals: move(mode + solve_upper(factor.T, normals)), size)
    moved = move(mode)
    impossible = {name: value == -jnp.inf for name, value in moved.log_densities.items()}
    increment = finite_or_impossible(log_density - jnp.sum(jnp.log(jnp.diagonal(factor))))
    return belief, Summary(increment, mean, variance, impossible, moved.invalid)


@dataclasses.dataclass(frozen=True)
class Laplace(Filter):
    """The Laplace approximation of the likelihood, as in TMB (Skaug and Fournier, 2006; Kristensen et al., 2016).

    It expands the log density to second order around the most probable path of the model's Gaussian noise. It is not
    random, has exact first and second derivatives, and is exact for a linear Gaussian model. The smoothed states are
    that path. The row-by-row results, which must not use later rows, apply Laplace's method to one row at a time, so
    their terms do not add up exactly to the log-likelihood.
    """

    accuracy: ClassVar[str] = "approximate"
    failure: ClassVar[str] = (
        "The search for the most probable path did not end at a maximum with finite derivatives, so there is no "
        "Laplace approximation, and the log-likelihood is given as -inf. Check the parameters, or use particles."
    )

    def refusal(self, graph: Graph) -> str | None:
        return gaussian_noise_refusal(graph)

    def log_likelihood(self, system: System, rows: Row, stream: Stream) -> Array:
        return laplace_log_likelihood(system, rows)

    def run(self, system: System, rows: Row, stream: Stream, carry: Any = None) -> Filtered:
        belief, summary = scan_rows(lambda before, row: _filter_row(system, before, row), rows, carry)
        whole = self.log_likelihood(system, rows, stream) if carry is None else jnp.sum(summary.log_likelihood)
        return Filtered(whole, summary, belief)

    def draw_state(self, system: System, carry: ModalBelief, stream: Stream) -> State:
        return _state_at(system.graph, carry, stream.normal((len(carry.spread),)))

    def smooth(self, system: System, rows: Row, stream: Stream) -> tuple[State, State]:
        """The most probable path, and the variances around it by the delta method."""
        model, rows = guided_rows(system, rows._replace(live=None), exact_mode(system, rows).plan)

        def step(before: ModalBelief | None, row: Row) -> tuple[ModalBelief, tuple[State, State]]:
            belief, *moments = _linearised(model, *_mover(model, before, row))
            return belief, (moments[0], moments[1])

        return scan_rows(step, rows)[1]

    def draw_paths(self, system: System, rows: Row, stream: Stream, count: int) -> State:
        """Independent paths from the Gaussian approximation of the noise."""
        model, rows = guided_rows(system, rows._replace(live=None), exact_mode(system, rows).plan)

        def step(before: State | None, row: Row) -> tuple[State, State]:
            normals = stream.child(row.number).normal((count, model.normal_size(block_name(before))))
            moved = jax.vmap(lambda state, own: model.move(state, row, Noise(own, None)))(before, normals)
            return moved.particle, jax.vmap(model.moments)(moved)[0]

        return jax.tree.map(lambda values: jnp.swapaxes(values, 0, 1), scan_rows(step, rows)[1])
