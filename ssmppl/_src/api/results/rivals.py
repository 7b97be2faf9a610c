"""What the end points of the other optimisation runs say about the standard errors at the best one."""

import dataclasses
from collections.abc import Callable, Iterable

import numpy as np
import scipy

from ssmppl._src.api.results.degeneracy import listed
from ssmppl._src.api.results.natural import linearised, natural
from ssmppl._src.core.numerics.circular import wrap
from ssmppl._src.language.graph.folding import uncompiled
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.parameters.estimators.base import Optimisation
from ssmppl._src.parameters.estimators.quasi_newton import is_peak
from ssmppl._src.parameters.estimators.surface import LocalQuadratic, LogLikelihoodEstimate, Surface

_NEARLY_AS_HIGH = 2.0
"""A point whose log-likelihood is lower by less than this belongs in a 95% interval."""
_unconstrained = uncompiled(Parameters.unconstrain)


def _too_far(distances: np.ndarray, drop: float) -> bool:
    """Whether a point whose log-likelihood is lower by `drop` lies much further off than a quadratic allows."""
    return bool(distances.max() ** 2 / 2 > 3 + 3 * drop)


@dataclasses.dataclass
class _Estimate:
    """The elements of the free parameters on their natural scale, which is where the standard errors are reported."""

    parameters: Parameters
    position: np.ndarray
    quadratic: LocalQuadratic

    def __post_init__(self) -> None:
        params = natural(self.parameters, self.position)
        self.shapes = {name: params[name].shape for name in self.parameters.free}
        self.names = np.repeat(list(self.shapes), [params[name].size for name in self.shapes])
        self.values, self.angles = self.at(self.position), np.isin(self.names, self.parameters.circular)
        errors = np.sqrt(np.diag(linearised(self.parameters, self.position, self.quadratic)[1]))[: len(self.names)]
        self.errors = np.where(errors > 0, errors, np.inf)

    def at(self, position: np.ndarray) -> np.ndarray:
        params = natural(self.parameters, position)
        return np.concatenate([np.ravel(params[name]) for name in self.shapes]).astype(float)

    def distances(self, values: np.ndarray) -> np.ndarray:
        """The distances of these values from the estimate, in standard errors. The elements are on the last axis."""
        return np.abs(np.where(self.angles, wrap(values - self.values), values - self.values)) / self.errors

    def relabelled(self, values: np.ndarray) -> tuple[np.ndarray, str]:
        """The values, as close to the estimate as swaps, changes of sign and complements of probabilities bring them.

        Also returns a description of the changes, for a warning.
        """
        forms = np.stack([values, -values, np.where((values >= 0) & (values <= 1), 1 - values, values)])
        # An element stays as it is unless another choice is clearly closer.
        costs = np.minimum(self.distances(forms[..., None]), 1e6) ** 2 + np.array([0, 0.02, 0.02])[:, None, None]
        costs += 0.01 * (1 - np.eye(len(values))) + 0.01 * (self.names != self.names[:, None])
        places, sources = scipy.optimize.linear_sum_assignment(costs.min(0).T)
        form = costs.argmin(0)[sources, places]
        kinds = {"labels": (sources != places) | (form == 2), "signs": form == 1}
        phrases = [
            f"the {kind} of {listed([repr(str(name)) for name in dict.fromkeys(self.names[changed])])}"
            for kind, changed in kinds.items()
            if changed.any()
        ]
        return forms[form, sources], " and ".join(phrases)

    def position_of(self, values: np.ndarray) -> np.ndarray:
        params = {name: values[self.names == name].reshape(shape) for name, shape in self.shapes.items()}
        return np.asarray(_unconstrained(self.parameters, params), float)


def rival_warnings(
    surface: Surface,
    position: np.ndarray,
    quadratic: LocalQuadratic,
    best: LogLikelihoodEstimate,
    others: Iterable[tuple[Optimisation, LogLikelihoodEstimate]],
    run_from: Callable[[np.ndarray], tuple[Optimisation, LogLikelihoodEstimate]],
) -> list[str]:
    """Warn if another run reached nearly the same log-likelihood, but much further off than the standard errors allow.

    A copy of the maximum with its labels or signs swapped casts no doubt on the standard errors, and is reported as
    such. So is a separate peak, since they remain valid for the highest one. `run_from` makes one more optimisation
    run from a start.
    """
    errors = np.sqrt(np.where(quadratic.undetermined, np.inf, np.diag(quadratic.covariance)))
    others = [
        (end, at_end)
        for end, at_end in others
        if best.value - at_end.value < _NEARLY_AS_HIGH and (np.abs(end.position - position) > errors).any()
    ]
    if not others:
        return []
    estimate, messages = _Estimate(surface.target.parameters, position, quadratic), {}
    for end, at_end in others:
        values, drop = estimate.at(end.position), max(best.value - at_end.value, 0.0)
        if not _too_far(distances := estimate.distances(values), drop):
            continue
        where = f"{distances.max():.1f} standard errors away in {str(estimate.names[distances.argmax()])!r}"
        tolerance = 1e-5 + quadratic.rounding + 4 * np.hypot(best.error, at_end.error)
        equal = not surface.random and drop < tolerance
        swapped, changes = estimate.relabelled(values)
        if equal:
            swap = estimate.distances(swapped).max() < 0.1
        else:
            # The swap must be a symmetry of the likelihood, and not merely bring the two estimates together.
            swap = not _too_far(estimate.distances(swapped), drop)
            swap = swap and abs(surface.log_likelihood(estimate.position_of(swapped)).value - at_end.value) < tolerance
        if swap and surface.random:
            # The two ends of a ridge can be mirror images too. A run from between them then stays between them.
            middle, at_middle = run_from((position + end.position) / 2)
            between = estimate.distances(estimate.relabelled(estimate.at(middle.position))[0])
            lower = max(best.value - at_middle.value, 0.0)
            swap = not (lower < _NEARLY_AS_HIGH and between.max() ** 2 / 2 > 1 + 3 * lower)
        if swap:
            messages["swap"] = (
                f"Another start reached the same maximum with {changes} swapped, {where}. The standard errors are "
                "right for one labelling, which is arbitrary. To choose it, order or sign the parameters in their "
                "priors, or give start=."
            )
        elif equal:
            messages["equal"] = (
                f"Another start reached exactly the same log-likelihood {where}. The data cannot tell the two apart, "
                "as when the model can be relabelled or its likelihood has a flat ridge. The standard errors describe "
                "only the neighbourhood of this estimate."
            )
        elif is_peak(end):
            messages["peak"] = (
                f"Another start reached a separate peak that is lower by only {drop:.2g}, {where}. The standard errors "
                "describe the highest peak alone, and the data do not rule out the other. See .runs for it."
            )
        else:
            messages["ridge"] = (
                f"Another start reached nearly the same log-likelihood {where}. The likelihood has a curved ridge or "
                "several peaks, so the standard errors are too small. Use .profile(name) for an interval."
            )
    return list(messages.values())
