"""Learning a proposal by adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, 2012).

Each round draws from the latest mixture, and the next mixture is fitted to the draws of all the rounds. A draw's weight
is the estimate of the posterior density, divided by the density of all the rounds' proposals together.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ssmppl._src.parameters.samplers.proposal import ProposalMixture, log_sum, refitted

_FRONTIER, _SCOUTS = 0.4, 6
"""This share of a round is drawn around so many draws at the edge of what has been explored. It is halved for a
posterior that is nearly Gaussian.
"""
_AT_STARTS, _ROUNDS_AT_STARTS = 0.1, 6
"""This share of the first rounds stays at the starts, so that a mode is not dropped before its mass is known."""


class Evaluated(NamedTuple):
    """Positions, each with the run of the filter that estimated its likelihood. The leading axes are common."""

    position: np.ndarray
    seed: np.ndarray
    log_prior: np.ndarray
    log_likelihood: np.ndarray

    @property
    def log_density(self) -> np.ndarray:
        return self.log_prior + self.log_likelihood

    def take(self, index: Any) -> "Evaluated":
        return Evaluated(*(field[index] for field in self))

    def followed_by(self, other: "Evaluated") -> "Evaluated":
        return Evaluated(*map(np.concatenate, zip(self, other, strict=True)))


Evaluate = Callable[[np.ndarray, np.random.Generator], Evaluated]


def normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def clipped(log_weights: np.ndarray, least: float) -> np.ndarray:
    """Normalised weights, with the largest lowered until `least` draws are effective (Koblents and Míguez, 2015)."""
    ordered = np.sort(log_weights[np.isfinite(log_weights)])[::-1]
    count = 1
    while True:
        weights = normalised(np.minimum(log_weights, ordered[min(count, len(ordered)) - 1]))
        if count >= len(ordered) or least * (weights @ weights) <= 1:
            return weights
        count = math.ceil(1.3 * count)


class Pool(NamedTuple):
    """The state of warm-up."""

    mixture: ProposalMixture
    """The latest fit."""
    sources: ProposalMixture
    """The proposals of all the rounds, each weighted by its number of draws."""
    positions: np.ndarray
    log_densities: np.ndarray
    log_sources: np.ndarray
    gains: np.ndarray
    """For each round, the log of the factor by which its refit raised the efficiency."""

    @staticmethod
    def empty(mixture: ProposalMixture) -> "Pool":
        nothing = np.zeros(0)
        return Pool(
            mixture, ProposalMixture(*(field[:0] for field in mixture)), mixture.centers[:0], nothing, nothing, nothing
        )

    @property
    def total(self) -> int:
        return len(self.positions)

    @property
    def log_weights(self) -> np.ndarray:
        return self.log_densities - self.log_sources

    @property
    def effective(self) -> float:
        """The effective number of draws."""
        return float(1 / np.sum(normalised(self.log_weights) ** 2)) if np.isfinite(self.log_densities).any() else 0.0

    @property
    def efficiency(self) -> float:
        """The fraction of the mixture's proposals that would be effective: 1 / E[w^2] for weights w with mean 1."""
        if not self.effective:
            return 1e-300
        relative = self.log_sources - self.mixture.defended().log_density(self.positions)
        squares = 2 * (self.log_weights - self.log_weights.max())
        return max(float(np.exp(2 * log_sum(squares / 2) - log_sum(squares + relative))), 1e-300)

    @property
    def least(self) -> float:
        """A fit to fewer effective draws than this would collapse."""
        return min(6 + 2 * self.positions.shape[1], self.total / 5)

    @property
    def located(self) -> bool:
        """Whether the weights can be believed at all."""
        return self.effective > 2 * self.least

    @property
    def surprised(self) -> bool:
        """Whether the last rounds came upon much that the mixture had missed."""
        return not self.located or self.gains[-3:].sum() > 0.7

    @property
    def _power(self) -> float:
        """The fit is to this power of the posterior, which carries it along ridges and into tails.

        That matters the more, the further the posterior is from a Gaussian, and costs the more, the more parameters.
        """
        count, size = self.mixture.centers.shape
        return 1 - min(0.6 * math.sqrt(count), 1.4) / (max(size, 3) + 1) if self.located else 0.75

    @property
    def settled(self) -> bool:
        """Whether the draws suffice for the mixture, and the last two rounds hardly improved it."""
        count = len(self.mixture.weights)
        enough = (5 * self.mixture.numbers / count + 50) * (min(count, 2) if self.mixture.is_compact else count)
        return self.effective >= enough and self.gains[-2:].sum() < 0.15

    def chosen(self, count: int, generator: np.random.Generator, power: float = 1.0) -> np.ndarray:
        """Different positions, chosen by a power of their weights. If too few are possible, they are repeated."""
        keys = power * self.log_weights + generator.gumbel(size=self.total)
        return self.positions[np.resize(np.argsort(-keys)[: max(np.isfinite(keys).sum(), 1)], count)]

    def _frontier(self, generator: np.random.Generator) -> np.ndarray:
        """Draws at which the posterior is high and few others were made.

        Densities are capped at a level that most of the posterior exceeds, or a lucky estimate would count for more.
        """
        order = np.argsort(self.log_densities)
        level = self.log_densities[order[np.searchsorted(np.cumsum(normalised(self.log_weights)[order]), 0.03)]]
        capped = self._replace(log_densities=np.minimum(self.log_densities, level))
        return capped.chosen(_SCOUTS, generator, 3.0)

    def _explorer(self, starts: ProposalMixture, generator: np.random.Generator) -> ProposalMixture:
        shares = np.sqrt(self.mixture.weights)
        proposal = self.mixture._replace(weights=shares / shares.sum()).defended()
        if not self.effective:
            return proposal
        share = _FRONTIER / 2 if self.located and self.mixture.is_compact else _FRONTIER
        proposal = proposal.mixed(self.mixture.beyond(self._frontier(generator)), share)
        return proposal.mixed(starts, _AT_STARTS) if len(self.gains) < _ROUNDS_AT_STARTS else proposal

    def after_round(
        self, count: int, starts: ProposalMixture, evaluate: Evaluate, generator: np.random.Generator
    ) -> "Pool":
        proposal = self._explorer(starts, generator)
        return self.joined_by(evaluate(proposal.draw(count, generator), generator), proposal, generator)

    def joined_by(self, draws: Evaluated, proposal: ProposalMixture, generator: np.random.Generator) -> "Pool":
        """With these draws from the proposal, and with the mixture fitted again."""
        source = proposal.times(len(draws.position))
        sources = self.sources.beside(source)
        earlier = np.logaddexp(self.log_sources, source.log_density(self.positions))
        pool = self._replace(
            sources=sources,
            positions=np.concatenate([self.positions, draws.position]),
            log_densities=np.concatenate([self.log_densities, draws.log_density]),
            log_sources=np.concatenate([earlier, sources.log_density(draws.position)]),
        )
        if pool.effective:
            weights = clipped(pool._power * pool.log_densities - pool.log_sources, pool.least)
            mixture = refitted(self.mixture, pool.positions, weights, generator)
        else:
            mixture = ProposalMixture.of(self.mixture.weights, self.mixture.centers, self.mixture.factors / 4)
        gain = math.log(pool._replace(mixture=mixture).efficiency / pool.efficiency)
        return pool._replace(mixture=mixture, gains=np.append(self.gains, gain))
