"""Moves, kernels and proposals made of others."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.core.errors import MethodError
from ssmppl._src.lowering.trees import either
from ssmppl._src.parameters.smc.moves import Kernel, Move, Proposal, Proposed, Stage, Trial, Tunable, require
from ssmppl._src.parameters.smc.randomness import Chance
from ssmppl._src.parameters.smc.sequence import Particle


@dataclasses.dataclass(frozen=True)
class _Several(Tunable):
    parts: tuple[Any, ...]
    kind: ClassVar[type]

    def __post_init__(self) -> None:
        if not isinstance(self.parts, list | tuple) or not self.parts:
            raise MethodError(f"{type(self).__name__} takes a list with at least one {self.kind.__name__}.")
        object.__setattr__(self, "parts", tuple(self.parts))
        for part in self.parts:
            require(self.kind, part, f"Each part of {type(self).__name__}")

    def _each(self, stage: Stage) -> Iterator[tuple[Any, Stage]]:
        for index, part in enumerate(self.parts):
            yield part, stage.tuned(None if stage.tuning is None else stage.tuning[index])

    def tune(self, stage: Stage, particles: Particle, weights: Array) -> Any:
        return tuple(part.tune(own, particles, weights) for part, own in self._each(stage))

    def travelled(self, stage: Stage, start: Particle, now: Particle, weights: Array) -> Array:
        return functools.reduce(jnp.minimum, (p.travelled(own, start, now, weights) for p, own in self._each(stage)))

    def sweep(self, value: Any) -> int:
        return max(part.sweep(value) for part in self.parts)


@dataclasses.dataclass(frozen=True)
class Cycle(_Several, Kernel):
    """One step of each kernel in turn."""

    kind: ClassVar[type] = Kernel

    def step(self, stage: Stage, particle: Particle, chance: Chance) -> tuple[Particle, Trial]:
        trials = []
        for part, own in self._each(stage):
            particle, trial = part.step(own, particle, chance)
            trials.append(trial)
        return particle, Trial(jnp.mean(jnp.stack([trial.acceptance for trial in trials])), tuple(trials))

    def adapt(self, stage: Stage, trials: Trial) -> Any:
        return tuple(p.adapt(own, trial) for (p, own), trial in zip(self._each(stage), trials.detail, strict=True))


@dataclasses.dataclass(frozen=True)
class _Random(_Several):
    chances: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.chances is not None:
            object.__setattr__(self, "chances", tuple(map(float, self.chances)))
            if len(self.chances) != len(self.parts) or not all(0 < weight < math.inf for weight in self.chances):
                raise MethodError(f"chances needs a positive number for each of the {len(self.parts)} parts.")

    def _apply_one(self, method: str, stage: Stage, start: Any, chance: Chance) -> tuple[Any, Array]:
        chosen = chance.choice(jnp.log(np.array(self.chances or [1.0] * len(self.parts))))
        results = [
            tuple(getattr(part, method)(own, start, chance.when(chosen == index))[:2])
            for index, (part, own) in enumerate(self._each(stage))
        ]
        found = results[0]
        for index, result in enumerate(results[1:], 1):
            found = either(chosen == index, result, found)
        return jax.tree.map(jnp.asarray, found)


@dataclasses.dataclass(frozen=True)
class Mixture(_Random, Move):
    """Each particle makes one of these moves. Their probabilities, `chances`, are constant and cancel in the weight."""

    kind: ClassVar[type] = Move

    def carry(self, stage: Stage, particle: Particle, chance: Chance) -> tuple[Particle, Array]:
        return self._apply_one("carry", stage, particle, chance)


@dataclasses.dataclass(frozen=True)
class OneOf(_Random, Proposal):
    """Each particle draws from one of these proposals, and the target is evaluated once for them all."""

    kind: ClassVar[type] = Proposal

    def propose(self, stage: Stage, value: Any, chance: Chance) -> Proposed:
        return Proposed(*self._apply_one("propose", stage, value, chance))

    def sweep(self, value: Any) -> int:
        return sum(part.sweep(value) for part in self.parts)
