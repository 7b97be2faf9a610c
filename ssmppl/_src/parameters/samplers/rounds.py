"""Advancing several chains together, in rounds, between which a run can be saved or interrupted."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ssmppl._src.core.checkpoint import Checkpoint
from ssmppl._src.core.errors import warn
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.parallel import from_every_host, in_parallel
from ssmppl._src.core.runtime import substream, to_numpy
from ssmppl._src.parameters.adaptation import Adaptation
from ssmppl._src.parameters.samplers.chain import (
    CHUNK,
    ChainKernel,
    Point,
    Record,
    Stats,
    Tuning,
    chunk_runner,
)
from ssmppl._src.plan.target import Target

_SECONDS_A_ROUND = 1.0


class _Progress(NamedTuple):
    done: Any
    points: list[Point]
    log_steps: list[Any]
    record: Record


def kept_latent(checkpoint: Checkpoint, chains: int) -> bool:
    """Whether the saved warm-up is of chains whose points each have a seed and one `latent` array."""
    record = Record(0, 0, 0, 0, Stats(0, 0, 0, 0), 0)
    point: Any = Point._make([0] * len(Point._fields))
    return checkpoint.arrays("window 0") == len(jax.tree.leaves(_Progress(0, [point] * chains, [0] * chains, record)))


def _first(record: Record, count: int) -> Record:
    return jax.tree.map(lambda column: column[:, :count], record)


def _thinned(record: Record, thin: int) -> Record:
    """The last iteration of every `thin`, with the statistics of them all."""
    blocks = jax.tree.map(lambda column: column.reshape(len(column) // thin, thin, *column.shape[1:]), record)
    acceptance, local, diverging, evaluations = blocks.stats
    stats = Stats(acceptance.mean(1), local.all(1), diverging.any(1), evaluations.sum(1))
    return jax.tree.map(lambda column: column[:, -1], blocks)._replace(stats=stats)


@dataclasses.dataclass
class Chains:
    """The current state of all the chains of a run."""

    kernel: ChainKernel
    target: Target
    tuning: Tuning
    points: list[Point]
    noise: float
    """The variance of the log-likelihood estimate."""
    checkpoint: Checkpoint
    pace: float = 1.0
    """The number of iterations in a round. It is set from the elapsed time, and no draw depends on it."""
    history: list[Record] = dataclasses.field(default_factory=list)
    """The latest windows of warm-up."""
    apart: list[Tuning] | None = None
    """A tuning for each chain, while they do not share one."""

    def recent(self) -> Record:
        """The iterations of the latest windows, joined into one chain."""
        return jax.tree.map(
            lambda *parts: np.concatenate([part.reshape(1, -1, *part.shape[2:]) for part in parts], 1), *self.history
        )

    def _advance(
        self, rule: Adaptation, first: int, count: int, thin: int, chain: tuple[Point, Any, Stream, Tuning]
    ) -> tuple[Point, Any, Record]:
        (point, log_step, stream, tuning), parts = chain, []
        for start in range(first, first + count, CHUNK):
            length, tuning = np.int32(min(CHUNK, first + count - start)), tuning._replace(log_step=log_step)
            point, log_step, records = to_numpy(
                chunk_runner(self.kernel)(
                    self.kernel, self.target, tuning, rule, point, stream, np.int32(start), length
                )
            )
            parts.append(records)
        return point, log_step, _thinned(jax.tree.map(lambda *columns: np.concatenate(columns)[:count], *parts), thin)

    def run(
        self,
        phase: str,
        rule: Adaptation,
        stream: Stream,
        count: int,
        thin: int,
        bar: Any,
        interruptible: bool = False,
        review: tuple[int, Callable[[Record], bool]] | None = None,
    ) -> Record:
        """`count` draws of every chain, shaped (chain, draw, ...). If `interruptible`, Ctrl-C gives those so far.

        A `review` is a number of draws, and a function that says from those whether the run should end there.
        """
        chains = len(self.points)
        rule = rule.typed()
        streams = [substream(stream, chain) for chain in range(chains)]
        tunings = [own.typed() for own in self.apart] if self.apart else [self.tuning.typed()] * chains
        blank = Record.blank(self.kernel, self.points[0], chains, count)
        fresh = _Progress(0, self.points, [own.log_step for own in tunings], blank)
        progress = self.checkpoint.restore(phase, fresh)
        bar.update(int(progress.done) * thin * chains)
        try:
            while (done := int(progress.done)) < count:
                if review and done == review[0] and review[1](_first(progress.record, done)):
                    break
                end = min(review[0], count) if review and done < review[0] else count
                length, began = int(np.clip(self.pace // thin, 1, end - done)), time.perf_counter()
                advance = functools.partial(self._advance, rule, done * thin, length * thin, thin)
                each = zip(progress.points, progress.log_steps, streams, tunings, strict=True)
                points, log_steps, parts = zip(*in_parallel(advance, each), strict=True)
                for whole, *columns in zip(*map(jax.tree.leaves, (progress.record, *parts)), strict=True):
                    whole[:, done : done + length] = columns
                progress = _Progress(done + length, list(points), list(log_steps), progress.record)
                self.checkpoint.record(phase, progress)
                bar.update(length * thin * chains)
                self.pace = min(from_every_host(length * thin * _SECONDS_A_ROUND / (time.perf_counter() - began)))
        except KeyboardInterrupt:
            if not (interruptible and progress.done):
                raise
            warn(f"Interrupted: each chain has {progress.done} of its {count} draws.")
        self.points = progress.points
        return _first(progress.record, int(progress.done))
