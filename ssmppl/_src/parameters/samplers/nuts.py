"""The No-U-Turn sampler over an exact likelihood. NumPyro builds the trajectories."""

import dataclasses
from collections.abc import Iterable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.hmc_util import IntegratorState, build_tree, euclidean_kinetic_energy, velocity_verlet

from ssmppl._src.core.errors import require_count, require_probability, warn
from ssmppl._src.core.numerics.linalg import product
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.parameters.samplers.base import Job, Sampled
from ssmppl._src.parameters.samplers.chain import ChainKernel, Point, Stats, Tuning
from ssmppl._src.parameters.samplers.driver import MCMC
from ssmppl._src.plan.target import Target, evaluate_quickly
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.quick import Quick

_MOST_DIGITS_LOST = 0.7
"""In float64 this leaves an error of 1e-5 in a log density, which no feasible number of draws could reveal."""
_CHECKED_DRAWS = 200


@dataclasses.dataclass(frozen=True)
class Trajectories(ChainKernel):
    goal: float
    depth: int
    quick: bool = False
    """It uses the filter's quick form. Where that fails, a trajectory diverges."""
    step_range: ClassVar[float] = 12.0

    @property
    def small_arrays(self) -> bool:
        return self.quick

    def first_step(self, size: int) -> float:
        return 0.9 / size**0.25

    def acceptance_goal(self, size: int) -> float:
        return self.goal

    def step(self, target: Target, tuning: Tuning, point: Point, stream: Stream) -> tuple[Point, Stats]:
        filter_stream, momentum_stream, tree_stream = stream.split(3)
        target = target.using(Quick(target.filter, _MOST_DIGITS_LOST)) if self.quick else target

        def potential(position: Array) -> Array:
            return -target.log_prior(position) - target.log_likelihood(position, filter_stream)

        _, leapfrog = velocity_verlet(potential, euclidean_kinetic_energy)
        covariance = product(tuning.factor, tuning.factor.T)
        noise = momentum_stream.normal(point.position.shape)
        momentum = jax.scipy.linalg.solve_triangular(tuning.factor.T, noise, lower=False)
        # A pending point takes one leapfrog step of length zero from a huge energy, which evaluates it. That
        # avoids compiling the gradient a second time.
        energy = jnp.where(point.pending, 1e30, -point.log_prior - point.log_likelihood)
        tree = build_tree(
            leapfrog,
            euclidean_kinetic_energy,
            IntegratorState(point.position, momentum, energy, -point.gradient),
            covariance,
            jnp.where(point.pending, 0.0, jnp.exp(tuning.log_step)),
            tree_stream.key(),
            max_tree_depth=(lax.select(point.pending, 1, self.depth), self.depth),
        )
        log_prior = target.log_prior(tree.z_proposal)
        new = Point(
            tree.z_proposal, log_prior, -tree.z_proposal_pe - log_prior, -tree.z_proposal_grad, jnp.array(False)
        )
        acceptance = tree.sum_accept_probs / tree.num_proposals
        return new, Stats(acceptance, jnp.array(True), tree.diverging, tree.num_proposals.astype(np.int32))


@dataclasses.dataclass(frozen=True)
class NUTS(MCMC):
    """Hoffman and Gelman (2014), with a dense mass matrix. Needs a filter whose likelihood is not random."""

    thin: int | None = dataclasses.field(default=1, kw_only=True)
    acceptance: float = dataclasses.field(default=0.85, kw_only=True)
    depth: int = dataclasses.field(default=10, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("depth", self.depth)
        require_probability("acceptance", self.acceptance)

    def refusal(self, graph: Graph, method: Filter) -> str | None:
        if method.random:
            return f"it needs an exact gradient, and {type(method).__name__}'s likelihood is a random estimate"
        return None

    def default_warmup(self, size: int) -> int:
        return 400 + 10 * size

    def chain_kernel(self, target: Target) -> Trajectories:
        return Trajectories(self.acceptance, self.depth)

    def sample(self, job: Job) -> Sampled:
        """By the filter's quick form, unless the posterior comes near to where that fails.

        The trajectories tolerate a loss of many more digits than the check does. So one that starts at a draw that
        passes the check, and reaches a failure, has diverged for another reason.
        """

        def accurate(positions: Iterable[np.ndarray]) -> bool:
            return not any(np.isnan(evaluate_quickly(job.target, position)[1]) for position in positions)

        if not (job.target.has_quick_form and job.target.mesh is None and accurate(s.position for s in job.starts)):
            return super().sample(job)
        settings = {field.name: getattr(self, field.name) for field in dataclasses.fields(NUTS)}
        sampled = MCMC.sample(_QuickNUTS(**settings), job)
        diverged = sampled.positions[sampled.stats["diverging"]]
        if accurate(diverged[:: len(diverged) // _CHECKED_DRAWS + 1]):
            return sampled
        if sampled.positions.shape[1] < job.draws:
            warn("The interrupted run reached parameters that its filter could not evaluate. Do not rely on its draws.")
            return sampled
        return super().sample(job._replace(checkpoint=job.checkpoint.under("robust")))


@dataclasses.dataclass(frozen=True)
class _QuickNUTS(NUTS):
    def chain_kernel(self, target: Target) -> Trajectories:
        return Trajectories(self.acceptance, self.depth, quick=True)
