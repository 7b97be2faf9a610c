"""How a vector depends on variables d with a flat prior, and which of that dependence is only rounding error.

The elements of the vector have different units, and so have those of d. So no entry is ever compared with another. Each
is compared with an estimate of its own rounding error, which has the same units.

A running bound on that error would grow exponentially through the transitions of a seasonal component. Instead, a few
synthetic errors of the size of each operation's terms are attached to the entries and propagated through the later
operations to first order, as real ones are (statistical condition estimation; Kenney and Laub, 1994).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Bool, Float

from ssmppl._src.core.numerics.linalg import CHOICE, product

PROBES = 2
_SIGNIFICANT = 0.85
"""An entry is nonzero if it exceeds eps to this power times its error size: about 200 times its rounding error."""


def _with_rounding(errors: Array, terms: Array) -> Array:
    """Add the rounding error of a sum of terms of this size, with the sign of the error so far so that none cancels."""
    fixed = np.random.default_rng(0).uniform(-1, 1, errors.shape)
    signs = jnp.where(errors == 0, np.sign(fixed).astype(errors.dtype), jnp.sign(errors))
    return lax.stop_gradient(errors + signs * (0.5 + np.abs(fixed)).astype(errors.dtype) * jnp.tile(terms, PROBES))


class Loading(NamedTuple):
    """The diffuse part of a vector, which is `matrix` times d."""

    matrix: Float[Array, "n flat"]
    errors: Float[Array, "n probes*flat"]
    """`PROBES` synthetic rounding errors of `matrix`, side by side, in units of the machine's precision."""

    @staticmethod
    def exact(matrix: Array) -> "Loading":
        return Loading(matrix, jnp.zeros((len(matrix), PROBES * matrix.shape[1]), matrix.dtype))

    @staticmethod
    def rounded(matrix: Array, sizes: Array) -> "Loading":
        """A loading whose entries have a rounding error in the last digit of `sizes`."""
        return Loading(matrix, _with_rounding(Loading.exact(matrix).errors, sizes))

    @property
    def width(self) -> int:
        return self.matrix.shape[-1]

    def rows(self, index: Any) -> "Loading":
        return Loading(self.matrix[index], self.errors[index])

    def _probes(self) -> Float[Array, "... probes flat"]:
        return self.errors.reshape(*self.matrix.shape[:-1], PROBES, self.width)

    def significant(self) -> Bool[Array, "n flat"]:
        tolerance = float(jnp.finfo(self.matrix.dtype).eps) ** _SIGNIFICANT
        return jnp.abs(self.matrix) > tolerance * jnp.max(jnp.abs(self._probes()), axis=-2)

    def undetermined(self) -> Bool[Array, " n"]:
        return jnp.any(self.significant(), axis=-1)

    def mapped(self, left: Float[Array, "m n"], sizes: Array | None = None) -> "Loading":
        """The loading of `left` times the vector. `sizes`, by default |left|, scale the rounding errors of `left`."""
        if not self.width:
            return Loading.exact(jnp.zeros((len(left), 0), self.matrix.dtype))
        sizes = jnp.abs(left) if sizes is None else sizes
        # A row that only copies an element commits no error, however often it does so.
        copies = (jnp.sum(sizes, 1) == 1) & (jnp.sum(sizes != 0, 1) == 1)
        terms = product(jnp.where(copies[:, None], 0.0, sizes), jnp.abs(self.matrix))
        return Loading(product(left, self.matrix), _with_rounding(product(left, self.errors), terms))

    def moved(self, transition: Float[Array, "n n"]) -> "Loading":
        """`mapped` for a square transition matrix.

        Elements that rotate into each other are treated as having four fewer accurate digits. Then the cosine of a
        right angle counts as 0, and cycles of low frequency are not distinguished by their first few time steps, which
        would lose more precision than those steps are worth.
        """
        rotation_sizes = jnp.sqrt(jnp.sum(jnp.maximum(-transition * transition.T, 0.0), 1))
        margin = float(jnp.finfo(transition.dtype).eps) ** -0.25
        return self.mapped(transition, jnp.abs(transition) + jnp.diag(margin * rotation_sizes))

    def through(self, inner: "Loading") -> "Loading":
        """The vector's loading on new variables, given that d has the loading `inner` on them."""
        outer = inner.mapped(self.matrix)
        own = product(self._probes(), inner.matrix).reshape(self.errors.shape)
        return Loading(outer.matrix, lax.stop_gradient(outer.errors + own))

    def given(self, i: Any, seen: Array, proper_gain: Array) -> tuple["Loading", Array, Array, Array]:
        """Condition on element i, if it is `seen`.

        Gives the remaining loading, whether the element was undetermined, the gain of every element on it, and the log
        of the norm of its row.

        A Householder reflection of d leaves one variable in the row, and that one is eliminated. Reflecting onto the
        largest entry keeps the small entries of the other rows accurate (Powell and Reid, 1969), which a projection
        would not. The reflection is a constant under differentiation, since its derivative would mix the units of d.

        A row that holds only rounding errors says nothing about d, and `proper_gain` applies. It is applied to the
        loading too, as in the filter of de Jong (1991), so that the errors of the first few time steps are not
        extrapolated to all later ones.
        """
        significant = checkpoint_name(self.rows(i).significant(), CHOICE)
        flat, row = jnp.any(significant), lax.stop_gradient(jnp.where(significant & seen, self.matrix[i], 0.0))
        eliminates = flat & seen
        pivot = eliminates & (jnp.arange(self.width) == checkpoint_name(jnp.argmax(jnp.abs(row)), CHOICE))
        row /= jnp.where(eliminates, jnp.sum(jnp.where(pivot, row, 0.0)), 1.0)
        norm = jnp.sqrt(jnp.sum(row * row))
        normal = row + jnp.where(pivot, norm, 0.0)
        scaled_normal = normal / jnp.where(eliminates, norm * (norm + 1), 1.0)

        matrix, errors = (x - product(x, normal)[..., None] * scaled_normal for x in (self.matrix, self._probes()))
        terms = jnp.outer(product(jnp.abs(self.matrix), jnp.abs(normal)), jnp.abs(scaled_normal))
        errors = _with_rounding(errors.reshape(self.errors.shape), terms)

        pivot_column = jnp.sum(jnp.where(pivot, matrix, 0.0), axis=1)
        slope = jnp.where(eliminates, pivot_column[i], 1.0)
        proper_gain = jnp.where(seen, proper_gain, 0.0)
        # On a row of rounding errors the gain needs no derivative. Without one, most loadings need none at all.
        gain = jnp.where(eliminates, pivot_column / slope, lax.stop_gradient(proper_gain))
        remaining = Loading(
            jnp.where(pivot, 0.0, matrix - jnp.outer(gain, matrix[i])),
            lax.stop_gradient(jnp.where(jnp.tile(pivot, PROBES), 0.0, errors - jnp.outer(gain, errors[i]))),
        )
        return remaining, flat, jnp.where(eliminates, gain, proper_gain), jnp.log(jnp.abs(slope))
