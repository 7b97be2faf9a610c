"""Stochastic ascent on a particle score (Nemeth, Fearnhead and Mihaylova, 2016, section 4).

The estimate is the mean of the later iterates (Polyak and Juditsky, 1992), which removes most of their noise.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ssmppl._src.core.errors import MethodError, require_count
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.runtime import substream
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.parameters.estimators.base import Estimator, Optimisation, estimate
from ssmppl._src.plan.scales import bounded, step_scales
from ssmppl._src.plan.target import Target
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.scores.backward import consistent_if_possible
from ssmppl._src.states.scores.base import Score, require_score, score_refusal
from ssmppl._src.states.scores.conditions import gradient_refusal
from ssmppl._src.states.scores.kernel import Kernel

_DECAY = 0.6
_NOISE_RUNS = 3
"""Newton's method measures the filter's noise with the first children of its stream. Its iterations use the rest."""


@dataclasses.dataclass(frozen=True)
class OnScore(Estimator):
    score: Score | None = dataclasses.field(default=None, kw_only=True)
    """None is `scores.PaRIS()` where the transition has a density, and `scores.Kernel()` elsewhere."""
    iterations: int = dataclasses.field(default=50, kw_only=True)
    takes_prior: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_count("iterations", self.iterations)
        if self.score is not None:
            require_score(self.score)

    def score_for(self, graph: Graph, method: Filter) -> Score:
        return self.score or consistent_if_possible(graph, method, Kernel())

    def refusal(self, parameters: Parameters, method: Filter) -> str | None:
        graph = parameters.graph
        return gradient_refusal(graph, parameters.free, method) or score_refusal(self.score, graph, method)


def _whitening(information: np.ndarray) -> np.ndarray:
    """W such that W W' inverts the information, once its eigenvalues are made positive and not tiny."""
    scales = 1 / np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-300))
    values, vectors = np.linalg.eigh(information * scales * scales[:, None])
    return scales[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-3))


@dataclasses.dataclass(frozen=True)
class Newton(OnScore):
    """position += gain * information^-1 score, with both from one run of the filter.

    The information is averaged over recent iterations, since one estimate can be indefinite. The gain is
    (1 + reversals)^-0.6, so it falls only once the steps start to turn back (Kesten, 1958). No log or logit moves
    by more than 1, and a step that lowers the log-likelihood by clearly more than the filter's noise is halved.
    """

    def climb(self, target: Target, start: np.ndarray, stream: Stream) -> Optimisation:
        score, capped = self.score_for(target.graph, target.filter), bounded(target.parameters)
        position, step = np.array(start, float), np.zeros(len(start))
        positions: list[np.ndarray] = []
        values: list[float] = []
        average, reversals, slack = np.zeros((len(start),) * 2), 0, 0.0
        if target.filter.random:
            repeats = np.array([estimate(target, start, stream, k, score, True)[0] for k in range(_NOISE_RUNS)])
            slack = 2 + 4 * float(np.ptp(repeats)) if np.isfinite(repeats).all() else np.inf
        for iteration in range(self.iterations):
            value, gradient, information = estimate(
                target, position + step, stream, _NOISE_RUNS + iteration, score, True
            )
            usable = np.isfinite(value + gradient.sum() + information.sum())
            if not usable or (values and value < values[-1] - slack - 1e-9 * abs(value)):
                # An estimate that came out too high must not block every later step.
                step, slack = step / 2, slack * 1.25
                continue
            position = position + step
            positions.append(position)
            values.append(value)
            reversals += bool(gradient @ step < 0 and target.filter.random)
            weight = 1.0 if len(values) == 1 or not target.filter.random else 1 / (2 + reversals)
            average += weight * (information - average)
            white = _whitening(average)
            step = (1 + reversals) ** -_DECAY * white @ (white.T @ gradient)
            step /= np.max(np.abs(step[capped]), initial=1.0)
        if not positions:
            return Optimisation(position, position[None], np.array([-np.inf]))
        kept = positions[len(positions) // 2 :] if target.filter.random else positions[-1:]
        return Optimisation(np.mean(kept, 0), np.array(positions), np.array(values))


@dataclasses.dataclass(frozen=True)
class Gradient(OnScore):
    """Any Optax optimiser, given minus the score for each row as its gradient. It suits many parameters, such as a
    network's weights. The default is Adam at a rate that falls from 0.05 to 0.001 of each parameter's own scale.
    An optimiser that is given works on the unconstrained scale as it is.
    """

    optimizer: Any = dataclasses.field(default=None, kw_only=True, repr=False)
    iterations: int = dataclasses.field(default=300, kw_only=True)

    def __post_init__(self) -> None:
        import optax

        super().__post_init__()
        if self.optimizer is not None and not isinstance(self.optimizer, optax.GradientTransformation):
            raise MethodError(f"optimizer must be an Optax optimiser such as optax.adam(0.05), not {self.optimizer!r}.")

    def climb(self, target: Target, start: np.ndarray, stream: Stream) -> Optimisation:
        import optax

        optimizer = self.optimizer or optax.adam(optax.cosine_decay_schedule(0.05, self.iterations, 0.02), b2=0.95)
        optimizer, score = optax.with_extra_args_support(optimizer), self.score_for(target.graph, target.filter)
        rows, position = target.rows.number.size, jnp.asarray(start, float)
        units = 1.0 if self.optimizer else step_scales(target, start, substream(stream, self.iterations))

        @jax.jit
        def step(position: Any, state: Any, loss: Any, gradient: Any) -> tuple[Any, Any]:
            try:
                change, state = optimizer.update(units * gradient, state, position, value=loss)
            except TypeError as error:
                raise MethodError(f"The optimiser needs more than a noisy value and gradient: {error}") from None
            return position + units * change, state

        state, positions, values = optimizer.init(position), [np.array(start, float)], [-np.inf]
        for iteration in range(self.iterations):
            value, gradient, _ = estimate(target, np.asarray(position), stream, iteration, score)
            if not np.isfinite(value + gradient.sum()):
                position = (position + positions[-1]) / 2
                continue
            positions.append(np.asarray(position, float))
            values.append(value)
            position, state = step(position, state, -value / rows, -gradient / rows)
        first = int(len(values) > 1)
        kept = positions[-max(len(positions) // 10, 1) :] if target.filter.random else positions[-1:]
        return Optimisation(np.mean(kept, 0), np.array(positions[first:]), np.array(values[first:]))
