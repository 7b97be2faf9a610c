"""The law of a whole vector of responses, with the coefficients of a linear regression integrated out.

With y = D b + s e and b ~ N(0, s^2 P^-1), put A = D'D + P. Then y ~ N(0, s^2 (I + D P^-1 D')), for which

    log det = log det A - log det P,    y' (I + D P^-1 D')^-1 y = y'y - y'D A^-1 D'y

That costs the cube of the number of columns, however long y is. Missing responses leave their rows out.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from numpyro.distributions import Distribution, constraints

from ssmppl._src.core.numerics import variates
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.families.base import Args, Family, floats
from ssmppl._src.language.families.table import register

_COEFFICIENT_STREAM, _NOISE_STREAM, _VARIANCE_STREAM = range(3)


def _half_log_det(factor: Array) -> Array:
    return jnp.sum(jnp.log(jnp.diag(factor)))


class _Collapsed(Family):
    """Arguments: the design, the columns in use, which of those are active, and the scalar hyperparameters."""

    event_ndim = 1
    has_marginals = True

    def __init__(self, gathers: bool) -> None:
        self.gathers = gathers

    def mapped(self) -> Family:
        raise ValueError(f"dist.{self.name} cannot be inside vmap. Use a Python loop.")

    def valid(self, args: Args) -> Array:
        numbers, inside = jnp.stack(args[3:]), (args[1] >= 0) & (args[1] < args[0].shape[1])
        return jnp.all((numbers > 0) & (numbers < jnp.inf)) & jnp.all(inside | ~args[2])

    def mean(self, args: Args) -> Array:
        return jnp.zeros(len(args[0]))

    def log_density(self, args: Args, value: Array) -> Array:
        return self.log_marginal(args, value, jnp.ones(value.shape, bool))

    def precision(self, args: Args, gram: Array) -> tuple[Array, Array]:
        """P, and half the log of its determinant."""
        raise NotImplementedError

    def fitted(self, args: Args, value: Array, seen: Array) -> tuple[Array, Array, Array, Array]:
        """The factor L of A, L^-1 D'y, the quadratic form, and half the log determinant of the covariance."""
        design, columns, active = jnp.where(seen[:, None], args[0], 0.0), args[1], args[2]
        # Where particles share the design, these two products are made once for them all.
        gram, moment = design.T @ design, jnp.where(seen, value, 0.0) @ design
        if self.gathers:
            gram, moment = gram[columns[:, None], columns], moment[columns]
        gram = jnp.where(active & active[:, None], gram, 0.0)
        precision, half_log_det = self.precision(args, gram)
        # With A bordered by D'y, the last row of the Cholesky factor is L^-1 D'y, which the quadratic form needs.
        moment, squares = jnp.where(active, moment, 0.0), jnp.sum(jnp.where(seen, value, 0.0) ** 2)
        factor = jnp.linalg.cholesky(jnp.block([[gram + precision, moment[:, None]], [moment, 2 * squares + 1]]))
        inner, white = factor[:-1, :-1], factor[-1, :-1]
        return inner, white, squares - white @ white, _half_log_det(inner) - half_log_det

    def _draw_with_unit_noise(self, args: Args, stream: Stream) -> Array:
        design = args[0][:, args[1]] * args[2]
        factor = jnp.linalg.cholesky(self.precision(args, design.T @ design)[0])
        coefficients = solve_triangular(factor.T, stream.child(_COEFFICIENT_STREAM).normal(args[2].shape))
        return design @ coefficients + stream.child(_NOISE_STREAM).normal((len(design),))


class _Ridge(_Collapsed):
    name = "Regression"

    def precision(self, args: Args, gram: Array) -> tuple[Array, Array]:
        return jnp.eye(len(gram)) * (args[4] / args[3]) ** 2, len(gram) * jnp.log(args[4] / args[3])

    def log_marginal(self, args: Args, value: Array, seen: Array) -> Array:
        (*_, quadratic, half_log_det), variance = self.fitted(args, value, seen), args[4] ** 2
        return -(seen.sum() * jnp.log(2 * math.pi * variance) + quadratic / variance) / 2 - half_log_det

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        return args[4] * self._draw_with_unit_noise(args, stream)


class _Zellner(_Collapsed):
    name = "GPriorRegression"

    def precision(self, args: Args, gram: Array) -> tuple[Array, Array]:
        ridge, diagonal = max(1e-10, 100 * float(jnp.finfo(gram.dtype).eps)), jnp.diag(gram)
        precision = (gram + jnp.diag(jnp.where(diagonal > 0, ridge * diagonal, 1.0))) / args[3]
        return precision, _half_log_det(jnp.linalg.cholesky(precision))

    def log_marginal(self, args: Args, value: Array, seen: Array) -> Array:
        (*_, quadratic, half_log_det), half, (shape, rate) = self.fitted(args, value, seen), seen.sum() / 2, args[4:]
        constant = gammaln(shape + half) - gammaln(shape) - half * jnp.log(2 * math.pi * rate)
        return constant - (shape + half) * jnp.log1p(quadratic / (2 * rate)) - half_log_det

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        responses = self._draw_with_unit_noise(args, stream)
        return responses * jnp.sqrt(args[5] / variates.gamma(stream.child(_VARIANCE_STREAM), args[4]))


class _Responses(Distribution):
    support = constraints.real_vector
    kind: type[_Collapsed]

    def __init__(self, design: Any, columns: Any, active: Any, *numbers: Any) -> None:
        design = jnp.asarray(design, float)
        if design.ndim != 2 or any(map(jnp.ndim, numbers)):
            raise ValueError("The design must be a matrix with a row for each response, and each setting one number.")
        chosen = jnp.arange(design.shape[1]) if columns is None else jnp.asarray(columns)
        flags = jnp.ones(chosen.shape, bool) if active is None else jnp.asarray(active) != 0
        if chosen.ndim != 1 or chosen.dtype.kind not in "iu" or flags.shape != chosen.shape:
            raise ValueError("columns must be a vector of whole numbers, and active must have a flag for each column.")
        self.family, self.args = self.kind(columns is not None), (design, chosen, flags, *floats((), *numbers))
        super().__init__((), design.shape[:1], validate_args=False)

    def log_prob(self, value: Array) -> Array:
        return self.family.log_density(self.args, jnp.asarray(value, float))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def one(index: Array) -> Array:
            return self.family.draw(self.args, None, Stream.from_key(key).child(index))

        return lax.map(one, jnp.arange(math.prod(sample_shape))).reshape(sample_shape + self.event_shape)

    def coefficients(self, responses: Any) -> Array:
        """The posterior mean of the coefficients given these responses, in which NaN marks a missing one.

        It is 0 for a column that is not active.
        """
        responses = jnp.asarray(responses, float)
        factor, white, _, _ = self.family.fitted(self.args, responses, ~jnp.isnan(responses))
        return solve_triangular(factor.T, white)


class Regression(_Responses):
    """Independent N(0, scale^2) coefficients, and noise of standard deviation `noise`.

    `columns` selects columns of the design by index, and `active` switches each of those on or off.
    """

    kind = _Ridge

    def __init__(self, design: Any, scale: Any, noise: Any, *, columns: Any = None, active: Any = None) -> None:
        super().__init__(design, columns, active, scale, noise)


class GPriorRegression(_Responses):
    """Zellner's (1986) prior P = D'D / g over the observed responses, and an InverseGamma(shape, rate) variance.

    The diagonal of D'D is raised in P by one part in 1e10 (1e5 in float32), so that columns may be collinear.
    """

    kind = _Zellner

    def __init__(self, design: Any, g: Any, shape: Any, rate: Any, *, columns: Any = None, active: Any = None) -> None:
        super().__init__(design, columns, active, g, shape, rate)


@register(Regression, GPriorRegression)
def _rule(distribution: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    if shape != distribution.event_shape:
        raise ValueError(f"dist.{distribution.family.name} is the distribution of one vector, and cannot be expanded.")
    return distribution.family, distribution.args
