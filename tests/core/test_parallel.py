import contextlib
import os
import socket
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ssmppl._src.core import parallel
from ssmppl._src.core.runtime import precision
from ssmppl._src.core.scopes import in_our_call
from tests.support import run_fit


@pytest.mark.filterwarnings("ignore::ssmppl.InferenceWarning")
@pytest.mark.slow
def test_two_processes_on_loopback_give_the_draws_of_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.support.run_fit", "spread", tmp_path / f"{rank}.npz", address, str(rank)],
            cwd=Path(__file__).parents[2],
            env=environment | {"JAX_PLATFORMS": "cpu"},
        )
        for rank in range(2)
    ]
    try:
        alone = run_fit.spread()
        assert [process.wait(timeout=600) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for rank in range(2):
        for name, draws in np.load(tmp_path / f"{rank}.npz").items():
            np.testing.assert_allclose(draws, alone[name], rtol=1e-7, err_msg=name)
    np.testing.assert_allclose(alone["units"], alone["chains"], rtol=1e-7)


def test_work_runs_on_every_core_at_once_in_the_callers_precision(x64):
    together = threading.Barrier(parallel.cores())

    def work(_):
        together.wait(timeout=60)
        return jnp.result_type(float)

    assert parallel.in_parallel(work, range(parallel.cores())) == [np.float64] * parallel.cores()


def test_workers_keep_the_callers_scopes():
    def seen(_=None):
        names = ("default_device", "default_matmul_precision", "numpy_rank_promotion", "debug_nans", "disable_jit")
        return [jax.config.values[f"jax_{name}"] for name in names], np.geterr(), in_our_call()

    outside = seen()
    with contextlib.ExitStack() as stack:
        for scope in (
            jax.default_device(jax.devices()[0]),
            jax.default_matmul_precision("bfloat16"),
            jax.numpy_rank_promotion("warn"),
            jax.debug_nans(True),
            jax.disable_jit(),
            np.errstate(over="raise"),
            precision("float32"),
        ):
            stack.enter_context(scope)
        assert parallel.in_parallel(seen, range(3)) == [seen()] * 3 and seen()[0][1] == "bfloat16"
    assert parallel.in_parallel(seen, range(3)) == [outside] * 3
