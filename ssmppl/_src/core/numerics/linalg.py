"""Small dense algebra that tolerates singular matrices, also under differentiation."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Float

Carry = TypeVar("Carry")

# Up to this size, loops are unrolled and products are elementwise, so that XLA fuses them.
SMALL = 4

BASIS, CHOICE = "basis", "choice"
"""Checkpoint names for what rounding error alone can change: a covariance's square root, and the choice of a pivot."""


def recomputed(function: Callable[..., Any], kept: tuple[str, ...] = (BASIS, CHOICE)) -> Callable[..., Any]:
    """`jax.checkpoint`, which saves the values with these names and recomputes the others.

    The backward pass is compiled separately and rounds differently, and a derivative taken in another basis is wrong.
    """
    return jax.checkpoint(function, policy=jax.checkpoint_policies.save_only_these_names(*kept))


def repeat(count: int, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    """`lax.fori_loop` from 0, unrolled when it is short."""
    if count > SMALL:
        return lax.fori_loop(0, count, body, carry)
    for index in range(count):
        carry = body(index, carry)
    return carry


def product(left: Array, right: Array) -> Array:
    """`left @ right` for a matrix or vector on either side."""
    inner = left.shape[-1]
    if inner == 0 or inner > SMALL:
        return jnp.matmul(left, right, precision="highest")
    columns = left[..., None] if right.ndim == 2 else left
    terms = [(columns[..., k, :] if right.ndim == 2 else columns[..., k]) * right[k] for k in range(inner)]
    return sum(terms[1:], terms[0])


def _tolerance(covariance: Array) -> Any:
    return 4 * len(covariance) * jnp.finfo(covariance.dtype).eps


def _eliminated(rest: Array, k: Any, row: Array, pivot: Array, least: Array) -> tuple[Array, Array]:
    """What is left after pivot k, and the factor's column there. That is 0 unless the pivot exceeds `least`."""
    positive = pivot > least
    column = jnp.where(positive & (jnp.arange(len(rest)) >= k), row, 0.0)
    column = column * lax.rsqrt(jnp.where(positive, pivot, 1.0))
    return rest - jnp.outer(column, column), column


@jax.custom_jvp
def _large_factor(covariance: Array) -> tuple[Array, Array]:
    """What the elimination leaves, which has no derivative, and the factor."""

    def step(rest: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        # A mask takes the row, since an index compiles into three times as many kernels.
        here = jnp.arange(len(rest)) == own[0]
        row = jnp.sum(jnp.where(here[:, None], rest, 0.0), 0)
        return _eliminated(rest, own[0], row, jnp.sum(jnp.where(here, row, 0.0)), own[1])

    least = _tolerance(covariance) * jnp.diagonal(covariance)
    rest, columns = lax.scan(step, covariance, (jnp.arange(len(covariance)), least))
    return rest, columns.T


@_large_factor.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """dL = L tril(L^-1 dA L^-T), with the diagonal halved. A skipped pivot counts as 1, and its column stays 0."""
    rest, factor = _large_factor(*primals)
    identity, lower = jnp.eye(len(factor), dtype=factor.dtype), jnp.tri(len(factor), dtype=factor.dtype)
    skipped = jnp.sum(factor * identity, 0) == 0
    whole = jnp.where(skipped, identity, factor)
    # The elimination reads only the upper triangle.
    change = jnp.where(lower > 0, tangents[0].T, tangents[0])
    white = lax.linalg.triangular_solve(whole, change, left_side=True, lower=True)
    white = lax.linalg.triangular_solve(whole, white, lower=True, transpose_a=True)
    return (rest, factor), (
        jnp.zeros_like(rest),
        product(whole, jnp.where(skipped, 0.0, white * (lower - identity / 2))),
    )


def cholesky(covariance: Float[Array, "n n"], definite: bool = False) -> Float[Array, "n n"]:
    """A lower factor of a positive semi-definite matrix. An indefinite one gives NaN.

    `definite` promises a positive definite matrix, which is quicker.
    """
    size = covariance.shape[0]
    if definite and not 1 < size <= SMALL:
        return jnp.sqrt(covariance) if size <= 1 else jnp.linalg.cholesky(covariance)
    diagonal, tolerance = jnp.diagonal(covariance), _tolerance(covariance)
    if size > SMALL:
        rest, factor = _large_factor(covariance)
    else:
        rest, factor = covariance, jnp.zeros_like(covariance)
        for k in range(size):
            rest, column = _eliminated(rest, k, rest[k], rest[k, k], tolerance * diagonal[k])
            factor = factor.at[:, k].set(column)
    if definite:
        return factor
    exact = jnp.all(rest * rest <= 16 * tolerance * jnp.abs(jnp.outer(diagonal, diagonal)))
    return factor + jnp.where(exact, 0.0, jnp.nan)


def solve_lower(factor: Float[Array, "n n"], right: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """Forward substitution."""
    if len(right) > SMALL:
        return jax.scipy.linalg.solve_triangular(factor, right, lower=True)
    solved: list[Array] = []
    for i in range(len(right)):
        solved.append((right[i] - sum(factor[i, j] * solved[j] for j in range(i))) / factor[i, i])
    return jnp.stack(solved) if solved else right


def solve_upper(factor: Float[Array, "n n"], right: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    return solve_lower(factor[::-1, ::-1], right[::-1])[::-1]


def positive_part(symmetric: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The matrix with its negative eigenvalues set to zero."""
    if len(symmetric) <= 1:
        return jnp.maximum(symmetric, 0.0)
    values, vectors = jnp.linalg.eigh(symmetric)
    return product(vectors * jnp.maximum(values, 0.0), vectors.T)


def generalised_inverse(matrix: Float[Array, "n m"]) -> Float[Array, "m n"]:
    """The pseudo-inverse after scaling each row to unit norm, so that a small row is not taken for rounding error."""
    sizes = jnp.linalg.norm(lax.stop_gradient(matrix), axis=1)
    sizes = jnp.where(sizes > 0, sizes, 1.0)
    return jnp.linalg.pinv(matrix / sizes[:, None]) / sizes


@jax.custom_jvp
def compress(wide: Float[Array, "n m"]) -> tuple[Float[Array, "n n"], Float[Array, "m n"]]:
    """A square S and orthonormal Q with wide = S Q', so that S S' = wide wide'. Needs m >= n.

    Only functions of S S' have meaningful derivatives: the tangent does not keep S triangular, which is
    what lets it exist at singular matrices.
    """
    if wide.shape[0] == 1:
        norm = jnp.sqrt(jnp.sum(wide * wide, keepdims=True))
        return norm, wide.T / jnp.where(norm > 0, norm, 1.0)
    basis, upper = jnp.linalg.qr(wide.T)
    return upper.T, basis


@compress.defjvp
def _compress_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    # Without the checkpoint a scan inlines this call. A second derivative then uses the QR decomposition's own
    # derivative, which is NaN at a singular matrix.
    square, basis = jax.checkpoint(compress, prevent_cse=False)(*primals)
    basis = checkpoint_name(basis, BASIS)
    inside = product(tangents[0], basis)
    # The basis's tangent matters only to second derivatives.
    outside = tangents[0] - product(inside, basis.T)
    inverse = 1 / jnp.where(square > 0, square, jnp.inf) if len(square) == 1 else generalised_inverse(square)
    return (square, basis), (inside, product(inverse, outside).T)


def _gram_schmidt(wide: Array) -> tuple[Array, Array]:
    columns, units = [], []
    for k in range(len(wide)):
        inner = jnp.sum(wide * wide[0], 1)
        square = jnp.where(inner[0] > 0, inner[0], 1.0)
        columns.append(jnp.pad(inner * lax.rsqrt(square), (k, 0)))
        units.append(wide[0] * lax.rsqrt(square))
        wide = wide[1:] - jnp.outer(inner[1:] / square, wide[0])
    return jnp.stack(columns, 1), jnp.stack(units, 1)


@jax.custom_jvp
def square_factor(wide: Float[Array, "n m"]) -> Float[Array, "n n"]:
    """The S of `compress`, up to signs, unrolled so that a batch of small matrices makes no LAPACK calls.

    Modified Gram-Schmidt gives as accurate an S (Björck, 1967), but no basis that can be relied on.
    """
    return _gram_schmidt(wide)[0]


@square_factor.defjvp
def _square_factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    square, units = _gram_schmidt(*primals)
    return square, product(tangents[0], units)


def square_factor_of_any_width(matrix: Float[Array, "n m"]) -> Float[Array, "n n"]:
    """The S of `compress`, for a matrix of any width."""
    missing = len(matrix) - matrix.shape[1]
    return jnp.pad(matrix, ((0, 0), (0, missing))) if missing >= 0 else compress(matrix)[0]


def rotation(own: Float[Array, "n n"], other: Float[Array, "n n"], sizes: Any = 0.0) -> Float[Array, "n n"]:
    """The orthogonal R with own R = other, for two factors of one covariance (orthogonal Procrustes).

    A row that is far smaller than its entry of `sizes` may be rounding error, and gets little weight.
    """
    scale = (sizes + jnp.linalg.norm(own, axis=1) + jnp.linalg.norm(other, axis=1))[:, None]
    scale = jnp.where(scale > 0, scale, 1.0)
    left, _, right = jnp.linalg.svd(product((own / scale).T, other / scale))
    same = jnp.all(jnp.abs(own - other) <= float(jnp.finfo(own.dtype).eps) ** 0.7 * scale)
    return jnp.where(same, jnp.eye(len(own)), product(left, right))


@jax.custom_jvp
def in_forward_basis(factor: Float[Array, "n n"], sizes: Float[Array, " n"]) -> Float[Array, "n n"]:
    """The factor itself, for the result of a `recomputed` function that saves no bases.

    The backward pass may then find another square root of the same covariance. The derivative is rotated into the basis
    that the forward pass found.
    """
    return factor


@in_forward_basis.defjvp
def _as_first_found_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    factor = in_forward_basis(*primals)
    own = lax.stop_gradient(factor)
    return factor, product(tangents[0], rotation(own, checkpoint_name(own, CHOICE), lax.stop_gradient(primals[1])))


def trial_cholesky(covariance: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Array]:
    """The Cholesky factor, with no derivative, and whether it is accurate.

    It counts as accurate if each element keeps enough of its variance, given the earlier ones, to lose few digits.
    """
    covariance = lax.stop_gradient(covariance)
    lower = lax.linalg.cholesky(covariance, symmetrize_input=False)
    least = float(jnp.finfo(lower.dtype).eps) ** 0.3 * jnp.diagonal(covariance)
    return lower, jnp.all(jnp.diagonal(lower) ** 2 > least)


@jax.custom_jvp
def known_cholesky(covariance: Float[Array, "n n"], lower: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`lower`, the precomputed Cholesky factor of `covariance`, with the derivative of that factor (Murray, 2016)."""
    return lower


@known_cholesky.defjvp
def _known_cholesky_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    lower = known_cholesky(*primals)
    inner = solve_lower(lower, solve_lower(lower, tangents[0]).T)
    return lower, product(lower, inner * (jnp.tri(len(lower)) - jnp.eye(len(lower)) / 2))
