import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import filters, samplers
from ssmppl._src.core import checkpoint
from ssmppl._src.parameters.samplers.independence import BatchedKernel
from tests.support import run_fit
from tests.support.models import autoregression
from tests.support.quadrature import DATA, FIXED, MODEL

EAGER = "import runpy, ssmppl._src.core.checkpoint as c; c._SECONDS_BETWEEN_WRITES = 0; "
EAGER += "runpy.run_module('tests.support.run_fit', run_name='__main__')"


def draws_saved(path):
    if not path.exists():
        return 0
    with np.load(path) as archive:
        return int(archive["sampling 0.0"]) if "sampling 0" in json.loads(str(archive["header"]))["phases"] else 0


def stop_in_mid_run(job, folder, how):
    path = folder / "run.npz"
    command = [sys.executable, "-c", EAGER, job, folder / "out.npz", path]
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], stderr=subprocess.PIPE, text=True) as process:
        try:
            while not draws_saved(path):
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.01)
            process.send_signal(how)
            return path, process.communicate(timeout=300)[1]
        finally:
            process.kill()


@pytest.mark.slow
def test_a_killed_process_resumes_to_the_same_draws_and_only_for_the_same_run(tmp_path, monkeypatch):
    path, _ = stop_in_mid_run("long", tmp_path, signal.SIGKILL)
    assert 0 < draws_saved(path) < 3000
    saved = path.read_bytes()
    others = {
        "model": {"model": autoregression(centred=False)},
        "data": {"data": {"y": DATA["y"] + 1e-9}},
        "seed": {"seed": 1},
        "fixed values": {"fixed": {"sigma": 0.71}},
    }
    for what, changes in others.items():
        with pytest.raises(ssm.DataError, match=f"differs in its {what}"):
            run_fit.long(path, **changes)
    assert path.read_bytes() == saved

    unbroken, firsts = run_fit.long(), []
    advance = BatchedKernel.run
    monkeypatch.setattr(BatchedKernel, "run", lambda *args: firsts.append(args[2]) or advance(*args))
    resumed = run_fit.long(path)
    assert firsts[1] > 100  # nothing but the burn-in was done over
    for name, draws in unbroken.draws.items():
        np.testing.assert_array_equal(resumed.draws[name], draws)


@pytest.mark.slow
def test_ctrl_c_keeps_the_draws_so_far(tmp_path):
    _, errors = stop_in_mid_run("endless", tmp_path, signal.SIGINT)
    assert "Interrupted: each chain has" in errors
    kept = np.load(tmp_path / "out.npz")["phi"]
    np.testing.assert_array_equal(kept[:, :3000], run_fit.long().draws["phi"][:, : kept.shape[1]])


@pytest.mark.parametrize(
    "method",
    [
        samplers.SMC(particles=128),
        samplers.NUTS(),
        samplers.PMMH(filters.Bootstrap()),
        samplers.PMMH(filters.Bootstrap(32), independent=0),
    ],
    ids=["SMC", "NUTS", "PMMH", "random walk"],
)
@pytest.mark.slow_but("NUTS")
def test_a_run_stopped_early_resumes_to_the_same_draws(method, tmp_path, monkeypatch):
    def fit(path):
        return ssm.fit(MODEL, DATA, method, 2, 300, FIXED, checkpoint=path)

    def record_then_stop(self, phase, state):
        record(self, phase, state)
        raise KeyboardInterrupt

    unbroken, record = fit(None), checkpoint.Checkpoint.record
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "record", record_then_stop)
        for _ in range(2):
            with pytest.raises(KeyboardInterrupt):
                fit(tmp_path / "run")
    resumed = fit(tmp_path / "run")
    np.testing.assert_array_equal(resumed.draws["phi"], unbroken.draws["phi"])
    assert resumed.log_evidence == unbroken.log_evidence


def test_another_file_is_never_overwritten(tmp_path):
    (path := tmp_path / "data.csv").write_text("y\n1\n")
    with pytest.raises(ssm.DataError, match="not an ssmppl checkpoint"):
        ssm.fit(MODEL, DATA, checkpoint=path)
    assert path.read_text() == "y\n1\n"
    with pytest.raises(FileNotFoundError, match="no folder"):
        ssm.fit(MODEL, DATA, checkpoint=tmp_path / "nowhere" / "run")
