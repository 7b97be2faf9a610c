"""Jumps: a marked point process that moves the state."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution

from ssmppl._src.core.errors import ModelError, suggest
from ssmppl._src.language.families.gaps import GapArrivals
from ssmppl._src.language.families.guard import Guard
from ssmppl._src.language.syntax import words
from ssmppl._src.language.syntax.arguments import is_plain, whole
from ssmppl._src.language.syntax.extension import caller
from ssmppl._src.toolkits.continuous.layout import StateVector, parts_of


@dataclasses.dataclass(frozen=True, eq=False)
class Jumps:
    """Jumps that arrive at a Poisson `rate`, or with independent `wait`s between them.

    `size` is the distribution of a jump in the state, or in the part that `on` names. It may instead be a function from
    the state to a jump, which draws its marks with `ssm.sample`. With `wait`, the part `age` of the state holds the
    time since the last jump. A step has room for `capacity` jumps, and results report it if that is too few.
    """

    name: str
    size: Distribution | Callable[[Any], Any]
    _: dataclasses.KW_ONLY
    rate: Any = None
    wait: Distribution | None = None
    age: str | None = None
    on: str | None = None
    capacity: int = 5

    def __post_init__(self) -> None:
        if problem := self._problem():
            raise ModelError(problem, caller())
        object.__setattr__(self, "capacity", whole("capacity", self.capacity, 1))

    def _problem(self) -> str | None:
        if not isinstance(self.name, str) or not self.name:
            return 'ssm.Jumps takes a name first, as in ssm.Jumps("shocks", dist.Normal(0, 1), rate=0.1).'
        if not callable(self.size):
            return f"The size of {self.name!r} must be a distribution or a function. For a fixed one, use dist.Delta."
        if (self.rate is None) == (self.wait is None):
            return f"{self.name!r} needs either rate= for Poisson arrivals or wait= for a renewal process."
        if (self.wait is None) != (self.age is None):
            return "wait= and age= go together: age names the part of the state with the time since the last jump."
        if self.on is not None and not isinstance(self.size, Distribution):
            return "on= goes with a distribution. A function gives a dict of the parts that jump."
        if self.wait is not None:
            return _wait_problem(self.name, self.wait)
        if jnp.ndim(self.rate):
            return f"The rate of {self.name!r} must be one number. For several kinds of jump, give a list of ssm.Jumps."
        negative = isinstance(self.rate, int | float) and not self.rate >= 0
        return f"The rate of {self.name!r} is {self.rate}, but it must not be negative." if negative else None

    def jump(self, state: Any) -> Any:
        """One jump from this state."""
        if not isinstance(self.size, Distribution):
            return self.size(state)
        size = words.sample(f"{self.name}.sizes", self.size)
        return size if self.on is None else {self.on: size}

    def arrive(self, state: Any) -> tuple[Array, dict[str, Array]]:
        """Draw the arrival times as fractions of the step, with 1 in the empty slots. Also gives the age at its end."""
        span, parts = words.dt(), parts_of(state)
        if self.age is not None and (self.age not in parts or jnp.ndim(parts[self.age])):
            message = f"age must name a part of the state that is one number. {suggest(self.age, parts)}"
            raise ModelError(message, caller())
        age: Any = None if self.age is None else parts[self.age]
        drawn = words.sample(self.name, GapArrivals(self.capacity, span, self.rate, self.wait, age))
        trouble = f"More than {self.capacity} jumps of {self.name!r} fell in one step"
        words.sample(f"{self.name}.overflow", Guard(drawn[-1] < 1, trouble, "Raise capacity= in ssm.Jumps."))
        fractions = drawn[:-1]
        count = words.derived(f"{self.name}.count", jnp.sum(fractions < 1))
        words.derived(f"{self.name}.any", count > 0)
        words.derived(f"{self.name}.full", count == self.capacity)
        words.derived(f"{self.name}.times", words.time() - (1 - fractions) * span)
        if self.age is None:
            return fractions, {}
        last = jnp.max(jnp.where(fractions < 1, fractions, 0.0))
        return fractions, {self.age: jnp.where(count > 0, (1 - last) * span, age + span)}

    def _vector(self, layout: StateVector, jump: Any) -> Array:
        for name, part in parts_of(jump).items():
            if jnp.shape(part) != layout.shapes[name]:
                raise ModelError(
                    f"A jump of {self.name!r} has shape {jnp.shape(part)}, but {name!r} has {layout.shapes[name]}.",
                    caller(),
                )
        return layout.vector(jump, "jump")

    def increments(self, layout: StateVector, fractions: Array) -> Array:
        """A jump for each slot, for sizes that do not depend on the state. Those of the empty slots are zero."""
        drawn = jax.vmap(lambda: self._vector(layout, self.jump(layout.state)), axis_size=self.capacity)()
        return jnp.where(fractions[:, None] < 1, drawn, 0.0)

    def applied(self, layout: StateVector, vector: Array, fractions: Array) -> Array:
        """The vector after each of the step's jumps in turn."""

        def one(vector: Array, fraction: Array) -> tuple[Array, None]:
            return vector + jnp.where(fraction < 1, self._vector(layout, self.jump(layout.rebuild(vector))), 0.0), None

        return lax.scan(one, vector, fractions)[0]


def _wait_problem(name: str, wait: Any) -> str | None:
    if not isinstance(wait, Distribution) or wait.shape() or wait.support.is_discrete:
        return f"The wait of {name!r} must be a continuous distribution of one number, such as dist.Gamma(2, 1)."
    lowest = getattr(wait.support, "lower_bound", -np.inf)
    if is_plain(lowest) and lowest < 0:
        return f"The wait of {name!r} must be positive, which a {type(wait).__name__} need not be."
    try:
        jax.eval_shape(wait.cdf, 1.0)
    except NotImplementedError:
        return f"The wait of {name!r} needs a distribution function, and {type(wait).__name__} has no .cdf."
    return None
