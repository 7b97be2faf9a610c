"""Whether the log-likelihood some standard errors from the estimate is what the curvature there implies.

Each element is moved both ways, with the others following it as the covariance says. A quadratic would then fall by
half the square of the distance. Newton's steps in the other elements follow a ridge that curves away from that line.
Only a failure on both the unconstrained and the natural scale is reported, since a likelihood that is skewed on one is
often close to normal on the other.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssmppl._src.api.results.degeneracy import listed
from ssmppl._src.api.results.diagnostics import element_label
from ssmppl._src.api.results.natural import linearised, natural
from ssmppl._src.parameters.estimators.surface import LocalQuadratic, LogLikelihoodEstimate, Surface

_DISTANCE, _FAR, _NAMED = 3.0, 2.5, 1.5
"""In standard errors: of the points that are tried, of one that counts as far, and of the elements that are named."""
_EXPECTED = _DISTANCE**2 / 2
_FLAT, _STEEP = 1.92, 3 * _EXPECTED
"""The fall at the ends of a 95% interval, within which no such point should lie, and three times what is expected."""
_RIDGE, _SAME_RIDGE = 4.0, 0.9
"""An element lies along a ridge if holding the others would divide its variance by this. Two elements lie along the
same one if their correlation is this large."""
_PRECISE = 0.3
"""If the maximum has a larger Monte Carlo error, a filter is too noisy to follow a ridge."""
_STEPS, _REPEATS = 8, 12


class _Element(NamedTuple):
    distance: float
    label: str
    value: float


class _Misfit(NamedTuple):
    fall: float
    elements: list[_Element]


class _Trials:
    def __init__(
        self, surface: Surface, position: np.ndarray, quadratic: LocalQuadratic, top: LogLikelihoodEstimate
    ) -> None:
        self.surface, self.position, self.quadratic, self.top = surface, position, quadratic, top
        self.parameters, self.errors = surface.target.parameters, np.sqrt(np.diag(quadratic.covariance))
        self.tested = ~quadratic.undetermined & (self.errors > 0) & ~self.parameters.angles
        self.units = np.where(self.errors > 0, self.errors, np.inf)
        self.correlation = quadratic.covariance / self.units / self.units[:, None]

    @functools.cached_property
    def _reported(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        values, covariance = linearised(self.parameters, self.position, self.quadratic)
        errors = np.split(np.sqrt(np.diag(covariance)), np.cumsum([value.size for value in values.values()])[:-1])
        return {name: (values[name], np.where(own > 0, own, np.inf)) for name, own in zip(values, errors, strict=True)}

    def moved(self, point: np.ndarray, least: float) -> list[_Element]:
        """The elements that are at least so many standard errors from their estimates, on both scales."""
        far, found = self.tested & (np.abs(point - self.position) >= least * self.errors), []
        there = natural(self.parameters, point)
        for name, where in self.parameters.slices.items():
            if far[where].any():
                values, (estimates, errors) = np.ravel(there[name]), self._reported[name]
                distances = np.abs(values - estimates.ravel()) / errors
                found += [
                    _Element(distances[i], element_label(name, np.unravel_index(i, estimates.shape)), values[i])
                    for i in np.flatnonzero(distances >= least)
                ]
        return found

    def _if_far(self, point: np.ndarray) -> list[_Element]:
        return self.moved(point, _NAMED) if self.moved(point, _FAR) else []

    def move(self, index: int, sign: int) -> np.ndarray:
        return sign * _DISTANCE * self.errors * self.correlation[index]

    def _given(self, index: int) -> np.ndarray:
        """The correlation matrix, less what this element explains."""
        return self.correlation - np.outer(self.correlation[index], self.correlation[index])

    def _followed(
        self, point: np.ndarray, newton: Callable[[np.ndarray], tuple[float, np.ndarray, float]], steps: int
    ) -> tuple[np.ndarray, float]:
        """Climb while the fall may yet prove small. `newton` gives the value, the step and its promised gain."""
        (value, step, gain), length = newton(point), 1.0
        for _ in range(steps):
            if not _FLAT <= self.top.value - value < _FLAT + 2 * gain:
                break
            if (trial := newton(point + length * step))[0] > value:
                point, (value, step, gain) = point + length * step, trial
            else:
                length /= 3
        return point, self.top.value - value

    def exact(self, index: int, sign: int) -> _Misfit | None:
        def newton(point: np.ndarray) -> tuple[float, np.ndarray, float]:
            value, gradient = self.surface.gradient(point)
            step = self.errors * (self._given(index) @ (self.errors * gradient))
            return value, step, gradient @ step / 2

        point, fall = self._followed(self.position + self.move(index, sign), newton, _STEPS)
        return _Misfit(fall, self._if_far(point)) if fall < _FLAT else None

    def _fall(self, point: np.ndarray) -> LogLikelihoodEstimate:
        there = self.surface.log_likelihood(point, _REPEATS)
        error = np.hypot(there.error, self.top.error) if there.value > -np.inf else 0.0
        return LogLikelihoodEstimate(self.top.value - there.value, float(error))

    def _if_flat(self, point: np.ndarray, rough_fall: float) -> _Misfit | None:
        if not (rough_fall < _FLAT + min(10 * self.top.error, 1.0) and (elements := self._if_far(point))):
            return None
        fall, error = self._fall(point)
        return _Misfit(fall, elements) if fall < min(_FLAT, _EXPECTED - 8 * error) else None

    def _if_steep(self, move: np.ndarray, rough_fall: float) -> _Misfit | None:
        if rough_fall < _STEEP:
            return None
        for _ in range(6):
            if (furthest := max(self.moved(self.position + move, 0.0)).distance) > 1.1 * _DISTANCE:
                move = move * max((_DISTANCE / furthest) ** 0.6, 0.5)
        fall, error = self._fall(self.position + move)
        elements = self.moved(self.position + move, 0.0)
        elements = [element for element in elements if element.distance > 0.8 * max(elements).distance]
        return _Misfit(fall, elements) if fall - 3 * error > _STEEP else None

    def _along_ridge(self, index: int, sign: int) -> tuple[np.ndarray, float]:
        """The point that `exact` would reach, by differences over a standard error, and its fall."""
        variances, directions = np.linalg.eigh(self._given(index))
        axes = (self.errors[:, None] * directions * np.sqrt(np.abs(variances))).T[variances > 1e-12]

        def newton(point: np.ndarray) -> tuple[float, np.ndarray, float]:
            values = self.surface.estimates(point + np.vstack([axes, -axes, np.zeros((2, len(point)))]))
            with np.errstate(invalid="ignore"):
                slopes = np.subtract(*values[:-2].reshape(2, -1)) / 2
                return values[-2:].mean(), slopes @ axes, slopes @ slopes / 2 if np.isfinite(slopes).all() else 0.0

        return self._followed(self.position + self.move(index, sign), newton, _STEPS // 2)

    def _ridges(self) -> list[int]:
        """One element for each ridge."""
        inflation = np.diag(np.linalg.pinv(self.correlation, hermitian=True))
        found: list[int] = []
        for index in map(int, np.argsort(-inflation)):
            new = (np.abs(self.correlation[index][found]) < _SAME_RIDGE).all()
            found += [index] if self.tested[index] and inflation[index] > _RIDGE and new else []
        return found

    def noisy(self, sides: list[tuple[int, int]]) -> list[_Misfit | None]:
        """One estimate at each point selects those that are measured closely.

        Where noise hides a curved ridge, its sign is that the straight line falls off it too steeply.
        """
        moves = np.array([self.move(*side) for side in sides])
        falls = self.top.value - self.surface.estimates(self.position + moves)
        found = [self._if_flat(self.position + move, fall) for move, fall in zip(moves, falls, strict=True)]
        if self.top.error < _PRECISE and not any(found):
            ridges = self._ridges()
            for number, side in enumerate(sides):
                if side[0] in ridges or falls[number] > _STEEP:
                    point, falls[number] = self._along_ridge(*side)
                    found[number] = self._if_flat(point, falls[number])
        return found if any(found) else list(map(self._if_steep, moves, falls))


def misfit_warnings(
    surface: Surface, position: np.ndarray, quadratic: LocalQuadratic, top: LogLikelihoodEstimate
) -> list[str]:
    trials = _Trials(surface, position, quadratic, top)
    sides = [(int(index), sign) for index in np.flatnonzero(trials.tested) for sign in (1, -1)]
    found = trials.noisy(sides) if surface.random and sides else [trials.exact(*side) for side in sides]
    if not (misfits := [misfit for misfit in found if misfit and misfit.elements]):
        return []
    labels = list(dict.fromkeys(repr(element.label) for misfit in misfits for element in misfit.elements))
    fall, elements = min(misfits)
    distance, label, value = max(elements)
    where = f"where {label} is {value:.4g}, which is {distance:.1f} standard errors away"
    if fall < _FLAT:
        evidence = f"it is within {max(fall, 0.01):.2g} of the maximum {where}"
    else:
        evidence = f"it is lower by {fall:.3g} {where}, so it is skewed or has a curved ridge"
    return [
        f"The standard error{'s' * (len(labels) > 1)} of {listed(labels)} may mislead, because the log-likelihood is "
        f"far from quadratic: {evidence}. Use .profile(name) for an interval."
    ]
