"""The log-likelihood around an estimate: its curvature, and its profiles."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ssmppl._src.analysis.structure import structure
from ssmppl._src.api.results.diagnostics import significant_digits
from ssmppl._src.api.results.natural import natural
from ssmppl._src.core.errors import MethodError, require_probability, suggest, warn
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.progress import Timed
from ssmppl._src.core.runtime import substream
from ssmppl._src.parameters.estimators.base import Estimator
from ssmppl._src.parameters.estimators.profile import profile_interval
from ssmppl._src.parameters.estimators.surface import LocalQuadratic, LogLikelihoodEstimate, Surface
from ssmppl._src.plan.scales import bounded
from ssmppl._src.plan.target import Target

_PROFILE_REACH = 18.0
"""How far a profile follows a log or a logit, beyond the interval over which the likelihood is flat in it."""
_OPTIMISE, _EVALUATE = range(2)
"""The children of the random stream of one point of a profile."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile(Timed):
    """The profile log-likelihood of one parameter: at each of its `values`, the maximum over the other parameters."""

    name: str
    values: np.ndarray
    log_likelihoods: np.ndarray
    probability: float
    interval: tuple[float, float]
    """Where the profile is within `drop` of its peak. For an angle, the ends may lie beyond plus or minus pi."""
    drop: float

    def __repr__(self) -> str:
        low, high = self.interval
        digits = significant_digits(max(abs(low), abs(high)), high - low, 5)
        return f"{self.probability:.0%} profile interval of {self.name}: {low:.{digits}g} to {high:.{digits}g}"


@dataclasses.dataclass(frozen=True, eq=False)
class Peak:
    """Its methods need the precision in which it was found."""

    target: Target
    position: np.ndarray
    value: LogLikelihoodEstimate
    method: Estimator
    stream: Stream
    shape: Callable[[], LocalQuadratic]
    """The curvature, which may be measured only when it is first asked for."""
    doubts: Callable[[], list[str]] = list
    """The warnings about the standard errors, if their test has been put off until they are asked for."""

    def profile(self, name: str, probability: float) -> Profile:
        parameters = self.target.parameters
        if self.target.penalised:
            raise MethodError("A profile is of the likelihood alone. Maximise without prior=True, or use ssm.fit.")
        if name not in parameters.free:
            raise MethodError(f"{name!r} is not a free parameter. {suggest(name, parameters.free)}")
        if np.shape(natural(parameters, self.position)[name]) != ():
            raise MethodError(f"{name!r} is an array, and a profile is of one number. Declare that element separately.")
        require_probability("probability", probability)
        facts, site = structure(parameters.graph), parameters.graph.params[name]
        influencing = [n for n in parameters.free if facts.setup.arguments[name].origins & facts.params[n].origins]
        if influencing and site.family.moving_support:
            raise MethodError(f"The range of {site} moves with {influencing[0]!r}, so it cannot be held at a value.")
        return self._profile(name, probability)

    def _profile(self, name: str, probability: float) -> Profile:
        parameters, index = self.target.parameters, self.target.parameters.slices[name].start
        center = self.position[index]
        optima = {self.position[index]: np.delete(self.position, index)}

        def value_at(at: float) -> Any:
            return natural(parameters, np.where(np.arange(parameters.size) == index, at, self.position))[name]

        def profiler(at: float) -> LogLikelihoodEstimate:
            target = dataclasses.replace(
                self.target, parameters=dataclasses.replace(parameters, fixed=parameters.fixed | {name: value_at(at)})
            )
            start = optima[min(optima, key=lambda known: abs(known - at))]
            stream = substream(self.stream, len(optima))
            optima[at] = (
                self.method.climb(target, start, substream(stream, _OPTIMISE)).position if len(start) else start
            )
            return Surface(target, substream(stream, _EVALUATE)).log_likelihood(optima[at])

        quadratic = self.shape()
        angle = name in parameters.circular
        maximum = self.value
        error = (
            quadratic.widths[index] if quadratic.undetermined[index] else np.sqrt(quadratic.covariance[index, index])
        )
        reach = np.inf
        if bounded(parameters)[index]:
            flat_lengths = quadratic.plateaus[index].lengths if index in quadratic.plateaus else (0.0, 0.0)
            error, reach = min(error, 1.0), _PROFILE_REACH + min(flat_lengths)
        points, ends, drop = profile_interval(profiler, center, maximum, error, probability, reach, angle)
        if (gain := max(points.values()) - maximum.value) > (
            1 + 4 * maximum.error if self.target.filter.random else 1e-3
        ):
            warn(f"The profile of {name!r} found a log-likelihood higher by {gain:.3g}: this is not the maximum.")

        def shown(at: float) -> float:
            return float(value_at(center) + np.clip(at - center, -np.pi, np.pi) if angle else value_at(at))

        low, high = sorted(map(shown, ends))
        values = np.array([shown(at) for at in points])
        return Profile(name, values, np.array(list(points.values())), probability, (low, high), drop)
