"""Evaluating with NumPy, wholly or in part, gives what XLA gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.runtime import precision
from ssmppl._src.core.scopes import depend_on
from ssmppl._src.language.graph import arithmetic, folding
from ssmppl._src.language.graph.folding import folded, uncompiled
from tests.language.graph.test_host import FUNCTIONS as EXACT

X = np.random.default_rng(0).uniform(0.05, 0.95, (3, 4))
ODD = np.array([[-2.5, -0.5, 0.0, 0.49999999999999994], [1.5, np.inf, -np.inf, np.nan], [-1.0, 1.0, 800.0, -800.0]])
WHOLE = np.arange(-6, 6)
UNARY = [getattr(lax, name) for name in ("acos", "acosh", "asin", "asinh", "atan", "atanh", "ceil", "cos", "cosh")]
UNARY += [getattr(lax, name) for name in ("erf", "erfc", "erf_inv", "exp", "expm1", "floor", "is_finite", "log", "tan")]
UNARY += [getattr(lax, name) for name in ("log1p", "logistic", "round", "rsqrt", "sign", "sin", "sinh", "sqrt", "tanh")]
UNARY += [jnp.round, jnp.square, jax.nn.softplus, special.i0e, special.i1e, special.ndtri]


def _loop(x):
    return lax.scan(lambda total, row: (total * row + 1, (total.sum(), jnp.ones(2))), jnp.ones(4), x, reverse=True)


FUNCTIONS = {
    "unary": lambda x: [function(x) for function in UNARY],
    "gamma": lambda x: (special.gammaln(jnp.abs(x) + 0.1), special.digamma(jnp.abs(x) + 0.1)),
    "binary": lambda x: [f(x, x[::-1]) for f in (lax.max, lax.min, lax.atan2, lax.rem, lax.div)],
    "powers": lambda x: (x**3, x**-2, jnp.abs(x) ** 0.3, lax.clamp(0.2, x, 0.7)),
    "reductions": lambda x: (x.sum(0), x.prod(1), x.max(0), x.min(1), x.cumsum(1), lax.cumprod(x, 0, reverse=True)),
    "products": lambda x: (x @ x.T, jnp.einsum("ij,ik->kij", x, x[:, :2]), jnp.einsum("ij,ij->j", x, x), x[0] @ x[1]),
    "whole numbers": lambda x: (lax.div(WHOLE + x.size, 5), lax.div(WHOLE, 4), lax.rem(WHOLE, 4), x.astype(int)),
    "three cases": lambda x: lax.select_n(np.arange(12).reshape(3, 4) % 3, x, -x, 2 * x),
    "random": lambda x: Stream(jnp.uint64(7)).child(3).at(jnp.uint32(2)).uniform((3, 4)) * x,
    "loop": _loop,
    "branch": lambda x: (lax.cond(x[0, 0] > 0, jnp.exp, jnp.sin, x), lax.switch(jnp.arange(3).max(), [abs] * 3, x)),
    "neutral": lambda x: (x * np.ones(4), np.zeros((3, 4)) + x, x * np.zeros((3, 4)), x[:1] + np.zeros((3, 4))),
    "flags": lambda x: [
        f(x > 0.5, np.full((3, 4), b)) for f in (lax.bitwise_and, lax.bitwise_or) for b in (True, False)
    ],
    "bits": lambda x: (x > 0.5).astype(int) * 6 & np.ones((3, 4), int),
    "chosen": lambda x: (jnp.where(np.ones(4, bool), x, 1), jnp.where(np.arange(4) > 1, x, 1)),
    "ranges": lambda x: (x[np.arange(1, 3)], x[np.array([2, 1])], x.ravel()[np.arange(3, 9).reshape(3, 2)]),
    "added": lambda x: (x.at[np.array([1, 2])].add(x[:2]), x.at[:, np.array([3, 0, 3])].add(x[:, 1:])),
    "added out of range": lambda x: x.at[np.array([1, 9])].add(x[:2]),
    "gradient": jax.grad(lambda x: jnp.sum(jnp.sin(x[np.array([0, 2, 2]), np.array([1, 3, 3])]) * np.arange(3))),
    "repeated": lambda x: (x.sum(0) + x.sum(0), x.sum(1), x + np.arange(4.0), x + np.arange(4.0)[::-1]),
    "solved": lambda x: jnp.linalg.solve(np.eye(3) * 3 + np.tri(3), jnp.where(jnp.isfinite(x), x, 0)),
} | {name: EXACT[name] for name in ("points", "windows", "out of range", "set columns", "interior", "cropped")}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_both_agree_with_xla(name):
    function = FUNCTIONS[name] if name not in ("interior", "cropped") else lambda x: EXACT[name](x.astype(np.float32))
    with precision("float64"):
        exact, forms = jax.jit(function), (uncompiled(function), jax.jit(lambda x: folded(function, x)))
        for x in (X, ODD):
            for form in forms:
                for own, wanted in zip(jax.tree.leaves(form(x)), jax.tree.leaves(exact(x)), strict=True):
                    np.testing.assert_allclose(own, wanted, rtol=1e-12, atol=1e-300, strict=True)


@pytest.mark.parametrize("name", ["unary", "gamma", "reductions", "products", "random", "loop", "branch", "gradient"])
def test_numpy_alone_runs_the_common_functions(name, monkeypatch):
    monkeypatch.setattr(folding, "to_numpy", lambda _: pytest.fail("XLA was used"))
    with precision("float64"):
        assert all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(uncompiled(FUNCTIONS[name])(X)))


def test_a_function_is_traced_again_when_the_users_code_has_changed():
    factor = [2.0]

    def users(x):
        return x * factor[0]

    function = uncompiled(users)
    for factor[0] in (2.0, 3.0):
        with precision("float64"):
            depend_on(users)
            assert function(1.0) == factor[0]


def test_a_long_loop_is_compiled(monkeypatch):
    monkeypatch.setattr(arithmetic, "computed", lambda *_: pytest.fail("NumPy was used"))
    assert uncompiled(lambda x: lax.scan(lambda own, _: (own + 1, None), x, length=10**5)[0])(np.float32(0)) == 10**5


def test_constants_and_repeats_leave_no_operations():
    def function(x):
        weights = jnp.exp(jnp.eye(4) @ jnp.arange(4.0))
        return jnp.sin(x * weights) + jnp.sin(x * weights)

    names = [own.primitive.name for own in jax.make_jaxpr(lambda x: folded(function, x))(np.ones(4, "f")).eqns]
    assert [name for name in names if name not in ("stage", "device_put", "copy")] == ["mul", "sin", "add"]
