"""The Feynman-Kac model twisted by a Laplace approximation of the path."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.core.numerics.linalg import product, solve_upper
from ssmppl._src.core.numerics.resampling import log_mixture
from ssmppl._src.data.series import Row
from ssmppl._src.lowering.feynman_kac import FeynmanKac, Propagated
from ssmppl._src.lowering.laplace import Guide, Tilted, guided_positions, next_state, tilt
from ssmppl._src.lowering.system import Noise, State, block_name, normal_size, pick
from ssmppl._src.lowering.trees import either

# A child of a move's stream. `Noise.split` takes the two before it.
_DEFENSIVE_CHOICE = 2


class TwistedModel(FeynmanKac):
    """Each particle's noise is drawn from its prior times psi, and weighted by the exact density ratio.

    The weight never relies on the approximation being good, so the likelihood stays unbiased. Where the
    transition is affine in its noise, this is the psi-auxiliary filter of Guarniero, Johansen and Lee (2017).
    """

    first_noise: Array
    rows: int = eqx.field(static=True)

    @property
    def defensive(self) -> float:
        """The same fraction of moves is also left untwisted.

        That bounds the weights where the tails of psi are too thin (Hesterberg, 1995), and adds at most 2 / particles
        to the variance over the whole series.
        """
        return min(0.2, 2 / self.rows)

    @jax.jit
    def _tilted(self, particle: State | None, row: Row) -> Tilted:
        system, graph = self.system, self.system.graph
        guide: Guide = row.guide
        modal = self.first_noise if particle is None else guide.noise

        def function(noise: Array) -> tuple[Array, Array]:
            vector = pick(graph, next_state(system, particle, row, noise), guided_positions(graph))
            return vector, vector

        loading, vector = jax.jacfwd(function, has_aux=True)(modal)
        tilted = tilt(vector - guide.mode - product(loading, modal), loading, guide.slope, guide.curvature)
        # A particle at which the transition cannot be linearised moves as the bootstrap filter's would.
        usable = jnp.isfinite(tilted.log_mass)
        untwisted = Tilted(jnp.zeros(len(modal)), jnp.eye(len(modal)), jnp.zeros(()))
        return either(usable, tilted, untwisted)

    def look_ahead(self, particle: State, row: Row) -> Array:
        return self._tilted(particle, row).log_mass

    def move(self, particle: State | None, row: Row, noise: Noise) -> Propagated:
        block = block_name(particle)
        program = self.system.graph.blocks[block]
        first, second = noise.split(normal_size(program))
        tilted = self._tilted(particle, row)
        untwisted = noise.stream.child(_DEFENSIVE_CHOICE).uniform() < self.defensive
        normals = jnp.where(untwisted, first.normals, tilted.mean + solve_upper(tilted.factor.T, first.normals))
        moved = self.system.execute(program, particle, row, first._replace(normals=normals))
        whitened = product(tilted.factor.T, normals - tilted.mean)
        log_tilt = 0.5 * (product(normals, normals) - product(whitened, whitened)) + tilted.log_det
        log_ratio = -log_mixture(self.defensive, log_tilt)
        return self.observe(block, moved, row, second, log_ratio)
