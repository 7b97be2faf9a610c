"""The state of a Gibbs chain, as a block sees it."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.analysis.forms import follow
from ssmppl._src.core.errors import MethodError, suggest
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Site
from ssmppl._src.lowering.links import Values
from ssmppl._src.lowering.parameters import Params
from ssmppl._src.lowering.system import State, System, flatten
from ssmppl._src.lowering.trees import at
from ssmppl._src.parameters.gibbs.centred import held_states, recentred
from ssmppl._src.parameters.gibbs.factors import Factor, Key, prior_factors, total
from ssmppl._src.parameters.gibbs.layout import blank_rows, layout
from ssmppl._src.parameters.gibbs.rows import row_factors, solved_scales
from ssmppl._src.states.smoothers.trace import Trace, later

Fact = TypeVar("Fact")
_BLANK_ROWS = 3
"""The number of rows in placeholder data: the fewest for which no axis has length 1."""


def sites_of(graph: Graph) -> dict[str, Site]:
    """The unknowns that have their own distribution: the parameters, and the draws of the observation block."""
    return graph.params | {site.name: site for site in graph.observation.draws if site.family.name != "Delta"}


def own_key(graph: Graph, name: str) -> Key:
    return "param" if name in graph.params else "observation", name


class Current(eqx.Module):
    """Every unknown's value, with the data. It is a pytree, so it can be carried through JAX's loops.

    A name is a parameter, a part of the state or a draw of the observation block. The last two are indexed by row.
    """

    params: Params
    path: Trace
    rows: Row
    system: System
    sweep: Any = 0
    """How many sweeps came before this one."""
    adapting: Any = False
    """True during warm-up, which is the only time that a block may tune itself."""

    @property
    def graph(self) -> Graph:
        return self.system.graph

    @property
    def data(self) -> dict[str, Array]:
        """The observed columns. Where `seen` is false, a value is only a placeholder."""
        return self.rows.values

    @property
    def seen(self) -> dict[str, Array]:
        return self.rows.seen

    def __getitem__(self, name: str) -> Array:
        """The value of an unknown, or of a quantity derived from the parameters."""
        known = self.system.derived | self.path.observation | self.path.states | self.params
        if name not in known:
            raise MethodError(f"The model has no unknown {name!r}. {suggest(name, known)}")
        return known[name]

    def replace(self, values: Mapping[str, Any]) -> "Current":
        """A copy with these new values, in which whatever depends on them is recomputed."""
        graph, found, new = self.graph, layout(self.graph), {}
        for name, value in values.items():
            if name not in graph.state and name not in sites_of(graph):
                raise MethodError(
                    f"{name!r} cannot be given a value. {suggest(name, [*sites_of(graph), *graph.state])}"
                )
            if jnp.shape(value) != self[name].shape:
                raise MethodError(f"The new {name!r} has shape {jnp.shape(value)}, and not {self[name].shape}.")
            new[name] = jnp.asarray(value).astype(self[name].dtype)
        params, states, observation = (
            {name: new.get(name, old) for name, old in part.items()}
            for part in (self.params, self.path.states, self.path.observation)
        )
        path = self.path._replace(states=states, observation=observation)
        system = System.at(graph, params) if new.keys() & params.keys() else self.system
        if new.keys() & states.keys():
            path = path._replace(
                initial=_placed(graph, "initial", path.initial, at(states, 0)),
                transition=jax.vmap(lambda *own: _placed(graph, "transition", *own), axis_size=self.rows.length - 1)(
                    path.transition, at(states, slice(1, None))
                ),
            )
        if new.keys() & found.moving:
            path = path._replace(states=held_states(system, self.rows, path))
        return dataclasses.replace(self, params=params, path=path, system=system)

    def trace(self, stream: Stream) -> Trace:
        """The path with the values of all its draws. In `path` itself, the values of solved noise are out of date."""
        return recentred(self.system, self.rows, self.path, stream) if layout(self.graph).solved else self.path

    def factors(self, keys: Iterable[Key] | None = None) -> dict[Key, Factor]:
        """Every site with its arguments and values, or those with these keys."""
        system, rows, path = self.system, self.rows, self.path
        keys = None if keys is None else list(keys)

        def over_rows(block: str, rows: Row, *arguments: Any) -> dict[Key, Factor]:
            found = jax.vmap(lambda row, parent, *own: row_factors(system, block, parent, row, *own)[0])
            return {key: factor.mapped() for key, factor in found(rows, *arguments).items()}

        parents, children = at(path.states, slice(-1)), at(path.states, slice(1, None))
        makers = {
            "param": lambda: prior_factors(self.graph, self.params),
            "initial": lambda: row_factors(system, "initial", None, rows.take(0), path.initial)[0],
            "transition": lambda: over_rows("transition", later(rows), parents, path.transition, children),
            "observation": lambda: over_rows("observation", rows, path.states, path.observation),
        }
        wanted = [make for block, make in makers.items() if keys is None or any(key[0] == block for key in keys)]
        found = {key: factor for make in wanted for key, factor in make().items()}
        return found if keys is None else {key: found[key] for key in keys}

    def log_density(self, *names: str) -> Array:
        """The joint log density. Given names, only its terms that involve them: their conditional, up to a constant."""
        return total(self.factors(involving(self.graph, *names) if names else None))

    def factors_at(
        self, block: str, state: State, row: Any, parent: State | None = None, spreads: Any = None
    ) -> dict[Key, Factor]:
        """The factors of one block at one row, evaluated at this state. A transition also needs the previous state."""
        if block == "observation":
            return row_factors(self.system, block, state, self.rows.take(row), at(self.path.observation, row))[0]
        values = self.path.initial if block == "initial" else at(self.path.transition, row - 1)
        values = _placed(self.graph, block, values, state)
        spreads = None if block == "initial" else spreads or self.spreads(row)
        return row_factors(self.system, block, parent, self.rows.take(row), values, state, spreads)[0]

    def log_initial(self, state: State) -> Array:
        """The log density of a state at the first row."""
        values = _placed(self.graph, "initial", self.path.initial, state)
        factors, made = row_factors(self.system, "initial", None, self.rows.take(0), values)
        given = np.setdiff1d(np.arange(len(flatten(self.graph, state))), list(layout(self.graph).obstacles))
        agrees = jnp.isclose(flatten(self.graph, made), flatten(self.graph, state), atol=0)[given]
        return jnp.where(jnp.all(agrees), total(factors), -jnp.inf)

    def spreads(self, row: Any) -> dict[str, Array] | None:
        """The noise scales of the transition into this row, if its noise is solved for and no path changes them."""
        if not (layout(self.graph).constant_scale and layout(self.graph).clusters):
            return None
        parent, values = at((self.path.states, self.path.transition), row - 1)
        return solved_scales(self.system, parent, self.rows.take(row), values)

    def log_transition(self, parent: State, state: State, row: Any, spreads: Any = None) -> Array:
        """The log density of a state at this row (from 1), given the state at the row before.

        A loop over rows is faster if it is given the row's noise scales, `spreads`, computed for all rows beforehand.
        """
        return total(self.factors_at("transition", state, row, parent, spreads))

    def log_observation(self, state: State, row: Any) -> Array:
        """The log density of a row's data, and of the draws of its observation block, given a state."""
        return total(self.factors_at("observation", state, row))


def _placed(graph: Graph, block: str, values: Values, state: State) -> Values:
    """The values of a block's draws, with those that lie in the state read from it."""
    vector, places = flatten(graph, state), layout(graph).places[block]
    return {
        name: jnp.where(places[name] >= 0, vector[np.maximum(places[name], 0)].astype(value.dtype), value)
        if name in places and (places[name] >= 0).any()
        else value
        for name, value in values.items()
    }


def _blank(graph: Graph) -> Current:
    def zeros(sites: Iterable[Site], *length: int) -> dict[str, Array]:
        return {site.name: jnp.zeros((*length, *site.shape), site.value.dtype) for site in sites}

    params = zeros(graph.params.values())
    states = {name: jnp.zeros((_BLANK_ROWS, *var.shape), var.dtype) for name, var in graph.state.items()}
    draws = zeros(graph.transition.draws, _BLANK_ROWS - 1), zeros(graph.observation.draws, _BLANK_ROWS)
    path = Trace(states, zeros(graph.initial.draws), *draws)
    return Current(params, path, blank_rows(graph, _BLANK_ROWS), System.at(graph, params))


def examined(graph: Graph, question: Any, answer: Callable[[Current], Fact]) -> Fact:
    """A property of a graph, found once by tracing `answer` on abstract values, and then cached."""
    if question not in graph.facts:
        # The values are arguments, so that no proof can rest on their being zero.
        blank = jax.eval_shape(lambda: _blank(graph))
        jax.eval_shape(lambda blank: graph.facts.update({question: answer(blank)}), blank)
    return graph.facts[question]


def involving(graph: Graph, *names: str) -> list[Key]:
    """The factors that may depend on these unknowns."""

    def keys(name: str) -> list[Key]:
        def answer(blank: Current) -> list[Key]:
            def arrays(value: Array) -> dict[Key, list[Array]]:
                return {key: jax.tree.leaves(f) for key, f in blank.replace({name: value}).factors().items()}

            return [key for key, tags in follow(arrays, blank[name]).items() if any(tags)]

        return examined(graph, (involving, name), answer)

    return sorted({key for name in names for key in keys(name)})
