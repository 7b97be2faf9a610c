"""Whatever is called linear is linear, and the usual ways to write a linear model are recognised."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import dist, filters
from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.plan.problem import Problem
from tests.analysis.programs import NONLINEARITIES, PIECES, Program
from tests.support.models import built

pytestmark = pytest.mark.usefixtures("x64")


def found(model, data=None):
    return partition(Problem.of(model, data or {"y": np.zeros(3)}, None).graph)


def slow(values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


@pytest.mark.parametrize("first", [0, *slow([1000, 2000])])
@pytest.mark.slow
def test_random_linear_programs_are_called_linear(first):
    for seed in range(first, first + 100):
        program = Program(seed)
        assert found(program.model, program.data).obstacle is None, seed


@pytest.mark.parametrize("nonlinearity", NONLINEARITIES)
def test_no_hidden_nonlinearity_is_called_linear(nonlinearity):
    for seed in range(4):
        program = Program(100 * list(NONLINEARITIES).index(nonlinearity) + seed, nonlinearity)
        assert "programs.py" in (found(program.model, program.data).obstacle or ""), seed


@pytest.mark.parametrize("seed", [0, 1, 2, *slow(range(3, 40))])
@pytest.mark.slow_but("0")
def test_what_is_called_linear_matches_a_dense_gaussian(seed):
    # The first three programs hold every piece between them.
    program = Program(seed, pieces=PIECES[seed::3] if seed < 3 else None)
    compiled = ssm.compile(program.model, program.data)
    assert compiled.filter == filters.Kalman()
    np.testing.assert_allclose(compiled.log_likelihood({}), program.log_likelihood(), rtol=1e-7)


def vector_model(step):
    def initial():
        return ssm.sample("x", dist.Normal(jnp.zeros(4), 1))

    def transition(x):
        return step(x) + ssm.sample("e", dist.Normal(jnp.zeros(4), 1))

    return built(initial, transition, lambda x: ssm.observe("y", dist.Normal(x.sum(), 1)))


MOVES = [
    lambda v, p: v[p],
    lambda v, p: jnp.take(v, p + 1, mode="fill", fill_value=0),
    lambda v, p: v.at[p[:2]].set(v[2:]),
    lambda v, p: v.at[p[0]].set(v[p[1]]),
    lambda v, p: (0 * v).at[p // 2].add(v),
    lambda v, p: v.reshape(2, 2).T.ravel(),
    lambda v, p: jnp.tril(v.reshape(2, 2)).ravel(),
    lambda v, p: jnp.where(p > 1, v, v[::-1]),
    lambda v, p: jnp.eye(4)[p] @ v,
    lambda v, p: jnp.tile(v[1::2], 2),
    lambda v, p: jnp.concatenate(jnp.split(v, [1])[::-1]),
    lambda v, p: jax.lax.cumsum(v, reverse=True),
    lambda v, p: jnp.pad(v[:2], 1),
    lambda v, p: jax.lax.dynamic_update_slice(v, v[:2], (p[0],)),
    lambda v, p: jax.lax.scan(lambda c, a: (a, c), v[0], v, reverse=True)[1],
]


@pytest.mark.parametrize("seed", range(len(MOVES) * 2))
def test_a_nonlinearity_is_traced_to_exactly_the_elements_that_reach_it(seed):
    random = np.random.default_rng(seed)
    moves, order = [MOVES[seed % len(MOVES)], MOVES[random.integers(len(MOVES))]], random.permutation(4)

    def moved(v):
        return moves[1](moves[0](v, order), order)

    # The weights are never negative, so none cancels and the Jacobian shows every dependence.
    for element, row in enumerate(np.asarray(jax.jit(jax.jacfwd(moved))(jnp.ones(4)))):
        if element == seed % 4:
            part = found(vector_model(lambda x, element=element: x + jnp.sin(moved(x)[element])))
            assert part.state == tuple(np.flatnonzero(row == 0))


def test_a_scale_is_never_integrated_out():
    def transition(x):
        shock = ssm.sample("shock", dist.Normal(0, x.sum()))
        return ssm.sample("x", dist.Normal(x + shock, 1))

    model = built(
        lambda: ssm.sample("x", dist.Normal(jnp.ones(2), 1)),
        transition,
        lambda x: ssm.observe("y", dist.Normal(x[0], 1)),
    )
    assert found(model).state == ()


def test_multiplicative_noise_is_drawn_and_the_state_integrated():
    model = built(transition=lambda x: ssm.sample("x", dist.Normal(x * ssm.sample("gain", dist.Normal(1, 0.1)), 1)))
    assert found(model).state == (0,)
    assert found(model).noise["transition"] == (1,)


def test_a_nonlinearity_in_something_that_is_not_random_is_harmless():
    def transition(state):
        return {
            "x": ssm.sample("x", dist.Normal(jnp.sin(state["c"]) * state["x"], jnp.exp(state["c"]))),
            "c": state["c"] ** 2,
        }

    model = built(
        lambda: {"x": ssm.sample("x", dist.Normal(0, 1)), "c": 0.9},
        transition,
        lambda state: ssm.observe("y", dist.Normal(state["x"], 1)),
    )
    assert found(model).obstacle is None
