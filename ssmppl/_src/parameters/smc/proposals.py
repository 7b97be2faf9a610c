"""Proposals that keep the dimension, and the weights that need their density."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp

from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.numerics.circular import mean_direction
from ssmppl._src.language.families.table import log_density_of
from ssmppl._src.lowering.system import finite_or_impossible
from ssmppl._src.parameters import adaptation
from ssmppl._src.parameters.smc.moves import Move, Proposal, Proposed, Proposing, Stage, Trial, part, require, with_part
from ssmppl._src.parameters.smc.randomness import Chance
from ssmppl._src.parameters.smc.sequence import Particle
from ssmppl._src.plan.cuts import angle_of, element_of, log_slope
from ssmppl._src.states.filters.loop import weighted_mean

_T_DEGREES = 6
"""The degrees of freedom of the multivariate t that makes independent proposals."""
_NORMALS, _CHI_SQUARED = range(2)


@dataclasses.dataclass(frozen=True)
class Transition(Proposal):
    """A proposal whose density is known."""

    @abc.abstractmethod
    def draw(self, stage: Stage, value: Any, chance: Chance) -> Any: ...

    @abc.abstractmethod
    def log_density(self, stage: Stage, start: Any, end: Any) -> Array: ...

    @abc.abstractmethod
    def moves_all(self, stage: Stage, value: Any) -> bool:
        """Whether the density is that of the whole value."""

    def propose(self, stage: Stage, value: Any, chance: Chance) -> Proposed:
        new = self.draw(stage, value, chance)
        return Proposed(new, self.log_density(stage, new, value) - self.log_density(stage, value, new))


@dataclasses.dataclass(frozen=True)
class Redraw(Transition):
    """Draw the part `name` (None for the whole value) from `distribution(value)`."""

    name: str | None
    distribution: Callable[[Any], Any]

    def draw(self, stage: Stage, value: Any, chance: Chance) -> Any:
        old, new = part(value, self.name), chance.sample(self.distribution(value))
        if (new.shape, new.dtype.kind == "f") != (old.shape, old.dtype.kind == "f"):
            raise MethodError(
                f"The proposal for {self.name or 'the value'} gives {new.dtype} of shape {new.shape}, but that is "
                f"{old.dtype} of shape {old.shape}."
            )
        return with_part(value, self.name, new.astype(old.dtype))

    def log_density(self, stage: Stage, start: Any, end: Any) -> Array:
        return log_density_of(self.distribution(start), part(end, self.name))

    def moves_all(self, stage: Stage, value: Any) -> bool:
        return self.name is None or len(value) == 1


class GaussianTuning(NamedTuple):
    """A Gaussian approximation to the population, the log step size, and the fraction of independent proposals."""

    center: Array
    factor: Array
    inverse: Array
    log_step: Array
    independent: Array


def _point(stage: Stage, center: Array, value: Any) -> tuple[Array, Any]:
    """The continuous part of a value as a Gaussian proposal sees it, and the log Jacobian of that map.

    The center of an angle is the population's mean direction, and its circle is cut anew opposite that.
    """
    point, angles = stage.sequence.continuous(value), stage.sequence.angles
    if angles is None:
        return point, 0.0
    rotated = element_of(angle_of(point, xp=jnp), center, jnp)
    log_jacobian = jnp.sum(jnp.where(angles, log_slope(point, jnp) - log_slope(rotated, jnp), 0.0))
    return jnp.where(angles, center + rotated, point), log_jacobian


def _points(stage: Stage, center: Array, particles: Particle) -> Array:
    return jax.vmap(lambda value: _point(stage, center, value)[0])(particles.value)


def _at_point(stage: Stage, center: Array, value: Any, point: Array) -> Any:
    if (angles := stage.sequence.angles) is not None:
        point = jnp.where(angles, element_of(angle_of(point - center, center, jnp), xp=jnp), point)
    return stage.sequence.with_continuous(value, point)


@dataclasses.dataclass(frozen=True)
class Gaussian(Transition):
    """Move the continuous part of a value, in coordinates whitened by the population's covariance.

    A fraction `independent` of the proposals come from a t distribution around the population's mean, and the rest
    are random-walk steps of `step` standard deviations. Whichever is left out is tuned by the acceptance rates.
    """

    independent: float | None = None
    step: float | None = None

    def __post_init__(self) -> None:
        if self.independent is not None and not 0 <= self.independent <= 1:
            raise MethodError(f"independent is a fraction of the proposals, from 0 to 1, not {self.independent}.")
        if self.step is not None and not 0 < self.step < math.inf:
            raise MethodError(f"step must be positive, not {self.step}.")

    def tune(self, stage: Stage, particles: Particle, weights: Array) -> GaussianTuning:
        points = jax.vmap(stage.sequence.continuous)(particles.value)
        if not (size := points.shape[1]):
            raise MethodError("smc.Gaussian moves continuous parameters, and there is no free one.")
        center, eye = weighted_mean(weights, points), jnp.eye(size)
        if (angles := stage.sequence.angles) is not None:
            drawn = jnp.where(weights[:, None] > 0, angle_of(points, xp=jnp), 0.0)
            center = jnp.where(angles, mean_direction(drawn, 0, weights[:, None], jnp), center)
            points = _points(stage, center, particles)
        deviations = jnp.where(weights[:, None] > 0, points - center, 0.0)
        covariance = (weights[:, None] * deviations).T @ deviations
        rounding = jnp.finfo(points.dtype).eps
        scales = jnp.maximum(jnp.sqrt(jnp.diag(covariance)), rounding * (abs(center) + rounding))
        factor = jnp.linalg.cholesky(jnp.where(eye, 1 + rounding**0.5, covariance / scales / scales[:, None]))
        fraction = 0.5 if self.independent is None else self.independent
        steps = jnp.array([math.log(self.step or adaptation.random_walk_step(size)), fraction])
        inverse = solve_triangular(factor, eye, lower=True) / scales
        return GaussianTuning(
            center, scales[:, None] * factor, inverse, *(steps if stage.tuning is None else stage.tuning[3:])
        )

    def adapt(self, stage: Stage, trials: Trial) -> GaussianTuning:
        tuning, local = stage.tuning, trials.detail
        goal = adaptation.random_walk_goal(len(tuning.center)) * stage.sequence.acceptance_ceiling(stage.after)
        # Each rate includes one pseudo-trial at the target rate, so that it equals the target if there were no trials.
        walk_acceptance, independent_acceptance = (
            (trials.acceptance @ kind + goal) / (kind.sum() + 1) for kind in (local, ~local)
        )
        if self.step is None:
            tuning = tuning._replace(log_step=jnp.maximum(tuning.log_step + walk_acceptance - goal, -7.0))
        if self.independent is None:
            tuning = tuning._replace(independent=jnp.clip(3 * independent_acceptance / goal, 0.1, 0.8))
        return tuning

    def travelled(self, stage: Stage, start: Particle, now: Particle, weights: Array) -> Array:
        first, last = (_points(stage, stage.tuning.center, particles) for particles in (start, now))
        # Independent draws would have a mean squared distance of 2 along each whitened axis.
        squared_jump = weighted_mean(weights, ((last - first) @ stage.tuning.inverse.T) ** 2).min()
        return squared_jump / (1.4 if first.shape[1] <= 8 else 1.0)

    def _log_t(self, tuning: GaussianTuning, point: Array) -> Array:
        size, whitened = len(point), tuning.inverse @ (point - tuning.center)
        constant = math.lgamma((_T_DEGREES + size) / 2) - math.lgamma(_T_DEGREES / 2)
        constant -= size / 2 * math.log(_T_DEGREES * math.pi)
        return constant - (_T_DEGREES + size) / 2 * jnp.log1p(jnp.sum(whitened**2) / _T_DEGREES)

    def propose(self, stage: Stage, value: Any, chance: Chance) -> Proposed:
        tuning, stream = stage.tuning, chance.stream()
        point, log_jacobian = _point(stage, tuning.center, value)
        jump = tuning.factor @ stream.child(_NORMALS).normal(point.shape)
        new, log_ratio, local = point + jnp.exp(tuning.log_step) * jump, jnp.zeros(()), jnp.array(True)
        if self.independent != 0:
            local = ~chance.flip(tuning.independent)
            chi_squared = -2 * jnp.log(jnp.prod(stream.child(_CHI_SQUARED).uniform((_T_DEGREES // 2,))))
            new = jnp.where(local, new, tuning.center + jump * jnp.sqrt(_T_DEGREES / chi_squared))
            log_ratio = jnp.where(local, 0.0, self._log_t(tuning, point) - self._log_t(tuning, new))
        moved = _at_point(stage, tuning.center, value, new)
        return Proposed(moved, log_ratio + log_jacobian - _point(stage, tuning.center, moved)[1], local)

    def draw(self, stage: Stage, value: Any, chance: Chance) -> Any:
        return self.propose(stage, value, chance).value

    def log_density(self, stage: Stage, start: Any, end: Any) -> Array:
        tuning = stage.tuning
        (first, _), (last, log_jacobian) = (_point(stage, tuning.center, value) for value in (start, end))
        whitened = (tuning.inverse @ last - tuning.inverse @ first) * jnp.exp(-tuning.log_step)
        log_walk = -jnp.sum(whitened**2) / 2 - len(first) * (tuning.log_step + math.log(2 * math.pi) / 2)
        both = jnp.logaddexp(
            jnp.log1p(-tuning.independent) + log_walk, jnp.log(tuning.independent) + self._log_t(tuning, last)
        )
        return both + log_jacobian - jnp.sum(jnp.log(jnp.diag(tuning.factor)))

    def moves_all(self, stage: Stage, value: Any) -> bool:
        return len(stage.sequence.continuous(value)) == sum(leaf.size for leaf in jax.tree.leaves(value))


@dataclasses.dataclass(frozen=True)
class Importance(Proposing, Move):
    """Weight a draw by g(x) / K(x', x), as population Monte Carlo does (Cappé, Guillin, Marin and Robert, 2004).

    From every x', the proposal must be able to reach all of the target.
    """

    proposal: Transition

    def __post_init__(self) -> None:
        require(Transition, self.proposal, f"The argument of {type(self).__name__}")

    def _drawn(self, stage: Stage, particle: Particle, chance: Chance) -> tuple[Particle, Array]:
        if not self.proposal.moves_all(stage, particle.value):
            raise MethodError(f"smc.{type(self).__name__} needs a proposal that draws every part of a particle.")
        new = stage.particle(self.proposal.draw(stage, particle.value, chance), chance)
        # This weight estimates the new normalising constant directly, so the old estimate is divided out.
        return new, stage.log_density(new) - stage.log_evidence

    def carry(self, stage: Stage, particle: Particle, chance: Chance) -> tuple[Particle, Array]:
        new, log_weight = self._drawn(stage, particle, chance)
        return new, log_weight - self.proposal.log_density(stage, particle.value, new.value)


@dataclasses.dataclass(frozen=True)
class Marginal(Importance):
    """Weight a draw by g(x) / sum_i W_i K(x_i, x): the optimal backward kernel, estimated at a cost of O(N^2).

    The population as a whole must be able to reach all of the target.
    """

    def tune(self, stage: Stage, particles: Particle, weights: Array) -> Any:
        own = self.proposal.tune(stage.tuned(stage.tuning and stage.tuning[0]), particles, weights)
        return own, particles.value, jnp.log(weights)

    def carry(self, stage: Stage, particle: Particle, chance: Chance) -> tuple[Particle, Array]:
        tuning, starts, log_weights = stage.tuning
        own = stage.tuned(tuning)
        new, log_weight = self._drawn(own, particle, chance)
        log_densities = jax.vmap(lambda start: self.proposal.log_density(own, start, new.value))(starts)
        return new, log_weight - logsumexp(finite_or_impossible(log_weights + log_densities))
