"""The Feynman-Kac model whose particles carry their own parameters."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.distributions.transforms import biject_to

from ssmppl._src.core.numerics.linalg import cholesky, product
from ssmppl._src.core.numerics.streams import SPARE, Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.changing import changes
from ssmppl._src.lowering.feynman_kac import FeynmanKac, Propagated
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.lowering.sufficient.conditional import redrawn
from ssmppl._src.lowering.sufficient.statistics import Sufficient
from ssmppl._src.lowering.system import Noise, State, System, fresh_noise, normal_size
from ssmppl._src.parameters.online.base import reported
from ssmppl._src.states.filters.loop import Cloud, weighted_mean
from ssmppl._src.states.filters.particle import Auxiliary, ParticleFilter

# The children of a particle's stream for its parameters.
_PRIOR_DRAW, _REDRAW = range(2)


class Carrier(NamedTuple):
    position: Array
    statistics: Array
    inner: Any
    """The filter's own particle."""
    given: Any = None
    """In a candidate for the next row, whether each changing parameter changes, and to what value."""


class Carrying(FeynmanKac):
    """The parameters `found.names` are drawn anew from their statistics after each move. The others, and with
    `adapts` the changing ones too, take the kernel step of Liu and West (2001) before it:

        u' ~ Normal(a u + (1 - a) mean, jitter^2 covariance),     a^2 = 1 - jitter^2

    which preserves the cloud's mean and covariance. Only the graph of `system` is used.
    """

    parameters: Parameters
    method: ParticleFilter = eqx.field(static=True)
    found: Sufficient = eqx.field(static=True)
    jitter: float = eqx.field(static=True)
    adapts: bool = eqx.field(static=True)
    factor: Any = None

    def _at(self, position: Array) -> FeynmanKac:
        system = System.at(self.system.graph, self.parameters.constrain(position)[0])
        return self.method.lower(system, None)[0]  # type: ignore[arg-type]

    @property
    def defensive(self) -> float:
        return self.method.lower(self.system, None)[0].defensive  # type: ignore[arg-type]

    def _kernel_vector(self, carrier: Carrier) -> tuple[Array, Any]:
        """What the kernel acts on as one unconstrained vector, and the function that puts such a vector back."""
        slices, others = self.parameters.slices, self.found.others
        maps = {
            name: biject_to(change.new.support)
            for name, change in (changes(self.system.graph) if self.adapts else {}).items()
            if change.new.support is not None and not change.new.family.discrete
        }
        parts = {name: carrier.position[slices[name]] for name in others}
        vector, unravel = ravel_pytree((parts, {name: to.inv(carrier.inner[name]) for name, to in maps.items()}))

        def back(vector: Array) -> Carrier:
            parts, changing = unravel(vector)
            pieces = [parts.get(name, carrier.position[where]) for name, where in slices.items()]
            inner = carrier.inner | {name: to(changing[name]) for name, to in maps.items()} if maps else carrier.inner
            return carrier._replace(position=jnp.concatenate([jnp.zeros(0), *pieces]), inner=inner)

        return vector.astype(float), back

    def prepared(self, cloud: Cloud, row: Row, stream: Stream) -> tuple["Carrying", Cloud]:
        """The model for this row, and the cloud to resample: shrunk, and with `adapts` doubled into candidates."""
        vectors, model = jax.vmap(lambda carrier: self._kernel_vector(carrier)[0])(cloud.particles), self
        if vectors.shape[1]:
            mean = weighted_mean(cloud.weights, vectors)
            deviations = vectors - mean
            factor = self.jitter * cholesky(weighted_mean(cloud.weights, deviations[:, None] * deviations[..., None]))
            shrunk = mean + math.sqrt(1 - self.jitter**2) * deviations
            cloud = cloud._replace(
                particles=jax.vmap(lambda c, u: self._kernel_vector(c)[1](u))(cloud.particles, shrunk)
            )
            model = eqx.tree_at(lambda own: own.factor, self, factor, is_leaf=lambda leaf: leaf is None)
        if not self.adapts:
            return model, cloud
        lanes = jnp.arange(len(vectors), dtype=jnp.uint32)
        both = jax.vmap(lambda carrier, lane: self._candidates(carrier, row, stream.at(lane)))(cloud.particles, lanes)
        particles, log_probabilities = jax.tree.map(lambda *halves: jnp.concatenate(halves), *both)
        log_weights = jnp.tile(cloud.log_weights, 2) + log_probabilities
        return model, Cloud(particles, log_weights, jnp.exp(log_weights), cloud.log_likelihood)

    def _candidates(self, carrier: Carrier, row: Row, stream: Stream) -> list[tuple[Carrier, Array]]:
        """One candidate in which no parameter changes and one in which some do, each with its log probability."""
        system, found = self._at(carrier.position).system, list(changes(self.system.graph).values())
        program, flags = system.graph.transition, [change.flag.name for change in found]
        noise_stream, first_change_stream = stream.split(2)
        noise = fresh_noise(noise_stream, normal_size(program))
        drawn = system.execute(program, carrier.inner, row, noise)
        log_stays = system.execute(
            program, carrier.inner, row, noise, dict.fromkeys(flags, jnp.zeros((), int))
        ).log_densities
        log_none = jnp.cumsum(jnp.array([log_stays[name] for name in flags]))
        # Given that one changes, draw which is the first. Those after it change as they would anyway.
        log_some = jnp.log(-jnp.expm1(log_none[-1]))
        first = jnp.sum(-jnp.expm1(log_none[:-1]) < first_change_stream.uniform() * jnp.exp(log_some))
        new_values = {change.new.name: drawn.values[change.new.name] for change in found}
        some = {name: jnp.where(k > first, drawn.values[name], k == first).astype(int) for k, name in enumerate(flags)}
        none = jax.tree.map(jnp.zeros_like, some)
        return [
            (carrier._replace(given=new_values | none), log_none[-1]),
            (carrier._replace(given=new_values | some), log_some),
        ]

    def normal_size(self, block: str) -> int:
        own = 0 if self.factor is None else len(self.factor)
        return own + self.method.lower(self.system, None)[0].normal_size(block)  # type: ignore[arg-type]

    def look_ahead(self, particle: Carrier, row: Row) -> Array | None:
        model, graph = self._at(particle.position), self.system.graph
        if particle.given is None or not isinstance(self.method, Auxiliary):
            return model.look_ahead(particle.inner, row)
        # Nemeth (2014) uses one prediction for both candidates, which could then never be told apart.
        expected = model.system.execute(graph.transition, particle.inner, row, given=particle.given).state
        return model.system.execute(graph.observation, expected, row).log_density(graph.observed)

    def move(self, particle: Carrier | None, row: Row, noise: Noise) -> Propagated:
        stream = noise.stream.child(SPARE)
        log_weight = jnp.zeros(())
        if particle is None:
            position, log_weight = self.parameters.draw_position(stream.child(_PRIOR_DRAW))
            particle = Carrier(position, jnp.zeros(self.found.size), None)
        elif self.factor is not None:
            own, noise = noise.split(len(self.factor))
            vector, back = self._kernel_vector(particle)
            particle = back(vector + product(self.factor, own.normals))
        model, position, statistics = self._at(particle.position), particle.position, particle.statistics
        if particle.given is None:
            move = model.move(particle.inner, row, noise)
        else:
            first, second = noise.split(normal_size(program := model.system.graph.transition))
            moved = model.system.execute(program, particle.inner, row, first, particle.given)
            move = model.observe("transition", moved, row, second, jnp.zeros(()))
        if self.found.names:
            params = self.parameters.constrain(position)[0]
            statistics += self.found.of_move(params, particle.inner, move.particle, row, move.draws)
        if self.found.names and particle.inner is not None:
            position = redrawn(self.found, self.parameters, statistics, position, stream.child(_REDRAW))[0]
        return move._replace(
            particle=Carrier(position, statistics, move.particle), log_weight=move.log_weight + log_weight
        )

    def moments(self, move: Propagated) -> tuple[State, State]:
        mean, variance = self._at(move.particle.position).moments(move._replace(particle=move.particle.inner))
        own = reported(self.parameters, move.particle.position)
        return own | mean, {name: jnp.zeros_like(value) for name, value in own.items()} | variance
