"""Regression on an unknown number of Gaussian kernels, centred at inputs (Peters, 2005, section 4.4)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

import ssmppl as ssm
from ssmppl import dist
from ssmppl.models.variable_selection import gaussian_bases

__all__ = ["design", "kernel_regression", "predict"]


def design(inputs: Any, centres: Any, width: float) -> Array:
    """A column of ones, then one for each possible centre."""
    return jnp.column_stack([jnp.ones(len(inputs)), gaussian_bases(inputs, centres, width)])


def _responses(features: Array, centres: Array, present: Array, scale: Any, noise: Any) -> Any:
    return dist.Regression(features, scale, noise, columns=jnp.append(0, centres + 1), active=jnp.append(True, present))


@ssm.model
def kernel_regression(features: Any, mean_kernels: float = 5.0, capacity: int = 20) -> None:
    """`features` is `design(x, x, width)`, and the responses are one row of data: {"y": y[None]}.

    The coefficients are integrated out. `scale` is their standard deviation and `noise` that of the noise. Peters fixes
    both; the priors here suit responses of order 1. Any input may be a centre from the start, and no two centres are
    equal.
    """
    centres = ssm.collection("centres", dist.Subset(dist.Poisson(mean_kernels), features.shape[1] - 1, capacity))
    scale, noise = ssm.param("scale", dist.LogNormal(0, 1)), ssm.param("noise", dist.LogNormal(-1, 1))
    ssm.observation(lambda: ssm.observe("y", _responses(features, centres.values, centres.present, scale, noise)))


def predict(params: dict[str, Any], features: Any, y: Any, new_features: Any) -> Array:
    """The mean response at `new_features = design(new x, x, width)`, given one value of the parameters."""
    centres, present = jnp.nan_to_num(params["centres"]).astype(int), ~jnp.isnan(params["centres"])
    coefficients = _responses(features, centres, present, params["scale"], params["noise"]).coefficients(y)
    return jnp.asarray(new_features)[:, jnp.append(0, centres + 1)] @ coefficients
