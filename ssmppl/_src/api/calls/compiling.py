"""`ssm.compile`."""

from typing import Any

import jax

from ssmppl._src.api.calls.planning import plan_filter
from ssmppl._src.api.results.compiled import Compiled, warn_if_float32
from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.runtime import current_precision, precision, stream_of
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.plan.memory import filter_size, require_room
from ssmppl._src.plan.problem import Problem
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.scores.backward import consistent_if_possible
from ssmppl._src.states.scores.base import Score, require_score, score_refusal
from ssmppl._src.states.scores.kernel import Kernel


def compile(
    model: Model,
    data: Any,
    method: Filter | None = None,
    *,
    time: str | None = None,
    unit: str | None = None,
    score: Score | None = None,
    seed: Any = 0,
) -> Compiled:
    """Compile the model's log-likelihood and score. `seed` is used only in choosing a filter.

    A particle filter's score is estimated by `scores.PaRIS()` if the model allows it. Otherwise it is estimated by
    `scores.Kernel()`, whose bias does not fall with more particles and is large for a persistent state.
    """
    with jax.core.eval_context(), precision(current_precision()):
        problem = Problem.of(model, data, time, unit).integrating()
        plan = plan_filter(problem, method, {}, stream_of(seed))
        require_room({"the filter's particles": filter_size(problem.graph, plan.filter)})
    score = consistent_if_possible(problem.graph, plan.filter, Kernel()) if score is None else score
    require_score(score)
    if reason := score_refusal(score, problem.graph, plan.filter):
        raise MethodError(f"{reason}.")
    warn_if_float32()
    return Compiled(problem, plan.filter, score)
