"""Random model programs. Each is built from pieces that come with their own matrices, written in NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.stats import multivariate_normal

import ssmppl as ssm
from ssmppl import dist

SIZE = 3
EYE = np.eye(SIZE)
BLOCKS = ("initial", "transition", "observation")


class Piece(NamedTuple):
    """`apply(v)` is `matrix @ v + shift + loading @ normals`, where `law(covariate)` gives those three."""

    apply: Callable
    law: Callable


def linear(apply, matrix, shift=0.0, loading=None):
    loading = np.zeros((SIZE, 0)) if loading is None else loading
    return Piece(apply, lambda u: (matrix(u) if callable(matrix) else matrix, shift + np.zeros(SIZE), loading))


def _deterministic(random):
    a, b = random.normal(size=(2, SIZE, SIZE)) * 0.6
    c, order, (i, j, k) = random.normal(size=SIZE), random.integers(SIZE, size=SIZE), random.permutation(SIZE)
    lower, square = np.tril(a, -1) + 1.5 * EYE, a @ a.T + np.triu(b) / 4 + EYE
    unit = np.outer(EYE[i], EYE[j])

    def u():
        return ssm.covariate("u")

    def three(u):
        return int(u > 0) + int(u > 1)

    return {
        "matrix": linear(lambda v: a @ v + c, a, c),
        "transposed": linear(lambda v: jnp.einsum("i,ij->j", v, a), a.T),
        "gather": linear(lambda v: v[order], EYE[order]),
        "stack": linear(
            lambda v: jnp.stack([v[i], v[j] - v[k], 2.0]), np.array([EYE[i], EYE[j] - EYE[k], 0 * c]), 2 * EYE[2]
        ),
        "roll": linear(lambda v: jnp.roll(v, 1)[::-1], np.roll(EYE, 1, 0)[::-1]),
        "pad": linear(lambda v: jnp.pad(v[1:], (0, 1)) + v / 2, np.eye(SIZE, k=1) + EYE / 2),
        "set": linear(lambda v: v.at[i].set(0.5 * v[j]), EYE - np.diag(EYE[i]) + 0.5 * unit),
        "add": linear(lambda v: v.at[order].add(c * v), EYE + EYE[order].T * c),
        "cumsum": linear(lambda v: jnp.cumsum(v) - v.mean(), np.tri(SIZE) - 1 / SIZE),
        "diag": linear(lambda v: jnp.diag(v) @ c + jnp.eye(SIZE) @ v, np.diag(c) + EYE),
        "outer": linear(lambda v: jnp.outer(v, c).T.reshape(-1)[2:5], np.kron(c[:, None], EYE)[2:5]),
        "convolve": linear(lambda v: jnp.convolve(v, c[:2])[:SIZE], c[0] * EYE + c[1] * np.eye(SIZE, k=-1)),
        "solve": linear(lambda v: jnp.linalg.solve(square, v), np.linalg.inv(square)),
        "triangular": linear(lambda v: jax.scipy.linalg.solve_triangular(lower, v, lower=True), np.linalg.inv(lower)),
        "jit": linear(jax.jit(lambda v: jax.jit(lambda w: b @ w)(v) - v), b - EYE),
        "loop": linear(lambda v: lax.fori_loop(0, 2, lambda n, w: w.at[n].add(w[n + 1]), v), EYE + np.eye(SIZE, k=1)),
        "covariate": linear(lambda v: v * jnp.tanh(u()) / (1 + u() ** 2), lambda u: EYE * np.tanh(u) / (1 + u**2)),
        "where": linear(lambda v: jnp.where(u() > 0, a @ v, v), lambda u: a if u > 0 else EYE),
        "cond": linear(lambda v: lax.cond(u() > 0, lambda: -v, lambda: b @ v), lambda u: -EYE if u > 0 else b),
        "switch": linear(
            lambda v: v.at[i].add(
                lax.switch(1 * (u() > 0) + (u() > 1), [lambda: v[j], lambda: 0 * v[j], lambda: -v[j]])
            ),
            lambda u: EYE + (1 - three(u)) * unit,
        ),
        "index": linear(lambda v: v + v[1 * (u() > 0)] / 2, lambda u: EYE + EYE[int(u > 0)] / 2),
    }


PIECES = list(_deterministic(np.random.default_rng(0)))


def _noisy(random, name):
    a, s = random.normal(size=(SIZE, SIZE)) * 0.5, random.uniform(0.3, 1, SIZE)
    lower = np.tril(a, -1) + np.diag(s)

    def scanned(v):
        return lax.scan(lambda w, scale: (a @ w + scale * ssm.sample(name, dist.Normal(0, 1)), None), v, s[:2])[0]

    return {
        "centred": linear(lambda v: ssm.sample(name, dist.Normal(v, s)), EYE, 0, np.diag(s)),
        "shifted": linear(lambda v: v + a @ ssm.sample(name, dist.Normal(1, 1).expand([SIZE])), EYE, a.sum(1), a),
        "covariance": linear(lambda v: ssm.sample(name, dist.MultivariateNormal(v, lower @ lower.T)), EYE, 0, lower),
        "factor": linear(lambda v: ssm.sample(name, dist.MultivariateNormal(v, scale_tril=lower)), EYE, 0, lower),
        "vmap": linear(lambda v: jax.vmap(lambda m, t: ssm.sample(name, dist.Normal(m, t)))(v, s), EYE, 0, np.diag(s)),
        "scan": linear(scanned, a @ a, 0, np.stack([a.sum(1) * s[0], np.full(SIZE, s[1])], 1)),
    }


@jax.custom_jvp
def _looks_linear(x):
    return x**3


_looks_linear.defjvp(lambda primals, tangents: (_looks_linear(*primals), tangents[0]))


def _one_iteration(x):
    return jax.scipy.sparse.linalg.cg(np.diag([1.0, 5.0]), jnp.stack([x, 1.0]), maxiter=1)[0][0]


NONLINEARITIES = {
    "clip": lambda x: jnp.clip(x, -1e9, 1e9),
    "clamp": lambda x: lax.clamp(-1e9, x, 1e9),
    "square": lambda x: x + 1e-14 * x * x,
    "power": lambda x: x + 1e-14 * x**2,
    "stop_gradient": lax.stop_gradient,
    "custom_jvp": _looks_linear,
    "round": lambda x: jnp.round(x, 12),
    "float16": lambda x: x.astype(jnp.float16).astype(x.dtype),
    "integer": lambda x: x + x.astype(int),
    "where": lambda x: jnp.where(x > 1e9, 0.0, x),
    "cond": lambda x: lax.cond(x > 1e9, lambda: 0 * x, lambda: x),
    "index": lambda x: jnp.array([1.0, 2.0])[1 * (x > 1e9)] * x,
    "divide": lambda x: x / (1 + 1e-14 * x),
    "solve": lambda x: jnp.linalg.solve(jnp.eye(2).at[0, 0].add(1e-14 * x), jnp.stack([x, x]))[0],
    "iterative": _one_iteration,
    "while": lambda x: lax.while_loop(lambda z: z > 1e9, lambda z: z / 2, x),
    "late": lambda x: lax.scan(lambda c, _: ((c[1], c[1] * x), None), (x, x), length=2)[0][0],
    "repeated": lambda x: jnp.zeros(2).at[jnp.array([0, 0])].set(jnp.stack([x * x, x]))[0],
    "apply": lambda x: jnp.stack([x, x]).at[0].apply(jnp.sin)[0],
    "rare": lambda x: jnp.where(ssm.covariate("u") > 1e9, jnp.abs(x), x),
    "scale": lambda x: ssm.sample("bend", dist.Normal(x, 1 + 1e-14 * x)),
    "noise": lambda x: x + x * ssm.sample("bend", dist.Normal(0, 1e-14)),
    "tails": lambda x: ssm.sample("bend", dist.StudentT(1e9, x, 1.0)),
}


def _through(pieces, v):
    for piece in pieces:
        v = piece.apply(v)
    return v


class Program:
    """The state is a vector and an accumulator, and the observation reads both.

    A `nonlinearity` acts on a random element and goes straight into the next state or the observation, so that no
    later piece can cancel it.
    """

    def __init__(self, seed, nonlinearity=None, pieces=None):
        random = np.random.default_rng(seed)

        def chain(block, count):
            names = [random.choice(PIECES) for _ in range(count)]
            if pieces and block == "transition":
                names = pieces
            found = [_deterministic(random)[name] for name in names]
            noisy = _noisy(random, block)
            found.insert(random.integers(len(found) + 1), noisy[random.choice(list(noisy))])
            return found

        self.initial, self.transition, self.observation = (chain(b, n) for b, n in zip(BLOCKS, (1, 3, 1), strict=True))
        self.substeps, as_dict = int(random.integers(1, 3)), random.random() < 0.5
        where, element = random.choice(BLOCKS[1:]), random.integers(SIZE)

        def nonlinear(block, before, after):
            return (
                after.at[element].add(NONLINEARITIES[nonlinearity](before[element]))
                if nonlinearity and block == where
                else after
            )

        def pack(v, total):
            return {"v": v, "total": total} if as_dict else {"v": {"a": v[0], "b": v[1:]}, "total": total}

        def vector(state):
            return state["v"] if as_dict else jnp.append(state["v"]["a"], state["v"]["b"])

        @ssm.model
        def model():
            @ssm.initial
            def initial():
                v = _through(self.initial, jnp.ones(SIZE)) + ssm.sample("start", dist.Normal(np.zeros(SIZE), 1))
                return pack(v, 0.0)

            @ssm.transition(substeps=self.substeps, reset=["total"])
            def transition(state):
                v = nonlinear("transition", vector(state), _through(self.transition, vector(state)))
                return pack(v, state["total"] + v[0])

            @ssm.observation
            def observation(state):
                v = nonlinear("observation", vector(state), _through(self.observation, vector(state)))
                ssm.observe("y", dist.Normal(v + state["total"], 0.5))

        self.model = model
        self.data = {"u": np.array([0.4, -0.8, 1.3, 0.2]), "y": random.normal(size=(4, SIZE))}
        self.data["y"][1] = self.data["y"][2, 0] = np.nan

    def log_likelihood(self):
        """Every variable is a row of weights on (1, all the normals), so the data are one dense Gaussian."""
        width, used = 120, 1

        def through(pieces, v, u):
            nonlocal used
            for piece in pieces:
                matrix, shift, loading = piece.law(u)
                v = matrix @ v
                v[:, 0] += shift
                v[:, used : used + loading.shape[1]] += loading
                used += loading.shape[1]
            return v

        means = []
        for row, u in enumerate(self.data["u"]):
            total = np.zeros(width)
            if row == 0:
                v = through([*self.initial, linear(None, EYE, 0, EYE)], np.outer(np.ones(SIZE), np.eye(width)[0]), u)
            for _ in range(self.substeps if row else 0):
                v = through(self.transition, v, u)
                total += v[0]
            means.append(through(self.observation, v, u) + total)
        y = self.data["y"].ravel()
        weights = np.concatenate(means)[~np.isnan(y)]
        covariance = weights[:, 1:] @ weights[:, 1:].T + 0.25 * np.eye(len(weights))
        return multivariate_normal(weights[:, 0], covariance).logpdf(y[~np.isnan(y)])
