"""The O(N) kernel estimate (Nemeth, Fearnhead and Mihaylova, 2016), and the path estimate that it refines.

With s the row's terms, a the ancestors and W the weights, each particle carries

    m_t = shrink * m_{t-1}[a] + (1 - shrink) * S_{t-1} + s_t,        S_t = sum(W_t m_t)

Shrinking takes (1 - shrink^2) Var(m_{t-1}) out of the cloud at each row. For the information, the sum V of those
variances must be added back: without it the estimate can be several times too large.
"""

import dataclasses
from typing import ClassVar

from ssmppl._src.core.errors import MethodError
from ssmppl._src.states.filters.loop import FilterStep, gather
from ssmppl._src.states.scores.base import Score, Sums, covariance, with_variance
from ssmppl._src.states.scores.terms import AdditiveFunctional


def _shrunk(shrink: float, terms: AdditiveFunctional, before: Sums | None, step: FilterStep) -> Sums:
    if before is None or step.before is None:
        return Sums.of(step, *terms.along(step, [])[::-1])
    tangents, sums = gather((before.tangents, before.sums), step.ancestors, axis=1)
    if shrink < 1:
        sums = shrink * sums + (1 - shrink) * before.total[:, None]
    if shrink < 1 and terms.second:
        # Nemeth (2014) prints an inner product here and in the information; both are outer products.
        variance = covariance(before.sums[: terms.size], before.sums[: terms.size], step.before.weights)
        sums = with_variance(terms, sums, (1 - shrink**2) * variance[:, None])
    new, tangents = terms.along(step, tangents)
    return Sums.of(step, tangents, sums + new)


@dataclasses.dataclass(frozen=True)
class Kernel(Score):
    """Shrink each particle's sum toward the weighted mean at every row (Nemeth, Fearnhead and Mihaylova, 2016).

    The variance grows linearly with the number of rows. A bias remains however many particles there are, since the
    influence on a row's term of the data k rows later is discounted by `shrink`^k. The bias is small if the model
    forgets faster than that.
    """

    shrink: float = 0.95

    def __post_init__(self) -> None:
        if not 0 < self.shrink <= 1:
            raise MethodError(f"shrink must be above 0 and at most 1, not {self.shrink}.")

    def update(self, terms: AdditiveFunctional, before: Sums | None, step: FilterStep) -> Sums:
        return _shrunk(self.shrink, terms, before, step)


@dataclasses.dataclass(frozen=True)
class Path(Score):
    """Sums along each particle's ancestry (Poyiadjis, Doucet and Singh, 2011). Consistent as the number of particles
    grows, but the variance grows as the square of the number of rows.
    """

    shrink: ClassVar[float] = 1.0

    def update(self, terms: AdditiveFunctional, before: Sums | None, step: FilterStep) -> Sums:
        return _shrunk(self.shrink, terms, before, step)
