"""The mode of the whole path, and the Laplace approximation there, for models driven by Gaussian noise.

The mode maximises sum_t log g(y_t | x_t) - |e_t|^2 / 2 over the noise e. Newton's method finds it at a cost linear in
the rows, as differential dynamic programming (Jacobson and Mayne, 1970). A backward pass factorises the Hessian row by
row, and gives each row a `Policy`. A forward pass follows the policies, whose feedback keeps even a chaotic model near
the last path. The pivots of the factorisation give the determinant in the approximation (Skaug and Fournier, 2006).

Several systems can be solved side by side. Their arrays then have a last axis of *lanes*, and no lane affects another.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.core.numerics.lanes import convex_part, diagonal, inner, transposed
from ssmppl._src.core.numerics.linalg import cholesky, product, solve_lower, solve_upper
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.noise_path import (
    Taylor,
    affine_blocks,
    carried_back,
    guided,
    guided_positions,
    log_observed,
    noise_size,
    observation_terms,
    transited,
    transition_terms,
)
from ssmppl._src.lowering.system import State, System, block_name, normal_size
from ssmppl._src.lowering.trees import at, either, stacked

_IMPOSSIBLE = -1e12
"""The log density of a row that is impossible. Being finite, it lets a path with fewer such rows count as better."""
_LEAST_PIVOT = 1e-3
"""The prior alone gives a pivot of 1. Below this one, the path is not at a proper maximum."""
_SHORTEST_STEP = 1e-9
_MOST_RISES = 100
"""No search gains more than so many times the rise that it expects."""
MOST_PASSES = 200
OFF_CENTRE = 0.01
"""The noise of a first path that must not be a saddle point, as the path with no noise is in a symmetric model."""


class ByRow(NamedTuple):
    """Something for the first row, whose noise has a size of its own, and the same stacked for the later rows."""

    first: Any
    later: Any


class NoisePath(NamedTuple):
    states: State
    noises: ByRow


class Policy(NamedTuple):
    """A row's Gaussian law of its noise, given the data and the state before, which lies `deviation` off the path.

    The mean is the path's noise plus `shift - gain deviation`. The precision is `factor factor'`.
    """

    shift: Array
    gain: Array
    factor: Array

    def mean(self, noise: Array, deviation: Array, step: Any = 1.0) -> Array:
        """With this fraction of the shift, which is Newton's step."""
        return noise + step * self.shift - product(self.gain, deviation)


class PathPlan(NamedTuple):
    """A path, and the Gaussian approximation around it."""

    path: NoisePath
    policies: ByRow

    @property
    def half_log_determinant(self) -> Array:
        first, later = jnp.diagonal(self.policies.first.factor, 0, 0, 1), self.policies.later.factor
        pivots = sum(
            (jnp.log(later[:, i, i]) for i in range(later.shape[1])), jnp.zeros((len(later), *first.shape[:-1]))
        )
        return jnp.sum(jnp.log(first), -1) + jnp.sum(pivots, 0)


class Effort(NamedTuple):
    """When the search for a mode ends. The fields may be traced."""

    tolerance: Any
    """The rise in the log density that may still be expected."""
    passes: Any
    floor: Any = -math.inf
    """The search is given up once the log density is sure to stay below this."""
    stiffness: Any = 1.0
    """The weight of the prior. A small one lets the path follow every observation."""


class PathMode(NamedTuple):
    plan: PathPlan
    log_density: Array
    found: Array
    """Whether the search converged to a maximum at which every row is possible, and has finite derivatives."""
    usable: Array
    """Whether the policies are finite, and their precisions positive."""
    concave: Array
    """Whether the transition is affine, and no observation's log density was convex in any element of the state on
    any path that was tried. The mode is then the only one, as far as that shows."""
    passes: Array
    onward: Taylor | None
    """From a convex search: for each row, the log density of it and the later rows, as a function of its state."""

    @property
    def log_likelihood(self) -> Array:
        return jnp.where(self.found, self.log_density - self.plan.half_log_determinant, -jnp.inf)


def prior_plan(graph: Graph, length: int, noise: float = 0.0, xp: Any = jnp) -> PathPlan:
    """A plan with no feedback, in JAX's arrays or NumPy's. With no `noise`, it is the model's own law."""
    real = jax.dtypes.canonicalize_dtype(float)

    def of(block: str, size: int, *rows: int) -> tuple[Any, Policy]:
        count = noise_size(graph, block)
        own = xp.full(count, noise), Policy(xp.zeros(count), xp.zeros((count, size)), xp.eye(count))
        return jax.tree.map(lambda x: xp.broadcast_to(x.astype(real), (*rows, *x.shape)), own)

    noises, policies = map(ByRow, of("initial", 0), of("transition", len(guided_positions(graph)), length - 1))
    states = {name: xp.zeros((length, *var.shape), var.dtype) for name, var in graph.state.items()}
    return PathPlan(NoisePath(states, noises), policies)


def deviation(graph: Graph, state: State | None, on_path: State | None) -> Array:
    return guided(graph, state) - guided(graph, on_path)


def _forward_row(
    system: System, before: State | None, on_path: State | None, noise: Array, policy: Policy, step: Array, row: Row
) -> tuple[State, Array, Array]:
    noise = policy.mean(noise, deviation(system.graph, before, on_path), step)
    moved = transited(system, before, row, noise)
    return moved.state, noise, jnp.where(moved.penalty == 0, -jnp.sum(noise**2) / 2, _IMPOSSIBLE)


def _possible(system: System, state: State, noise: Array, row: Row) -> Array:
    log_density = log_observed(system, state, row, noise)
    return jnp.where((log_density > _IMPOSSIBLE) & (log_density < jnp.inf), log_density, _IMPOSSIBLE)


class Future(NamedTuple):
    """The maximum of the log density of the later rows, to second order in the guided state."""

    expansion: Taylor
    rise: Array
    """What Newton's step is expected to add to that log density."""
    definite: Array
    smooth: Array
    """Whether the observations' derivatives were all finite."""
    concave: Array


def _solved(system: System, slope: Array, curvature: Array, stiffness: Any) -> tuple[Policy, Array, Array, Array]:
    """From the noise's part of a row's expansion: the policy, the whitened slope and cross terms, and if it exists."""
    size = curvature.shape[1] - len(slope)
    factor = cholesky(stiffness * jnp.eye(len(slope)) + curvature[:, size:], definite=True)
    whitened, cross = solve_lower(factor, slope), solve_lower(factor, curvature[:, :size])
    policy = Policy(solve_upper(factor.T, whitened), solve_upper(factor.T, cross), factor)
    return policy, whitened, cross, jnp.all(jnp.diagonal(factor) ** 2 > stiffness * _LEAST_PIVOT)


class _Newton(NamedTuple):
    mode: PathMode
    expected: Array
    """The rise that the policies promise, or infinity if they are unusable."""
    step: Array
    going: Array
    exact: Array
    """Whether the policies are from the exact Hessian."""
    exact_next: Array
    retry: Array
    """The expected rise below which the exact Hessian is tried again."""


class Passes(NamedTuple):
    """The two passes over a series. `lanes` is the shape of the last axis, or () for a single system."""

    system: System
    rows: Row
    lanes: tuple[int, ...] = ()
    stiffness: Any = 1.0

    def each(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function(system, ...)` in every lane. Its last argument, such as the row, is shared."""

        def mapped(*args: Any) -> Any:
            if not self.lanes:
                return function(self.system, *args)
            return jax.vmap(lambda *own: function(*own, args[-1]), -1, -1)(self.system, *args[:-1])

        return mapped

    def in_every_lane(self, tree: Any) -> Any:
        if not self.lanes:
            return tree
        return jax.tree.map(lambda x: jnp.broadcast_to(jnp.asarray(x)[..., None], (*jnp.shape(x), *self.lanes)), tree)

    def scan(self, step: Callable[..., Any], carry: Any, states: Any, later: Any, reverse: bool = False) -> Any:
        """`step(carry, states at the row before, states at the row, later at the row, row)` over the later rows.

        `states` covers all the rows. Its entries are read in place, since slicing them would copy them all.
        """
        whole = jax.tree.map(jnp.asarray, (states, self.rows))

        def one(carry: Any, inputs: tuple[Array, Any]) -> Any:
            (before, _), (own, row) = (
                jax.tree.map(lambda x, i=i: lax.dynamic_index_in_dim(x, i, 0, False), whole)
                for i in (inputs[0], inputs[0] + 1)
            )
            return step(carry, before, own, inputs[1], row)

        return lax.scan(one, carry, (jnp.arange(self.rows.length - 1, dtype=jnp.uint32), later), reverse=reverse)

    def _at_every_row(self, function: Callable[..., Any], path: NoisePath) -> Any:
        """`function(system, state, the observation block's noise, row)`."""
        extra, (first, later) = normal_size(self.system.graph.observation), path.noises
        noises = stacked(first[len(first) - extra :], later[:, later.shape[1] - extra :])
        return jax.vmap(self.each(function))(path.states, noises, self.rows)

    def forward(self, plan: PathPlan, step: Array) -> tuple[NoisePath, Array]:
        """The path that follows the plan with this fraction of its shifts, and its log density."""
        advance, (states, noises), policies = self.each(_forward_row), *plan

        def one(carry: tuple[State, Array], on_path: State, _: State, own: Any, row: Row) -> tuple[Any, Any]:
            state, noise, log_density = advance(carry[0], on_path, *own, step, row)
            return (state, carry[1] + log_density), (state, noise)

        state, noise, log_prior = advance(None, None, noises.first, policies.first, step, self.rows.take(0))
        (_, log_prior), later = self.scan(one, (state, log_prior), states, (noises.later, policies.later))
        path = NoisePath(stacked(state, later[0]), ByRow(noise, later[1]))
        log_prior = jnp.where(
            log_prior > _IMPOSSIBLE, self.stiffness * log_prior, jnp.nan_to_num(log_prior, nan=_IMPOSSIBLE)
        )
        return path, log_prior + jnp.sum(self._at_every_row(_possible, path), 0)

    def _backward_row(
        self, future: Future, own: Taylor, before: State | None, noise: Array, exact: Any, row: Row
    ) -> tuple[Future, tuple[Policy, Taylor]]:
        """Also gives the expansion of the log density of this and the later rows, in the row's state."""
        graph, concave = self.system.graph, jnp.zeros(self.lanes, bool)
        smooth = future.smooth & jnp.isfinite(jnp.sum(own.slope, 0) + jnp.sum(own.curvature, (0, 1)))
        if len(affine_blocks(graph)) == 2:
            rounding = float(jnp.finfo(own.slope.dtype).eps) ** 0.5 * own.slope**2
            concave = future.concave & jnp.all(diagonal(own.curvature) >= -rounding, 0)
        onward = jax.tree.map(
            lambda x, y: (
                x + lax.pad(y, jnp.zeros((), y.dtype), [(0, n - m, 0) for n, m in zip(x.shape, y.shape, strict=True)])
            ),
            own.finite(),
            future.expansion,
        )
        weights = None if exact is None else jnp.where(exact, onward.slope, 0.0)
        bend = self.each(transition_terms)(before, noise, weights, row)
        slope, curvature = carried_back(graph, block_name(before), bend, onward)
        size = len(slope) - len(noise)
        policy, whitened, cross, definite = self.each(_solved)(
            slope[size:] - self.stiffness * noise, curvature[size:], self.stiffness
        )
        rest = curvature[:size, :size] - inner(cross, cross)
        slope = slope[:size] - inner(cross, whitened[:, None])[:, 0]
        expansion = Taylor(slope, (rest + transposed(rest)) / 2 if size > 1 else rest)
        rise = future.rise + jnp.sum(whitened**2, 0) / 2
        return Future(expansion, rise, future.definite & definite, smooth, concave), (policy, onward)

    def backward(self, path: NoisePath, exact: Array | Literal[True] | None) -> tuple[ByRow, Future, ByRow]:
        """The policies along a path, the totals over all the rows, and each row's expansion from `_backward_row`.

        Unless it is `exact`, the Hessian is that of Gauss and Newton, less any curvature of the wrong sign.
        """
        size, (slopes, curvatures) = (
            len(guided_positions(self.system.graph)),
            self._at_every_row(observation_terms, path),
        )

        def convex() -> Array:
            found = jnp.moveaxis(convex_part(jnp.moveaxis(curvatures, 0, 2)), 2, 0)
            return found if exact is None else jnp.where(exact, curvatures, found)

        if exact is True:
            terms = Taylor(slopes, curvatures)
        elif exact is None or slopes.shape[1] <= 1:
            terms = Taylor(slopes, convex())
        else:
            terms = Taylor(slopes, lax.cond(jnp.all(exact), lambda: curvatures, convex))

        def one(future: Future, before: Any, own: Any, noise: Array, row: Row) -> tuple[Future, Any]:
            return self._backward_row(future, own[1], before[0], noise, exact, row)

        nothing = Future(Taylor(jnp.zeros(size), jnp.zeros((size, size))), jnp.zeros(()), *[jnp.array(True)] * 3)
        future, later = self.scan(one, self.in_every_lane(nothing), (path.states, terms), path.noises.later, True)
        whole, first = self._backward_row(future, at(terms, 0), None, path.noises.first, exact, self.rows.take(0))
        return ByRow(first[0], later[0]), whole, ByRow(first[1], later[1])

    def mode(self, start: PathPlan, effort: Effort, convex: bool = False) -> PathMode:
        """Search from the path that `start` gives, which is near the mode if it is the plan of a similar system.

        Where the Hessian is not definite, the search goes on with a convex one until it has come much nearer. With
        `convex` it uses no other, and so may end at a saddle point.
        """
        eps, own = float(jnp.finfo(jnp.result_type(float)).eps), self._replace(stiffness=effort.stiffness)

        def improve(last: _Newton) -> _Newton:
            mode, step, going, expected = last.mode, last.step, last.going, last.expected
            trial, log_density = own.forward(mode.plan, step)
            rise, blur = log_density - mode.log_density, eps**0.4 + 64 * eps * jnp.abs(log_density)
            # Where the rise is lost in rounding, the step is taken on trust for as long as the expected rise falls.
            unclear = (expected < blur) & (rise > -10 * blur)
            tried, first = going & (expected < jnp.inf), mode.passes == 0
            better = first | tried & ((rise > 0) | unclear)
            path, log_density = either(better, (trial, log_density), (mode.plan.path, mode.log_density))

            exact = jnp.where(going, last.exact_next, last.exact)
            policies, whole, onward = own.backward(path, None if convex else exact)
            usable = whole.definite & (whole.rise < jnp.inf)
            level = (whole.rise < effort.tolerance) | unclear & last.exact & (whole.rise > expected / 4)
            ended, passes = usable & level & exact, mode.passes + going
            found = jnp.where(going, ended & whole.smooth & (log_density > _IMPOSSIBLE / 2), mode.found)
            concave = mode.concave & whole.concave
            mode = PathMode(
                PathPlan(path, policies),
                log_density,
                found,
                usable,
                concave,
                passes,
                stacked(*onward) if convex else None,
            )

            step = jnp.where(
                tried, jnp.where(better, jnp.minimum(2 * step, 1.0), step / 4), jnp.where(first, 1.0, step)
            )
            just_failed = last.exact & ~exact
            retry = jnp.where(just_failed, whole.rise / 10, last.retry)
            stuck = ~usable & (~exact | convex) | (step < _SHORTEST_STEP) | just_failed & (whole.rise < eps**2)
            hopeless = usable & (log_density + _MOST_RISES * whole.rise < effort.floor)
            going &= ~ended & ~stuck & ~hopeless & (passes < effort.passes)
            exact_next = jnp.where(exact, usable, whole.rise < retry)
            return _Newton(mode, jnp.where(usable, whole.rise, jnp.inf), step, going, exact, exact_next, retry)

        zeros, yes = jnp.zeros(self.lanes), jnp.ones(self.lanes, bool)
        shape = self.rows.length, len(guided_positions(self.system.graph))
        flat = self.in_every_lane(Taylor(jnp.zeros(shape), jnp.zeros(shape + shape[1:]))) if convex else None
        mode = PathMode(start, zeros, ~yes, ~yes, yes, jnp.zeros(self.lanes, jnp.int32), flat)
        first = _Newton(mode, zeros + jnp.inf, zeros, yes, yes, yes, zeros)
        return lax.while_loop(lambda search: jnp.any(search.going), improve, first).mode

    def safe_plan(self, mode: PathMode) -> PathPlan:
        """The mode's plan, or the model's own law if that plan does not define a distribution."""
        sizes = (jnp.sum(jnp.abs(x), tuple(range(x.ndim - len(self.lanes)))) for x in mode.plan.path.states.values())
        usable = mode.usable & jnp.isfinite(sum(sizes))
        return either(usable, mode.plan, self.in_every_lane(prior_plan(self.system.graph, self.rows.length)))


def cold_mode(system: System, rows: Row, tolerance: float) -> PathMode:
    """The mode, from a start that knows nothing of the data."""
    return Passes(system, rows).mode(prior_plan(system.graph, rows.length, OFF_CENTRE), Effort(tolerance, MOST_PASSES))
