"""Tracking a target that turns: the adaptive filter, Liu and West's, IMM, and a filter told the turn rate."""

import warnings

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import ssmppl as ssm
from ssmppl import dist, filters, online
from ssmppl.models.coordinated_turn import coordinated_turn, turned

ROWS, TRACKS, FEW, SENSOR = 400, 20, 5, np.array([55e3, 55e3])
SWITCHES = [0, 60, 120, 150, 214, 240, 272, 300, 338, 360, ROWS]
TURN = np.repeat([0, 3, 0, 5.6, 0, 8.6, 0, -7.25, 0, 7.25], np.diff(SWITCHES))
TRUTH = {"push_variance": 2.0, "range_variance": 50.0**2, "bearing_variance": np.deg2rad(1) ** 2}
FILTER, TOLD = filters.Auxiliary(5000), coordinated_turn(told=True)


@ssm.model
def multiple_models(modes):
    """The turn rate is on a grid, and stays with probability 0.95. Readings are converted to positions."""
    stays = np.where(np.eye(modes), 0.95, 0.05 / (modes - 1))

    @ssm.initial
    def initial():
        return {
            "mode": ssm.sample("mode", dist.Categorical(jnp.full(modes, 1 / modes))),
            "position": ssm.sample("position", dist.Normal(jnp.full(2, 30e3), 50)),
            "velocity": ssm.sample("velocity", dist.Normal(jnp.array([300.0, 0.0]), 5)),
        }

    @ssm.transition
    def transition(state):
        mode = ssm.sample("mode", dist.Categorical(jnp.asarray(stays)[state["mode"]]))
        push = ssm.sample("push", dist.Normal(jnp.zeros(2), np.sqrt(TRUTH["push_variance"])))
        return {"mode": mode} | turned(state, jnp.linspace(-20, 20, modes)[mode], push)

    @ssm.observation
    def observation(state):
        ssm.observe("place", dist.MultivariateNormal(state["position"], ssm.covariate("spread")))


def converted(track):
    along = np.column_stack([np.cos(track["bearing"]), np.sin(track["bearing"])])
    across = track["range"][:, None] * along[:, ::-1] * [-1, 1]
    spread = sum(
        TRUTH[name] * v[:, None] * v[..., None] for name, v in [("range_variance", along), ("bearing_variance", across)]
    )
    return {"place": SENSOR + track["range"][:, None] * along, "spread": spread}


def adaptive(*unknown):
    fixed = {name: value for name, value in TRUTH.items() if name not in unknown}
    return lambda track, seed: ssm.learn(coordinated_turn, track, online.APE(FILTER), fixed=fixed, seed=seed)


def liu_west(track, seed):
    return ssm.learn(coordinated_turn(changes=None), track, online.LiuWest(FILTER), fixed=TRUTH, seed=seed)


METHODS = {
    "told the turn rate": (lambda track, seed: ssm.filter(TOLD, track, TRUTH, FILTER, seed=seed), TRACKS, 61.86),
    "APE": (adaptive(), TRACKS, 81.41),
    "IMM, 20 modes": (
        lambda track, _: ssm.filter(multiple_models(20), converted(track), {}, filters.IMM()),
        TRACKS,
        110.23,
    ),
    "Liu-West": (liu_west, TRACKS, "loses the track"),
    "APE, all three variances unknown too": (adaptive(*TRUTH), FEW, 101.63),
}


def run(report):
    tracks = [ssm.simulate(TOLD, ROWS, TRUTH, data={"turn": TURN}, seed=seed) for seed in range(TRACKS)]
    errors, first = {}, {}
    for label, (method, count, published) in METHODS.items():
        # A filter that has lost the target says so at length.
        with warnings.catch_warnings(action="ignore", category=ssm.InferenceWarning):
            means = [method(track, seed).mean for seed, track in enumerate(tracks[:count])]
        misses = [np.sqrt(np.mean((m["position"] - t["position"]) ** 2)) for m, t in zip(means, tracks, strict=False)]
        errors[label], first[label] = np.median(misses), means[0]
        report.note(f"{label}: median RMS error", f"{errors[label]:.1f} m", published)
        report.note(f"{label}: tracks lost (above 1 km)", f"{np.sum(np.array(misses) > 1000)} of {count}")
    ours, ratio = errors["APE"], errors["APE"] / errors["told the turn rate"]
    report.check("APE: median RMS error on each axis", ours, 81.41, ours < 160, "below 160 m")
    report.check("APE over the filter told the turn rate", ratio, 1.32, ratio < 2.5, "below 2.5")
    report.check("Liu-West over APE", errors["Liu-West"] / ours, "", errors["Liu-West"] > 10 * ours, "above 10")
    report.note("IMM with 20 modes over APE", errors["IMM, 20 modes"] / ours, 1.35)

    figure, (plane, rate) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    plane.plot(*tracks[0]["position"].T / 1e3, "k", linewidth=3, alpha=0.3, label="target")
    rate.plot(TURN, "k", linewidth=3, alpha=0.3)
    for label in ("APE", "Liu-West"):
        plane.plot(*first[label]["position"].T / 1e3, linewidth=1, label=label)
        rate.plot(first[label]["turn"], linewidth=1)
    plane.plot(*SENSOR / 1e3, "k^", label="sensor")
    plane.set(xlabel="east, km", ylabel="north, km", aspect="equal")
    rate.set(xlabel="second", ylabel="turn rate, degrees a second")
    plane.legend(fontsize="small")
    report.plot("e8_tracking", figure)
