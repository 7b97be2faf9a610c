"""A user's own kernels, and what a Gibbs fit keeps, saves and takes up again."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import dist, gibbs, samplers
from tests.support.checks import assert_posterior

Y = np.array([0.5, 1.5, np.nan, 2.5])


@ssm.model
def located():
    center = ssm.param("center", dist.Normal(0, 1))
    many = ssm.param("many", dist.Normal(3, 2).expand((1200,)))
    ssm.derived("average", many.mean())

    @ssm.observation
    def observation():
        ssm.observe("y", dist.Normal(center, 1))


def by_hand(current, key):
    precision = 1 + current.seen["y"].sum()
    total = jnp.sum(current.data["y"], where=current.seen["y"])
    return {"center": total / precision + jax.random.normal(key) / jnp.sqrt(precision)}


@dataclasses.dataclass(frozen=True)
class Hop(gibbs.Block):
    """Its memory is a step that grows for as long as the block is allowed to adapt."""

    def start(self, current):
        return jnp.zeros(())

    def update(self, current, memory, stream):
        trial = current.replace({"center": current["center"] + memory * stream.child(0).normal()})
        accept = jnp.log(stream.child(1).uniform()) < trial.log_density("center") - current.log_density("center")
        value = jnp.where(accept, trial["center"], current["center"])
        return gibbs.Update(current.replace({"center": value}), memory + 0.002 * current.adapting, accept)


METHOD = samplers.Gibbs(blocks=[gibbs.Custom("center", by_hand), Hop("center"), gibbs.Gaussian("many")])


@pytest.fixture(scope="module")
def fit():
    return ssm.fit(located, {"y": Y}, METHOD, 2, 1500)


def test_own_kernels_draw_the_posterior_and_adapt_in_warm_up_only(fit):
    assert_posterior(fit.draws["center"], 4.5 / 4, 0.5)
    # A Gaussian walk whose step is twice the sd is accepted half the time.
    assert abs(fit.tuning["acceptance"]["Hop('center')"] - 0.5) < 0.05


def test_a_large_parameter_keeps_only_its_moments(fit):
    assert list(fit.draws) == ["center", "average"] and "kept of many" in repr(fit)
    assert abs(fit.mean["many"].mean() - fit.draws["average"].mean()) < 1e-9
    assert abs(fit.variance["many"].mean() - 4) < 4 * 4 * np.sqrt(2 / 3000 / 1200) + 4 / 3000
    with pytest.raises(ssm.MethodError, match="draws of 'many', which were not kept"):
        fit.predictive()


def test_a_file_holds_the_moments_and_no_code(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = ssm.load(tmp_path / "fit.nc", located)
    np.testing.assert_array_equal(loaded.variance["many"], fit.variance["many"])
    assert loaded.method.blocks[2] == gibbs.Gaussian("many") and loaded.tuning == fit.tuning
    with pytest.raises(ssm.MethodError, match="holds no code"):
        loaded.update({"y": Y})


def test_an_interrupted_fit_goes_on_to_the_same_result(fit, tmp_path, monkeypatch):
    from ssmppl._src.core.checkpoint import Checkpoint

    record = Checkpoint.record

    def stop(self, phase, state):
        record(self, phase, state)
        if phase == "window 3":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "record", stop)
        ssm.fit(located, {"y": Y}, METHOD, 2, 1500, checkpoint=tmp_path / "run.npz")
    for _ in range(2):
        again = ssm.fit(located, {"y": Y}, METHOD, 2, 1500, checkpoint=tmp_path / "run.npz")
        np.testing.assert_array_equal(again.draws["center"], fit.draws["center"])
        np.testing.assert_array_equal(again.mean["many"], fit.mean["many"])


@pytest.mark.parametrize(
    ("options", "start", "message"),
    [
        ({"store": "centre"}, None, "Did you mean 'center'"),
        ({}, {"centre": 1}, "Did you mean 'center'"),
        ({}, {"center": [1, 2]}, "has shape"),
        ({"blocks": gibbs.Custom("center", lambda current, key: {"center": jnp.zeros(1)})}, None, r"has shape \(1,\)"),
        ({"blocks": gibbs.Custom("center", lambda current, key: 0.0)}, None, "must return a dict"),
    ],
)
def test_mistakes_are_named(options, start, message):
    with pytest.raises((ssm.MethodError, ssm.DataError), match=message):
        ssm.fit(located, {"y": Y}, samplers.Gibbs(**options), fixed={"many": np.zeros(1200)}, start=start)


@pytest.mark.slow
def test_a_kernel_that_leaves_the_support_or_never_moves_is_reported():
    invalid = gibbs.Custom("center", lambda current, key: {"center": jnp.nan})
    with pytest.raises(ssm.MethodError, match="density is zero, by 'center'"):
        ssm.fit(located, {"y": Y}, samplers.Gibbs(blocks=invalid), 1, 10)

    @dataclasses.dataclass(frozen=True)
    class Stuck(gibbs.Block):
        def update(self, current, memory, stream):
            return gibbs.Update(current, None, 0.0)

    with pytest.warns(ssm.InferenceWarning, match="hardly moves"):
        assert not ssm.fit(located, {"y": Y}, samplers.Gibbs(blocks=Stuck("center"), store=[]), 1, 10).summary().size


@pytest.mark.slow
def test_float32_and_further_rows():
    fit = ssm.fit(located, {"y": Y[:1]}, samplers.Gibbs(thin=2), 2, 1000, dtype="float32").update({"y": Y[1:]})
    assert fit.draws["center"].dtype == np.float32
    assert_posterior(fit.draws["center"], 4.5 / 4, 0.5)
