"""The PHD filter for targets that each give a cluster of detections (Johansen, 2006, section 3.5).

A target is detected with probability p, and then gives a Poisson(a) number of points. For a set W of detections,

    A(W) = sum_i w_i p_i exp(-a_i) prod_{z in W} a_i h(z | x_i),     A() = sum_i w_i (1 - p_i + p_i exp(-a_i))

The scan's density is proportional to D, the sum over all ways to split it into clutter and k cells W, of
prod k(z) prod A(W) sum_{j <= n - k} A()^j / j!, where n bounds the number of targets. The new weights are
w_i d log D / d w_i. Theorem 3.5.1 of the thesis counts the undetected term k times, which this does not.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, logsumexp

from ssmppl._src.core.errors import require_count
from ssmppl._src.core.numerics.resampling import normalise
from ssmppl._src.toolkits.tracking.phd import PHD, Updated
from ssmppl._src.toolkits.tracking.scans import Scan
from ssmppl._src.toolkits.tracking.scene import Scene

MOST_DETECTIONS = 10
# A finite substitute for log 0, which would put NaN in the gradient.
_LOG_ZERO = -1e30


@functools.cache
def _splits(size: int) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of a set of `size` bits and a subset that contains its lowest bit, so no partition counts twice."""
    whole, cell = np.divmod(np.arange(4**size), 2**size)
    kept = (cell & ~whole == 0) & (cell & whole & -whole != 0)
    return whole[kept], cell[kept]


def _log_density(log_cells: Array, log_rest: Array, most: int | None) -> Array:
    """log D. Sets are indexed by their bits; `log_rest` is the log density of the other detections as clutter."""
    size = len(log_cells).bit_length() - 1
    whole, cell = _splits(size)

    def add_cell(log_sums: Array, _: None) -> tuple[Array, Array]:
        terms = log_cells[cell] + log_sums[whole ^ cell]
        top = jnp.maximum(jax.ops.segment_max(lax.stop_gradient(terms), whole, 2**size), _LOG_ZERO)
        sums = jax.ops.segment_sum(jnp.exp(terms - top[whole]), whole, 2**size)
        return jnp.where(sums > 0, top + jnp.log(jnp.where(sums > 0, sums, 1.0)), _LOG_ZERO), logsumexp(
            log_sums + log_rest
        )

    cells = size if most is None else min(size, most)
    by_cells = lax.scan(add_cell, jnp.full_like(log_cells, _LOG_ZERO).at[0].set(0.0), length=cells + 1)[1]
    if most is None:
        return logsumexp(by_cells) + jnp.exp(log_cells[0])
    unseen = np.arange(most + 1)
    allowed = np.arange(cells + 1)[:, None] + unseen <= most
    return logsumexp(jnp.where(allowed, by_cells[:, None] + unseen * log_cells[0] - gammaln(unseen + 1.0), _LOG_ZERO))


@dataclasses.dataclass(frozen=True)
class ClusterPHD(PHD):
    """Sums over every partition of a scan, so a scan holds at most 10 detections.

    With `most`, the update assumes that there are at most that many targets.
    """

    particles: int = 1024
    births: int = 1024
    most: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.most is not None:
            require_count("most", self.most)

    def refusal(self, scene: Scene, detections: int) -> str | None:
        if scene.points is None:
            return "the scene does not say how many detections a target gives. Set points=, or use tracking.PHD()"
        if detections > MOST_DETECTIONS:
            return f"it sums over all partitions of at most {MOST_DETECTIONS} detections, and a row has {detections}"
        return None

    def size(self, detections: int) -> int:
        return 2 * 2**detections

    def update(self, log_weights: Array, log_fit: Array, detection: Array, points: Any, scan: Scan) -> Updated:
        size = len(log_fit)
        members = (np.arange(2**size)[:, None] >> np.arange(size)) & 1 == 1
        # Padding cannot come from a target, and counts as clutter with a factor of 1.
        log_fit = jnp.where(scan.present[:, None], log_fit + jnp.log(points), -jnp.inf)
        log_rest = jnp.sum(jnp.where(~members & scan.present, scan.log_clutter, 0.0), 1)
        joint = (log_weights + jnp.log(detection) - points)[None]
        for own in log_fit:
            joint = jnp.concatenate([joint, joint + own])
        within, log_cells = jax.vmap(normalise)(
            joint.at[0].set(log_weights + jnp.log1p(detection * jnp.expm1(-points)))
        )
        log_density, expected = jax.value_and_grad(_log_density)(
            jnp.maximum(log_cells, _LOG_ZERO), jnp.maximum(log_rest, _LOG_ZERO), self.most
        )
        possible, mass = log_density > _LOG_ZERO / 2, jnp.sum(jnp.exp(log_weights))
        weights = jnp.where(possible, jnp.dot(expected, within, precision="highest"), jnp.exp(log_weights))
        probability, likeliest = lax.top_k(jnp.where(possible, expected[1:], 0.0), size)
        if self.most is not None:
            counts = np.arange(1, self.most + 1)
            mass = jnp.logaddexp(0.0, logsumexp(counts * jnp.log(mass) - gammaln(counts + 1.0)))
        candidate_weights = probability[:, None] * within[1 + likeliest]
        return Updated(weights, candidate_weights, jnp.where(possible, log_density - mass, -jnp.inf))
