"""A Gibbs sweep over the path and the parameters, with interweaving (Yu and Meng, 2011).

An iteration draws the path, and then moves the parameters twice. The centred move holds the states fixed, and mixes
well when the data determine the states closely. The non-centred move holds the Gaussian noise fixed, and mixes well
when they do not. With a Rao-Blackwellised filter, the second move has the linear Gaussian block integrated out.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.analysis.arrivals import arrival_sites
from ssmppl._src.analysis.densities import noise_free_site
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.runtime import to_numpy
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.system import System, flatten
from ssmppl._src.lowering.trees import either
from ssmppl._src.parameters import adaptation
from ssmppl._src.parameters.gibbs.centred import centred_log_density, recentred
from ssmppl._src.parameters.gibbs.walk import Walked, walk
from ssmppl._src.parameters.samplers import chain
from ssmppl._src.parameters.samplers.chain import Point, Stats, Tuning
from ssmppl._src.plan.target import Target
from ssmppl._src.states.filters.particle import ParticleFilter
from ssmppl._src.states.filters.rao_blackwell import RaoBlackwell
from ssmppl._src.states.smoothers.conditional import Reference, blank_reference
from ssmppl._src.states.smoothers.gaussian import ForwardPass
from ssmppl._src.states.smoothers.noises import Noises, marginal_log_density, noises_of, rebuild
from ssmppl._src.states.smoothers.trace import Trace

_PATH, _CENTRED, _NON_CENTRED, _RECENTRE, _NOISES, _LINEAR_BLOCK = range(6)
"""The children of an iteration's stream."""


class InterweavingState(NamedTuple):
    reference: Reference
    factors: Array
    """The Cholesky factors of the two moves' proposals. Their conditionals are narrower than the posterior."""
    age: Array
    """The number of iterations so far that had a possible path."""
    adapting: Array
    """The age at which the factors stop adapting, which is within the warm-up."""
    full: dict[str, Array]
    """For each jump process, the number of steps that had no empty slot, summed over the iterations after that age."""


def _reproduces(graph: Graph, rebuilt: Trace, trace: Trace) -> Array:
    """Whether the noise gives back the states that it came from. In chaotic dynamics, rounding prevents that."""
    new, old = (jax.vmap(lambda state: flatten(graph, state))(own.states) for own in (rebuilt, trace))
    return jnp.all(jnp.abs(new - old) <= jnp.finfo(old.dtype).eps ** 0.4 * jnp.max(jnp.abs(old), axis=0))


@dataclasses.dataclass(frozen=True)
class Interweaving(chain.ChainKernel):
    """`given_states` names the parameters that take only the first move, and leaves the others only the second.
    None gives all of them both.
    """

    steps: int
    given_states: tuple[str, ...] | None
    adapting: int = dataclasses.field(compare=False)

    @abc.abstractmethod
    def new_path(
        self, target: Target, system: System, reference: Reference, active: Array, stream: Stream
    ) -> tuple[Trace | Noises, Array]:
        """The next path, and whether it has positive density. If `active` is false, the chain has no path yet."""

    def first_step(self, size: int) -> float:
        return 1.2 / math.sqrt(size)

    def acceptance_goal(self, size: int) -> float:
        return adaptation.random_walk_goal(size)

    def begin(self, target: Target, position: np.ndarray, stream: Stream, earlier: Point | None) -> Point:
        if earlier is not None:
            return earlier
        assert isinstance(target.filter, ParticleFilter)
        latent = InterweavingState(
            blank_reference(target.filter, target.graph, target.rows),
            jnp.zeros((2, target.size, target.size)),
            jnp.zeros((), jnp.int32),
            jnp.asarray(self.adapting, jnp.int32),
            {site.name: jnp.zeros(()) for site in arrival_sites(target.graph)},
        )
        return Point.at(position)._replace(latent=to_numpy(latent))

    def findings(self, points: list[Point]) -> dict[str, Any]:
        latents = [point.latent for point in points]
        iterations = max(sum(int(latent.age - latent.adapting) for latent in latents), 1)
        full = {name: float(sum(latent.full[name] for latent in latents)) / iterations for name in latents[0].full}
        return {"full_steps": full} if full else {}

    def _moving(self, target: Target) -> np.ndarray:
        """Which elements each of the two moves changes."""
        moving = np.ones((2, target.size), bool)
        if self.given_states is not None:
            for name, where in target.parameters.slices.items():
                moving[int(name in self.given_states), where] = False
        # States that an observation fixes exactly have no density, so the centred move is not available.
        return moving & [[noise_free_site(target.graph) is None], [True]]

    def step(self, target: Target, tuning: Tuning, point: Point, stream: Stream) -> tuple[Point, Stats]:
        rows, size, latent, moving = target.rows, target.size, point.latent, self._moving(target)
        marginalised, position = isinstance(target.filter, RaoBlackwell), point.position
        factors = jnp.where(latent.age == 0, self.first_step(size) * tuning.factor * moving[..., None], latent.factors)
        path, possible = self.new_path(
            target, target.system(position), latent.reference, ~point.pending, stream.child(_PATH)
        )
        rate = jnp.minimum(1.0, size * adaptation.gain(latent.age)) * (possible & (latent.age < latent.adapting))
        walks: dict[int, Walked] = {}

        def move(which: int, given: Callable[[System], Array], position: Array) -> Array:
            walks[which] = walk(
                lambda at: target.log_prior(at) + given(target.system(at)),
                Walked(position, jnp.array(-jnp.inf, float), factors[which], jnp.zeros(())),
                self.steps,
                self.acceptance_goal(int(moving[which].sum())),
                rate,
                stream.child((_CENTRED, _NON_CENTRED)[which]),
            )
            return walks[which].position

        if moving[0].any():
            system = target.system(position)
            trace = (
                ForwardPass.over(system, rows, *path).trace(stream.child(_LINEAR_BLOCK))
                if isinstance(path, Noises)
                else path
            )
            position = move(0, lambda system: centred_log_density(system, rows, trace), position)
            recomputed = recentred(target.system(position), rows, trace, stream.child(_RECENTRE))
            path = either(jnp.any(position != point.position), recomputed, trace)

        def as_noises(path: Trace | Noises) -> Noises:
            if isinstance(path, Noises):
                return path
            return noises_of(target.system(position), rows, path, stream.child(_NOISES), marginalised)

        if marginalised:
            path = noises = as_noises(path)
            if moving[1].any():
                position = move(1, lambda system: marginal_log_density(system, rows, noises), position)
        elif moving[1].any():
            assert isinstance(path, Trace)
            noises = as_noises(path)
            walked = move(1, lambda system: rebuild(system, rows, noises)[1], position)
            ends = jax.vmap(lambda at: rebuild(target.system(at), rows, noises)[0])(jnp.stack([position, walked]))
            before, after = (jax.tree.map(lambda leaf, i=i: leaf[i], ends) for i in range(2))
            moved = jnp.any(walked != position) & _reproduces(target.graph, before, path)
            position, path = either(moved, (walked, after), (position, path))

        position, last = jnp.where(possible, position, point.position), walks[max(walks)]
        factors = jnp.stack([walks[which].factor if which in walks else factors[which] for which in range(2)])
        draws, counted = (
            path.rest.values[0] if isinstance(path, Noises) else path.transition,
            latent.age >= latent.adapting,
        )
        full = {name: total + counted * jnp.sum(draws[name][..., -2] < 1) for name, total in latent.full.items()}
        latent = InterweavingState(path, factors, latent.age + possible, latent.adapting, full)
        log_likelihood = jnp.where(possible, last.log_density - target.log_prior(last.position), -jnp.inf)
        new = Point(position, target.log_prior(position), log_likelihood, point.gradient, ~possible, latent)
        acceptance = possible * sum(own.acceptance for own in walks.values()) / len(walks)
        return new, Stats(acceptance, jnp.array(False), jnp.array(False), jnp.ones((), jnp.int32))
