"""A mixture of t distributions that proposes parameter values, and its fit to weighted draws. All in NumPy."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ssmppl._src.parameters.adaptation import factor_of

_DEFENSIVE, _WIDER, _HEAVY = 0.15, 1.7, 3.0
"""This share of the proposals comes from copies of the components that are so much wider, with so few degrees of
freedom (Hesterberg, 1995).
"""
_MOST_COMPONENTS, _EM_STEPS = 12, 6
_PENALTY = 0.5
"""What a free number of the mixture must add to the log-likelihood of the effective draws. It is less than
Akaike's 1, because a needless component costs little and a missing one leaves a tail uncovered.
"""


def log_sum(terms: np.ndarray) -> np.ndarray:
    """Over the first axis. SciPy's `logsumexp` takes several times as long on small arrays."""
    top = terms.max(0)
    return top + np.log(np.exp(terms - top).sum(0))


def _chosen(probabilities: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """An index along the first axis for each uniform."""
    cumulative = np.cumsum(probabilities, axis=0)
    return np.sum(uniforms * cumulative[-1] > cumulative[:-1], axis=0)


class ProposalMixture(NamedTuple):
    """The leading axis of every field is the component. Positions are shaped (draw, parameter)."""

    weights: np.ndarray
    centers: np.ndarray
    factors: np.ndarray
    """Lower Cholesky factors of the scale matrices."""
    degrees: np.ndarray
    inverses: np.ndarray
    log_constants: np.ndarray

    @staticmethod
    def of(
        weights: np.ndarray, centers: np.ndarray, factors: np.ndarray, degrees: float | None = None
    ) -> "ProposalMixture":
        """By default the tails lighten with the dimension, since they would waste a growing share of the proposals."""
        size, diagonals = centers.shape[1], np.diagonal(factors, axis1=1, axis2=2)
        nu = np.full(len(weights), degrees or 8.0 + 3 * size)
        constants = gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * np.log(nu * np.pi)
        inverses = np.linalg.inv(factors / diagonals[:, :, None]) / diagonals[:, None, :]
        return ProposalMixture(weights, centers, factors, nu, inverses, constants - np.log(diagonals).sum(1))

    def beside(self, other: "ProposalMixture") -> "ProposalMixture":
        return ProposalMixture(*map(np.concatenate, zip(self, other, strict=True)))

    def times(self, mass: float) -> "ProposalMixture":
        return self._replace(weights=mass * self.weights)

    def only(self, which: np.ndarray) -> "ProposalMixture":
        part = ProposalMixture(*(field[which] for field in self))
        return part.times(1 / part.weights.sum())

    @property
    def numbers(self) -> int:
        """How many numbers a fit must determine."""
        count, size = self.centers.shape
        return count * (size + 1) * (size + 2) // 2

    @property
    def is_compact(self) -> bool:
        """Whether a typical component has half the volume of the whole. Along a ridge or over modes it has less."""
        offsets = (self.centers - self.weights @ self.centers)[:, :, None]
        roots = self.inverses[0] @ np.concatenate([self.factors, offsets], axis=2)
        whole = np.linalg.slogdet(np.einsum("k,kia,kja->ij", self.weights, roots, roots))[1] / 2
        return bool(whole - self.weights @ np.linalg.slogdet(roots[:, :, :-1])[1] < np.log(2))

    def around(self, positions: np.ndarray, width: float) -> "ProposalMixture":
        """A component at each position, shaped as the one that is responsible for it and `width` times as wide."""
        nearest = np.argmax(self._terms(positions)[0], axis=0)
        return ProposalMixture.of(np.full(len(positions), 1 / len(positions)), positions, width * self.factors[nearest])

    def beyond(self, positions: np.ndarray) -> "ProposalMixture":
        """A component just past each position, and stretched along the way there from its own component's center."""
        nearest = np.argmax(self._terms(positions)[0], axis=0)
        outward = positions - self.centers[nearest]
        roots = np.concatenate([1.1 * self.factors[nearest], 0.7 * outward[:, :, None]], axis=2)
        factors = np.array([factor_of(root @ root.T) for root in roots])
        return ProposalMixture.of(np.full(len(positions), 1 / len(positions)), positions + 0.3 * outward, factors)

    def mixed(self, other: "ProposalMixture", share: float) -> "ProposalMixture":
        return self.times(1 - share).beside(other.times(share))

    def defended(self) -> "ProposalMixture":
        """With wider copies of the components, in which the light ones count for more."""
        shares = np.sqrt(self.weights)
        return self.mixed(
            ProposalMixture.of(shares / shares.sum(), self.centers, _WIDER * self.factors, _HEAVY), _DEFENSIVE
        )

    def _terms(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each component and draw, the log of the weighted density, and the squared Mahalanobis distance."""
        white = self.inverses @ (np.ascontiguousarray(positions.T) - self.centers[:, :, None])
        distances, nu = np.einsum("kdn,kdn->kn", white, white), self.degrees[:, None]
        decay = (nu + positions.shape[1]) / 2 * np.log1p(distances / nu)
        return (np.log(self.weights) + self.log_constants)[:, None] - decay, distances

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        return log_sum(self._terms(positions)[0])

    def _deviations(self, which: np.ndarray, scales: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        normals = generator.standard_normal((len(which), self.centers.shape[1])) * scales[:, None]
        return np.einsum("nij,nj->ni", self.factors[which], normals)

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        which = _chosen(self.weights[:, None], generator.random(count))
        nu = self.degrees[which]
        return self.centers[which] + self._deviations(which, np.sqrt(nu / generator.chisquare(nu)), generator)

    def near(self, positions: np.ndarray, steps: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """A step from each position that is reversible under the mixture (Tran, Pitt and Kohn, 2016).

        It draws the component and its latent scale s given the position x, and then takes the autoregressive step
        x' = center + sqrt(1 - step^2) (x - center) + step s L e. A step of 1 forgets x within its component.
        """
        terms, distances = self._terms(positions)
        which = _chosen(np.exp(terms - terms.max(0)), generator.random(len(positions)))
        nu, centers = self.degrees[which], self.centers[which]
        scales = np.sqrt((nu + distances[which, np.arange(len(which))]) / generator.chisquare(nu + positions.shape[1]))
        kept = np.sqrt(1 - steps**2)[:, None] * (positions - centers)
        return centers + kept + self._deviations(which, steps * scales, generator)

    def merged(self) -> "ProposalMixture":
        """One component at the overall mean. It has the heaviest one's shape, as a guess for `_em` to improve."""
        heaviest = self.only(np.argsort(self.weights)[-1:])
        return heaviest._replace(centers=(self.weights @ self.centers)[None])


def _em(guess: ProposalMixture, positions: np.ndarray, weights: np.ndarray) -> ProposalMixture:
    """Weighted EM (Cappé et al., 2008), with each covariance shrunk toward the guess by a few draws' worth."""
    size, mixture = positions.shape[1], guess
    columns = np.ascontiguousarray(positions.T)
    earlier = guess.factors @ guess.factors.transpose(0, 2, 1)
    for _ in range(_EM_STEPS if len(guess.weights) > 1 else 1):
        terms = mixture._terms(positions)[0]
        shares = np.exp(terms - log_sum(terms)) * weights
        alive = shares.sum(1) > 1e-3
        shares, earlier = shares[alive], earlier[alive]
        masses = shares.sum(1)
        shares /= masses[:, None]
        centers = mixture.centers[alive]
        centers = centers + np.einsum("kn,kdn->kd", shares, columns - centers[:, :, None])
        deviations = columns - centers[:, :, None]
        scatter = (deviations * shares[:, None]) @ deviations.transpose(0, 2, 1)
        effective = 1 / np.sum(shares**2, axis=1)[:, None, None]
        covariances = (effective * scatter + (size + 1) * earlier) / (effective + size)
        mixture = ProposalMixture.of(masses / masses.sum(), centers, np.array([factor_of(own) for own in covariances]))
    return mixture


def refitted(
    mixture: ProposalMixture, positions: np.ndarray, weights: np.ndarray, generator: np.random.Generator
) -> ProposalMixture:
    """The mixture fitted to draws whose weights sum to 1. It gains or loses components as far as they support that."""
    effective = 1 / (weights @ weights)
    # The lightest draws, with a thousandth of the weight, would take most of the time in the early rounds.
    order = np.argsort(weights)
    used = order[np.cumsum(weights[order]) > 1e-3]
    positions, weights = positions[used], weights[used]

    def score(fit: ProposalMixture) -> float:
        return float(effective * weights @ fit.defended().log_density(positions) - _PENALTY * fit.numbers)

    best = _em(mixture, positions, weights)
    if (count := len(best.weights)) > 1:
        fewer = [best.merged(), best.only(np.argsort(best.weights)[1:])][: count - 1]
        best = max([best, *(_em(guess, positions, weights) for guess in fewer)], key=score)
    while count <= len(best.weights) < min(count + 2, _MOST_COMPONENTS):
        # A component is born where the posterior most exceeds the mixture.
        log_density = best.defended().log_density(positions)
        need = weights * np.exp((log_density.min() - log_density) / 2)
        place = positions[_chosen(need[:, None], generator.random(1))]
        more = _em(best.mixed(best.around(place, 0.7), 0.5 / (len(best.weights) + 1)), positions, weights)
        if len(more.weights) <= len(best.weights) or score(more) <= score(best):
            break
        best = more
    return best
