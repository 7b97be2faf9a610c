"""The linked objects of chapter 6, simulated without process noise. The thesis gives no constants."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

from ssmppl.models.network import distances, forces, pairs

STEP = 0.2


def spring(stiffness=1.0, rest=1.0):
    return lambda distance: stiffness * (distance - rest)


def limits(distance):
    return 4 * (np.maximum(distance - 1.8, 0) ** 2 - np.maximum(1.2 - distance, 0) ** 2)


class System:
    def __init__(self, laws, positions, velocities):
        self.laws, self.start = laws, np.array([positions, velocities], float)
        self.pairs = [tuple(pair) for pair in pairs(len(positions)).tolist()]
        self.linked = np.array([pair in laws for pair in self.pairs])

    def pulls(self, distance):
        """The true attraction of each pair, at distances that have the pairs last."""
        laws = [self.laws.get(pair, np.zeros_like) for pair in self.pairs]
        return np.stack([law(distance[..., k]) for k, law in enumerate(laws)], -1)

    def slope(self, time, flat):
        (x, v), force = flat.reshape(self.start.shape), np.zeros(self.start.shape[1:])
        for (i, j), law in self.laws.items():
            distance = np.linalg.norm(x[j] - x[i])
            force[[i, j]] += np.outer([1, -1], x[j] - x[i]) * law(distance) / distance
        return np.concatenate([v.ravel(), force.ravel()])

    def simulate(self, rows, noise, seed=0, step=STEP):
        times = step * np.arange(rows)
        flat = solve_ivp(self.slope, times[[0, -1]], self.start.ravel(), "DOP853", times, rtol=1e-8, atol=1e-9).y
        x, v = flat.T.reshape(rows, *self.start.shape).swapaxes(0, 1)
        return {"time": times, "x": x, "v": v, "y": x + np.random.default_rng(seed).normal(0, noise**0.5, x.shape)}

    def error(self, pulls, x):
        """The root mean square error of these pulls on the true links along a path, and that of the true pulls."""
        found, true = np.asarray(pulls(distances(x))), self.pulls(distances(x))
        return [np.sqrt(np.mean(own[:, self.linked] ** 2)) for own in (found - true, true)]

    def plot(self, fit, spans):
        grid = np.linspace(0, 1, 60)
        draws, where = link_draws(fit, grid), spans[0] + grid[:, None] * (spans[1] - spans[0])
        figure, axes = plt.subplots(2, -(-len(self.pairs) // 2), figsize=(12, 4.5), sharey=True, layout="constrained")
        for k, (axis, (i, j)) in enumerate(zip(axes.flat, self.pairs, strict=False)):
            axis.fill_between(where[:, k], *np.quantile(draws[..., k], [0.025, 0.975], axis=0), alpha=0.3, lw=0)
            axis.plot(where[:, k], draws[..., k].mean(0), where[:, k], self.pulls(where)[:, k], "k:")
            axis.set(title=f"{i + 1} and {j + 1}", xlabel="distance")
        axes[0, 0].set_ylabel("attraction")
        return figure


def link_draws(fit, grid):
    """Of each pair's pull, which is 0 in a draw that has no link."""
    links = fit.draws["link"].reshape(-1, 1, fit.draws["link"].shape[-1]) if "link" in fit.draws else 1
    return links * fit.function("pull").at(grid).draws


def learned(fit, spans):
    """The posterior mean of the pulls, as a function of distances that have the pairs last."""
    grid = np.linspace(0, 1, 200)
    mean = link_draws(fit, grid).mean(0)
    each = jax.vmap(lambda place, values: jnp.interp(place, grid, values), -1, -1)
    return lambda distance: each((distance - spans[0]) / (spans[1] - spans[0]), mean)


def prediction_error(pulls, states, truth):
    """Of the positions one step on from these states."""
    x, v = states["x"][:-1], states["v"][:-1]
    ahead = x + STEP * v + STEP**2 / 2 * np.asarray(jax.vmap(lambda x: forces(pulls, x))(x))
    return np.sqrt(np.mean((ahead - truth["x"][1:]) ** 2))


ROPE = System({(0, 1): spring(), (1, 2): spring()}, [[-1, 0], [0, 0], [1, 0]], [[0, 0], [0.5, 1], [0, 0]])
FIVE = System(
    {(0, 1): spring(2.0), (1, 2): spring(2.0), (0, 2): limits, (3, 4): lambda distance: 1 / distance**2},
    [[-1, 0], [0, 0], [1, 0], [-1, 3], [1, 3]],
    [[-0.28, -0.42], [0.35, 0.7], [-0.07, -0.28], [0, 0.42], [0, -0.42]],
)
