"""The Feynman-Kac model twisted by a Laplace approximation of the path.

Each row has a Gaussian twisting function psi_t that approximates p(this and later rows | x_t):

    log psi_t(x) = slope' (x - mode) - (x - mode)' curvature (x - mode) / 2

Curvature of the wrong sign is dropped, so every psi_t is log-concave whatever the model.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.core.numerics.linalg import cholesky, product, solve_lower, solve_upper
from ssmppl._src.core.numerics.resampling import log_mixture
from ssmppl._src.data.series import Row
from ssmppl._src.lowering.feynman_kac import FeynmanKac, Propagated
from ssmppl._src.lowering.laplace import Effort, Passes, PathMode, prior_plan
from ssmppl._src.lowering.noise_path import guided, transited
from ssmppl._src.lowering.system import Noise, State, System, block_name, normal_size
from ssmppl._src.lowering.trees import either, zeros_of

# A child of a move's stream. `Noise.split` takes the two before it.
_DEFENSIVE_CHOICE = 2
_ROUGHLY = Effort(0.01, 60)


class Guide(NamedTuple):
    """One row's twisting function psi_t."""

    mode: Array
    slope: Array
    curvature: Array
    noise: Array
    """The row's noise on the modal path; the first row's is kept apart, in `TwistedModel.first_noise`."""


class Tilted(NamedTuple):
    """The law of a row's noise, times psi: Normal(mean, (factor factor')^-1), with mass exp(log_mass)."""

    mean: Array
    factor: Array
    log_mass: Array

    @property
    def log_det(self) -> Array:
        return jnp.sum(jnp.log(jnp.diagonal(self.factor)))


def tilt(offset: Array, loading: Array, slope: Array, curvature: Array) -> Tilted:
    """Tilt standard normal noise e by psi at x - mode = offset + loading e."""
    gradient = slope - product(curvature, offset)
    factor = cholesky(jnp.eye(loading.shape[1]) + product(loading.T, product(curvature, loading)), definite=True)
    whitened = solve_lower(factor, product(loading.T, gradient))
    quadratic = product(offset, slope + gradient) + product(whitened, whitened)
    log_mass = 0.5 * quadratic - jnp.sum(jnp.log(jnp.diagonal(factor)))
    return Tilted(solve_upper(factor.T, whitened), factor, log_mass)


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
            vector = guided(graph, transited(system, particle, row._replace(live=None), noise).state)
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


def rough_mode(system: System, rows: Row) -> PathMode:
    """The mode to a low precision, by the convex Hessian. A symmetric model stays at its centre, between its modes."""
    return Passes(system, rows).mode(prior_plan(system.graph, rows.length), _ROUGHLY, convex=True)


def twisted_rows(system: System, rows: Row) -> tuple[TwistedModel, Row]:
    mode = rough_mode(system, rows)
    states, (first, later) = mode.plan.path
    assert mode.onward is not None
    modes = jax.vmap(lambda state: guided(system.graph, state))(states)
    found = first, Guide(modes, *mode.onward, jnp.concatenate([jnp.zeros((1, later.shape[1])), later]))
    # A constant psi gives the bootstrap filter, which is always valid. The sum is finite only if every term is.
    first, guides = either(jnp.isfinite(sum(map(jnp.sum, jax.tree.leaves(found)))), found, zeros_of(found))
    return TwistedModel(system, first, rows.length), rows._replace(guide=guides)
