import math
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import linalg, stats

import ssmppl as ssm
from ssmppl import dist
from ssmppl._src.core.runtime import precision

SIZE = 12
MATRICES = np.random.default_rng(0).normal(size=(7, 43, SIZE, SIZE))
MATRICES = MATRICES @ MATRICES.mT + np.eye(SIZE) + np.triu(np.ones(SIZE)) / 10
OPERATIONS = {
    "cholesky": (jnp.linalg.cholesky, lambda m: np.linalg.cholesky((m + m.mT) / 2)),
    "inverse": (jnp.linalg.inv, np.linalg.inv),
    "gradient": (jax.grad(lambda m: jnp.linalg.slogdet(m)[1]), lambda m: np.linalg.inv(m).mT),
    "qr": (lambda m: jnp.linalg.qr(m[:, :5])[0], lambda m: np.linalg.qr(m[..., :5])[0]),
    "eigh": (jnp.linalg.eigvalsh, lambda m: np.linalg.eigvalsh((m + m.mT) / 2)),
    "eig": (lambda m: jnp.prod(jnp.linalg.eigvals(m)).real, np.linalg.det),
    "svd": (jnp.linalg.svdvals, np.linalg.svdvals),
    "schur": (lambda m: jnp.trace(lax.linalg.schur(m)[0]), np.linalg.trace),
    "exponential": (lambda m: jax.scipy.linalg.expm(m / 50), lambda m: linalg.expm(m / 50)),
}


def batches(lowered, routine=r"\w+"):
    """The number of matrices in each LAPACK call of a program."""
    calls = re.findall(rf"@lapack_{routine}\(.*? : \(tensor<([\dx]+)x[fc]", lowered.as_text())
    return [math.prod(map(int, shape.split("x")[:-2])) for shape in calls]


@pytest.mark.slow_but("cholesky|gradient|qr|svd")
@pytest.mark.parametrize("name", OPERATIONS)
def test_a_large_batch_is_taken_in_pieces_and_gives_the_same_numbers(name):
    ours, exact = OPERATIONS[name]
    batched = jax.jit(jax.vmap(jax.vmap(ours)))
    with precision("float64"):
        assert max(batches(batched.lower(MATRICES))) * SIZE**3 < 200_000
        np.testing.assert_allclose(batched(MATRICES), exact(MATRICES), rtol=1e-9, atol=1e-11)
    with jax.enable_x64(True):
        assert max(batches(batched.lower(MATRICES))) == 7 * 43, "the user's other programs stay as they were"


LOADINGS = np.linspace(0.5, 1.5, SIZE)


@ssm.model
def common_variance():
    sd = ssm.param("sd", dist.HalfNormal(1))
    ssm.initial(lambda: ssm.sample("h", dist.Normal(0, sd)))
    ssm.transition(lambda h: ssm.sample("h", dist.Normal(0.9 * h, sd)))

    @ssm.observation
    def observation(h):
        covariance = jnp.exp(h) * np.outer(LOADINGS, LOADINGS) + np.eye(SIZE)
        ssm.observe("y", dist.MultivariateNormal(np.zeros(SIZE), scale_tril=jnp.linalg.cholesky(covariance)))


def test_compiled_functions_are_guarded_inside_the_users_own_program():
    y, grid = np.random.default_rng(1).normal(size=(1, SIZE)), np.linspace(-6, 6, 121)
    laws = [stats.multivariate_normal(cov=np.exp(h) * np.outer(LOADINGS, LOADINGS) + np.eye(SIZE)) for h in grid]
    likelihoods, prior = np.array([law.pdf(y[0]) for law in laws]), stats.norm.pdf(grid) / 10
    exact = prior @ likelihoods
    error = np.sqrt((prior @ likelihoods**2 / exact**2 - 1) / 2000)
    with jax.enable_x64(True):
        compiled = ssm.compile(common_variance, {"y": y}, ssm.filters.Bootstrap(2000))
        arguments = {"sd": 1.0}, jax.random.key(0)
        for function in (compiled.log_likelihood, jax.grad(compiled.log_likelihood)):
            assert max(batches(jax.jit(function).lower(*arguments), "dpotrf_ffi")) * SIZE**3 < 200_000
        assert abs(jax.jit(compiled.log_likelihood)(*arguments) - np.log(exact)) < 4 * error


AT_ONCE = """
import jax, jax.numpy as jnp
from ssmppl import parallel, runtime

@jax.jit
def factorise(matrices):
    step = lambda m, _: (sum(jnp.linalg.cholesky(k * m + jnp.eye(30)) for k in (1, 2)) / 10, None)
    return jax.lax.scan(step, matrices, length=100)[0].sum()

with runtime.precision("float64"):
    matrices = jnp.eye(30) + jnp.zeros((256, 1, 1))
    print(len({*parallel.in_parallel(lambda _: float(factorise(matrices)), range(parallel.cores()))}))
"""


@pytest.mark.slow
def test_as_many_batches_at_once_as_cores_do_not_hang():
    assert subprocess.check_output([sys.executable, "-c", AT_ONCE], timeout=600).split() == [b"1"]
