"""Adaptive random-walk Metropolis within Gibbs, for continuous unknowns whose conditional has no closed form."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from ssmppl._src.core.errors import require_count
from ssmppl._src.core.numerics.circular import TURN, is_circular, wrap
from ssmppl._src.core.numerics.edges import edges_of, from_log, from_logit
from ssmppl._src.core.numerics.metropolis import metropolis_test
from ssmppl._src.core.numerics.streams import SPARE, Stream
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.parameters import adaptation
from ssmppl._src.parameters.gibbs.base import Block, Update
from ssmppl._src.parameters.gibbs.current import Current, involving, sites_of
from ssmppl._src.parameters.gibbs.factors import total
from ssmppl._src.parameters.gibbs.proofs import by_element, separable
from ssmppl._src.parameters.gibbs.walk import Walked, walk
from ssmppl._src.plan.scales import bounded
from ssmppl._src.plan.scatter import conditional_prior_scales

LARGEST = 500
_FIRST_STEP = 0.3


def _support(graph: Graph, name: str) -> Any:
    support = sites_of(graph)[name].support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


class _CircularScale:
    """The scale of angles, on which a random walk goes round the circle."""

    def value(self, position: Array) -> Array:
        return wrap(position)

    def draw_given(self, value: Array, stream: Stream) -> Array:
        return value

    def log_jacobian(self, position: Array) -> Array:
        return jnp.zeros_like(position)


class _UnconstrainedScale:
    """The unconstrained scale of single elements.

    An element at an edge (`numerics.edges`) is an atom. Its probability is spread beyond the edge by an exponential
    distribution, so that a random walk can enter and leave it.
    """

    def __init__(self, support: Any, like: Array) -> None:
        (floor, _, gap), ends = edges_of(like), [getattr(support, f"{s}_bound", math.inf) for s in ("lower", "upper")]
        self.transform: Any = biject_to(support)
        self.value, self.low, self.high, self.depth = self.transform, -math.inf, math.inf, -math.log(floor)
        if np.all(np.equal(ends[0], 0)) and np.all(np.equal(ends[1], math.inf)):
            self.value, self.low, self.high = from_log, -self.depth, self.depth
        elif np.all(np.equal(ends[0], 0)) and np.all(np.equal(ends[1], 1)):
            self.value, self.low, self.high = from_logit, -self.depth, -math.log(gap)

    def draw_given(self, value: Array, stream: Stream) -> Array:
        position = self.transform.inv(value)
        if self.value is self.transform:
            return position
        beyond = -self.depth * jnp.log(stream.uniform(value.shape))
        position = jnp.where(value == self.value(jnp.array(-jnp.inf)), self.low - beyond, position)
        return jnp.where(value == self.value(jnp.array(jnp.inf)), self.high + beyond, position)

    def log_jacobian(self, position: Array) -> Array:
        within = jnp.clip(position, self.low, self.high)
        tail_penalty = jnp.where(
            position == within, 0.0, jnp.abs(position - within) / self.depth + math.log(self.depth)
        )
        return self.transform.log_abs_det_jacobian(within, self.transform(within)) - tail_penalty


@dataclasses.dataclass(frozen=True)
class Metropolis(Block):
    """`steps` joint steps on the unconstrained scale, whose covariance adapts during warm-up (Vihola, 2012).

    The elements of one unknown that are independent given the rest each take their own steps, all in parallel.
    """

    steps: int = dataclasses.field(default=5, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("steps", self.steps)

    def independent(self, graph: Graph) -> bool:
        name, support = self.names[0], _support(graph, self.names[0])
        several = name not in graph.params or graph.params[name].size > 1
        plain = support is not None and not support.event_dim
        return len(self.names) == 1 and several and plain and separable(graph, name)

    def refusal(self, graph: Graph) -> str | None:
        for name in self.names:
            if name in graph.state:
                return f"{name!r} is a part of the state, which takes a block for paths"
            if sites_of(graph)[name].jumps or sites_of(graph)[name].family.atoms:
                return f"{sites_of(graph)[name]} is not continuous"
        if self.independent(graph):
            return None
        if drawn := [name for name in self.names if name not in graph.params]:
            return f"{drawn[0]!r} is drawn at each row, so it needs a block to itself and independent elements"
        size = sum(graph.params[name].size for name in self.names)
        return f"a random walk cannot explore {size} dependent elements at once" if size > LARGEST else None

    def reason(self, graph: Graph) -> str:
        return "takes a random walk" + " in each element by itself" * self.independent(graph)

    def _parameters(self, current: Current) -> Parameters:
        held = {name: value for name, value in current.params.items() if name not in self.names}
        return Parameters(current.graph, held, periodic=True)

    def start(self, current: Current) -> Array:
        if self.independent(current.graph):
            return jnp.full_like(current[self.names[0]], _FIRST_STEP)
        parameters = self._parameters(current)
        scales = conditional_prior_scales(parameters, current.params)
        return _FIRST_STEP * jnp.diag(jnp.where(bounded(parameters), jnp.minimum(4 * scales, 1.0), scales))

    def update(self, current: Current, memory: Array, stream: Stream) -> Update:
        gain = current.adapting * adaptation.gain(current.sweep)
        if self.independent(current.graph):
            return self._each(current, memory, gain, stream)
        parameters, size = self._parameters(current), len(memory)
        keys = [key for key in involving(current.graph, *self.names) if key[0] != "param"]

        def at(position: Array) -> tuple[Current, Array]:
            params, log_prior = parameters.constrain(position)
            return current.replace({name: params[name] for name in self.names}), log_prior

        def log_density(position: Array) -> Array:
            trial, log_prior = at(position)
            return log_prior + total(trial.factors(keys))

        position = parameters.unconstrain(current.params, stream.child(SPARE))
        start = Walked(position, jnp.array(-jnp.inf, float), memory, jnp.zeros(()))
        end = walk(
            log_density, start, self.steps, adaptation.random_walk_goal(size), jnp.minimum(1.0, 4 * size * gain), stream
        )
        factor = end.factor
        if parameters.circular:
            # Where the density on a circle is flat every step is accepted, so the steps would grow without limit.
            factor /= jnp.maximum(parameters.angles * jnp.linalg.norm(factor, axis=1) / TURN, 1.0)[:, None]
        return Update(at(end.position)[0], factor, end.acceptance)

    def _each(self, current: Current, scales: Array, gain: Array, stream: Stream) -> Update:
        name = self.names[0]
        support, log_conditionals = _support(current.graph, name), by_element(current, name)
        coordinates, longest = (
            (_CircularScale(), TURN) if is_circular(support) else (_UnconstrainedScale(support, current[name]), jnp.inf)
        )

        def step(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            position, old, scales, accepted = carry
            moves = k > 0
            noise_stream, accept_stream = stream.child(k).split(2)
            trial = position + moves * scales * noise_stream.normal(position.shape)
            new = log_conditionals(coordinates.value(trial)) + coordinates.log_jacobian(trial)
            accept, acceptance = metropolis_test(new - old, accept_stream.uniform(position.shape), force=~moves)
            change = adaptation.log_step_change(moves * jnp.minimum(1.0, 2 * gain), acceptance, adaptation.SCALAR_GOAL)
            scales = jnp.minimum(scales * jnp.exp(change), longest)
            return (
                jnp.where(accept, trial, position),
                jnp.where(accept, new, old),
                scales,
                accepted + moves * acceptance.mean(),
            )

        start = (
            coordinates.draw_given(current[name], stream.child(SPARE)),
            jnp.zeros_like(scales),
            scales,
            jnp.zeros(()),
        )
        position, _, scales, accepted = lax.fori_loop(0, self.steps + 1, step, start)
        return Update(current.replace({name: coordinates.value(position)}), scales, accepted / self.steps)
