"""Targets in clutter (section 3.2.4): the particle PHD filter beside the exact Gaussian-mixture one."""

import matplotlib.pyplot as plt
import numpy as np

import ssmppl as ssm
from examples.theses.johansen.gaussian_mixture_phd import exact_phd
from ssmppl import dist, tracking
from ssmppl.models.tracking import constant_velocity

# The thesis gives the births, the survival and the amount of clutter. The rest is our choice.
HALF_WIDTH = 200.0
REGION = dist.Uniform(np.full(2, -HALF_WIDTH), np.full(2, HALF_WIDTH))
SCENE = tracking.Scene(births=0.2, survival=0.95, detection=0.98, clutter=10, clutter_law=REGION)
SIZES, RUNS = (1250, 5000, 15_000, 45_000), 6


def exact_masses(scans):
    push = np.kron([[0.5], [1.0]], np.diag([1.0, 0.1]))
    return exact_phd(
        scans,
        (np.array([0, 0, 3.0, -3.0]), np.diag([10, 10, 1.0, 1.0])),
        (np.kron([[1.0, 1.0], [0, 1.0]], np.eye(2)), push @ push.T),
        (np.eye(2, 4), 2.5**2 * np.eye(2)),
        births=SCENE.births,
        survival=SCENE.survival,
        detection=SCENE.detection,
        clutter=lambda point: (np.abs(point).max() <= HALF_WIDTH) * SCENE.clutter / (2 * HALF_WIDTH) ** 2,
    )[0]


def run(report):
    data = tracking.simulate(constant_velocity, SCENE, 40, seed=0)
    exact, errors = exact_masses(data["z"]), {}
    for size in SIZES:
        method = tracking.PHD(size, size)
        counts = [ssm.track(constant_velocity, data, SCENE, method=method, seed=seed).count for seed in range(RUNS)]
        errors[size] = np.abs(np.array(counts) - exact).mean()
        lost = np.sum(np.abs(np.array(counts) - exact).max(1) > 0.5)
        report.note(f"{size} + {size} particles: mean error of the mass", errors[size])
        report.note(f"    runs of {RUNS} that are ever off by half a target", lost)
    report.check("mean error of the mass at 5000", errors[5000], "", errors[5000] < 0.1, "below 0.1")
    slope = np.polyfit(np.log(SIZES), np.log(list(errors.values())), 1)[0]
    report.near("slope of log error on log particles", slope, -0.5, 0.15)

    clean = tracking.Scene(births=0.2, survival=0.95)
    scans = tracking.simulate(constant_velocity, clean, 40, seed=0)
    miss = np.abs(ssm.track(constant_velocity, scans, clean).count - [len(scan) for scan in scans["z"]]).max()
    report.near("no clutter, none missed: mass - detections", miss, 0, 1e-9)

    result = ssm.track(constant_velocity, data, SCENE, method=tracking.PHD(5000, 5000))
    pairs = zip(result.targets(), data.targets, strict=True)
    distances = [tracking.ospa(found["position"], true["position"], cutoff=20) for found, true in pairs]
    report.note("targets in all", len(set(np.concatenate(data.labels))), 4)
    report.note("mean OSPA distance to the truth (cutoff 20)", np.mean(distances))

    figure, axes = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")
    for axis, name, k in zip(axes[0], "xy", range(2), strict=True):
        for points, style in [
            (data["z"], {"marker": "x", "color": "0.75", "s": 10, "label": "detections"}),
            ([row["position"] for row in data.targets], {"marker": ".", "color": "black", "label": "targets"}),
            (
                [row["position"] for row in result.targets()],
                {"facecolor": "none", "edgecolor": "C0", "label": "estimates"},
            ),
        ]:
            axis.scatter(np.repeat(range(40), list(map(len, points))), np.concatenate(points)[:, k], **style)
        axis.set(xlabel="scan", ylabel=name)
    axes[0, 0].legend(loc="lower left")
    axes[1, 0].step(range(40), list(map(len, data.labels)), "k", where="mid", label="true number")
    axes[1, 0].plot(exact, label="exact PHD")
    axes[1, 0].plot(result.count, ".", label="5000 + 5000 particles")
    axes[1, 1].loglog(SIZES, list(errors.values()), "o", label="measured")
    axes[1, 1].loglog(SIZES, errors[5000] * np.sqrt(5000 / np.array(SIZES)), "k--", label="slope -1/2")
    axes[1, 0].set(xlabel="scan", ylabel="targets")
    axes[1, 1].set(xlabel="particles", ylabel="mean error of the mass")
    axes[1, 1].set_xticks(SIZES, SIZES)
    axes[1, 1].set_xticks([], minor=True)
    for axis in axes[1]:
        axis.legend()
    report.plot("tracking", figure)
