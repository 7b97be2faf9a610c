"""Four test signals as velocities: the spline with and without them, and without the adjusted penalty."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import cumulative_trapezoid

import ssmppl as ssm

ROWS, SEEDS = 1024, 20
TIMES = np.arange(1, ROWS + 1) / ROWS
# The signals of Donoho and Johnstone (1994).
APART = TIMES[:, None] - [0.1, 0.13, 0.15, 0.23, 0.25, 0.4, 0.44, 0.65, 0.76, 0.78, 0.81]
WIDTHS = [0.005, 0.005, 0.006, 0.01, 0.01, 0.03, 0.01, 0.01, 0.005, 0.008, 0.005]
SIGNALS = {
    "Blocks": (1 + np.sign(APART)) / 2 @ [4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2],
    "Bumps": (1 + np.abs(APART / WIDTHS)) ** -4 @ [4, 5, 3, 4, 5, 4.2, 2.1, 4.3, 3.1, 5.1, 4.2],
    "HeaviSine": 4 * np.sin(4 * np.pi * TIMES) - np.sign(TIMES - 0.3) - np.sign(0.72 - TIMES),
    "Doppler": np.sqrt(TIMES * (1 - TIMES)) * np.sin(2.1 * np.pi / (TIMES + 0.05)),
}
# The spline's error against the data, times 1e4. Then, times 1e6, the true error of the spline, without velocities,
# without the adjustment, and of the best of the P-spline and the two wavelet methods.
PUBLISHED = {
    ("Blocks", 7): (16.53, 1.75, 54.25, 28.68, 54.76),
    ("Blocks", 3): (89.79, 16.44, 152.5, 30.76, 171.59),
    ("Bumps", 7): (4.40, 1.64, 23.44, 21.10, 24.21),
    ("Bumps", 3): (23.93, 8.51, 77.78, 37.12, 77.52),
    ("HeaviSine", 7): (4.16, 1.53, 7.80, 1.56, 9.54),
    ("HeaviSine", 3): (22.63, 8.21, 33.56, 8.49, 34.26),
    ("Doppler", 7): (1.15, 1.51, 6.67, 1.08, 8.26),
    ("Doppler", 3): (6.27, 8.10, 22.14, 8.25, 19.95),
}
VARIANTS = ({"velocity": "v", "adjusted": True}, {"adjusted": True}, {"velocity": "v"})


def one_draw(truth, ratio, generator):
    data = {name: x + x.std() / ratio * generator.normal(size=ROWS) for name, x in truth.items()}
    with warnings.catch_warnings(action="ignore", category=ssm.InferenceWarning):  # counted in `run`
        return data, [ssm.spline(data | {"t": TIMES}, position="y", time="t", **options) for options in VARIANTS]


def run(report):
    figure, axes = plt.subplots(4, 2, figsize=(11, 10), sharex=True, layout="constrained")
    generator, at_edge = np.random.default_rng(2016), 0
    for (name, ratio), (seen, full, plain, even, rival) in PUBLISHED.items():
        speed = SIGNALS[name] / SIGNALS[name].std()
        truth = {"y": cumulative_trapezoid(speed, TIMES, initial=0), "v": speed}
        draws = [one_draw(truth, ratio, generator) for _ in range(SEEDS)]
        at_edge += sum(bool(fit.warnings) for _, fits in draws for fit in fits)
        residual = 1e4 * np.mean([(fits[0].mean["y"] - data["y"]) ** 2 for data, fits in draws])
        ours = 1e6 * np.mean([[(fit.mean["y"] - truth["y"]) ** 2 for fit in fits] for _, fits in draws], axis=(0, 2))
        cell = f"{name} {ratio}"
        report.near(f"{cell}: error against the data, x 1e4", residual, seen, 0.1 * seen)
        for what, own, published, factor in (
            ("true error, x 1e6", ours[0], full, 5 if cell == "Blocks 7" else 2.5),
            ("without velocities", ours[1], plain, 1.5),
        ):
            holds = 1 / factor <= own / published <= factor
            report.check(f"{cell}: {what}", own, published, holds, f"within a factor of {factor}")
        report.note(f"{cell}: without the adjustment", ours[2], even)
        gain = ours[1] / ours[0]
        report.check(f"{cell}: velocities divide the true error by", gain, plain / full, gain >= 2, "at least 2")
        report.check(f"{cell}: against the best published rival", ours[0], rival, ours[0] < rival, "below it")
        if ratio == 7:
            data, fits = draws[0]
            for axis, part in zip(axes[list(SIGNALS).index(name)], "yv", strict=True):
                axis.plot(TIMES, data[part], ".", color="0.8", markersize=2, label="data")
                axis.plot(TIMES, truth[part], color="0.1", linewidth=1.6, label="truth")
                axis.plot(TIMES, fits[0].mean[part], color="C1", linewidth=0.8, label="spline")
                axis.set_ylabel(f"{name}, {'position' if part == 'y' else 'velocity'}")
    report.note("fits with a value at the edge of its search", f"{at_edge} of {len(PUBLISHED) * SEEDS * len(VARIANTS)}")
    axes[0, 0].legend(frameon=False)
    report.plot("e1_signals", figure)
