"""What surrounds a single target's model: births, deaths, missed detections and clutter."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from ssmppl._src.analysis.densities import diffuse_site
from ssmppl._src.core.errors import DataError, MethodError, suggest
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.families.table import describe, draw_from
from ssmppl._src.language.graph.formula import Formula
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.system import State

Rate = float | str | Callable[..., Any]
"""A number, the name of a parameter or a part of the state, or a function of a dict of those."""

_MOST = {"survival": 1.0, "detection": 1.0, "spawning": math.inf, "points": math.inf}


def _range(name: str) -> str:
    return "a probability, from 0 to 1" if _MOST.get(name) == 1 else "an expected number, finite and at least 0"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scene:
    """The births, deaths, missed detections and clutter around a single target's model.

    The model's initial block is the distribution of a new target. Every rate is for one row, however long its gap.
    """

    births: float
    """The expected number of new targets at a row."""
    initial: float | None = None
    """The expected number of targets at the first row, if that is not `births`."""
    survival: Rate = 1.0
    """The probability that a target survives to the next row, given its state at this one."""
    detection: Rate = 1.0
    clutter: float = 0.0
    """The expected number of false detections at a row."""
    clutter_law: Distribution | Mapping[str, Distribution] | None = None
    """The distribution of one false detection; a dict of them if the model observes several columns."""
    spawning: Rate = 0.0
    """The expected number of targets that one target spawns. Each makes its own transition from the parent's state."""
    offspring: Callable[..., Mapping[str, Distribution]] | None = None
    """A function from a spawned target's values after that transition to new distributions for parts of its state."""
    points: Rate | None = None
    """For clusters: a detected target gives a Poisson number of detections with this mean, not exactly one."""

    def __post_init__(self) -> None:
        for name in ("births", "initial", "clutter", *_MOST):
            value = getattr(self, name)
            if (value is None and name in ("initial", "points")) or (name in _MOST and _is_formula(value)):
                continue
            number = isinstance(value, numbers.Real) or (np.ndim(value) == 0 and hasattr(value, "dtype"))
            if not number or not (0 <= value <= _MOST.get(name, math.inf) and math.isfinite(value)):
                raise MethodError(f"{name} must be {_range(name)}, not {value!r}.")
        if self.clutter > 0 and self.clutter_law is None:
            raise MethodError("Give the distribution of the clutter, as in clutter_law=dist.Uniform(low, high).")
        if self.offspring is not None and not self.spawns:
            raise MethodError("offspring describes spawned targets, but spawning is 0. Give it a rate.")

    @property
    def spawns(self) -> bool:
        return _is_formula(self.spawning) or self.spawning != 0

    def lowered(self) -> "Rates":
        def rate(name: str) -> Any:
            value = getattr(self, name)
            return Formula(name, value) if _is_formula(value) else None if value is None else np.asarray(value, float)

        return Rates(
            rate("births"),
            rate("births" if self.initial is None else "initial"),
            rate("survival"),
            rate("detection"),
            rate("spawning") if self.spawns else None,
            None if self.offspring is None else Formula("offspring", self.offspring),
            rate("points"),
        )

    def clutter_laws(self, graph: Graph) -> dict[str, Distribution]:
        laws = self.clutter_law
        if isinstance(laws, Distribution) and len(graph.observed) == 1:
            laws = dict.fromkeys(graph.observed, laws)
        if not isinstance(laws, Mapping) or laws.keys() != graph.observed.keys():
            raise MethodError(f"clutter_law needs a distribution for each of {list(graph.observed)}, by name.")
        for name, site in graph.observed.items():
            _require_like(f"clutter_law[{name!r}]", laws[name], site.shape, site.family.discrete)
        return dict(laws)

    def log_clutter(self, graph: Graph, detections: Mapping[str, np.ndarray]) -> np.ndarray:
        """The log of the clutter's intensity at detections shaped (row, detection, ...)."""
        shape = next(iter(detections.values())).shape[:2]
        if self.clutter == 0:
            return np.full(shape, -np.inf)
        total = np.full(shape, math.log(self.clutter))
        for name, law in self.clutter_laws(graph).items():
            family, args = describe(law)
            log_density = jax.vmap(jax.vmap(lambda z, f=family, a=args: jnp.sum(f.log_density(a, z))))
            total += np.asarray(log_density(detections[name]))
        if not np.all(total < np.inf):
            raise MethodError("clutter_law has no finite density at some detections. Check its arguments.")
        return total


def _is_formula(value: object) -> bool:
    return isinstance(value, str) or callable(value)


def _require_like(role: str, law: Any, shape: tuple[int, ...], discrete: bool) -> None:
    if not isinstance(law, Distribution) or (tuple(law.shape()), bool(law.support.is_discrete)) != (shape, discrete):
        found = f"{type(law).__name__}" + (f" of shape {law.shape()}" if isinstance(law, Distribution) else "")
        kind = "discrete" if discrete else "continuous"
        raise MethodError(f"{role} must be a {kind} distribution of shape {shape}, not {found}.")


class Rates(NamedTuple):
    """A scene in the form that compiled code takes. Numbers are arrays, so that new ones need no new compilation."""

    births: Any
    initial: Any
    survival: Any
    detection: Any
    spawning: Any
    offspring: Formula | None
    points: Any

    def at(self, name: str, values: Mapping[str, Array]) -> tuple[Array, Array]:
        """A rate for one target, and whether it is out of range, in which case the rate given is 0."""
        rate = getattr(self, name)
        rate = jnp.asarray(rate.scalar(values) if isinstance(rate, Formula) else rate, float)
        valid = (rate >= 0) & (rate <= _MOST[name]) & (rate < jnp.inf)
        return jnp.where(valid, rate, 0.0), ~valid

    def scatter(self, params: Mapping[str, Array], state: State, stream: Stream) -> State:
        """A spawned target's state, from the one that its transition gave."""
        laws = {} if self.offspring is None else self.offspring({**params, **state})
        if not isinstance(laws, Mapping):
            raise MethodError('offspring must give distributions by name, as in {"x": dist.Normal(values["x"], 1)}.')
        state = dict(state)
        for number, (name, law) in enumerate(laws.items()):
            if name not in state:
                raise MethodError(f"offspring gives {name!r}, which is not part of the state. {suggest(name, state)}")
            _require_like(f"offspring[{name!r}]", law, state[name].shape, state[name].dtype.kind != "f")
            state[name] = draw_from(law, stream.child(number)).astype(state[name].dtype)
        return state


def refuse_rate(name: str, where: str) -> DataError:
    return DataError(f"{name} must be {_range(name)}, but it is not for some targets at {where}.")


def require_target_model(graph: Graph, scene: object) -> None:
    if not isinstance(scene, Scene):
        raise MethodError(f"scene must be a tracking.Scene(births=...), not {type(scene).__name__}.")
    if site := diffuse_site(graph):
        raise MethodError(f"{site} has infinite variance, so new targets cannot be drawn from it.")
    if scene.points is not None and graph.observation.draws:
        raise MethodError(
            f"The observation block draws {graph.observation.draws[0]}, which a cluster's points may or may not "
            "share. Move the draw into the state to share it, or else observe from the mixture."
        )
    for read in graph.reads.values():
        if read.kind == "previous" and read.column in graph.observed:
            raise MethodError(
                f"The model reads ssm.previous({read.column!r}) at {read.source}, but a target has no known "
                "detection of its own. Keep what it needs in the state."
            )
