"""Sequential quasi-Monte Carlo (Gerber and Chopin, 2015)."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.special import ndtri

from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.system import normal_size
from ssmppl._src.states.filters.loop import LoopSettings
from ssmppl._src.states.filters.particle import Default, ParticleFilter

_BITS = 20


@functools.lru_cache(16)
def _sobol(size: int, count: int) -> np.ndarray:
    points = scipy.stats.qmc.Sobol(size, scramble=False).random_base2((count - 1).bit_length())[:count]
    return (points.T * 2**_BITS).astype(np.uint32)


def sobol_normals(stream: Stream, shape: tuple[int, int], row: Row) -> Array:
    """Sobol points with a random digital shift, mapped to normals. Each particle's are exactly standard normal."""
    if not shape[0]:
        return jnp.zeros(shape)
    shift_stream, jitter_stream = stream.split(2)
    shift = (shift_stream.uniform((shape[0], 1)) * 2**_BITS).astype(np.uint32)
    cells = _sobol(*shape) ^ shift
    within = jitter_stream.uniform(shape)
    # The probability is measured from the nearer tail, so that it is never rounded to 0 or 1.
    upper = cells >= 2 ** (_BITS - 1)
    tail = ndtri((jnp.where(upper, 2**_BITS - 1 - cells, cells) + within) / 2**_BITS)
    return jnp.where(upper, -tail, tail)


@dataclasses.dataclass(frozen=True)
class SQMC(ParticleFilter):
    """The bootstrap filter with its particles in Hilbert order and its Gaussian noise from Sobol points.

    The variance falls faster than 1 / particles, the more so the smaller the state. Other draws are pseudo-random.
    """

    particles: int = Default(512)
    resample_below: float = dataclasses.field(default=1.0, init=False, repr=False)
    resampling: str = dataclasses.field(default="sorted", init=False, repr=False)
    resample_every: int = dataclasses.field(default=1, init=False, repr=False)

    @property
    def settings(self) -> LoopSettings:
        return super().settings._replace(normals=sobol_normals)

    def refusal(self, graph: Graph) -> str | None:
        if not normal_size(graph.transition):
            return "the transition has no Gaussian draw that quasi-random points could replace"
        return super().refusal(graph)
