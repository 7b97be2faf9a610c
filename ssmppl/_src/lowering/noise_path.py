"""A path as a function of its standard normal noise, and that function's derivatives at one row.

Working on the noise lets transitions be singular, as they are with deterministic states and delay lines. A row's noise
is that of the block that makes its state, followed by that of the observation block.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.analysis.copies import copies
from ssmppl._src.analysis.structure import per_graph, structure
from ssmppl._src.analysis.terms import joined
from ssmppl._src.core.numerics.lanes import inner, rewired, transposed
from ssmppl._src.core.numerics.linalg import SMALL
from ssmppl._src.core.numerics.sparse import sparse_product
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Loop, Op
from ssmppl._src.lowering.system import Noise, State, System, block_name, normal_size, pick, place


@per_graph
def guided_positions(graph: Graph) -> tuple[int, ...]:
    """The continuous random elements of the state."""
    facts = structure(graph)
    parts = zip(facts.state, graph.state.values(), strict=True)
    return facts.positions(
        facts.random & joined(t for t, var in parts if jnp.issubdtype(var.dtype, jnp.floating)).origins
    )


@per_graph
def _kinds_of_loop(graph: Graph) -> set[str]:
    """JAX cannot differentiate a "while" loop in reverse mode."""
    nodes = [node for program in graph.blocks.values() for node in program.walk()]
    scans = {"scan" for node in nodes if isinstance(node, Loop)}
    return scans | {"while" for node in nodes if isinstance(node, Op) and node.name == "while"}


@per_graph
def affine_blocks(graph: Graph) -> set[str]:
    """The blocks whose state is affine in the noise and in the random part of the state before."""
    facts = structure(graph)
    random = facts.random | facts.all_noise
    flows = ((block, facts.drawn[block]) for block in ("initial", "transition"))
    return {block for block, flow in flows if not joined(flow.outputs).nonlinearity_within(random)}


def noise_size(graph: Graph, block: str) -> int:
    return normal_size(graph.blocks[block]) + normal_size(graph.observation)


def guided(graph: Graph, state: State | None) -> Array:
    """The continuous random elements of a state, as a vector. There are none before the first row."""
    return jnp.zeros(0) if state is None else pick(graph, state, guided_positions(graph))


class Moved(NamedTuple):
    state: State
    penalty: Array
    """-inf if any site's arguments were invalid, and otherwise 0."""


def transited(system: System, before: State | None, row: Row, noise: Array) -> Moved:
    """Run the block that makes the row's state, on the first part of the noise. A row of padding keeps the state."""
    program = system.graph.blocks[block_name(before)]

    def run() -> Moved:
        outcome = system.execute(program, before, row, Noise(noise[: normal_size(program)], None))
        return Moved(outcome.state, outcome.penalty + jnp.zeros(()))

    if before is None or row.live is None:
        return run()
    return lax.cond(row.live, run, lambda: Moved(before, jnp.zeros(())))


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

    def finite(self) -> "Taylor":
        """With 0 in place of what is not finite."""
        return Taylor(*(jnp.where(jnp.isfinite(x), x, 0.0) for x in self))


def _derivatives(graph: Graph, function: Callable[[Array], Array], point: Array, terms: int) -> tuple[Array, Array]:
    """The gradient and Hessian of a sum of so many terms.

    Forward mode costs nothing until the first nonlinear operation, so it is the quicker for a few terms.
    """
    loops = _kinds_of_loop(graph)
    forward = "while" in loops or len(point) <= 2 or (terms <= SMALL and not loops)

    def gradient(point: Array) -> tuple[Array, Array]:
        found = (jax.jacfwd if forward else jax.grad)(function)(point)
        return found, found

    return jax.jacfwd(gradient, has_aux=True)(point)[::-1]


def moved_to(graph: Graph, state: State | None, vector: Array) -> Any:
    return None if state is None else place(graph, state, guided_positions(graph), vector)


def observation_terms(system: System, state: State, noise: Array, row: Row) -> Taylor:
    """Of the observations' log density, in the guided state followed by the observation block's noise."""
    graph, vector = system.graph, guided(system.graph, state)

    def log_density(point: Array) -> Array:
        return log_observed(system, moved_to(graph, state, point[: len(vector)]), row, point)

    terms = sum(site.size for site in graph.observed.values())
    gradient, hessian = _derivatives(graph, log_density, jnp.concatenate([vector, noise]), terms)
    return Taylor(gradient, -hessian)


class _Wiring(NamedTuple):
    """How a row's inputs, the guided state before and the noise, give the outputs that `observation_terms` takes."""

    computed: np.ndarray
    """The outputs that are not mere copies."""
    sources: np.ndarray
    """The inputs that are copied, in increasing order."""
    copies: np.ndarray
    """The output that each of those is copied to."""
    size: int
    """The number of inputs."""


@per_graph
def _wirings(graph: Graph) -> dict[str, _Wiring]:
    number = {position: i for i, position in enumerate(guided_positions(graph))}
    found, extra = {}, normal_size(graph.observation)
    for block, before in (("initial", 0), ("transition", len(number))):
        size, shifted = before + noise_size(graph, block), copies(graph, block, ()).of_state
        wires = {number[old]: number[new] for new, old in shifted.items() if old in number and new in number}
        wires |= {size - extra + i: len(number) + i for i in range(extra)}
        sources, outputs = np.array(sorted(wires.items()), int).reshape(-1, 2).T
        found[block] = _Wiring(np.setdiff1d(np.arange(len(number)), outputs), sources, outputs, size)
    return found


class Bend(NamedTuple):
    """A transition's derivatives in its inputs."""

    jacobian: Array
    """Of the outputs that are not mere copies."""
    hessian: Array | None
    """Of a weighted sum of the outputs. None stands for zero."""


def transition_terms(system: System, before: State | None, noise: Array, weights: Array | None, row: Row) -> Bend:
    graph, block = system.graph, block_name(before)
    vector, computed = guided(graph, before), _wirings(graph)[block].computed

    def outputs(point: Array) -> Array:
        moved = transited(system, moved_to(graph, before, point[: len(vector)]), row, point[len(vector) :])
        return guided(graph, moved.state)

    def weighted(weights: Array, point: Array) -> Array:
        return sparse_product(weights, np.isin(np.arange(len(weights)), computed), outputs(point))

    point = jnp.concatenate([vector, noise])
    jacobian = rewired(jax.jacfwd(outputs)(point), computed, np.arange(len(computed)), len(computed))
    if weights is None or block in affine_blocks(graph):
        return Bend(jacobian, None)
    function = functools.partial(weighted, weights[: len(guided_positions(graph))])
    return Bend(jacobian, _derivatives(graph, function, point, len(computed))[1])


def carried_back(graph: Graph, block: str, bend: Bend, after: Taylor) -> Taylor:
    """A function of a row's outputs, as one of its inputs. The arrays may have lanes.

    A delay line costs a copy of the curvature, where a dense Jacobian would cost a product.
    """
    wiring = _wirings(graph)[block]

    def pulled(matrix: Array) -> Array:
        found = inner(bend.jacobian, matrix, wiring.computed)
        return found + rewired(matrix, wiring.copies, wiring.sources, wiring.size) if len(wiring.copies) else found

    curvature = pulled(transposed(pulled(after.curvature)))
    return Taylor(pulled(after.slope[:, None])[:, 0], curvature if bend.hessian is None else curvature - bend.hessian)
