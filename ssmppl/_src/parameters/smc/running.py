"""Running the loop from its first level to its last."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.core.errors import MethodError, warn
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.programs import program
from ssmppl._src.core.progress import phase, public_call
from ssmppl._src.core.runtime import precision, stream_of, to_numpy
from ssmppl._src.core.scopes import depend_on
from ssmppl._src.parameters.smc.execution import InCompiledCode, OnHost
from ssmppl._src.parameters.smc.loop import Observer, Population, Settings, advance, first_population
from ssmppl._src.parameters.smc.moves import require
from ssmppl._src.parameters.smc.schedules import Schedule
from ssmppl._src.parameters.smc.sequence import Sequence
from ssmppl._src.plan.memory import require_room

_CHUNK_STAGES = 64
_MAX_STAGES = 10**6


class History(NamedTuple):
    """One entry for the first population, and one for that after each stage."""

    level: Any
    log_evidence: Any
    effective_size: Any
    resampled: Any
    acceptance: Any
    observed: Any


def _entry(observer: Observer | None, sequence: Sequence, new: Population) -> History:
    observed = observer and jax.tree.map(jnp.asarray, observer(sequence, new))
    return History(new.level, new.log_evidence, new.effective_size, new.resampled, new.acceptance, observed)


_one_entry = program(_entry, static_argnums=0)


def unfinished(schedule: Schedule, population: Population) -> Any:
    return (schedule.progress(population.stage, population.level) < 1) & (population.log_evidence > -np.inf)


@program(static_argnums=(0, 1))
def _run_chunk(
    settings: Settings,
    observer: Observer | None,
    sequence: Sequence,
    schedule: Schedule,
    start: Population,
    seed: Array,
) -> tuple[Population, History]:
    """Run a chunk of at least one stage and at most `_CHUNK_STAGES`."""

    def continues(carry: tuple[Population, History]) -> Array:
        taken = carry[0].stage - start.stage
        return (taken == 0) | ((taken < _CHUNK_STAGES) & unfinished(schedule, carry[0]))

    def stage(carry: tuple[Population, History]) -> tuple[Population, History]:
        new = advance(settings, sequence, schedule, carry[0], Stream(seed), InCompiledCode())
        index = carry[0].stage - start.stage
        return new, jax.tree.map(lambda kept, x: kept.at[index].set(x), carry[1], _entry(observer, sequence, new))

    like = _one_entry.eval_shape(observer, sequence, start)
    return lax.while_loop(
        continues, stage, (start, jax.tree.map(lambda x: jnp.zeros((_CHUNK_STAGES, *x.shape), x.dtype), like))
    )


class Progress(NamedTuple):
    """The current population of one run and its history, as NumPy arrays."""

    population: Population
    history: History


@dataclasses.dataclass(frozen=True)
class SamplerLoop:
    """The loop with all that it needs, for a caller that acts between chunks of stages. It uses JAX's precision."""

    settings: Settings
    sequence: Sequence
    schedule: Schedule
    observer: Observer | None = None
    shared: OnHost | None = None
    """If given, each chunk is one stage, whose particles are distributed over the cores, devices and hosts."""

    def _single_entry(self, population: Population) -> History:
        return jax.tree.map(lambda x: np.array(x)[None], _one_entry(self.observer, self.sequence, population))

    def begin(self, stream: Stream) -> Progress:
        population = to_numpy(first_population(self.settings, self.sequence, self.schedule.first, stream))
        return Progress(population, self._single_entry(population))

    def next_chunk(self, old: Population, stream: Stream) -> tuple[Population, History]:
        """Run the next chunk of stages. After the last level, that is one more stage at the same level."""
        fixed = (self.sequence, self.schedule)
        if self.shared is None:
            new, history = to_numpy(_run_chunk(self.settings, self.observer, *fixed, old, stream.seed))
            history = jax.tree.map(lambda kept: kept[: new.stage - old.stage], history)
        else:
            new = to_numpy(advance(self.settings, *fixed, old, stream, self.shared))
            history = self._single_entry(new)
        if new.stage > _MAX_STAGES:
            raise MethodError(f"After {new.stage} stages the level is only {new.level}. Lower keep or the last level.")
        return new, history

    def finish(self, stream: Stream) -> Progress:
        population, first = self.begin(stream)
        histories = [first]
        with phase("stages", 1) as bar:
            while unfinished(self.schedule, population):
                population, history = self.next_chunk(population, stream)
                histories.append(history)
                bar.update(float(self.schedule.progress(population.stage, population.level)) - bar.n)
        return Progress(population, jax.tree.map(lambda *parts: np.concatenate(parts), *histories))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Run:
    """The result of `smc.run`. The evidence is the normalising constant of the last target."""

    values: Any
    """The particles' values, with the particles on the first axis."""
    weights: np.ndarray
    log_evidence: float
    log_path_evidence: float | None
    """The log evidence by path sampling, if the sequence is differentiable. It has the bias of the trapezoid rule."""
    history: History
    population: Population

    def mean(self, values: Any) -> Any:
        """The weighted mean of an array, or a pytree of them, with the particles on its first axis."""
        alive = self.weights > 0
        return jax.tree.map(lambda leaf: np.tensordot(self.weights[alive], np.asarray(leaf)[alive], 1), values)

    def __repr__(self) -> str:
        return (
            f"{len(self.weights)} particles after {len(self.history.level) - 1} stages: log evidence "
            f"{self.log_evidence:.2f}, effective size {1 / np.sum(self.weights**2):.0f}"
        )


@public_call
def run(
    sequence: Sequence,
    schedule: Schedule,
    settings: Settings,
    observer: Observer | None = None,
    *,
    seed: Any = 0,
    dtype: Any = "float64",
    quiet: bool = False,
    progress: bool | None = None,
) -> Run:
    """Carry particles through the targets of a sequence. What `observer` returns is in `.history.observed`.

    Unless it is `quiet`, a run warns if all its particles get zero weight or its kernel stalls.
    """
    require(Sequence, sequence, "sequence")
    require(Schedule, schedule, "schedule")
    require(Settings, settings, "settings")
    with precision(dtype), phase("sampler", method=f"SMC with {settings.particles} particles"):
        depend_on(sequence, schedule, settings, observer)
        stream = stream_of(seed)
        like = first_population.eval_shape(settings, sequence, schedule.first, stream)
        require_room({"the sampler's particles": 3.0 * sum(leaf.size for leaf in jax.tree.leaves(like))})
        last, history = SamplerLoop(settings, sequence, schedule, observer).finish(stream)
    if last.log_evidence == -np.inf and not quiet:
        warn(f"Every particle was impossible at the level {last.level:g}. Use more particles or smaller steps.")
    elif last.stalled and not quiet:
        warn("The particles hardly moved at some level. Give the kernel more steps, or use another.")
    path = float(last.log_path_evidence) if sequence.differentiable else None
    return Run(last.particles.value, np.exp(last.log_weights), float(last.log_evidence), path, history, last)
