"""Iterated filtering: IF2 (Ionides, Nguyen, Atchadé, Stoev and King, 2015).

Each particle has its own parameters, which take a random-walk step before every row. A pass of the filter
multiplies the swarm's law by the likelihood, and the next pass starts from the last one's swarm with shorter
steps. No density of the transition and no derivative is used.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.analysis.gradients import initial_only
from ssmppl._src.core.errors import MethodError, require_count, suggest
from ssmppl._src.core.numerics.resampling import systematic
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.programs import program
from ssmppl._src.core.progress import Phase, phase
from ssmppl._src.core.runtime import substream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.feynman_kac import FeynmanKac, Propagated
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.lowering.system import Noise, System
from ssmppl._src.parameters.estimators.base import Estimator, Optimisation
from ssmppl._src.plan.scales import step_scales
from ssmppl._src.plan.target import Target
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.loop import gather, run_particles
from ssmppl._src.states.filters.particle import Bootstrap, Default, ParticleFilter
from ssmppl._src.states.filters.rao_blackwell import RaoBlackwell
from ssmppl._src.states.filters.twisted import Twisted

_FIRST_PASS_SCALE = 0.5
"""The default standard deviation of the first pass's total perturbation, relative to a parameter's own scale."""


class PerturbedParameters(FeynmanKac):
    """A particle is (position, the filter's own particle)."""

    parameters: Parameters
    method: ParticleFilter = eqx.field(static=True)
    swarm: Array
    steps: Array
    """The sd of each element's step: at the first row, and at the others."""

    def normal_size(self, block: str) -> int:
        return self.parameters.size + self.method.lower(self.system, None)[0].normal_size(block)  # type: ignore[arg-type]

    def move(self, particle: Any, row: Row, noise: Noise) -> Propagated:
        position, inner = particle or (self.swarm[noise.stream.lane], None)
        own, noise = noise.split(self.parameters.size)
        position += self.steps[int(particle is not None)] * own.normals
        system = System.at(self.system.graph, self.parameters.constrain(position)[0])
        move = self.method.lower(system, row)[0].move(inner, row, noise)
        return move._replace(particle=(position, move.particle))


@program
def _pass(target: Target, swarm: Array, steps: Array, seed: Array, number: Array) -> tuple[Array, Array]:
    """The next swarm, and the log prior at the swarm's first position with the pass's log-likelihood."""
    method = target.filter
    filter_stream, resample_stream = Stream(seed).child(number).split(2)
    assert isinstance(method, ParticleFilter)
    model = PerturbedParameters(target.system(swarm[0]), target.parameters, method, swarm, steps)
    cloud = run_particles(model, method.settings, target.rows, filter_stream)[0]
    later = gather(cloud.particles[0], systematic(cloud.weights, resample_stream))
    return later, jnp.stack([target.log_prior(swarm[0]), cloud.log_likelihood])


class SwarmHistory(NamedTuple):
    """A run so far: its swarm, and for each pass the swarm's mean and the log-likelihood of the perturbed model."""

    swarm: np.ndarray
    positions: tuple[np.ndarray, ...] = ()
    values: tuple[float, ...] = ()

    @staticmethod
    def before(target: Target, points: np.ndarray) -> "SwarmHistory":
        """With the particles divided among these points."""
        assert isinstance(target.filter, ParticleFilter)
        return SwarmHistory(np.resize(points, (target.filter.particles, target.size)).astype(jnp.result_type(float)))

    def averaged(self, last: int) -> Optimisation:
        return Optimisation(np.mean(self.positions[-last:], 0), np.array(self.positions), np.array(self.values))


def iterate(target: Target, run: SwarmHistory, steps: np.ndarray, stream: Stream, bar: Phase) -> SwarmHistory:
    """One more pass for each of the `steps`."""
    plain = dataclasses.replace(target, probe=None)
    for own in steps.astype(run.swarm.dtype):
        swarm, found = map(np.asarray, _pass(plain, run.swarm, own, stream.seed, np.uint32(len(run.values))))
        run = SwarmHistory(swarm, (*run.positions, swarm.mean(0, float)), (*run.values, float(found[1])))
        bar.update()
    return run


def _unperturbed(target: Target, position: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """A `Target.probe`. A pass whose steps are zero is the bootstrap filter."""
    swarm, plain = SwarmHistory.before(target, position[None]).swarm, dataclasses.replace(target, probe=None)
    return np.asarray(_pass(plain, swarm, np.zeros((2, target.size), swarm.dtype), seeds[0], np.uint32(0))[1], float)


@dataclasses.dataclass(frozen=True)
class IF2(Estimator):
    """`step` is the sd of the first pass's steps on the unconstrained scale: one number, or some by name.

    Left out, it is 0.5 / sqrt(rows) times the parameter's own scale, which the prior and the likelihood set. A
    parameter that only the initial block reads takes a whole pass's steps at the first row, and none later. Over the
    iterations the steps shrink geometrically to `cooling` times their first length.
    """

    iterations: int = dataclasses.field(default=150, kw_only=True)
    step: Any = dataclasses.field(default=None, kw_only=True)
    cooling: float = dataclasses.field(default=0.05, kw_only=True)
    is_refined: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_count("iterations", self.iterations)
        if not 0 < self.cooling <= 1:
            raise MethodError(f"cooling must be above 0 and at most 1, not {self.cooling}.")
        if isinstance(self.step, Mapping):
            object.__setattr__(self, "step", tuple(self.step.items()) or None)
        for step in self._by_name.values() or [self.step]:
            if step is not None and not (isinstance(step, int | float) and 0 < step < np.inf):
                raise MethodError(f"step must be a positive number, or a dict of them by name, not {step!r}.")

    @property
    def _by_name(self) -> dict[str, float]:
        """A dict of steps is kept as pairs, so that the method can be hashed."""
        pairs = isinstance(self.step, tuple) and all(isinstance(pair, tuple) and len(pair) == 2 for pair in self.step)
        return dict(self.step) if pairs else {}

    def default_filter(self, graph: Graph) -> Filter:
        needs_more = Bootstrap().refusal(graph) and not RaoBlackwell().refusal(graph)
        return RaoBlackwell() if needs_more else Bootstrap(Default(2048))

    def refusal(self, parameters: Parameters, method: Filter) -> str | None:
        if not isinstance(method, ParticleFilter) or isinstance(method, Twisted):
            return f"filters.{type(method).__name__}() has no particles that could each follow their own parameters"
        for name in self._by_name:
            if name not in parameters.graph.params:
                hint = suggest(name, parameters.free).rstrip(".")
                return f"its step names {name!r}, which is not a parameter. {hint}"
        return "it takes one series, not a panel" if parameters.units else None

    def sharing(self, target: Target) -> Target:
        return dataclasses.replace(target, probe=_unperturbed) if type(target.filter) is Bootstrap else target

    def first_steps(self, target: Target, start: np.ndarray, stream: Stream) -> np.ndarray:
        root, by_name = np.sqrt(target.rows.length), self._by_name
        steps = np.tile(_FIRST_PASS_SCALE / root * step_scales(self.sharing(target), start, stream), (2, 1))
        for name, where in target.parameters.slices.items():
            if given := by_name.get(name) if by_name else self.step:
                steps[:, where] = given
            if name in initial_only(target.graph):
                steps[:, where] *= [[root], [0.0]]
        return steps

    def climb(self, target: Target, start: np.ndarray, stream: Stream) -> Optimisation:
        steps = self.first_steps(target, start, substream(stream, self.iterations))
        with phase("iterated filtering", self.iterations) as bar:
            shrinkage = np.geomspace(1, self.cooling, self.iterations)
            run = iterate(
                target, SwarmHistory.before(target, start[None]), shrinkage[:, None, None] * steps, stream, bar
            )
        return run.averaged(max(self.iterations // 10, 1))
