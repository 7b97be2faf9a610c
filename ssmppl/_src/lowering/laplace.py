"""A Laplace approximation of the whole path, for models driven by Gaussian noise.

The path is a function of its standard normal noise e, and its mode maximises sum_t log g(y_t | x_t) - |e_t|^2 / 2.
Gauss-Newton passes find it (Durbin and Koopman, 1997; Bell, 1994), working on the noise so that transitions may be
singular. Each backward pass gives, for every row, a Gaussian twisting function psi_t that approximates
p(this and later rows | x_t):

    log psi_t(x) = slope' (x - mode) - (x - mode)' curvature (x - mode) / 2

Curvature of the wrong sign is dropped, so every psi_t is log-concave whatever the model.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.analysis.structure import per_graph, structure
from ssmppl._src.analysis.terms import joined
from ssmppl._src.core.numerics.linalg import cholesky, positive_part, product, solve_lower, solve_upper
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.system import Noise, State, System, block_name, normal_size, pick, place
from ssmppl._src.lowering.trees import at, stacked

_MOST_PASSES = 40
_TOLERANCE = 0.2
"""The search has converged once a pass changes the log density by less than this times its step size."""


class Guide(NamedTuple):
    """One row's twisting function psi_t."""

    mode: Array
    slope: Array
    curvature: Array
    noise: Array
    """The row's noise on the modal path; the first row's is kept apart, in `Laplace.first_noise`."""


class Laplace(NamedTuple):
    guides: Guide
    first_noise: Array
    log_likelihood: Array


class Tilted(NamedTuple):
    """The law of a row's noise, times psi: Normal(mean, (factor factor')^-1), with mass exp(log_mass)."""

    mean: Array
    factor: Array
    log_mass: Array

    @property
    def log_det(self) -> Array:
        return jnp.sum(jnp.log(jnp.diagonal(self.factor)))


@per_graph
def guided_positions(graph: Graph) -> tuple[int, ...]:
    """The continuous random elements of the state."""
    facts = structure(graph)
    parts = zip(facts.state, graph.state.values(), strict=True)
    return facts.positions(
        facts.random & joined(t for t, var in parts if jnp.issubdtype(var.dtype, jnp.floating)).origins
    )


def tilt(offset: Array, loading: Array, slope: Array, curvature: Array) -> Tilted:
    """Tilt standard normal noise e by psi at x - mode = offset + loading e."""
    gradient = slope - product(curvature, offset)
    factor = cholesky(jnp.eye(loading.shape[1]) + product(loading.T, product(curvature, loading)), definite=True)
    whitened = solve_lower(factor, product(loading.T, gradient))
    quadratic = product(offset, slope + gradient) + product(whitened, whitened)
    log_mass = 0.5 * quadratic - jnp.sum(jnp.log(jnp.diagonal(factor)))
    return Tilted(solve_upper(factor.T, whitened), factor, log_mass)


def next_state(system: System, state: State | None, row: Row, noise: Array) -> State:
    return system.execute(system.graph.blocks[block_name(state)], state, row, Noise(noise, None)).state


class _Path(NamedTuple):
    states: State
    first_noise: Array
    noises: Array
    log_density: Array


class _Linear(NamedTuple):
    """The model to first order along a path: x' - mode' = matrix (x - mode) + loading (e - modal e)."""

    matrix: Array
    loading: Array
    slope: Array
    curvature: Array


class _Policy(NamedTuple):
    """A Newton step: e = modal e + step * shift - gain (x - mode)."""

    shift: Array
    gain: Array


class _Problem(NamedTuple):
    system: System
    rows: Row

    def vector(self, state: State) -> Array:
        return pick(self.system.graph, state, guided_positions(self.system.graph))

    def moved(self, state: State, vector: Array) -> State:
        return place(self.system.graph, state, guided_positions(self.system.graph), vector)

    def log_observation(self, state: State, row: Row) -> Array:
        graph = self.system.graph
        return self.system.execute(graph.observation, state, row).log_density(graph.observed)

    def follow(self, first_noise: Array, noises: Array, gains: Array, modes: Array) -> _Path:
        """The path whose noise is `noises` minus `gains` times the previous state's deviation from `modes`."""

        def step(state: State, inputs: Any) -> tuple[State, Any]:
            row, noise, gain, mode = inputs
            noise = noise - product(gain, self.vector(state) - mode)
            state = next_state(self.system, state, row, noise)
            return state, (state, noise)

        first = next_state(self.system, None, self.rows.take(0), first_noise)
        states, noises = lax.scan(step, first, (self.rows.take(slice(1, None)), noises, gains, modes))[1]
        states = stacked(first, states)
        # A row with zero density gets a huge finite penalty, so that a path with fewer such rows counts as better.
        log_likelihood = jnp.sum(
            jnp.nan_to_num(jax.vmap(self.log_observation)(states, self.rows), nan=-1e12, neginf=-1e12)
        )
        return _Path(states, first_noise, noises, log_likelihood - 0.5 * (jnp.sum(first_noise**2) + jnp.sum(noises**2)))

    def _observation_terms(self, state: State, row: Row) -> tuple[Array, Array]:
        def slope(vector: Array) -> tuple[Array, Array]:
            gradient = jax.jacfwd(lambda x: self.log_observation(self.moved(state, x), row))(vector)
            return gradient, gradient

        hessian, gradient = jax.jacfwd(slope, has_aux=True)(self.vector(state))
        usable = jnp.all(jnp.isfinite(hessian)) & jnp.all(jnp.isfinite(gradient))
        return jnp.where(usable, gradient, 0.0), jnp.where(usable, -hessian, 0.0)

    def _transition_terms(self, state: State, row: Row, noise: Array) -> tuple[Array, Array]:
        def function(vector: Array, noise: Array) -> Array:
            return self.vector(next_state(self.system, self.moved(state, vector), row, noise))

        matrices = jax.jacfwd(function, (0, 1))(self.vector(state), noise)
        return jax.tree.map(lambda matrix: jnp.where(jnp.isfinite(matrix), matrix, 0.0), matrices)

    def backward(self, path: _Path) -> tuple[Laplace, _Policy, Array]:
        """The twisting functions along a path, the Newton step for the later rows, and that for the first row."""
        slopes, curvatures = jax.vmap(self._observation_terms)(path.states, self.rows)
        # Eigenvalues depend on the units, so each element is first scaled by its average curvature.
        units = jnp.sqrt(jnp.mean(jnp.abs(jnp.diagonal(curvatures, 0, 1, 2)), 0))
        units = jnp.outer(units, units)
        curvatures = units * jax.vmap(positive_part)(curvatures / jnp.where(units > 0, units, jnp.inf))
        earlier = at(path.states, slice(-1))
        matrices = jax.vmap(self._transition_terms)(earlier, self.rows.take(slice(1, None)), path.noises)

        def step(later: tuple[Array, Array], inputs: tuple[_Linear, Array]) -> tuple[Any, Any]:
            (slope, curvature), (linear, noise) = later, inputs
            offset = -product(linear.loading, noise)
            tilted = tilt(offset, linear.loading, slope, curvature)
            cross = solve_lower(tilted.factor, product(linear.loading.T, product(curvature, linear.matrix)))
            propagated = product(linear.matrix.T, product(curvature, linear.matrix)) - product(cross.T, cross)
            gradient = slope - product(curvature, offset + product(linear.loading, tilted.mean))
            here = (
                linear.slope + product(linear.matrix.T, gradient),
                linear.curvature + (propagated + propagated.T) / 2,
            )
            return here, (
                later,
                _Policy(tilted.mean - noise, solve_upper(tilted.factor.T, cross)),
                jnp.diagonal(tilted.factor),
            )

        linear = _Linear(*matrices, slopes[:-1], curvatures[:-1])
        first, (later, policy, pivots) = lax.scan(
            step, (slopes[-1], curvatures[-1]), (linear, path.noises), reverse=True
        )
        loading = jax.jacfwd(lambda e: self.vector(next_state(self.system, None, self.rows.take(0), e)))(
            path.first_noise
        )
        tilted = tilt(-product(loading, path.first_noise), loading, *first)
        noises = jnp.concatenate([jnp.zeros((1, path.noises.shape[1])), path.noises])
        slopes, curvatures = stacked(first, later)
        guides = Guide(jax.vmap(self.vector)(path.states), slopes, curvatures, noises)
        log_likelihood = path.log_density - jnp.sum(jnp.log(pivots)) - tilted.log_det
        return Laplace(guides, path.first_noise, log_likelihood), policy, tilted.mean - path.first_noise


def laplace(system: System, rows: Row) -> Laplace:
    """The twisting functions at the modal path, and the Laplace approximation of the log-likelihood."""
    graph, problem = system.graph, _Problem(system, rows)
    size, count, later = len(guided_positions(graph)), normal_size(graph.transition), rows.length - 1

    def improve(carry: Any) -> Any:
        """Try a step, and quarter it if it fails. The first pass has no shift, and gives the path with zero noise."""
        path, (found, policy, first_shift), step, passes, _ = carry
        noises = path.noises + step * policy.shift
        trial = problem.follow(path.first_noise + step * first_shift, noises, policy.gain, found.guides.mode[:-1])
        gain = trial.log_density - path.log_density
        better = (gain > 0) | (passes == 0)
        path, plan = lax.cond(better, lambda: (trial, problem.backward(trial)), lambda: carry[:2])
        converged = ((jnp.abs(gain) < _TOLERANCE * step) & (passes > 0)) | (step < 1e-4)
        return path, plan, jnp.where(better, jnp.minimum(4 * step, 1.0), step / 4), passes + 1, converged

    first, states = jnp.zeros(normal_size(graph.initial)), graph.state.items()
    vectors, noises = jnp.zeros((rows.length, size)), jnp.zeros((rows.length, count))
    path = _Path({n: jnp.zeros((rows.length, *v.shape), v.dtype) for n, v in states}, first, noises[1:], jnp.zeros(()))
    flat = Laplace(Guide(vectors, vectors, jnp.zeros((rows.length, size, size)), noises), first, jnp.zeros(()))
    start = path, (flat, _Policy(noises[1:], jnp.zeros((later, count, size))), first)
    carry = (*start, jnp.ones(()), jnp.zeros((), jnp.int32), jnp.array(False))
    found = lax.while_loop(lambda carry: (carry[3] < _MOST_PASSES) & ~carry[4], improve, carry)[1][0]
    # A constant psi gives the bootstrap filter, which is always valid. The sum is finite only if every term is.
    usable = jnp.isfinite(sum(map(jnp.sum, jax.tree.leaves(found))))
    return lax.cond(usable, lambda: found, lambda: flat._replace(log_likelihood=jnp.array(-jnp.inf)))
