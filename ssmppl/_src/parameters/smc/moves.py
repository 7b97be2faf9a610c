"""Moves: how particles pass from one target to the next (Del Moral, Doucet and Jasra, 2006).

A move from x' to x by a forward kernel K, with a backward kernel L, has the weight

    w = g_after(x) L(x, x') / (g_before(x') K(x', x))

A `Move` gives that weight. A `Kernel` leaves g_after invariant, and its backward kernel is its own reversal, for
which w = g_after(x') / g_before(x'). A `Proposal` knows nothing of the targets: `Metropolis` makes a kernel of it
and `Weighted` a move. All are immutable values that compile as constants.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.numerics.metropolis import acceptance_probability
from ssmppl._src.lowering.system import finite_or_impossible
from ssmppl._src.lowering.trees import either
from ssmppl._src.parameters.smc.randomness import Chance
from ssmppl._src.parameters.smc.sequence import Particle, Sequence
from ssmppl._src.states.filters.loop import weighted_mean


class Stage(NamedTuple):
    """What a move is given besides its particle: the sequence, the levels `before` and `after`, and its tuning."""

    sequence: Sequence
    before: Array
    after: Array
    turn: Array
    """How many times the move has been made before, for a scan in fixed order."""
    log_evidence: Array
    """The estimate of the log normalising constant of g_before."""
    tuning: Any = None

    def tuned(self, tuning: Any) -> "Stage":
        return self._replace(tuning=tuning)

    def log_density(self, particle: Particle) -> Array:
        return finite_or_impossible(self.sequence.log_density(self.after, particle))

    def particle(self, value: Any, chance: Chance) -> Particle:
        return self.sequence.particle(self.after, value, chance.filter_stream())


class Trial(NamedTuple):
    """What a kernel reports of one step."""

    acceptance: Array
    detail: Any = None
    """Anything else that the kernel's `adapt` needs."""


class Proposed(NamedTuple):
    value: Any
    log_ratio: Array
    """log(backward density / forward density), with the Jacobian."""
    detail: Any = None


def part(value: Any, name: str | None) -> Any:
    """One named part of a value, or the whole for None."""
    if name is not None and (not isinstance(value, dict) or name not in value):
        known = f"The free parts are {', '.join(map(repr, value))}." if isinstance(value, dict) else "It has no names."
        raise MethodError(f"A move names {name!r}, which is not a part of a particle. {known}")
    return value if name is None else value[name]


def with_part(value: Any, name: str | None, new: Any) -> Any:
    return new if name is None else value | {name: new}


def decorrelation(first: Array, last: Array, weights: Array) -> Array:
    """0 if a quantity has not changed, and 1 once its correlation with its first value has fallen to 0.3."""
    variance = weighted_mean(weights, (first - weighted_mean(weights, first)) ** 2)
    return jnp.where(variance > 1e-9, weighted_mean(weights, (last - first) ** 2) / (1.4 * variance), 1.0)


@dataclasses.dataclass(frozen=True)
class Tunable:
    def tune(self, stage: Stage, particles: Particle, weights: Array) -> Any:
        """The new `stage.tuning`, from the whole population. `stage` holds the previous tuning, or None at first."""
        return None

    def adapt(self, stage: Stage, trials: Trial) -> Any:
        """The tuning after a step, given every particle's trial."""
        return stage.tuning

    def travelled(self, stage: Stage, start: Particle, now: Particle, weights: Array) -> Array:
        """How well repeated steps have mixed the particles, on a scale where 1 is enough to stop.

        The default reaches 1 when the log density's correlation with its value at `start` has fallen to 0.3.
        """
        return decorrelation(jax.vmap(stage.log_density)(start), jax.vmap(stage.log_density)(now), weights)

    def sweep(self, value: Any) -> int:
        """How many steps it takes to reach every part of a value once."""
        return 1


@dataclasses.dataclass(frozen=True)
class Move(Tunable, abc.ABC):
    """A way to carry a particle from one target to the next, with an importance weight.

    To write one, subclass this as a frozen dataclass and define `carry`, taking all randomness from `chance`. For a
    move from x' to x by a forward kernel K, with a backward kernel L, the weight is

        w = g_after(x) L(x, x') / (g_before(x') K(x', x))

    `smc.Weighted` derives that weight from a `Proposal`, and `smc.check` tests it on a small discrete target.
    """

    @abc.abstractmethod
    def carry(self, stage: Stage, particle: Particle, chance: Chance) -> tuple[Particle, Array]:
        """The particle at the level `stage.after`, and its log weight."""


@dataclasses.dataclass(frozen=True)
class Stay(Move):
    """Leave the particle where it is, and only reweight it."""

    def carry(self, stage: Stage, particle: Particle, chance: Chance) -> tuple[Particle, Array]:
        return stage.sequence.advance(stage.before, stage.after, particle, chance.filter_stream())


@dataclasses.dataclass(frozen=True)
class Kernel(Move):
    """A Markov kernel that leaves the current target invariant, such as a Metropolis-Hastings or Gibbs step.

    To write one, subclass this as a frozen dataclass and define `step`, taking all randomness from `chance`. Used as a
    `Move`, a kernel reweights the particle x' by g_after(x') / g_before(x') and then takes one step.
    """

    @abc.abstractmethod
    def step(self, stage: Stage, particle: Particle, chance: Chance) -> tuple[Particle, Trial]:
        """One step that leaves the target at `stage.after` invariant."""

    def carry(self, stage: Stage, particle: Particle, chance: Chance) -> tuple[Particle, Array]:
        particle, log_weight = Stay().carry(stage, particle, chance)
        return self.step(stage, particle, chance)[0], log_weight


@dataclasses.dataclass(frozen=True)
class Proposal(Tunable, abc.ABC):
    """A way to propose a new value from the current one, without regard to the targets.

    To write one, subclass this as a frozen dataclass and define `propose`, taking all randomness from `chance`.
    `smc.Metropolis` makes a `Kernel` of a proposal, and `smc.Weighted` makes a `Move` of it.
    """

    @abc.abstractmethod
    def propose(self, stage: Stage, value: Any, chance: Chance) -> Proposed:
        """The proposed value, and the log ratio of the backward to the forward proposal density."""


def require(kind: type, given: object, where: str) -> None:
    if not isinstance(given, kind):
        hint = " Wrap it in smc.Metropolis(...) or smc.Weighted(...)." if isinstance(given, Proposal) else ""
        raise MethodError(f"{where} must be an smc.{kind.__name__}, not {given!r}.{hint}")


@dataclasses.dataclass(frozen=True)
class Proposing(Tunable):
    """A move or kernel that delegates all tuning to its proposal."""

    proposal: Proposal

    def __post_init__(self) -> None:
        require(Proposal, self.proposal, f"The argument of {type(self).__name__}")

    def tune(self, stage: Stage, particles: Particle, weights: Array) -> Any:
        return self.proposal.tune(stage, particles, weights)

    def adapt(self, stage: Stage, trials: Trial) -> Any:
        return self.proposal.adapt(stage, trials)

    def travelled(self, stage: Stage, start: Particle, now: Particle, weights: Array) -> Array:
        return self.proposal.travelled(stage, start, now, weights)

    def sweep(self, value: Any) -> int:
        return self.proposal.sweep(value)


@dataclasses.dataclass(frozen=True)
class Metropolis(Proposing, Kernel):
    """Accept or reject a proposal (Hastings, 1970). If that changes dimension, this is Green's (1995) kernel."""

    def step(self, stage: Stage, particle: Particle, chance: Chance) -> tuple[Particle, Trial]:
        proposed = self.proposal.propose(stage, particle.value, chance)
        new = stage.particle(proposed.value, chance)
        acceptance = acceptance_probability(stage.log_density(new) - stage.log_density(particle) + proposed.log_ratio)
        return either(chance.flip(acceptance), new, particle), Trial(acceptance, proposed.detail)


def require_exact(stage: Stage, move: object) -> None:
    if getattr(stage.sequence, "estimated", False):
        raise MethodError(
            f"smc.{type(move).__name__} needs the exact density, and this filter only estimates it. "
            "Use smc.Metropolis(...), which is exact with an estimate."
        )


@dataclasses.dataclass(frozen=True)
class Weighted(Proposing, Move):
    """Take the proposal with this `probability` c, and never reject it.

    Every particle draws a proposal from Q. Call the value that it keeps x, and the other one y. Either may have been
    the start, so the pair has the density (1 - c) g_before(x) Q(x, y) + c g_before(y) Q(y, x), and its weight for the
    target g_after(x) Q(x, y) is

        w = g_after(x) / ((1 - c) g_before(x) + c g_before(y) Q(y, x) / Q(x, y))

    This is the balance heuristic (Veach and Guibas, 1995). It is at most 1 / (1 - c) times the weight of staying at x.
    With c = 1 the backward kernel is the proposal's own reverse, and the weight has no such bound.

    A proposal that cannot be reversed, or that leaves the earlier target's support, is replaced by staying. Without
    that the backward kernel would not sum to 1, which is the bias in the death weights of Peters (2005, 4.15).
    """

    probability: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.probability <= 1:
            raise MethodError(f"probability must be above 0 and at most 1, not {self.probability}.")

    def __repr__(self) -> str:
        # A checkpoint knows its method by this text, and those of release 0.1.0 have no probability in it.
        given = "" if self.probability == 1 else f", probability={self.probability!r}"
        return f"{type(self).__qualname__}(proposal={self.proposal!r}{given})"

    def carry(self, stage: Stage, particle: Particle, chance: Chance) -> tuple[Particle, Array]:
        require_exact(stage, self)
        sequence, levels, stream = stage.sequence, (stage.before, stage.after), chance.filter_stream()
        start = sequence.extend(*levels, particle, stream)
        proposed = self.proposal.propose(stage, start, chance)
        log_start, stayed = sequence.bridge(*levels, start, stream)
        log_end, moved = sequence.bridge(*levels, proposed.value, stream)
        reversible = jnp.isfinite(log_end + proposed.log_ratio)
        taken = reversible if self.probability == 1 else reversible & chance.flip(jnp.array(self.probability))
        log_kept = jnp.where(taken, log_end, log_start)
        log_other = jnp.where(taken, log_start - proposed.log_ratio, log_end + proposed.log_ratio)
        log_pair = jnp.logaddexp(jnp.log1p(-self.probability) + log_kept, jnp.log(self.probability) + log_other)
        new = either(taken, moved, stayed)
        return new, stage.log_density(new) - jnp.where(reversible, log_pair, log_start)
