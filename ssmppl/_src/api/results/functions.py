"""The posterior of an unknown function."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.api.results import plots
from ssmppl._src.api.results.coverage import basis_warning, kernel_values
from ssmppl._src.api.results.diagnostics import element_label
from ssmppl._src.core.errors import DataError, MethodError, suggest, warn
from ssmppl._src.core.runtime import precision, to_numpy
from ssmppl._src.language.gp.bases import lattice
from ssmppl._src.language.gp.expansion import CoefficientLaw, Expansion
from ssmppl._src.language.graph.functions import weights_in_state
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.gaussian import Belief
from ssmppl._src.lowering.parameters import Params
from ssmppl._src.states.filters.loop import Cloud

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_DRAWS_PER_WEIGHT = 4


class FunctionValues(NamedTuple):
    """A function at some points. The axes are the points' and then the batch's; `draws` has a leading axis of draws."""

    points: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    draws: np.ndarray


@jax.jit(static_argnums=(0, 1))
def _features(expansion: Expansion, orders: tuple[int, ...], length: Array, points: Array) -> tuple[Array, Array]:
    """The derivative of the features of these orders, and the basis's relative error in the prior variance."""
    own = expansion.using(1.0, length)

    def along(function: Callable[[Array], Array], axis: int, x: Array) -> Array:
        return jax.jvp(function, (x,), (jnp.zeros_like(x).at[:, axis].set(1.0),))[1]

    function: Callable[[Array], Array] = functools.partial(own.basis.features, own.kernel)
    for axis in np.repeat(np.arange(len(orders)), orders):
        function = functools.partial(along, function, int(axis))
    return function(points), own.variance_error(points)


@jax.jit(static_argnums=0)
def _at_common_length(expansion: Expansion, coefficients: Array, lengths: Array, length: Array) -> Array:
    def one(draw: tuple[Array, Array]) -> Array:
        return expansion.basis.restated(draw[0], *(expansion.using(1.0, own).kernel for own in (draw[1], length)))

    return lax.map(one, (coefficients, lengths))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FunctionPosterior:
    """Draws of an unknown function. Pass it to `ssm.function` to make it the prior of another model."""

    name: str
    _expansion: Expansion
    _lengths: np.ndarray
    _coefficients: np.ndarray
    """This and `_lengths` have an entry for each draw."""
    _moments: CoefficientLaw | None
    """The coefficients' mean and covariance, where a filter holds them."""

    def grid(self, count: int | None = None) -> np.ndarray:
        """Evenly spaced points over the basis's box, `count` along each coordinate."""
        basis = self._expansion.basis
        count = count or max(min(round(2500 ** (1 / basis.dimension)), 200), 2)
        points = lattice([np.linspace(low, high, count) for low, high in zip(basis.low, basis.high, strict=True)])
        return points[:, 0] if basis.scalar else points.reshape(*[count] * basis.dimension, basis.dimension)

    def _orders(self, derivative: Any) -> tuple[int, ...]:
        expansion, orders = self._expansion, np.atleast_1d(derivative)
        dimension = expansion.basis.dimension
        orders = np.zeros(dimension, int) if orders.tolist() == [0] else orders
        if orders.shape != (dimension,) or orders.dtype.kind != "i" or (orders < 0).any():
            raise MethodError(f"derivative must be an order for each of the {dimension} coordinates, not {derivative}.")
        if orders.sum() > (most := min(expansion.kernel.derivatives, expansion.basis.derivatives)):
            raise MethodError(f"With its kernel and basis, {self.name!r} has no derivative beyond order {most}.")
        return tuple(orders.tolist())

    def at(self, points: Any = None, derivative: int | tuple[int, ...] = 0) -> FunctionValues:
        """Every function of the batch at each of these points, or on `.grid()`.

        `derivative` is an order, or one for each coordinate: (0, 1) is the slope along the second.
        """
        expansion, basis, orders = self._expansion, self._expansion.basis, self._orders(derivative)
        points = np.asarray(self.grid() if points is None else points, float)
        if not np.isfinite(points).all() or not (basis.scalar or points.shape[-1:] == (basis.dimension,)):
            raise DataError(f"The points must be finite, with {basis.dimension} coordinates each.")
        flat, count = points.reshape(-1, basis.dimension), len(self._coefficients)
        coefficients = self._coefficients.reshape(count, -1, basis.size)
        draws, errors = np.zeros((count, len(flat), coefficients.shape[1])), []
        lengths, groups = np.unique(self._lengths, axis=0, return_inverse=True)
        with precision("float64"):
            for group, length in enumerate(lengths):
                features, error = to_numpy(_features(expansion, orders, length, flat))
                draws[groups == group] = features @ coefficients[groups == group].swapaxes(1, 2)
                errors.append(error)
        if text := basis_warning(self.name, expansion, flat, np.median(errors, axis=0)):
            warn(text)
        mean, sd = draws.mean(0), draws.std(0)
        if self._moments is not None:
            mean = features @ self._moments.mean.reshape(-1, basis.size).T
            sd = np.linalg.norm(
                features @ self._moments.factor.reshape(coefficients.shape[1], basis.size, -1), axis=-1
            ).T
        shape = (*(points.shape if basis.scalar else points.shape[:-1]), *expansion.batch)
        return FunctionValues(points, mean.reshape(shape), sd.reshape(shape), draws.reshape(count, *shape))

    def as_prior(self) -> Expansion:
        """The Gaussian distribution with this posterior's mean and covariance, on the same basis."""
        length, moments, count = np.median(self._lengths, axis=0), self._moments, len(self._coefficients)
        if moments is None:
            if count < (least := _DRAWS_PER_WEIGHT * self._coefficients[0].size):
                raise DataError(f"{count} draws are too few to carry {self.name!r} over. Ask for at least {least}.")
            with jax.core.eval_context(), precision("float64"):
                draws = to_numpy(_at_common_length(self._expansion, self._coefficients, self._lengths, length))
            draws = draws.reshape(count, -1)
            moments = CoefficientLaw(draws.mean(0), square_factor((draws - draws.mean(0)).T) / np.sqrt(count - 1))
        factor = np.pad(moments.factor, ((0, 0), (0, len(moments.mean) - moments.factor.shape[1])))
        return dataclasses.replace(self._expansion.using(1.0, length), learned=CoefficientLaw(moments.mean, factor))

    def plot(self, points: Any = None, derivative: int | tuple[int, ...] = 0) -> "Figure":
        """A Matplotlib figure: bands and a few draws for one coordinate, or maps of the mean and sd for two."""
        basis, found = self._expansion.basis, self.at(points, derivative)
        where = found.points[..., None] if basis.scalar else found.points
        if basis.dimension > 2 or where.ndim != basis.dimension + 1:
            raise MethodError("A plot takes a row of points in one coordinate, or a mesh in two. Use .at() for others.")
        name = self.name + (f", derivative {derivative}" if np.any(derivative) else "")
        panels = {
            element_label(name, index): [own[(..., *index)] for own in found[1:]]
            for index in np.ndindex(self._expansion.batch)
        }
        return (plots.curves if basis.dimension == 1 else plots.maps)(where, panels)

    def __repr__(self) -> str:
        batch = f" of shape {self._expansion.batch}" * bool(self._expansion.batch)
        return f"<function {self.name!r}{batch} on {self._expansion.basis}: {len(self._coefficients)} draws>"


def square_factor(wide: np.ndarray) -> np.ndarray:
    """A square factor of `wide wide'`."""
    return np.transpose(np.linalg.qr(wide.T, mode="r"))


def require_function(graph: Graph, name: str) -> Expansion:
    if name not in graph.functions:
        raise DataError(f"The model has no function {name!r}. {suggest(name, graph.functions)}")
    return graph.functions[name]


@jax.jit(static_argnums=(0, 1))
def _coefficients(graph: Graph, name: str, params: Params, weights: Array) -> tuple[Array, Array]:
    def one(draw: tuple[Params, Array]) -> tuple[Array, Array]:
        scale, length = kernel_values(graph, name, draw[0])
        return length, graph.functions[name].using(scale, length).coefficients(draw[1])

    return lax.map(one, (params, weights))


def from_draws(graph: Graph, name: str, params: Params, weights: np.ndarray) -> FunctionPosterior:
    """A function's posterior from joint draws of the parameters and the weights, each with a leading axis of draws."""
    lengths, coefficients = (np.array(own, float) for own in _coefficients(graph, name, params, weights))
    return FunctionPosterior(name, graph.functions[name], lengths, coefficients, None)


@jax.jit(static_argnums=(0, 1))
def _mapped(graph: Graph, name: str, params: Params, weights: Array) -> tuple[Array, Array]:
    scale, length = kernel_values(graph, name, params)
    return length, jax.vmap(graph.functions[name].using(scale, length).coefficients)(weights)


def at_params(
    graph: Graph, name: str, params: Params, weights: np.ndarray, law: CoefficientLaw | None
) -> FunctionPosterior:
    """Draws of the weights at one value of the parameters, and their exact moments if those are known."""
    expansion, count = graph.functions[name], len(weights)
    if law is not None:
        probes = law.mean + np.vstack([np.zeros_like(law.mean), law.factor.T])
        weights = np.concatenate([weights, probes.reshape(-1, *expansion.shape).astype(weights.dtype)])
    length, found = (np.array(own, float) for own in _mapped(graph, name, params, weights))
    if law is not None:
        images = found[count:].reshape(len(probes), -1)
        law = CoefficientLaw(images[0], (images[1:] - images[0]).T)
    return FunctionPosterior(name, expansion, np.broadcast_to(length, (count, *length.shape)), found[:count], law)


def weight_moments(graph: Graph, name: str, carry: Any) -> CoefficientLaw | None:
    """The weights' mean and covariance under a Kalman filter's Gaussian, or under a particle cloud of Gaussians."""
    belief, probabilities = (carry.particles, carry.weights) if isinstance(carry, Cloud) else (carry, np.ones(1))
    if not isinstance(belief, Belief):
        return None
    names = weights_in_state(graph)
    size, after = graph.state[name].size, sum(graph.state[own].size for own in names[names.index(name) :])
    factors = np.reshape(belief.factor, (len(probabilities), *belief.factor.shape[-2:]))[:, -after:][:, :size]
    means, live = np.reshape(belief.state[name], (len(probabilities), size)), probabilities > 0
    mean = probabilities[live] @ means[live]
    wide = np.concatenate([factors[live], (means[live] - mean)[..., None]], -1) * np.sqrt(
        probabilities[live, None, None]
    )
    return CoefficientLaw(np.asarray(mean), square_factor(np.concatenate(list(wide), 1)))


def known(graph: Graph, name: str, params: Params) -> FunctionPosterior:
    """The function whose weights are among these parameters."""
    weights = np.asarray(params[name])
    return at_params(graph, name, params, weights[None], CoefficientLaw(weights.ravel(), np.zeros((weights.size, 1))))
