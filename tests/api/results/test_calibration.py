import numpy as np
import pandas as pd
import pytest

import ssmppl as ssm
from examples.calibration import cells
from ssmppl import dist, samplers
from ssmppl._src.api.results.calibration import Calibration


def judged(mean, sd, seed=0, false_alarm=0.01):
    """The calibration of a sampler that draws from N(mean, sd) where the truth is standard normal."""
    generator = np.random.default_rng(seed)
    ranks = np.sum(generator.normal(mean, sd, (200, 24)) < generator.normal(size=(200, 1)), axis=1)
    return Calibration("m", pd.DataFrame({"a": ranks}), 25, np.full(200, 100.0), {}, false_alarm)


def test_a_right_sampler_fails_as_often_as_is_stated():
    failures = sum(not judged(0, 1, seed, 0.1).passed for seed in range(600))
    assert abs(failures - 60) < 4 * (600 * 0.1 * 0.9) ** 0.5


@pytest.mark.parametrize(
    ("mean", "sd", "fault"), [(0.5, 1, "too high"), (-0.5, 1, "too low"), (0, 0.6, "too narrow"), (0, 1.6, "too wide")]
)
def test_a_fault_is_named(mean, sd, fault):
    result = judged(mean, sd)
    assert not result.passed and fault in repr(result) and "MISCALIBRATED" in repr(result)


def test_the_plot_counts_every_data_set():
    bars = judged(0, 1).plot().axes[0].containers[0]
    assert sum(bar.get_height() for bar in bars) == 200


@pytest.mark.slow
@pytest.mark.parametrize("name", ["PMMH", "dropped Jacobian"])
def test_a_cell_of_the_full_run(name):
    assert cells.run(("linear", name))[0]


@pytest.mark.slow
def test_draws_from_the_prior_fail_by_the_log_likelihood_alone():
    @ssm.model
    def model():
        mu = ssm.param("mu", dist.Normal(0, 1))
        ssm.observation(lambda: ssm.observe("y", dist.Normal(mu, 1)))

    class Blind(samplers.NUTS):
        def sample(self, job):
            rows = job.target.rows._replace(seen={"y": np.zeros(10, bool)})
            return super().sample(job._replace(target=type(job.target)(job.target.parameters, rows, job.target.filter)))

    faults = ssm.calibrate(model, 10, Blind(warmup=100), 60, draws=100).summary()["fault"]
    assert not faults["mu"] and faults["log-likelihood"]
