"""Objects that attract one another by unknown force laws (Murphy, 2013, chapter 6).

    dx = v dt,      dv = F dt + sqrt(diffusion_variance) dW,      y = x + Normal(0, sqrt(noise_variance))

The force on object i is the sum over j of  link[ij] pull[ij](distance) (x[j] - x[i]) / distance.  Masses are 1.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import ssmppl as ssm
from ssmppl import dist, gibbs, gp
from ssmppl._src.api.results.coverage import kernel_values
from ssmppl._src.core.numerics import linalg
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.trees import either
from ssmppl._src.parameters.gibbs.factors import total
from ssmppl._src.parameters.gibbs.gaussian import Quadratic
from ssmppl.models import langevin

__all__ = ["KNOWN_PATH", "Links", "distances", "known_network", "network", "pairs", "ranges", "rough_path"]

_WEIGHTS = 0
"""The child of the stream of `Links.update` that draws the weights. Link k takes child k + 1."""


def pairs(objects: int, mutual: bool = True) -> np.ndarray:
    """The (i, j) of each link, in the order of the model's. If it is not `mutual`, j pulls on i alone."""
    return np.array(list((itertools.combinations if mutual else itertools.permutations)(range(objects), 2)))


def distances(positions: Any, mutual: bool = True) -> np.ndarray:
    """The length of each link, for positions shaped (..., object, coordinate)."""
    first, second = pairs(np.shape(positions)[-2], mutual).T
    return np.linalg.norm(np.take(positions, second, -2) - np.take(positions, first, -2), axis=-1)


def ranges(positions: Any, mutual: bool = True, margin: float = 0.05) -> np.ndarray:
    """The least and greatest distance of each link over the rows, each extended by `margin` times their difference."""
    found = distances(positions, mutual)
    near, far = np.nanmin(found, 0), np.nanmax(found, 0)
    return np.stack([near - margin * (far - near), far + margin * (far - near)])


def forces(pull: Callable[[Array], Array], x: Array, mutual: bool = True) -> Array:
    """The force on each object, where `pull` maps the distances of all the links to their attractions."""
    first, second = np.eye(len(x))[pairs(len(x), mutual).T]
    gaps = (second - first) @ x
    distance = jnp.sqrt(jnp.sum(gaps**2, -1))
    return (first - mutual * second).T @ (gaps * (pull(distance) / distance)[:, None])


def _moving(pull: Callable[[Array], Array], start: Any, mutual: bool) -> None:
    diffusion = ssm.param("diffusion_variance", dist.Exponential(1.0))
    noise = ssm.param("noise_variance", dist.InverseGamma(1.0, 0.01))
    start = jnp.asarray(start, float)

    def drift(state: dict) -> dict:
        return {"x": state["v"], "v": forces(pull, state["x"], mutual)}

    @ssm.initial
    def initial() -> dict:
        return {"x": ssm.sample("x", dist.Normal(start, 1)), "v": ssm.sample("v", dist.Normal(0 * start, 1))}

    @ssm.transition
    def transition(state: dict) -> dict:
        return ssm.sde("move", state, drift, {"v": jnp.sqrt(diffusion)}, integrator=langevin.INTEGRATOR)

    @ssm.observation
    def observation(state: dict) -> None:
        ssm.observe("y", dist.Normal(state["x"], jnp.sqrt(noise)))


@ssm.model
def known_network(pull: Callable[[Array], Array], start: Any, mutual: bool = True) -> None:
    """The objects start within about 1 of `start`, which is shaped (object, coordinate), at speeds of about 1."""
    _moving(pull, start, mutual)


@ssm.model
def network(
    start: Any, spans: Any, basis: gp.Basis | None = None, scale: float = 1.0, chance: float = 0.5, mutual: bool = True
) -> None:
    """Each link is present with probability `chance`, and its "pull" is an unknown function of about this `scale`.

    The function's input runs from 0 to 1 over the link's distances in `spans`, which `ranges` gives, and that range is
    five length scales wide. The default basis is 9 inducing points. The step is linear in the pulls, and the
    conditionals of both the links and the path use it. The thesis draws the links from the positions alone, which is
    not their conditional.
    """
    spans, shape = np.asarray(spans, float), (2, len(pairs(len(start), mutual)))
    if spans.shape != shape or not (np.isfinite(spans).all() and (spans[0] < spans[1]).all()):
        raise ssm.ModelError(f"spans must have shape {shape}, with each link's least distance below its greatest.")
    near, far = spans
    basis = basis or gp.Inducing(np.linspace(0, 1, 9))
    link = ssm.param("link", dist.Bernoulli(chance).expand(near.shape))
    pull = ssm.function("pull", gp.SquaredExponential(scale, 0.2), basis, shape=near.shape)
    ssm.derived("spans", spans)
    _moving(lambda distance: link * pull((distance - near) / (far - near)), start, mutual)


def _regression(current: gibbs.Current) -> tuple[Array, Array]:
    """b and P of the weights' log-likelihood  b'w - w'Pw / 2,  given the path and with every link present."""
    x, v, (near, far) = current["x"], current["v"], current["spans"]
    objects, h = x.shape[1], current.rows.reads["dt"][1:, None, None]
    mutual = len(near) < objects * (objects - 1)
    first, second = np.eye(objects)[pairs(objects, mutual).T]
    acts, kernel = first - mutual * second, kernel_values(current.graph, "pull", current.params)
    function = current.graph.functions["pull"].using(*kernel)

    def by_feature(gaps: Array) -> Array:
        distance = jnp.sqrt(jnp.sum(gaps**2, -1, keepdims=True))
        features = function.basis.features(function.kernel, (distance - near[:, None]) / (far - near)[:, None])
        return (gaps / distance).swapaxes(1, 2)[..., None] * features[:, None]

    def whitened(position: Array, velocity: Array, h: Array) -> Array:
        return langevin.whitened(position, velocity, h) / jnp.sqrt(current["diffusion_variance"])

    gaps, closing, step = (second - first) @ x[:-1], (second - first) @ v[:-1], h[..., None]
    design = whitened(*langevin.push(by_feature, gaps, closing, step), step)
    design = function.by_weight(design.reshape(-1, *function.shape))
    pushes = (acts @ whitened(x[1:] - x[:-1] - h * v[:-1], v[1:] - v[:-1], h)).swapaxes(2, 3).reshape(-1, len(near), 1)
    flat, overlaps = design.reshape(len(design), -1), np.kron(acts @ acts.T, np.ones((function.shape[1],) * 2))
    return jnp.sum(pushes * design, 0).ravel(), linalg.product(flat.T, flat) * overlaps


@dataclasses.dataclass(frozen=True)
class Links(gibbs.Block):
    """For `network`: draws each link with all the pulls integrated out, and then all the pulls together.

    It is far quicker than the general `gibbs.SpikeSlab`, since a link acts on two objects alone.
    `Links("pull")` leaves the links as they are.
    """

    names: Any = ("link", "pull")

    def refusal(self, graph: Graph) -> str | None:
        fits = graph.name == "network" and self.names in (("link", "pull"), ("pull",))
        return None if fits else "it draws 'link' and 'pull', or 'pull' alone, of ssmppl.models.network.network"

    def update(self, current: gibbs.Current, memory: Any, stream: Stream) -> gibbs.Update:
        (linear, precision), shape = _regression(current), current["pull"].shape

        def given(link: Array) -> tuple[Array, Array]:
            """The log density of these links, and a draw of the weights."""
            on = jnp.repeat(link, shape[1])
            quadratic = Quadratic(on * linear, precision * jnp.outer(on, on) + jnp.eye(len(on)))
            log_integral, weights = quadratic.integrated(stream.child(_WEIGHTS).normal(on.shape))
            return log_integral + total(current.replace({"link": link}).factors([("param", "link")])), weights

        def flip(k: Array, old: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            link = old[0].at[k].set(1 - old[0][k])
            new = (link, *given(link))
            return either(stream.child(k + 1).uniform() < jax.nn.sigmoid(new[1] - old[1]), new, old)

        flips = shape[0] if "link" in self.names else 0
        link, _, weights = lax.fori_loop(0, flips, flip, (current["link"], *given(current["link"])))
        return gibbs.Update(current.replace({"link": link, "pull": weights.reshape(shape)}))


def rough_path(positions: Any, times: Any) -> dict[str, np.ndarray]:
    """A `start=` for a Gibbs chain: the observed positions, with gaps interpolated, and their finite differences."""
    times = np.asarray(times, float)

    def filled(column: np.ndarray) -> np.ndarray:
        return np.interp(times, times[~np.isnan(column)], column[~np.isnan(column)])

    x = np.apply_along_axis(filled, 0, np.asarray(positions, float))
    return {"x": x, "v": np.gradient(x, times, axis=0)}


KNOWN_PATH = gibbs.Custom(["x", "v"], lambda current, key: {name: current[name] for name in ("x", "v")})
"""A block that leaves the path at its `start=`, for when positions and velocities are known."""
