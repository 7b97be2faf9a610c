"""The Laplace approximation of the log-likelihood, with derivatives by the implicit function theorem.

The search for the mode is never differentiated. With the mode's feedback held fixed, the Hessian of the path's log
density in the rows' shifts is block diagonal, and its blocks are the policies' precisions. So one Newton step with
those blocks moves with the parameters as the mode does to first order, and two steps do so to second order.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.core.numerics.linalg import solve_lower, solve_upper
from ssmppl._src.data.series import Row
from ssmppl._src.lowering.laplace import ByRow, Passes, PathMode, PathPlan, Policy, cold_mode
from ssmppl._src.lowering.system import System


def exact_mode(system: System, rows: Row) -> PathMode:
    """The mode to rounding error, with no derivative."""
    return cold_mode(*lax.stop_gradient((system, rows)), float(jnp.finfo(jnp.result_type(float)).eps))


def _newton(policy: Policy, gradient: Array) -> Array:
    return policy.shift + solve_upper(policy.factor.T, solve_lower(policy.factor, gradient))


def _following(steps: int, floats: System, rest: tuple[System, Row, PathPlan]) -> Array:
    """The approximation, as a function of the system whose derivatives are right up to the order `steps`."""
    others, rows, (path, policies) = rest
    passes = Passes(eqx.combine(floats, others), rows)

    def shifted(shifts: ByRow) -> ByRow:
        return ByRow(*(policy._replace(shift=shift) for policy, shift in zip(policies, shifts, strict=True)))

    def forward(shifts: ByRow) -> Any:
        return passes.forward(PathPlan(path, shifted(shifts)), jnp.ones(()))

    shifts = ByRow(policies.first.shift, policies.later.shift)
    for _ in range(steps):
        (first, later), gradient = shifted(shifts), jax.grad(lambda shifts: forward(shifts)[1])(shifts)
        shifts = ByRow(_newton(first, gradient.first), jax.vmap(_newton)(later, gradient.later))
    moved, log_density = forward(shifts)
    return log_density - PathPlan(moved, passes.backward(moved, True)[0]).half_log_determinant


@jax.custom_jvp
def _gradient(floats: System, rest: Any) -> System:
    return jax.grad(functools.partial(_following, 1))(floats, rest)


@_gradient.defjvp
def _(primals: Any, tangents: Any) -> Any:
    return jax.jvp(
        lambda floats: jax.grad(functools.partial(_following, 2))(floats, primals[1]), primals[:1], tangents[:1]
    )


@jax.custom_jvp
def _with_derivatives(floats: System, rest: Any, value: Array) -> Array:
    return value


@_with_derivatives.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    floats, rest, value = primals
    gradient = jax.tree.map(lambda slope: jnp.where(value > -jnp.inf, slope, 0.0), _gradient(floats, rest))
    terms = jax.tree.leaves(jax.tree.map(lambda slope, change: jnp.sum(slope * change), gradient, tangents[0]))
    return _with_derivatives(*primals), sum(terms, jnp.zeros_like(value))


def laplace_log_likelihood(system: System, rows: Row) -> Array:
    """It is -inf if no mode was found. Its first and second derivatives in the system are exact."""
    mode = exact_mode(system, rows)
    floats, others = eqx.partition(dataclasses.replace(system, derived={}), eqx.is_inexact_array)
    return _with_derivatives(floats, (others, rows, mode.plan), mode.log_likelihood)
