"""Metropolis-Hastings chains whose proposals are evaluated in batches and then accepted in turn.

Every proposal is reversible under one mixture q: it is an independent draw from q, or a local step by its `near`.
So each is accepted with probability min(1, w' / w), where w is the estimate of the posterior density divided by q
(Tierney, 1994). A chain keeps its estimate until it moves, which makes it exact (Andrieu and Roberts, 2009).
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssmppl._src.parameters.samplers.importance import Evaluated
from ssmppl._src.parameters.samplers.proposal import ProposalMixture

STEPS = (0.2, 0.9)
"""The lengths of the local steps are spread evenly over this range, on a log scale."""


class ChainDraws(NamedTuple):
    """Shaped (draw, chain). Each is the last of some iterations."""

    points: Evaluated
    acceptance: np.ndarray
    """The sum over those iterations."""
    iterations: np.ndarray

    def take(self, index: slice | np.ndarray) -> "ChainDraws":
        return ChainDraws(self.points.take(index), self.acceptance[index], self.iterations[index])

    def merged(self, lengths: np.ndarray) -> "ChainDraws":
        """One draw for each run of so many."""
        ends = np.cumsum(lengths)
        return ChainDraws(self.points.take(ends - 1), *(np.add.reduceat(own, ends - lengths) for own in self[1:]))


def spread(total: int, count: int) -> np.ndarray:
    """`count` whole numbers that are nearly equal and add up to `total`."""
    return np.diff(np.arange(count + 1) * total // count)


class BatchedKernel(NamedTuple):
    proposal: ProposalMixture
    independent: float
    """The fraction of the iterations that are not local."""
    evaluate: Callable[[np.ndarray, np.ndarray], Evaluated]
    """From positions and seeds."""
    seeds: Callable[[int, np.random.Generator], np.ndarray]
    batch: int
    """Batches are filled up to a multiple of this. No draw depends on it."""

    def run(
        self, state: Evaluated, first: int, count: int, generator: np.random.Generator
    ) -> tuple[ChainDraws, Evaluated]:
        """`count` iterations from number `first` on, and the independent proposals among them.

        A local step must wait for its chain's state. The independent proposals that follow it fill up its batch.
        """
        chains, size = state.position.shape
        local = np.diff(np.floor((first + np.arange(count + 1)) * (1 - self.independent))) > 0
        # Row 0 holds the state, and row i + 1 the proposals of iteration i, each with one slot for each chain.
        slots = np.arange((count + 1) * chains).reshape(count + 1, chains)
        blank = np.zeros(count * chains)
        table = state.followed_by(
            Evaluated(np.zeros((len(blank), size)), self.seeds(len(blank), generator), blank, blank)
        )
        waiting = independent = slots[1:][~local].ravel()
        table.position[waiting] = self.proposal.draw(len(waiting), generator)
        log_weights = np.zeros(slots.size)
        log_weights[:chains] = state.log_density - self.proposal.log_density(state.position)
        thresholds = -generator.exponential(size=(count, chains))
        steps = np.exp(generator.uniform(np.log(STEPS[0]), np.log(STEPS[1]), (count, chains)))

        def evaluate(which: np.ndarray) -> None:
            found = self.evaluate(table.position[which], table.seed[which])
            for column, values in zip(table, found, strict=True):
                column[which] = values
            log_weights[which] = found.log_density - self.proposal.log_density(found.position)

        held, log_ratios = slots.copy(), np.zeros((count, chains))
        bounds = np.unique([0, *np.flatnonzero(local), count])
        for begin, end in itertools.pairwise(bounds):
            own = slots[begin + 1][: chains * local[begin]]
            if len(own):
                table.position[own] = self.proposal.near(table.position[held[begin]], steps[begin], generator)
            due = int(np.searchsorted(waiting, slots[end, -1], "right"))
            due += -(due + len(own)) % self.batch
            if len(own) or len(waiting[:due]):
                evaluate(np.concatenate([own, waiting[:due]]))
            waiting = waiting[due:]
            with np.errstate(invalid="ignore"):
                for i in range(begin, end):
                    log_ratios[i] = log_weights[slots[i + 1]] - log_weights[held[i]]
                    held[i + 1] = np.where(log_ratios[i] > thresholds[i], slots[i + 1], held[i])
        acceptance = np.nan_to_num(np.exp(np.minimum(log_ratios, 0.0)))
        return ChainDraws(table.take(held[1:]), acceptance, np.ones((count, chains), np.int32)), table.take(independent)
