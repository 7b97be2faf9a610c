"""Discrete unknowns: by enumeration, and by forward filtering and backward sampling (Chib, 1996)."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import constraints

from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Site
from ssmppl._src.lowering.system import flatten, place
from ssmppl._src.parameters.gibbs.base import Block, Grouped, Update, state_groups, state_obstacle, state_shapes
from ssmppl._src.parameters.gibbs.current import Current, involving, own_key, sites_of
from ssmppl._src.parameters.gibbs.layout import Token, layout
from ssmppl._src.parameters.gibbs.proofs import by_element, is_chain, separable
from ssmppl._src.states.smoothers.trace import appended

MOST_LEVELS = 1024
MOST_STATES = 64


def levels_of(site: Site) -> range | None:
    """Every value that an element can take, if these are few and known."""
    support = getattr(site.support, "base_constraint", site.support)
    if support is constraints.boolean:
        return range(2)
    if not isinstance(support, type(constraints.integer_interval(0, 1))):
        return None
    levels = range(int(np.min(support.lower_bound)), int(np.max(support.upper_bound)) + 1)
    return levels if len(levels) <= MOST_LEVELS else None


def markov_chain(unary: Array, pairwise: Array, stream: Stream) -> Array:
    """A draw of z with log density  sum unary[t, z_t] + sum pairwise[t, z_t, z_t+1],  up to a constant."""

    def forward(belief: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        joint = belief[:, None] + item[1]
        ahead = jax.nn.logsumexp(joint, axis=0) + item[0]
        return ahead - jnp.max(ahead), joint

    parent_stream, end_stream = stream.split(2)
    last, joints = lax.scan(forward, unary[0], (unary[1:], pairwise))
    # Each row's value is drawn for every value that the next might take, so the backward pass only looks them up.
    parents = parent_stream.categorical(jnp.moveaxis(joints, 1, 0))
    end = end_stream.categorical(last)
    return appended(lax.scan(lambda later, own: (own[later],) * 2, end, parents, reverse=True)[1], end)


@dataclasses.dataclass(frozen=True)
class Enumerate(Block):
    """Draws each element by enumerating its values: all elements at once if they are independent, or else in turn."""

    def refusal(self, graph: Graph) -> str | None:
        for name in self.names:
            if name in graph.state:
                return f"{name!r} is a part of the state, which takes gibbs.ForwardBackward"
            if levels_of(sites_of(graph)[name]) is None:
                return f"{sites_of(graph)[name]} does not have at most {MOST_LEVELS} known whole values"
        return None

    def reason(self, graph: Graph) -> str:
        together = all(separable(graph, name) for name in self.names)
        return f"has few values, which are all tried for {'every element at once' if together else 'each element'}"

    def update(self, current: Current, memory: Any, stream: Stream) -> Update:
        for number, name in enumerate(self.names):
            current = current.replace({name: _enumerated(current, name, stream.child(number))})
        return Update(current)


def _table(current: Current, name: str, levels: Array, keys: Any = None) -> Array:
    """The conditional log density of each level of each element of a separable unknown."""
    log_conditionals = by_element(current, name, keys)
    return jax.vmap(lambda level: log_conditionals(jnp.full_like(current[name], level)))(levels)


def _enumerated(current: Current, name: str, stream: Stream) -> Array:
    graph, value = current.graph, current[name]
    levels = jnp.array(levels_of(sites_of(graph)[name]))
    if separable(graph, name):
        return levels[stream.categorical(_table(current, name, levels))]
    rows = 1 if name in graph.params else len(value)

    def log_density(table: Array) -> Array:
        # The draws of different rows are independent given the rest.
        factors = current.replace({name: table.reshape(value.shape)}).factors(involving(graph, name))
        return sum((f.log_densities().reshape(rows, -1).sum(1) for f in factors.values()), jnp.zeros(rows))

    def one(i: Array, table: Array) -> Array:
        log_probabilities = lax.map(lambda level: log_density(table.at[:, i].set(level)), levels)
        return table.at[:, i].set(levels[stream.child(i).categorical(log_probabilities)])

    return lax.fori_loop(0, value.size // rows, one, value.reshape(rows, -1)).reshape(value.shape)


def state_levels(graph: Graph) -> dict[int, range]:
    """The possible values of those elements of the state that are discrete draws with few values, by position."""
    found: dict[int, Any] = {}
    for block in ("transition", "initial"):
        for site in graph.blocks[block].draws:
            for position in layout(graph).places[block].get(site.name, np.zeros(0, int)).flat:
                own, other = levels_of(site), found.get(position, levels_of(site) if block == "transition" else None)
                found[int(position)] = own and other and range(min(own[0], other[0]), max(own[-1], other[-1]) + 1)
    return {position: levels for position, levels in found.items() if levels and position >= 0}


@dataclasses.dataclass(frozen=True)
class ForwardBackward(Grouped):
    """An exact draw of a whole Markov chain: discrete parts of the state, or a parameter declared in `lax.scan`."""

    def refusal(self, graph: Graph) -> str | None:
        if not all(name in graph.state for name in self.names):
            return self._parameter_refusal(graph)
        if reason := self.grouping_refusal(state_shapes(graph, self.names)):
            return reason
        levels = state_levels(graph)
        for group in state_groups(graph, self):
            if reason := state_obstacle(graph, group):
                return reason
            if not set(group) <= levels.keys():
                return f"not every element of {' and '.join(map(repr, self.names))} is a draw with few whole values"
            if (count := math.prod(len(levels[i]) for i in group)) > MOST_STATES:
                return f"its elements have {count} values together, more than {MOST_STATES}. Split them with each="
        return None

    def _parameter_refusal(self, graph: Graph) -> str | None:
        name = self.names[0]
        if len(self.names) > 1 or name not in graph.params or self.each or self.groups:
            return "it takes parts of the state, or else one whole parameter"
        site = graph.params[name]
        if not site.shape or not 0 < len(levels_of(site) or ()) <= MOST_STATES:
            return f"{site} is not an array with at most {MOST_STATES} known whole values"
        if not is_chain(graph, name):
            return f"the prior of an element of {site} may depend on elements other than the one before it"
        if not separable(graph, name, [key for key in involving(graph, name) if key != own_key(graph, name)]):
            return f"some term of the likelihood may depend on several elements of {name!r}"
        return None

    def reason(self, graph: Graph) -> str:
        return "is a discrete Markov chain given the rest"

    def covers(self, graph: Graph) -> set[Token]:
        if self.names[0] in graph.params:
            return super().covers(graph)
        return layout(graph).tokens([i for group in state_groups(graph, self) for i in group])

    def update(self, current: Current, memory: Any, stream: Stream) -> Update:
        if self.names[0] in current.graph.params:
            return Update(current.replace({self.names[0]: _parameter_chain(current, self.names[0], stream)}))
        levels, alike = state_levels(current.graph), dict[tuple[range, ...], list[list[int]]]()
        for group in state_groups(current.graph, self):
            alike.setdefault(tuple(levels[i] for i in group), []).append(group)
        for number, (own, groups) in enumerate(alike.items()):
            current = _state_chains(current, np.array(groups), own, stream.child(number))
        return Update(current)


def _parameter_chain(current: Current, name: str, stream: Stream) -> Array:
    value, own = current[name], own_key(current.graph, name)
    levels = jnp.array(levels_of(current.graph.params[name]))
    odd = (np.arange(len(value)) % 2 == 1).reshape(-1, *[1] * (value.ndim - 1))

    def prior(at_even: Array, at_odd: Array) -> Array:
        pattern = jnp.broadcast_to(jnp.where(odd, at_odd, at_even), value.shape)
        return current.replace({name: pattern}).factors([own])[own].log_densities()

    # With one level at the even indices and another at the odd ones, each transition is evaluated at every pair.
    pairs = jax.vmap(jax.vmap(prior, (None, 0)), (0, None))(levels, levels)
    pairwise = jnp.where(odd, pairs, jnp.swapaxes(pairs, 0, 1)).reshape(len(levels), len(levels), len(value), -1)
    unary = _table(current, name, levels, [key for key in involving(current.graph, name) if key != own])
    unary = unary.reshape(len(levels), len(value), -1).at[:, 0].add(pairwise[0, :, 0])
    chains = jax.vmap(lambda unary, pairwise, lane: markov_chain(unary, pairwise, stream.at(lane)), out_axes=1)(
        unary.T, pairwise[:, :, 1:].transpose(3, 2, 0, 1), jnp.arange(unary.shape[-1])
    )
    return levels[chains].reshape(value.shape)


def _state_chains(current: Current, groups: np.ndarray, levels: tuple[range, ...], stream: Stream) -> Current:
    """Draw the chain of each group of positions in turn. Every group has the same `levels`."""
    graph, rows = current.graph, jnp.arange(current.rows.length)
    options, positions = jnp.array(list(itertools.product(*levels)), float), np.unique(groups).tolist()

    def one(current: Current, item: tuple[Array, Array]) -> tuple[Current, None]:
        def changed(state: Any, option: Array, row: Any) -> Any:
            given = (row == 0) & ~jnp.isin(item[1], jnp.array(layout(graph).drawn("initial"), int))
            option = jnp.where(given, flatten(graph, state)[item[1]], option)
            made = place(graph, state, positions, flatten(graph, state).at[item[1]].set(option)[np.array(positions)])
            return {name: value.astype(state[name].dtype) for name, value in made.items()}

        def at(row: Any, option: Array) -> Any:
            return changed({name: part[row] for name, part in current.path.states.items()}, option, row)

        def log_transition(row: Array, old: Array, new: Array) -> Array:
            return current.log_transition(at(row - 1, old), at(row, new), row)

        first = jax.vmap(lambda option: current.log_initial(at(0, option)))(options)
        unary = jax.vmap(lambda t: jax.vmap(lambda option: current.log_observation(at(t, option), t))(options))(rows)
        pairwise = jnp.zeros((0, len(options), len(options)))
        if len(rows) > 1:
            pairs = jax.vmap(jax.vmap(log_transition, (None, None, 0)), (None, 0, None))
            pairwise = jax.vmap(pairs, (0, None, None))(rows[1:], options, options)
        chosen = options[markov_chain(unary.at[0].add(first), pairwise, stream.child(item[0]))]
        return current.replace(jax.vmap(changed)(current.path.states, chosen, rows)), None

    return lax.scan(one, current, (jnp.arange(len(groups)), jnp.asarray(groups)))[0]
