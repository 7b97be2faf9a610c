"""One model whose language features can each be switched on, with its exact answers in NumPy."""

import copy
import functools
import itertools

import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

import ssmppl as ssm
from ssmppl import dist

FEATURES = ("gaps", "covariates", "vector", "dict", "discrete", "substeps", "irregular", "panel", "float32")
DRIFT, KICK, KICK_PROBABILITY, NOISE = 0.8, 1.5, 0.3, 0.9
LOADING = np.array([1.0, -0.5])


@functools.cache
@ssm.model
def crossed(on, finite=False, guided=False):
    """A mean-reverting state with a drift and optional jumps (kicks).

    With `finite` it has neither autoregression nor Gaussian noise.
    """
    drift = ssm.param("drift", dist.Normal(0, 1))
    loading = LOADING if "vector" in on else 1.0

    def drawn(name, mean, sd):
        return jnp.asarray(mean, float) if finite else ssm.sample(name, dist.Normal(mean, sd))

    def packed(x, z):
        return {"x": x, "z": z()} if "dict" in on else x

    def unpacked(state):
        return (state["x"], state["z"]) if "dict" in on else (state, 0.0)

    @ssm.initial
    def initial():
        return packed(drawn("x", 0 * loading, 1.0), lambda: drawn("z", 0.0, 1.0))

    @ssm.transition(substeps=2 if "substeps" in on else 1)
    def transition(state):
        (x, z), h = (0.0, 0.0) if finite else unpacked(state), ssm.dt()
        push = drift * h * (ssm.covariate("u") if "covariates" in on else 1.0)
        if "discrete" in on:
            push += KICK * jnp.sqrt(h) * ssm.sample("kick", dist.Bernoulli(KICK_PROBABILITY))
        moved = drawn("x", x / (1 + h) + push * loading, 0.7 * jnp.sqrt(h))
        return packed(moved, lambda: drawn("z", z / (1 + h) + 0.3 * h * jnp.sum(x), 0.5 * jnp.sqrt(h)))

    if guided:

        @ssm.proposal
        def proposal(state):
            ssm.sample("x", dist.StudentT(5, unpacked(state)[0] / (1 + ssm.dt()), 1.3 * jnp.sqrt(ssm.dt())))

    @ssm.observation
    def observation(state):
        ssm.observe("y", dist.Normal(sum(unpacked(state)), NOISE))


def series(on):
    """One series, or two of unequal length."""
    y = np.array([[0.4, -0.3], [1.9, -0.2], [0.1, 1.0], [3.1, -0.6], [1.2, 0.3]])
    if "gaps" in on:
        y[2], y[1, 1] = np.nan, np.nan
    whole = {
        "t": np.array([0.0, 0.5, 2.3, 3.0, 4.6]) if "irregular" in on else np.arange(5.0),
        "u": np.array([0.3, 1.8, -1.0, 2.0, -0.4]),
        "y": y if "vector" in on else y[:, 0],
    }
    second = {"t": whole["t"][:3], "u": whole["u"][:1:-1], "y": whole["y"][[4, 2, 0]] - 1}
    return [whole, second] if "panel" in on else [whole]


def arguments(on):
    """The data, and the options that every call takes."""
    members = series(on)
    data = {name: np.concatenate([own[name] for own in members]) for name in members[0]}
    options = {"time": "t", "dtype": "float32" if "float32" in on else "float64"}
    if "panel" in on:
        return data | {"site": np.array(["a"] * 5 + ["b"] * 3)}, options | {"unit": "site"}
    return data, options


class Exact:
    """Each state or observation mean is a row of coefficients: on the drift, each kick, and each standard normal."""

    def __init__(self, on, finite=False):
        self.members = [self._laws(on, finite, own) for own in series(on)]

    @staticmethod
    def _laws(on, finite, data):
        steps, loading = 2 if "substeps" in on else 1, LOADING[: 1 + ("vector" in on), None]
        kicks = (len(data["t"]) - 1) * steps * ("discrete" in on)
        units = np.eye(1 + kicks + 30)
        kick, normal, kept = iter(units[1:]), iter(units[1 + kicks :] * (not finite)), not finite
        x, z = np.array([next(normal) for _ in loading]), next(normal)
        states, means = [x], [x + z * ("dict" in on)]
        for h, u in zip(np.diff(data["t"]) / steps, data["u"][1:], strict=True):
            for _ in range(steps):
                push = units[0] * h * (u if "covariates" in on else 1) + (KICK * h**0.5 * next(kick) if kicks else 0)
                z = kept * (z / (1 + h) + 0.3 * h * x.sum(0)) + 0.5 * h**0.5 * next(normal)
                x = kept * x / (1 + h) + push * loading + 0.7 * h**0.5 * np.array([next(normal) for _ in loading])
            states.append(x), means.append(x + z * ("dict" in on))
        seen = ~np.isnan(data["y"].ravel())
        flags = np.array(list(itertools.product([0, 1], repeat=kicks)))
        return np.concatenate(states), np.concatenate(means)[seen], data["y"].ravel()[seen], flags

    @staticmethod
    def _given_kicks(member, drift):
        """For each set of kicks, its log density with the data, and the mean of the states."""
        states, means, y, flags = member
        known, first = np.column_stack([np.full(len(flags), drift), flags]), 1 + flags.shape[1]
        errors = y - known @ means[:, :first].T
        covariance = means[:, first:] @ means[:, first:].T + NOISE**2 * np.eye(len(y))
        logs = stats.multivariate_normal(cov=covariance).logpdf(errors) + stats.bernoulli.logpmf(
            flags, KICK_PROBABILITY
        ).sum(1)
        gain = np.linalg.solve(covariance, means[:, first:] @ states[:, first:].T)
        return logs, known @ states[:, :first].T + errors @ gain

    def matched(self):
        """The same model with Gaussian kicks of the same mean and variance. It holds at `DRIFT` only."""
        other = copy.copy(self)
        other.members = []
        for *laws, y, flags in self.members:
            kicks = slice(1, 1 + flags.shape[1])
            shifted = [np.array(law) for law in laws]
            for law in shifted:
                law[:, 0] += KICK_PROBABILITY / DRIFT * law[:, kicks].sum(1)
                law[:, kicks] *= np.sqrt(KICK_PROBABILITY * (1 - KICK_PROBABILITY))
            other.members.append((*shifted, y, np.zeros((1, 0))))
        return other

    def log_likelihood(self, drift=DRIFT):
        return sum(special.logsumexp(self._given_kicks(member, drift)[0]) for member in self.members)

    def smoothed(self):
        """The mean of x at each row of each series, flattened."""
        pairs = [self._given_kicks(member, DRIFT) for member in self.members]
        return [special.softmax(logs) @ means for logs, means in pairs]

    def score(self):
        return (self.log_likelihood(DRIFT + 1e-5) - self.log_likelihood(DRIFT - 1e-5)) / 2e-5

    def posterior(self):
        """The drift's mean and sd."""
        grid = np.linspace(-4, 4, 161)
        weights = special.softmax([self.log_likelihood(drift) - drift**2 / 2 for drift in grid])
        return weights @ grid, np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)

    def maximum(self):
        """The drift's estimate and standard error."""
        best = optimize.minimize_scalar(lambda drift: -self.log_likelihood(drift)).x
        curvature = np.diff([self.log_likelihood(best + step) for step in (-1e-3, 0, 1e-3)], 2)[0] / 1e-6
        return best, (-curvature) ** -0.5
