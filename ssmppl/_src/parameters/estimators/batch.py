"""The log-likelihoods and gradients of several series, each at several positions, as one batch."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.core.numerics.platform import on_cpu
from ssmppl._src.core.programs import program
from ssmppl._src.core.runtime import stream_of
from ssmppl._src.parameters.estimators.base import estimate
from ssmppl._src.plan.target import QuickLikelihood, Target, value_and_gradient
from ssmppl._src.states.scores.kernel import Kernel


@program
def vectorised(stacked: Target, series: Array, positions: Array) -> tuple[Array, Array]:
    """The leaves of `stacked` have the series as their first axis."""

    def one(number: Array, position: Array) -> tuple[Array, Array]:
        return value_and_gradient(jax.tree.map(lambda leaf: leaf[number], stacked), position)

    return jax.vmap(one)(series, positions)


class Likelihoods:
    """For targets that differ only in their data and fixed values, and whose filter is not random.

    An accelerator evaluates up to `width` positions at once. A CPU takes them in turn, by the program that serves a
    single position, so that nothing more is compiled. The value is NaN where a filter's quick form fails.
    """

    def __init__(self, targets: Sequence[Target], width: int) -> None:
        self.targets, self.width = targets, width
        self.quick = list(map(QuickLikelihood, targets)) if on_cpu() and targets[0].has_quick_form else None
        self.stacked = None if on_cpu() else jax.tree.map(lambda *leaves: jnp.stack(leaves), *targets)

    def __call__(self, series: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.quick:
            return QuickLikelihood.of_each([self.quick[number] for number in series], positions)
        if self.stacked is None:
            targets = [self.targets[number] for number in series]
            each = [estimate(*pair, stream_of(0), 0, Kernel()) for pair in zip(targets, positions, strict=True)]
            return np.array([own[0] for own in each]), np.array([own[1] for own in each])
        padded = np.minimum(np.arange(self.width), len(series) - 1)
        found = vectorised(self.stacked, series[padded], np.asarray(positions[padded], jnp.result_type(float)))
        return np.asarray(found[0], float)[: len(series)], np.asarray(found[1], float)[: len(series)]
