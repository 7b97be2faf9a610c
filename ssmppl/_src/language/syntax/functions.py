"""`ssm.function`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from numpyro.distributions import Normal

from ssmppl._src.core.errors import ModelError
from ssmppl._src.language.gp.bases import Basis
from ssmppl._src.language.gp.expansion import Expansion
from ssmppl._src.language.gp.kernels import CovarianceFunction
from ssmppl._src.language.syntax.arguments import is_plain, refuse
from ssmppl._src.language.syntax.extension import caller
from ssmppl._src.language.syntax.recording import active
from ssmppl._src.language.syntax.words import param


def label(name: str, part: str | int) -> str:
    """What a function's "scale" or "length", or a coordinate of its input, is called in the graph."""
    return f"ssmppl function:{name}:{part}"


def _require(name: str, part: str, value: Any, shapes: tuple[tuple[int, ...], ...]) -> None:
    if np.shape(value) not in shapes:
        wanted = " or ".join(map(str, dict.fromkeys(shapes)))
        raise ModelError(f"The {part} of {name!r} has shape {np.shape(value)}, but it must be {wanted}.", caller())
    if is_plain(value) and not np.all((np.asarray(value) > 0) & np.isfinite(value)):
        raise ModelError(f"The {part} of {name!r} is {value}, but it must be positive and finite.", caller())


def _expansion(name: str, prior: Any, basis: Any, shape: Any, tolerance: float) -> Expansion:
    if hasattr(prior, "as_prior"):
        if basis is not None or shape != ():
            raise ModelError("An earlier result brings its own basis and shape. Leave those out.", caller())
        return prior.as_prior()
    if not isinstance(prior, CovarianceFunction) or not isinstance(basis, Basis):
        raise ModelError(
            f"ssm.function({name!r}, ...) takes a kernel and a basis, such as gp.SquaredExponential(1.0, 0.5) and "
            f"gp.Inducing(points), or else an earlier result's .function({name!r}).",
            caller(),
        )
    batch = tuple(np.atleast_1d(shape).tolist())
    if not all(isinstance(count, int) and count > 0 for count in batch) or not tolerance > 0:
        refuse(f"The shape of {name!r} must hold positive whole numbers, and its tolerance be positive.")
    _require(name, "scale", prior.scale, ((), batch))
    _require(name, "length", prior.length, ((),) if basis.scalar else ((), (basis.dimension,)))
    return Expansion(prior, basis, batch, tolerance)


def function(
    name: str, prior: Any, basis: Basis | None = None, *, shape: int | tuple[int, ...] = (), tolerance: float = 0.1
) -> Callable[[Any], Array]:
    """An unknown function with a Gaussian process prior on a finite basis. Any block can call and differentiate it.

    `prior` is a kernel, or what an earlier result's `.function(name)` gave. `shape` makes a batch of independent
    functions, whose axes broadcast with those of the input. The parameter `name` holds standard normal weights.
    Results warn if the inputs leave the basis's range, or its variance there has a relative error above `tolerance`.
    """
    recording = active("function")
    if recording.block is not None:
        raise ModelError(f"ssm.function({name!r}) is inside a block. Move it to the model's body.", caller())
    declared = _expansion(name, prior, basis, shape, tolerance)
    # The labels cost nothing at run time. They let results read the kernel and the inputs out of the graph.
    scale, length = (
        checkpoint_name(jnp.asarray(getattr(declared.kernel, part), float), label(name, part))
        for part in ("scale", "length")
    )
    expansion, own = declared.using(scale, length), declared.basis
    coefficients = expansion.coefficients(param(name, Normal(jnp.zeros(expansion.shape), 1.0)))
    recording.functions[name] = declared if declared.learned else declared.using(None, None)

    def call(x: Any) -> Array:
        given = jnp.asarray(x, float)
        x = given[..., None] if own.scalar else given
        fits = all(a == b or 1 in (a, b) for a, b in zip(x.shape[-2::-1], expansion.batch[::-1], strict=False))
        if x.shape[-1:] != (own.dimension,) or not fits:
            wanted = (*expansion.batch, *(() if own.scalar else (own.dimension,)))
            raise ModelError(
                f"The input of {name!r} has shape {given.shape}, but it must end in {wanted}"
                + (", where an axis of the batch may be 1 or left out." if expansion.batch else "."),
                caller(),
            )
        x = jnp.stack([checkpoint_name(x[..., axis], label(name, axis)) for axis in range(own.dimension)], -1)
        return expansion.value(coefficients, x)

    return call
