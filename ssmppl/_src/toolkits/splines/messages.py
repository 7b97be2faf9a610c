"""The two-filter smoother (Fraser and Potter, 1969) of a position f whose velocity v is a Wiener process.

A message is the information that some rows give about (f, v) at one time. Twice its negative log density is

    a (f - m - c v)^2 + b (v - u)^2

A flat prior is a = b = 0. The lag c is positive for earlier rows and negative for later ones, so no step takes the
difference of two precisions or of two lags, and they keep their relative accuracy at any penalty and any gap.

The package's Kalman smoother gives the same curve, but not the law of each row given all the others, which
cross-validation needs. Recovering that from its output divides by 1 - leverage, which small penalties round to 0.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Information(NamedTuple):
    position_weight: Any
    position: Any
    lag: Any
    velocity_weight: Any
    velocity: Any

    @property
    def determined(self) -> Any:
        return (self.position_weight > 0) & (self.velocity_weight > 0)

    @property
    def mean(self) -> Any:
        """The mean of the position."""
        return self.position + self.lag * self.velocity

    @property
    def variance(self) -> Any:
        return 1 / self.position_weight + self.lag**2 / self.velocity_weight


def _over(numerator: Array, denominator: Array) -> Array:
    """The quotient, with 0 / 0 taken as 0."""
    return numerator / jnp.where(denominator > 0, denominator, 1.0)


def merged(first: Information, second: Information) -> Information:
    """The product of two messages about the same time."""
    (a1, m1, c1, b1, u1), (a2, m2, c2, b2, u2) = first, second
    fraction1, fraction2 = _over(a1, a1 + a2), _over(a2, a1 + a2)
    # Two positions at different lags also give information about the velocity.
    slope = fraction1 * a2 * (c1 - c2)
    b = b1 + b2 + slope * (c1 - c2)
    u = _over(b1 * u1 + b2 * u2 + slope * (m2 - m1), b)
    return Information(a1 + a2, fraction1 * m1 + fraction2 * m2, fraction1 * c1 + fraction2 * c2, b, u)


def propagated(message: Information, gap: Array, diffusion: Array) -> Information:
    """The message a time `gap` later. Referred to the middle of the gap, the noises of f and v are independent."""
    a, m, c, b, u = message
    c = c + gap / 2
    velocity_noise = diffusion * jnp.abs(gap)
    shrinkage = 1 / (1 + b * velocity_noise)
    position_noise = c * c * (velocity_noise * shrinkage) + velocity_noise * gap * gap / 12
    return Information(
        a / (1 + a * position_noise),
        m + c * u * (b * velocity_noise * shrinkage),
        c * shrinkage + gap / 2,
        b * shrinkage,
        u,
    )


def information_filter(
    start: Information, observed: Information, gaps: Array, diffusion: Array, reverse: bool
) -> tuple[Information, Information]:
    """The message after all the rows have been filtered, and the message before the step into each row.

    `diffusion` is the variance that the velocity gains per unit of time. In `reverse`, the gaps are negative.

    The weights and the lag do not depend on the means, and given them the means follow an affine recursion. Each
    recursion has its own loop, because XLA makes one CPU kernel only of a small loop, and one loop for both is several
    times slower.
    """

    def weigh(known: tuple[Array, ...], row: tuple[Information, Array, Array]) -> tuple[Any, Any]:
        new = merged(propagated(Information(known[0], 0.0, known[1], known[2], 0.0), *row[1:]), row[0])
        return (new.position_weight, new.lag, new.velocity_weight), known

    first = start.position_weight, start.lag, start.velocity_weight
    last, (a, c, b) = lax.scan(weigh, first, (observed, gaps, diffusion), reverse=reverse)
    blank = observed._replace(position=0.0, velocity=0.0)
    images = [
        merged(propagated(Information(a, m, c, b, u), gaps, diffusion), row)
        for m, u, row in ((1, 0, blank), (0, 1, blank), (0, 0, observed))
    ]

    def move(known: tuple[Array, ...], row: Any) -> tuple[Any, Any]:
        return tuple(known[0] * x + known[1] * y + z for x, y, z in row), known

    maps = [image.position for image in images], [image.velocity for image in images]
    end, (m, u) = lax.scan(move, (start.position, start.velocity), maps, reverse=reverse)
    return Information(last[0], end[0], last[1], last[2], end[1]), Information(a, m, c, b, u)
