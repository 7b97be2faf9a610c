"""A posterior at many positions, by one compiled program.

On a GPU the filters of a batch run side by side. On a CPU the particles already fill the vector axis, and under `vmap`
a filter would resample at every row and wait for its slowest rejection loop. So there the program runs the filters in
turn, and the positions are divided among the cores. A result depends only on its own position and seed.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.core.numerics.platform import on_cpu
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.parallel import in_parallel, workers
from ssmppl._src.core.programs import program
from ssmppl._src.core.progress import Phase
from ssmppl._src.plan.guided import guided_batch, is_guided, lane_count
from ssmppl._src.plan.memory import filter_size

_IN_TURN = 64
"""The most filters that one call runs in turn."""
_MOST_LANES, _NUMBERS_ON_A_GPU = 256, 2**24
"""A GPU runs at most so many filters side by side, which together hold at most so many numbers."""
_SHORTEST_CALL, _LONGEST_CALL = 5e4, 1e7
"""In particle-steps. Less is not worth a thread, and more would delay an interruption."""


def particle_steps(target: Any) -> int:
    """The number of times that one run of the filter moves a particle."""
    return int(getattr(target.filter, "particles", 1)) * target.rows.number.size * target.graph.substeps


def lanes(target: Any) -> int:
    """How many positions are evaluated side by side. Fewer take as long."""
    if is_guided(target):
        return lane_count(target)
    if on_cpu() or target.mesh is not None:
        return 1
    fitting = _NUMBERS_ON_A_GPU // (filter_size(target.graph, target.filter) * (target.parameters.units or 1))
    return min(2 ** max(fitting.bit_length() - 1, 0), _MOST_LANES)


@program
def side_by_side(target: Any, positions: Array, seeds: Array) -> Array:
    """The log priors and the log-likelihoods, stacked."""
    log_likelihoods = jax.vmap(lambda at, seed: target.log_likelihood(at, Stream(seed)))(positions, seeds)
    return jnp.stack([jax.vmap(target.log_prior)(positions), log_likelihoods])


@program
def in_turn(target: Any, positions: Array, seeds: Array, count: Array) -> Array:
    """As `side_by_side`, for the first `count` positions only."""

    def one(i: Array, found: Array) -> Array:
        values = target.log_prior(positions[i]), target.log_likelihood(positions[i], Stream(seeds[i]))
        return found.at[:, i].set(jnp.stack(values))

    return lax.fori_loop(0, count, one, jnp.zeros((2, len(positions)), positions.dtype))


def _piece(target: Any, width: int, bar: Phase | None, part: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    count = len(part[0])
    together = width > 1 or is_guided(target)
    filled = np.minimum(np.arange(width if together else _IN_TURN), count - 1)
    arguments = (target, part[0][filled], part[1][filled])
    batch = guided_batch if is_guided(target) else side_by_side
    found = np.asarray(batch(*arguments) if together else in_turn(*arguments, np.int32(count)), float)
    if bar is not None:
        bar.update(count)
    return found[:, :count]


def evaluate_all(target: Any, positions: Any, seeds: Any, bar: Phase | None = None) -> tuple[np.ndarray, np.ndarray]:
    """A `Target`'s log priors and log-likelihoods. Position i is filtered with `Stream(seeds[i])`.

    `bar` advances by one for each position.
    """
    positions, seeds = np.asarray(positions, jax.dtypes.canonicalize_dtype(float)), np.asarray(seeds)
    if len(positions) != len(seeds):
        raise ValueError(f"There are {len(positions)} positions and {len(seeds)} seeds.")
    target = target if target.probe is None else dataclasses.replace(target, probe=None)
    size = width = lanes(target)
    if width == 1 and len(positions) > 1 and not is_guided(target):
        steps = particle_steps(target)
        share = max(-(-len(positions) // workers()), _SHORTEST_CALL // steps)
        size = int(max(min(share, _LONGEST_CALL // steps, _IN_TURN), 1))
    parts = [(positions[i : i + size], seeds[i : i + size]) for i in range(0, len(positions), size)]
    piece = functools.partial(_piece, target, width, bar)
    found = in_parallel(piece, parts) if len(parts) > 1 else list(map(piece, parts))
    log_priors, log_likelihoods = np.concatenate([np.zeros((2, 0)), *found], axis=1)
    return log_priors, log_likelihoods
