"""The interface of a method of `ssm.maximize`.

A method makes only a single optimisation run. The call finds the starts, chooses the best of the runs, judges whether
it is a maximum, and computes standard errors, in the same way for all methods.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.programs import program
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.parameters.estimators.curvature import Curvature
from ssmppl._src.plan.derivatives import derivatives
from ssmppl._src.plan.target import Target, evaluate_quickly
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.scores.base import Estimate, Score


class Optimisation(NamedTuple):
    """The result of one optimisation run."""

    position: np.ndarray
    """The estimate, on the unconstrained scale."""
    positions: np.ndarray
    """The iterates, shaped (iteration, parameter)."""
    log_likelihoods: np.ndarray
    """The method's own estimate at each iteration, or NaN where it has none."""
    curvature: Curvature | None = None
    """The curvature at the estimate, if the method has measured it."""


@dataclasses.dataclass(frozen=True)
class Estimator(abc.ABC):
    filter: Filter | None = None
    """None lets the compiler choose."""
    remedy: ClassVar[str] = "Give it more iterations or particles, or call again with start=result.params."
    """What to tell the user when it has not converged."""
    takes_prior: ClassVar[bool] = False
    """Whether it can maximise a `penalised` target, which gives the posterior's mode."""
    from_start: ClassVar[bool] = True
    """Whether a run depends on its start. If not, all the runs are given the same one."""
    is_refined: ClassVar[bool] = False
    """Whether its runs end only near a peak, so that a response surface takes the best of them the rest of the way."""

    def sharing(self, target: Target) -> Target:
        """The target, with its `probe` set if the method's own compiled code can estimate the likelihood."""
        return target

    def tolerance(self, method: Filter) -> float | None:
        """How far below a maximum the method may end, if its own randomness makes that more than usual."""
        return None

    def default_filter(self, graph: Graph) -> Filter | None:
        """The filter to use when the user names none. None leaves it to pilot runs."""
        return None

    def refusal(self, parameters: Parameters, method: Filter) -> str | None:
        """Why the method cannot work with these free parameters and this filter, or None if it can."""
        return None

    @abc.abstractmethod
    def climb(self, target: Target, start: np.ndarray, stream: Stream) -> Optimisation:
        """One optimisation run from an unconstrained start. Runs may be parallel, so the result holds NumPy arrays."""


@program(static_argnums=(0, 1))
def _estimate(score: Score, information: bool, target: Target, position: Array, seed: Array, number: Array) -> Estimate:
    found = derivatives(target, position, Stream(seed).child(number), score, information)
    if not target.penalised:
        return found
    value, gradient = jax.value_and_grad(target.log_penalty)(position)
    matrix = None if found.information is None else found.information - jax.hessian(target.log_penalty)(position)
    return found._replace(log_likelihood=found.log_likelihood + value, score=found.score + gradient, information=matrix)


def estimate(
    target: Target, position: np.ndarray, stream: Stream, number: int, score: Score, information: bool = False
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood, the score and (or else an empty array) the information, from child `number` of the stream."""
    if not information and target.has_quick_form:
        value, gradient = evaluate_quickly(target, position)
        if not np.isnan(value):
            return float(value), gradient, np.zeros(0)
    found = _estimate(
        score, information, target, np.asarray(position, jnp.result_type(float)), stream.seed, np.uint32(number)
    )
    matrix = np.zeros(0) if found.information is None else np.asarray(found.information, float)
    return float(found.log_likelihood), np.asarray(found.score, float), matrix
