"""Small sequences whose answers are known."""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from ssmppl import smc


class Table(smc.Sequence):
    """Two elements of 0 to 3, with an arbitrary density at every level, and holes that widen after level 0."""

    base: np.ndarray
    tilt: np.ndarray
    differentiable = True

    def __init__(self, seed=0):
        self.base, self.tilt = np.random.default_rng(seed).normal(size=(2, 4, 4))
        self.base[1, 2] = self.tilt[3, 0] = -np.inf

    def initial(self, level, stream):
        value = (stream.uniform((2,)) * 4).astype(int)
        return value, self.log_density(level, smc.Particle(value)) + np.log(16)

    def log_density(self, level, particle):
        where = tuple(jnp.clip(particle.value, 0, 3))
        tilt = jnp.asarray(self.tilt)[where]
        inside = jnp.all((particle.value >= 0) & (particle.value < 4))
        return jnp.where(inside, jnp.asarray(self.base)[where] + jnp.where(level > 0, level * tilt, 0.0), -jnp.inf)

    def slope(self, level, particle):
        return jnp.asarray(self.tilt)[tuple(particle.value)]

    values = [np.array(pair) for pair in itertools.product(range(4), repeat=2)]

    def log_total(self, level):
        return logsumexp(self.base + level * self.tilt)


class Normal(smc.Sequence):
    """A standard normal prior in two dimensions, and one precise observation of each of two combinations."""

    differentiable = True
    loadings, y, noise = np.array([[1.0, 0.5], [0.0, 2.0]]), np.array([1.5, -2.0]), 0.2

    def initial(self, level, stream):
        return stream.normal((2,)), 0.0

    def remember(self, level, value, stream):
        return -jnp.sum((self.y - self.loadings @ value) ** 2) / (2 * self.noise**2)

    def log_density(self, level, particle):
        return -jnp.sum(particle.value**2) / 2 - np.log(2 * np.pi) + level * particle.memo

    def exact(self):
        """The log normalising constant and the mean at level 1."""
        covariance = self.loadings @ self.loadings.T + self.noise**2 * np.eye(2)
        solved = np.linalg.solve(covariance, self.y)
        return -self.y @ solved / 2 - np.log(np.linalg.det(covariance) / self.noise**4) / 2, self.loadings.T @ solved
