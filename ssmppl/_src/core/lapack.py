"""Batched linear algebra on a CPU that cannot deadlock.

jaxlib splits a large batch of matrices among the threads of XLA's pool, and waits for them. But the call itself runs on
one of those threads, so if there are as many simultaneous calls as cores, they all wait for ever. A batch that is
small, or has one matrix, is not split. We therefore lower a large batch as a loop over small ones. Doing so at the
level of the primitives covers our own code, NumPyro's and the user's, under any `vmap` or derivative. Programs that do
not involve ssmppl keep JAX's own lowering.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import batching, mlir

from ssmppl._src.core.scopes import in_our_call

_UNSPLIT_WORK = 200_000
"""jaxlib 0.10 splits no batch that it estimates to need fewer operations than this (GetLapackBatchChunkSize)."""
_WORK = {
    **dict.fromkeys(("cholesky", "lu", "triangular_solve"), 1),
    **dict.fromkeys(("geqrf", "geqp3", "householder_product", "ormqr"), 6),
    **dict.fromkeys(("eigh", "svd", "hessenberg", "tridiagonal", "tridiagonal_solve"), 12),
    **dict.fromkeys(("eig", "schur"), 40),
}
"""For each primitive, a bound on jaxlib's operation count for one real m by n matrix, in units of m n max(m, n)."""
_FLAG = "ssmppl.unsplit_batches"

_claim = core.Primitive("ssmppl_claim")
_claim.def_impl(lambda value: value)
_claim.def_abstract_eval(lambda value: value)
batching.defvectorized(_claim)


def _lower_claim(context: Any, value: Any) -> list[Any]:
    context.module_context.module.operation.attributes[_FLAG] = mlir.ir.UnitAttr.get()
    return [value]


mlir.register_lowering(_claim, _lower_claim)


def marked_for_guard(data: Any) -> Any:
    """The same arrays, marked so that the rest of their program is guarded even if the user compiles it."""
    return jax.tree.map(_claim.bind, data)


def _largest_batch(name: str, operands: list[Any], batch_ndim: int) -> int:
    shapes = [operand.shape[batch_ndim:] for operand in operands]
    # A solve's work is set by its right-hand side, and the triangle's size is one of that side's dimensions.
    matrices = shapes[-1:] if name == "triangular_solve" else shapes
    work = _WORK[name] * max(math.prod(shape) * max(shape) for shape in matrices)
    work *= 4 if jnp.issubdtype(operands[0].dtype, jnp.complexfloating) else 1
    return max((_UNSPLIT_WORK - 1) // max(work, 1), 1)


def _in_pieces(primitive: Any, size: int, batch_ndim: int, *operands: jax.Array, **params: Any) -> list[jax.Array]:
    batch = operands[0].shape[:batch_ndim]
    count = math.prod(batch)
    flat = [operand.reshape(count, *operand.shape[batch_ndim:]) for operand in operands]

    def piece(start: Any) -> list[jax.Array]:
        found = primitive.bind(*(lax.dynamic_slice_in_dim(operand, start, size) for operand in flat), **params)
        return list(found) if primitive.multiple_results else [found]

    def step(number: Any, results: list[jax.Array]) -> list[jax.Array]:
        start = jnp.minimum(number * size, count - size)  # the last piece overlaps the one before
        return [lax.dynamic_update_slice_in_dim(*pair, start, 0) for pair in zip(results, piece(start), strict=True)]

    empty = [jnp.zeros((count, *own.shape[1:]), own.dtype) for own in jax.eval_shape(piece, 0)]
    return [own.reshape(*batch, *own.shape[1:]) for own in lax.fori_loop(0, -(-count // size), step, empty)]


def _guarded(primitive: Any, rule: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, *operands: Any, **params: Any) -> Any:
        if in_our_call() or _FLAG in context.module_context.module.operation.attributes:
            batch_ndim = max(aval.ndim for aval in context.avals_in) - 2
            count = math.prod(context.avals_in[0].shape[:batch_ndim])
            size = _largest_batch(primitive.name, context.avals_in, batch_ndim)
            if count > size:
                piece_size = -(-count // -(-count // size))
                looped = functools.partial(_in_pieces, primitive, piece_size, batch_ndim)
                return mlir.lower_fun(looped)(context, *operands, **params)
        return rule(context, *operands, **params)

    return lower


@functools.cache
def guard_batches() -> None:
    """Wrap JAX's lowering rules permanently, since the user may lower `ssm.compile`'s functions at any time."""
    # JAX exports this table under a private name. Without it we run unguarded.
    for primitive, entry in list(getattr(mlir, "_platform_specific_lowerings", {}).get("cpu", {}).items()):
        if primitive.name in _WORK:
            mlir.register_lowering(primitive, _guarded(primitive, entry.rule), "cpu", entry.inline)
