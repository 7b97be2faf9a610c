"""The pseudo-marginal Metropolis-Hastings kernel."""

import dataclasses
import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.core.numerics.linalg import product
from ssmppl._src.core.numerics.metropolis import metropolis_test
from ssmppl._src.core.numerics.streams import Stream, spliced
from ssmppl._src.core.runtime import current_precision, host_seeds, to_numpy
from ssmppl._src.lowering.twisted import rough_mode
from ssmppl._src.parameters import adaptation
from ssmppl._src.parameters.adaptation import FROZEN, Adaptation
from ssmppl._src.parameters.samplers import chain
from ssmppl._src.parameters.samplers.chain import Point, Record, Stats, Tuning, accept_or_stay, run_chunk
from ssmppl._src.parameters.samplers.curvature import follows_gradient
from ssmppl._src.parameters.samplers.mixture import fit_mixture
from ssmppl._src.plan.target import Target
from ssmppl._src.states.scores.base import Score

_STRONGEST_SCREEN = 4.0
"""Clipping the first-stage log ratio of delayed acceptance keeps a poor approximation from trapping the chain.

See Banterle et al. (2019).
"""
_FIRST_SEEDS = 0
"""The set of host seeds that a chain begins with."""


@functools.cache
def _placeholders(size: int, precision: str) -> tuple[Tuning, Adaptation]:
    """Settings of the same types as a chain's, for a step that only evaluates. `precision` is the current one."""
    center, factor = np.zeros(size), np.eye(size)
    return Tuning(center, factor, 0.0, 0.0, mixture=fit_mixture(center, factor)).typed(), FROZEN.typed()


@dataclasses.dataclass(frozen=True)
class PseudoMarginal(chain.ChainKernel):
    """A mixture of two Metropolis-Hastings kernels, in coordinates whitened by the tuning.

    The local one proposes z' = z + step^2 G / 2 + step e, where G is the estimated gradient, or 0 for a random walk.
    The other makes independence proposals from the tuning's mixture. The chain is exact for any G, because the reverse
    density uses the proposal's own G and nothing is estimated twice.

    A `screen` gives delayed acceptance: a proposal must first pass the test under a cheap approximation of the
    posterior, and only then is the filter run. The second test divides the first one's ratio out (Christen and Fox,
    2005).

    With `blocks`, each block of rows has a seed of its own, and a proposal redraws only a fraction of the seeds. The
    two likelihood estimates that a test compares are then positively correlated (Tran, Kohn, Quiroz and Villani, 2016).
    """

    score: Score | None = None
    walk: tuple[str, ...] = ()
    screen: str | None = None
    blocks: int = 0
    step_range: ClassVar[float] = 2.0

    def first_step(self, size: int) -> float:
        return adaptation.random_walk_step(size) if self.score is None else 1.2 / size ** (1 / 6)

    def acceptance_goal(self, size: int) -> float:
        return adaptation.random_walk_goal(size) if self.score is None else 0.55

    def fit_proposal(self, tuning: Tuning, record: Record | None, noise: float) -> Tuning:
        mixture = fit_mixture(tuning.center, tuning.factor, None if record is None else record.position)
        if record is None or self.screen in (None, "laplace"):
            return tuning._replace(mixture=mixture, screening=float(record is not None))
        density = record.log_prior + record.log_likelihood
        with np.errstate(invalid="ignore"):
            close = np.var(density - mixture.log_density(record.position, np)) < 0.5 * np.var(density) + noise
        return tuning._replace(mixture=mixture, screening=float(close or self.screen == "gaussian"))

    def screen_in_use(self, tuning: Tuning) -> str | None:
        return ("gaussian" if self.screen == "auto" else self.screen) if tuning.screening else None

    def begin(self, target: Target, position: Any, stream: Stream, earlier: Point | None) -> Point:
        return self._pending(position, host_seeds(stream, _FIRST_SEEDS, self.blocks) if self.blocks else stream.seed)

    def _pending(self, position: Any, seed: Any) -> Point:
        point = Point.at(position)
        return point._replace(seed=seed, latent=point.log_prior if self.screen == "laplace" else None)

    def _evaluate(self, target: Target, position: Array, seed: Array) -> tuple[Array, Array]:
        """The log-likelihood, and the gradient of the log posterior."""
        stream = spliced(seed, target.rows.length) if self.blocks else Stream(seed)
        if self.score is None:
            return target.log_likelihood(position, stream), jnp.zeros_like(position)
        prior_gradient = jax.grad(target.log_prior)(position)
        log_likelihood, gradient = target.score(position, stream, self.score)
        gradient += jnp.where(jnp.isfinite(prior_gradient), prior_gradient, 0.0)
        return log_likelihood, jnp.where(follows_gradient(target, self.walk), gradient, 0.0)

    def _seed(self, tuning: Tuning, point: Point, stream: Stream) -> Array:
        if not self.blocks:
            return stream.seed
        fresh = jax.vmap(lambda block: stream.child(block).seed)(np.arange(self.blocks, dtype=np.uint32))
        renewed = (stream.uniform((self.blocks,)) >= tuning.correlation) & ~point.pending
        return jnp.where(renewed.reshape(-1, *[1] * (fresh.ndim - 1)), fresh, point.seed)

    def step(self, target: Target, tuning: Tuning, point: Point, stream: Stream) -> tuple[Point, Stats]:
        size, step, mixture = len(point.position), jnp.exp(tuning.log_step), tuning.mixture

        def drift(gradient: Array) -> Array:
            # Truncation keeps a huge gradient from having every proposal rejected (Roberts and Tweedie, 1996).
            full = step * step / 2 * product(tuning.factor.T, gradient)
            return full / jnp.maximum(jnp.linalg.norm(full) / (2 * step * math.sqrt(size + 2)), 1.0)

        noise_stream, uniform_stream, seed_stream, mixture_stream = stream.split(4)
        noise = noise_stream.normal((size,))
        kind, screen_uniform, accept_uniform = uniform_stream.uniform((3,))
        local, jump = kind >= tuning.independent, step * noise + (drift(point.gradient) if self.score else 0.0)
        position = jnp.where(local, point.position + product(tuning.factor, jump), mixture.draw(noise, mixture_stream))
        position = jnp.where(point.pending, point.position, position)
        log_prior = target.log_prior(position)
        seed = self._seed(tuning, point, seed_stream)
        before, after = mixture.log_density(jnp.stack([point.position, position]))
        log_ratio = jnp.where(local, 0.0, before - after)

        approximate, screen_log_ratio = None, jnp.zeros(())
        if self.screen == "laplace":
            approximate = log_prior + rough_mode(target.system(position), target.rows).log_likelihood
            screen_log_ratio = approximate - point.latent + log_ratio
        elif self.screen:
            screen_log_ratio = after - before + log_ratio
        screen_log_ratio = tuning.screening * jnp.clip(
            jnp.nan_to_num(screen_log_ratio), -_STRONGEST_SCREEN, _STRONGEST_SCREEN
        )
        passed = (
            metropolis_test(screen_log_ratio, screen_uniform, force=point.pending)[0]
            if self.screen
            else jnp.array(True)
        )
        if self.screen:
            skipped = jnp.array(-jnp.inf), point.gradient
            log_likelihood, gradient = lax.cond(passed, lambda: self._evaluate(target, position, seed), lambda: skipped)
        else:
            log_likelihood, gradient = self._evaluate(target, position, seed)
        log_likelihood = jnp.where(log_prior > -jnp.inf, log_likelihood, -jnp.inf)

        if self.score:
            back = (jump + drift(gradient)) / step
            log_ratio += jnp.where(local, (product(noise, noise) - product(back, back)) / 2, 0.0)
        log_ratio += log_prior - point.log_prior + log_likelihood - point.log_likelihood
        proposal = Point(position, log_prior, log_likelihood, gradient, jnp.array(False), approximate, seed)
        new, acceptance = accept_or_stay(point, proposal, log_ratio - screen_log_ratio, accept_uniform)
        return new, Stats(acceptance, local, jnp.array(False), passed.astype(jnp.int32))

    def __call__(self, target: Target, position: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """The log prior and the log-likelihood, by the chain's own compiled code. `seeds` has one for each block."""
        point, unused = self._pending(position, seeds), Stream(to_numpy(seeds[0]))
        tuning, rule = _placeholders(len(position), current_precision())
        found = run_chunk(self, target, tuning, rule, point, unused, np.int32(0), np.int32(1))[0]
        return np.array([found.log_prior, found.log_likelihood], float)
