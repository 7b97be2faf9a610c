"""A path as a function of its standard normal noise, and that function's derivatives at one row.

Working on the noise lets transitions be singular, as they are with deterministic states and delay lines. A row's noise
is that of the block that makes its state, followed by that of the observation block.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.analysis.structure import per_graph, structure
from ssmppl._src.analysis.terms import joined
from ssmppl._src.core.numerics.linalg import product
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Op
from ssmppl._src.lowering.system import Noise, Outcome, State, System, block_name, normal_size, pick, place


@per_graph
def guided_positions(graph: Graph) -> tuple[int, ...]:
    """The continuous random elements of the state."""
    facts = structure(graph)
    parts = zip(facts.state, graph.state.values(), strict=True)
    return facts.positions(
        facts.random & joined(t for t, var in parts if jnp.issubdtype(var.dtype, jnp.floating)).origins
    )


@per_graph
def _has_while_loop(graph: Graph) -> bool:
    """JAX cannot differentiate such a model in reverse mode."""
    nodes = (node for program in graph.blocks.values() for node in program.walk())
    return any(isinstance(node, Op) and node.name == "while" for node in nodes)


@per_graph
def _affine_blocks(graph: Graph) -> set[str]:
    """The blocks whose state is affine in the noise and in the random part of the state before."""
    facts = structure(graph)
    random = facts.random | facts.all_noise
    return {block for block, flow in facts.drawn.items() if not joined(flow.outputs).nonlinearity_within(random)}


def noise_size(graph: Graph, block: str) -> int:
    return normal_size(graph.blocks[block]) + normal_size(graph.observation)


def guided(graph: Graph, state: State | None) -> Array:
    """The continuous random elements of a state, as a vector. There are none before the first row."""
    return jnp.zeros(0) if state is None else pick(graph, state, guided_positions(graph))


def transited(system: System, before: State | None, row: Row, noise: Array) -> Outcome:
    """The block that makes the row's state, which takes the first part of the noise."""
    program = system.graph.blocks[block_name(before)]
    return system.execute(program, before, row, Noise(noise[: normal_size(program)], None))


def log_observed(system: System, state: State, row: Row, noise: Array) -> Array:
    """The log density of the observations, which take the last part of the noise. It is -inf for invalid arguments."""
    graph = system.graph
    own = Noise(noise[len(noise) - normal_size(graph.observation) :], None)
    seen = system.execute(graph.observation, state, row, own)
    return seen.log_density(graph.observed) + (seen.penalty if graph.observation.draws else 0.0)


class Taylor(NamedTuple):
    """A gradient and minus a Hessian."""

    slope: Array
    curvature: Array


def _with_hessian(graph: Graph, function: Callable[..., Array], *point: Array) -> tuple[Any, Any]:
    """The blocks of the gradient and of the Hessian."""
    numbers = tuple(range(len(point)))
    few = sum(map(len, point)) <= 1

    def gradient(*point: Array) -> tuple[Any, Any]:
        found = (jax.jacfwd if few or _has_while_loop(graph) else jax.grad)(function, numbers)(*point)
        return found, found

    return jax.jacfwd(gradient, numbers, has_aux=True)(*point)[::-1]


def moved_to(graph: Graph, state: State | None, vector: Array) -> Any:
    return None if state is None else place(graph, state, guided_positions(graph), vector)


def observation_terms(system: System, state: State, noise: Array, row: Row) -> Taylor:
    """Of the observations' log density, in the guided state followed by the observation block's noise."""
    graph, vector = system.graph, guided(system.graph, state)

    def log_density(point: Array) -> Array:
        return log_observed(system, moved_to(graph, state, point[: len(vector)]), row, point)

    (gradient,), ((hessian,),) = _with_hessian(graph, log_density, jnp.concatenate([vector, noise]))
    return Taylor(*(jnp.where(jnp.isfinite(x), x, 0.0) for x in (gradient, -hessian)))


class Blocks(NamedTuple):
    """A `Taylor` expansion in the guided state before a row (x), and in the row's noise (e)."""

    x: Array
    e: Array
    xx: Array
    ex: Array
    ee: Array


def carried_back(system: System, before: State | None, noise: Array, row: Row, after: Taylor, bend: Any) -> Blocks:
    """A function of what `observation_terms` takes, as one of what comes before the transition.

    The transition's own second derivatives count with the weight `bend`, or not at all if that is None. The curvature
    goes through the transition's transpose and not its Jacobian, so a delay line costs a copy and not a product.
    """
    graph, block = system.graph, block_name(before)
    point, own = (guided(graph, before), noise), normal_size(graph.blocks[block])

    def function(vector: Array, noise: Array) -> Array:
        state = transited(system, moved_to(graph, before, vector), row, noise).state
        return jnp.concatenate([guided(graph, state), noise[own:]])

    def by_jacobian(jacobians: tuple[Array, ...], weights: Array) -> tuple[Array, ...]:
        return tuple(product(weights, jacobian) for jacobian in jacobians)

    if _has_while_loop(graph):
        transposed: Any = functools.partial(by_jacobian, jax.jacfwd(function, (0, 1))(*point))
    else:
        transposed = jax.vjp(function, *point)[1]
    by_state, by_noise = jax.vmap(transposed)(after.curvature)
    found = Blocks(*transposed(after.slope), jax.vmap(transposed, 1)(by_state)[0], *jax.vmap(transposed, 1)(by_noise))
    if bend is None or block in _affine_blocks(graph):
        return found
    (xx, _), (ex, ee) = _with_hessian(graph, lambda *point: product(bend * after.slope, function(*point)), *point)[1]
    return found._replace(xx=found.xx - xx, ex=found.ex - ex, ee=found.ee - ee)
