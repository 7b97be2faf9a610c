"""From a position on the unconstrained scale to the quantities that a result reports."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.language.graph.folding import uncompiled
from ssmppl._src.lowering.parameters import Parameters, Params
from ssmppl._src.parameters.estimators.surface import LocalQuadratic
from ssmppl._src.plan.target import Target


def reported(parameters: Parameters, position: Array) -> Params:
    """The free parameters and what is derived from them."""
    params = parameters.values(position)
    return {name: params[name] for name in parameters.free} | parameters.derived(params)


@uncompiled
def _natural(parameters: Parameters, position: Array) -> Params:
    return parameters.values(position)


_penalty = uncompiled(Target.log_penalty)


@uncompiled
def _with_jacobian(parameters: Parameters, position: Array) -> tuple[Params, Params]:
    def floats(position: Array) -> Params:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), reported(parameters, position))

    return floats(position), jax.jacfwd(floats)(position)


def natural(parameters: Parameters, position: np.ndarray) -> Params:
    found = _natural(parameters, np.asarray(position, float))
    return {name: found[name] for name in parameters.graph.params}


def linearised(parameters: Parameters, position: np.ndarray, quadratic: LocalQuadratic) -> tuple[Params, np.ndarray]:
    """The reported quantities, free parameters first, and the covariance of all their elements by the delta method."""
    values, jacobians = _with_jacobian(parameters, np.asarray(position, float))
    values = {name: values[name] for name in dict.fromkeys([*parameters.free, *values])}
    jacobian = np.concatenate([jacobians[name].reshape(-1, parameters.size) for name in values]).astype(float)
    undetermined = (jacobian[:, quadratic.undetermined] != 0).any(1)
    # A parameter that has rounded onto the edge of its range has a zero derivative.
    undetermined[: sum(values[name].size for name in parameters.free)] |= np.concatenate(
        [np.full(values[name].size, quadratic.undetermined[where].all()) for name, where in parameters.slices.items()]
    )
    return values, np.where(undetermined | undetermined[:, None], np.nan, jacobian @ quadratic.covariance @ jacobian.T)


def penalty(target: Target, position: np.ndarray) -> float:
    return float(_penalty(target, np.asarray(position, float))) if target.penalised else 0.0
