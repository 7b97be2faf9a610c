"""The particle PHD filter (Vo, Singh and Doucet, 2005; Johansen, 2006, chapter 3).

Weighted particles represent the intensity of the targets, whose total mass is their expected number. With survival e,
spawning b, detection p, the density h of a detection, and the clutter's intensity k:

    predict:  move each particle and multiply its weight by e, and a copy's by b;  add J new ones of weight births / J
    update:   w_i *= 1 - p_i + sum_z p_i h(z | x_i) / (k(z) + sum_j w_j p_j h(z | x_j))

The thesis leaves p out of the sum. Survivors, offspring and births are each one step of the particle loop, whose
running likelihood serves as the mass.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ssmppl._src.core.errors import require_count
from ssmppl._src.core.numerics.resampling import normalise, systematic
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.feynman_kac import FeynmanKac, Propagated
from ssmppl._src.lowering.parameters import Params
from ssmppl._src.lowering.system import Noise, State, System, normal_size
from ssmppl._src.states.filters.base import scan_rows
from ssmppl._src.states.filters.loop import Cloud, FilterStep, LoopSettings, advance
from ssmppl._src.toolkits.tracking.scans import Scan
from ssmppl._src.toolkits.tracking.scene import Rates, Scene

_BIRTHS = 0
"""The child of the filter's stream for new targets. Survivors and offspring take the next two."""
_OFFSPRING_STATE = 2
"""The child of a particle's stream for `Scene.offspring`. `Noise.split` takes the children before it."""


class Onward(FeynmanKac):
    """The transition, weighted by the expected number of targets that make it: survivors, or else offspring."""

    params: Params
    rates: Rates
    spawned: bool = eqx.field(static=True)

    def move(self, particle: State, row: Row, noise: Noise) -> Propagated:
        name, program = "spawning" if self.spawned else "survival", self.system.graph.transition
        first, second = noise.split(normal_size(program))
        moved = self.system.execute(program, particle, row, first)
        if self.spawned:
            moved = moved._replace(
                state=self.rates.scatter(self.params, moved.state, noise.stream.child(_OFFSPRING_STATE))
            )
        rate, wrong = self.rates.at(name, self.params | particle)
        move = self.observe("transition", moved, row, second, jnp.log(rate))
        return move._replace(invalid=move.invalid | {name: wrong})


class Updated(NamedTuple):
    weights: Float[Array, " particles"]
    """The updated weights, which sum to the expected number of targets."""
    candidate_weights: Float[Array, "candidates particles"]
    """The part of the weights due to each candidate target. It sums to the probability that the candidate is real."""
    log_likelihood: Array


class Tracked(NamedTuple):
    """The filter's output for one row."""

    mass: Array
    log_likelihood: Array
    probability: Array
    mean: State
    variance: State
    effective_size: Array
    invalid: dict[str, Array]


@dataclasses.dataclass(frozen=True)
class PHD:
    """The particle PHD filter. At each row, `particles` represent the earlier targets, and `births` more new ones."""

    particles: int = 4096
    births: int = 4096

    def __post_init__(self) -> None:
        require_count("particles", self.particles)
        require_count("births", self.births)

    def refusal(self, scene: Scene, detections: int) -> str | None:
        if scene.points is not None:
            return "it takes at most one detection from a target, and the scene has points=. Use tracking.ClusterPHD()"
        return None

    def size(self, detections: int) -> int:
        """How many numbers the update holds for each particle."""
        return 3 * detections

    def update(self, log_weights: Array, log_fit: Array, detection: Array, points: Any, scan: Scan) -> Updated:
        """`log_fit` is log h(z | x), shaped (detection, particle)."""
        joint = jnp.where(scan.present[:, None], log_weights + jnp.log(detection) + log_fit, -jnp.inf)
        within, log_targets = jax.vmap(normalise)(joint)
        log_total = jnp.logaddexp(scan.log_clutter, log_targets)
        candidate_weights = within * jnp.where(log_targets > -jnp.inf, jnp.exp(log_targets - log_total), 0.0)[:, None]
        weights = jnp.exp(log_weights)
        log_likelihood = jnp.sum(jnp.where(scan.present, log_total, 0.0)) - jnp.sum(weights * detection)
        return Updated(weights * (1 - detection) + jnp.sum(candidate_weights, 0), candidate_weights, log_likelihood)

    def _predict(
        self, system: System, params: Params, rates: Rates, before: Cloud | None, row: Row, stream: Stream
    ) -> tuple[list[FilterStep], Array]:
        """A step for each source of targets, and all their particles' log weights."""

        def settings(count: int) -> LoopSettings:
            return LoopSettings(count, 1.0, lambda weights, stream, *_: systematic(weights, stream, count))

        onward = [False] + [True] * (rates.spawning is not None)
        if before is None:
            count = self.births + self.particles * len(onward)
            steps = [advance(FeynmanKac(system), settings(count), None, row, stream.child(_BIRTHS))]
            scales = [rates.initial]
        else:
            steps = [advance(FeynmanKac(system), settings(self.births), None, row, stream.child(_BIRTHS))]
            for number, spawned in enumerate(onward):
                model = Onward(system, params, rates, spawned)
                steps.append(advance(model, settings(self.particles), before, row, stream.child(1 + number)))
            scales = [rates.births] + [1.0] * len(onward)
        return steps, jnp.concatenate(
            [s.cloud.log_weights + s.cloud.log_likelihood + jnp.log(c) for s, c in zip(steps, scales, strict=True)]
        )

    def step(
        self, system: System, params: Params, rates: Rates, stream: Stream, before: Cloud | None, row: Row
    ) -> tuple[Cloud, Tracked]:
        graph, scan, row = system.graph, row.guide, row._replace(guide=None)
        steps, log_weights = self._predict(system, params, rates, before, row, stream)
        parts = [(step.move.particle, step.move.draws[1], step.move.derived) for step in steps]
        states, draws, derived = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
        alive = log_weights > -jnp.inf

        def fit(detection: dict[str, Array], state: State, drawn: Any) -> tuple[Array, dict[str, Array]]:
            seen = row._replace(values=detection, seen=jax.tree.map(jnp.ones_like, row.seen))
            outcome = system.execute(graph.observation, state, seen, given=drawn)
            return outcome.log_density(graph.observed), {n: outcome.invalid[n] for n in graph.observed}

        log_fit, unfit = jax.vmap(lambda z: jax.vmap(functools.partial(fit, z))(states, draws))(scan.values)
        invalid = {f"observation:{n}": jnp.sum(jnp.any(f & scan.present[:, None], 0) & alive) for n, f in unfit.items()}
        invalid |= dict.fromkeys(("survival", "spawning"), jnp.zeros((), int))
        for number, step in enumerate(steps):
            # After a row with zero intensity, the surviving particles are only placeholders, and do not count.
            counts = number == 0 or before is None or before.log_likelihood > -jnp.inf
            invalid |= {k: invalid.get(k, 0) + counts * jnp.sum(flags) for k, flags in step.move.invalid.items()}
        found: dict[str, Any] = {"points": None}
        for name in ("detection", "points")[: 1 + (rates.points is not None)]:
            found[name], wrong = jax.vmap(lambda state, name=name: rates.at(name, params | state))(states)
            invalid[name] = jnp.sum(wrong & alive)

        log_fit = jnp.where(alive & (log_fit < jnp.inf), log_fit, -jnp.inf)
        updated = self.update(log_weights, log_fit, found["detection"] * scan.taken, found["points"], scan)
        weights, log_mass = normalise(jnp.log(updated.weights))
        probability = jnp.sum(updated.candidate_weights, 1)
        within = updated.candidate_weights / jnp.where(probability > 0, probability, 1.0)[:, None]
        moments = {name: _moments(within, value, alive) for name, value in (states | derived).items()}
        return Cloud(states, jnp.log(weights), weights, log_mass), Tracked(
            jnp.sum(updated.weights),
            updated.log_likelihood,
            probability,
            {name: pair[0] for name, pair in moments.items()},
            {name: pair[1] for name, pair in moments.items()},
            1 / jnp.sum(within * within, 1),
            invalid,
        )


def _moments(within: Array, values: Array, alive: Array) -> tuple[Array, Array]:
    flat = jnp.where(alive[:, None], values.reshape(len(values), -1).astype(float), 0.0)
    mean = jnp.dot(within, flat, precision="highest")
    variance = jnp.sum(within[:, None, :] * (flat.T - mean[:, :, None]) ** 2, -1)
    return mean.reshape(-1, *values.shape[1:]), variance.reshape(-1, *values.shape[1:])


@jax.jit(static_argnums=(0, 1))
def run_tracker(
    method: PHD, graph: Graph, params: Params, rates: Rates, rows: Row, stream: Stream
) -> tuple[Cloud, Tracked]:
    """The last intensity and every row's report. The rows' `guide` is their scan."""
    return scan_rows(functools.partial(method.step, System.at(graph, params), params, rates, stream), rows)
