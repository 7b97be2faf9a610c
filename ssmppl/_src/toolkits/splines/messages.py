"""The two-filter smoother (Fraser and Potter, 1969) of a position f whose velocity v is a Wiener process.

What some rows say of (f, v) at one time is a message: twice its negative log density is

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
        """Of the position."""
        return self.position + self.lag * self.velocity

    @property
    def variance(self) -> Any:
        return 1 / self.position_weight + self.lag**2 / self.velocity_weight


def _over(numerator: Array, denominator: Array) -> Array:
    """0 / 0 is 0."""
    return numerator / jnp.where(denominator > 0, denominator, 1.0)


def merged(first: Information, second: Information) -> Information:
    """What both say together."""
    (a1, m1, c1, b1, u1), (a2, m2, c2, b2, u2) = first, second
    share1, share2 = _over(a1, a1 + a2), _over(a2, a1 + a2)
    # Two positions at different lags also say something of the velocity.
    slope = share1 * a2 * (c1 - c2)
    b = b1 + b2 + slope * (c1 - c2)
    u = _over(b1 * u1 + b2 * u2 + slope * (m2 - m1), b)
    return Information(a1 + a2, share1 * m1 + share2 * m2, share1 * c1 + share2 * c2, b, u)


def carried(message: Information, gap: Array, wander: Array) -> Information:
    """The message `gap` later. Seen from the middle of the gap, the noises of f and v are independent."""
    a, m, c, b, u = message
    c, spread = c + gap / 2, wander * jnp.abs(gap)
    kept = 1 / (1 + b * spread)
    blur = c * c * (spread * kept) + spread * gap * gap / 12
    return Information(a / (1 + a * blur), m + c * u * (b * spread * kept), c * kept + gap / 2, b * kept, u)


def information_filter(
    start: Information, own: Information, gaps: Array, wander: Array, reverse: bool
) -> tuple[Information, Information]:
    """What is known after taking in every row in turn, and what was known before the step to each.

    `wander` is the variance that the velocity gains a unit of time. In `reverse`, the gaps are negative.

    The weights and the lag do not depend on the means, which given them take affine steps. Each has its own loop,
    because XLA makes one CPU kernel only of a small loop, and one loop for both is several times slower.
    """

    def weigh(known: tuple[Array, ...], row: tuple[Information, Array, Array]) -> tuple[Any, Any]:
        new = merged(carried(Information(known[0], 0.0, known[1], known[2], 0.0), *row[1:]), row[0])
        return (new.position_weight, new.lag, new.velocity_weight), known

    first = start.position_weight, start.lag, start.velocity_weight
    last, (a, c, b) = lax.scan(weigh, first, (own, gaps, wander), reverse=reverse)
    blank = own._replace(position=0.0, velocity=0.0)
    images = [
        merged(carried(Information(a, m, c, b, u), gaps, wander), row)
        for m, u, row in ((1, 0, blank), (0, 1, blank), (0, 0, own))
    ]

    def move(known: tuple[Array, ...], row: Any) -> tuple[Any, Any]:
        return tuple(known[0] * x + known[1] * y + z for x, y, z in row), known

    maps = [image.position for image in images], [image.velocity for image in images]
    end, (m, u) = lax.scan(move, (start.position, start.velocity), maps, reverse=reverse)
    return Information(last[0], end[0], last[1], last[2], end[1]), Information(a, m, c, b, u)
