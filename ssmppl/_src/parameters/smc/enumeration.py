"""An exact check of a move: sum over everything that it can do, on a target with few enough values to list."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.runtime import precision, stream_of, to_numpy
from ssmppl._src.core.scopes import depend_on
from ssmppl._src.language.families.table import log_density_of
from ssmppl._src.lowering.system import finite_or_impossible
from ssmppl._src.parameters.smc.moves import Move, Stage, require, require_exact
from ssmppl._src.parameters.smc.randomness import Chance, log_probabilities
from ssmppl._src.parameters.smc.sequence import Particle, Sequence

_CHUNK = 512
_MAX_CHOICES = 64
_MAX_PATHS = 2_000_000
_CONTINUOUS = "The move draws {}, so its outcomes cannot be listed. Check it with a finite distribution in that place."


class _EnumeratedChance(Chance):
    """Takes each choice from a given list, and records its number of options and its log probability."""

    def __init__(self, stream: Stream, choices: Array, recorded: list[tuple[int, Array]], active: Any = True) -> None:
        self._stream, self.choices, self.recorded, self.active = stream, choices, recorded, active

    def stream(self) -> Stream:
        raise MethodError(_CONTINUOUS.format("from a stream"))

    def filter_stream(self) -> Stream:
        return self._stream

    def choice(self, log_weights: Array) -> Array:
        if len(self.recorded) == _MAX_CHOICES:
            raise MethodError(f"The move makes more than {_MAX_CHOICES} choices, too many to list.")
        chosen = self.choices[len(self.recorded)]
        # An alternative that is not taken has one outcome, so that it does not multiply the paths.
        self.recorded.append(
            (len(log_weights), jnp.where(self.active, log_probabilities(log_weights)[chosen], jnp.log(chosen == 0)))
        )
        return chosen

    def index(self, count: Any, most: int) -> Array:
        return self.choice(jnp.log(jnp.arange(most) < jnp.maximum(count, 1)))

    def flip(self, chance: Array) -> Array:
        return self.choice(jnp.stack([jnp.log1p(-chance), jnp.log(chance)])) == 1

    def sample(self, distribution: Any) -> Array:
        if not distribution.has_enumerate_support or distribution.shape():
            raise MethodError(_CONTINUOUS.format(f"from {type(distribution).__name__} of shape {distribution.shape()}"))
        with jax.ensure_compile_time_eval():
            options = distribution.enumerate_support().astype(int)
        return options[self.choice(jax.vmap(lambda option: log_density_of(distribution, option))(options))]

    def when(self, active: Array) -> Chance:
        return _EnumeratedChance(self._stream, self.choices, self.recorded, self.active & active)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Carried:
    """The result of `smc.check`. It has a mass for each listed value, as a fraction of the later target's total."""

    exact: np.ndarray
    carried: np.ndarray
    """The sum of g_before(x') K(x', x) w(x', x) over every x' and every outcome of the move's choices."""
    stray: float
    """The mass that was carried to values that are not in the list."""
    moved: float
    """The probability that the move changes a value. A move that never does is trivially correct."""

    @property
    def error(self) -> float:
        return float(np.abs(self.carried - self.exact).sum() + self.stray)

    def __repr__(self) -> str:
        return f"error {self.error:.3g} over {len(self.exact)} values; the move changes {self.moved:.1%} of them"


def _keys(values: Any) -> list[bytes]:
    columns = [np.reshape(leaf, (len(leaf), -1)).astype(float) for leaf in jax.tree.leaves(values)]
    return [row.tobytes() for row in np.nan_to_num(np.round(np.concatenate(columns, axis=1), 9), nan=np.pi) + 0.0]


def _outcomes(move: Move, stage: Stage, particles: Particle, starts: np.ndarray, stream: Stream) -> tuple[Any, ...]:
    """For every sequence of choices of positive probability, its start, log probability, end and log weight."""
    sizes: list[int] = []

    @jax.jit
    @jax.vmap
    def follow(start: Array, choices: Array) -> tuple[Any, ...]:
        recorded: list[tuple[int, Array]] = []
        own = jax.tree.map(lambda leaf: leaf[start], particles)
        new, log_weight = move.carry(stage, own, _EnumeratedChance(stream, choices, recorded))
        sizes[:] = [size for size, _ in recorded]
        return jnp.array([log for _, log in recorded], float), new.value, finite_or_impossible(log_weight)

    def follow_all() -> tuple[Any, ...]:
        rows = np.arange(-(-len(starts) // _CHUNK) * _CHUNK).reshape(-1, _CHUNK) % len(starts)
        found = [to_numpy(follow(starts[chunk], all_choices[chunk])) for chunk in rows]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(starts)], *found)

    all_choices = np.zeros((len(starts), _MAX_CHOICES), int)
    follow_all()
    for slot, size in enumerate(sizes):
        if len(starts) * size > _MAX_PATHS:
            raise MethodError(f"The move has more than {_MAX_PATHS} outcomes from these values. List fewer.")
        starts, all_choices = np.repeat(starts, size), np.repeat(all_choices, size, axis=0)
        all_choices[:, slot] = np.arange(len(starts)) % size
        kept = follow_all()[0][:, slot] > -np.inf
        starts, all_choices = starts[kept], all_choices[kept]
    logs, ends, log_weights = follow_all()
    return starts, logs.sum(1), ends, log_weights


def check(
    move: Move, sequence: Sequence, values: Iterable[Any], before: float = 0.0, after: float = 1.0, *, turn: int = 0
) -> Carried:
    """Apply a move to one target exactly, and compare the result with the next. A correct move has `.error` near 0.

    `values` lists every value that a particle can hold. The move's own code runs, once for each outcome of its calls to
    `chance`. `turn` is the step of a scan in fixed order.
    """
    require(Move, move, "move")
    with precision("float64"):
        depend_on(move, sequence)
        if not (listed := list(values)):
            raise MethodError("values must list every value that a particle can hold, and it is empty.")
        stacked, stream = jax.tree.map(lambda *leaves: np.stack(leaves), *listed), stream_of(0)
        places = {key: index for index, key in enumerate(_keys(stacked))}
        if len(places) < len(listed):
            raise MethodError("values lists the same value twice.")

        @jax.jit
        def at(level: Array) -> tuple[Particle, Array]:
            particles = jax.vmap(lambda value: sequence.particle(level, value, stream))(stacked)
            return particles, finite_or_impossible(
                jax.vmap(lambda particle: sequence.log_density(level, particle))(particles)
            )

        levels = jnp.asarray(before, float), jnp.asarray(after, float)
        (particles, log_old), log_new = at(levels[0]), np.array(at(levels[1])[1])
        total = logsumexp(log_old := np.array(log_old))
        if not math.isfinite(total + logsumexp(log_new)):
            raise MethodError("One of the two targets is zero at every listed value.")
        stage = Stage(sequence, *levels, jnp.asarray(turn), jnp.asarray(total))
        require_exact(stage, move)
        stage = stage.tuned(move.tune(stage, particles, jnp.exp(log_old - total)))
        starts, logs, ends, log_weights = _outcomes(move, stage, particles, np.flatnonzero(log_old > -np.inf), stream)
    targets = np.array([places.get(key, len(listed)) for key in _keys(ends)])
    carried = np.bincount(targets, np.exp(log_old[starts] + logs + log_weights - logsumexp(log_new)), len(listed) + 1)
    moved = np.exp(log_old[starts] + logs - total) @ (targets != starts)
    return Carried(np.exp(log_new - logsumexp(log_new)), carried[:-1], float(carried[-1]), float(moved))
