"""Particle marginal Metropolis-Hastings and particle MALA."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl.analyses.gradients import gradient_obstacle
from ssmppl.errors import MethodError, suggest
from ssmppl.filters.base import Filter
from ssmppl.graph.ir import Graph
from ssmppl.kernels.linalg import product, solve_lower
from ssmppl.kernels.streams import Stream
from ssmppl.plan.target import Target
from ssmppl.samplers import chain
from ssmppl.samplers.blocked import Blocked
from ssmppl.samplers.chain import Point, Stats, Tuning
from ssmppl.samplers.curvature import Curved, steered
from ssmppl.samplers.driver import MCMC
from ssmppl.scores import Kernel
from ssmppl.scores.base import Score, require_score, score_refusal

_FREEDOM = 6
"""Of the multivariate t that makes independent proposals."""


@dataclasses.dataclass(frozen=True)
class Metropolis(chain.Kernel):
    """A mixture of two Metropolis-Hastings kernels, in coordinates whitened by the tuning.

    The local one proposes z' = z + step^2 G / 2 + step e, where G is the estimated gradient, or 0 for a
    random walk. The other proposes from a t distribution around the center. The chain is exact for any G,
    because the reverse density uses the proposal's own G and nothing is estimated twice.
    """

    score: Score | None = None
    walk: tuple[str, ...] = ()
    step_range: ClassVar[float] = 2.0

    def first_step(self, size: int) -> float:
        return 2.4 / math.sqrt(size) if self.score is None else 1.2 / size ** (1 / 6)

    def acceptance_goal(self, size: int) -> float:
        return 0.25 + 0.2 / size if self.score is None else 0.55

    def evaluate(self, target: Target, position: Array, stream: Stream) -> Point:
        if self.score is None:
            log_prior, gradient = target.log_prior(position), jnp.zeros_like(position)
            log_likelihood = target.log_likelihood(position, stream)
        else:
            log_prior, slope = jax.value_and_grad(target.log_prior)(position)
            log_likelihood, gradient = target.score(position, stream, self.score)
            gradient += jnp.where(jnp.isfinite(slope), slope, 0.0)
            gradient = jnp.where(steered(target, self.walk), gradient, 0.0)
        log_likelihood = jnp.where(log_prior > -jnp.inf, log_likelihood, -jnp.inf)
        return Point(position, log_prior, log_likelihood, gradient, jnp.array(False), seed=stream.seed)

    def begin(self, target: Target, position: Any, stream: Stream, earlier: Point | None) -> Point:
        seed = np.broadcast_to(stream.seed, np.shape(position)[:-1] + stream.seed.shape)
        return Point.at(position)._replace(seed=seed)

    def step(self, target: Target, tuning: Tuning, point: Point, stream: Stream) -> tuple[Point, Stats]:
        size, step = len(point.position), jnp.exp(tuning.log_step)

        def drift(at: Point) -> Array:
            # A cap keeps a wild gradient from throwing every proposal away (Roberts and Tweedie, 1996).
            full = step * step / 2 * product(tuning.factor.T, at.gradient)
            return full / jnp.maximum(jnp.linalg.norm(full) / (2 * step * math.sqrt(size + 2)), 1.0)

        def log_t(white: Array) -> Array:
            return -(_FREEDOM + size) / 2 * jnp.log1p(product(white, white) / _FREEDOM)

        normals, (kind, threshold) = stream.child(0).normal((size + _FREEDOM,)), stream.child(1).uniform((2,))
        noise, local = normals[:size], kind >= tuning.independent
        jump, distant = drift(point) + step * noise, noise / jnp.sqrt(jnp.mean(normals[size:] ** 2))
        position = jnp.where(local, point.position, tuning.center) + product(
            tuning.factor, jnp.where(local, jump, distant)
        )
        proposal = self.evaluate(target, jnp.where(point.pending, point.position, position), stream.child(2))

        back = (jump + drift(proposal)) / step
        here = solve_lower(tuning.factor, point.position - tuning.center)
        log_ratio = jnp.where(local, (product(noise, noise) - product(back, back)) / 2, log_t(here) - log_t(distant))
        log_ratio += proposal.log_prior - point.log_prior
        log_ratio += tuning.temperature * (proposal.log_likelihood - point.log_likelihood)
        acceptance = jnp.where(point.pending, 1.0, jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0.0))))
        new = jax.tree.map(lambda yes, no: jnp.where(threshold < acceptance, yes, no), proposal, point)
        return new, Stats(acceptance, local, jnp.array(False), jnp.ones((), jnp.int32))


@dataclasses.dataclass(frozen=True)
class PMMH(MCMC):
    """Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

    A share `independent` of the proposals comes from a t distribution fitted in warm-up, and the rest are
    random-walk steps. Left out, the share is tuned; 0 gives the plain random walk.
    """

    independent: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.independent is not None and not 0 <= self.independent <= 1:
            raise MethodError(f"independent is a share of the proposals, from 0 to 1, not {self.independent}.")

    def kernel(self, target: Target) -> chain.Kernel:
        return Blocked() if target.parameters.blocks[1].size else Metropolis()

    def independent_share(self) -> float | None:
        return self.independent


@dataclasses.dataclass(frozen=True)
class PMALA(PMMH):
    """Particle MALA (Nemeth, Sherlock and Fearnhead, 2016): local steps follow the estimated gradient.

    With `curvature` they are also shaped by the estimated information. The parameters named in `walk` ignore the
    gradient; left out, those are the ones that are rounded or that move a threshold or a support.
    """

    independent: float | None = dataclasses.field(default=0.0, kw_only=True)
    score: Score = dataclasses.field(default=Kernel(), kw_only=True)
    curvature: bool = dataclasses.field(default=False, kw_only=True)
    walk: tuple[str, ...] | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_score(self.score)
        if self.curvature and self.independent != 0:
            raise MethodError("With curvature every proposal is local, so independent must be 0.")
        if self.walk is not None:
            object.__setattr__(self, "walk", (self.walk,) if isinstance(self.walk, str) else tuple(self.walk))

    def refusal(self, graph: Graph, method: Filter) -> str | None:
        for name in set(self.walk or ()) - graph.params.keys():
            return f"walk names {name!r}, which is not a parameter. {suggest(name, graph.params)}".rstrip(".")
        return score_refusal(self.score, graph, method)

    def kernel(self, target: Target) -> chain.Kernel:
        if reason := self.refusal(target.graph, target.filter):
            raise MethodError(f"With {target.filter}, {reason}.")
        walk = self.walk
        if walk is None:
            free = target.parameters.free if target.filter.random else ()
            walk = tuple(name for name in free if gradient_obstacle(target.graph, (name,)))
        return Curved(self.score, walk) if self.curvature else Metropolis(self.score, walk)
