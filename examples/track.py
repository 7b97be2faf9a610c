"""A tractor's path from noisy fixes at irregular times, with a dropout. Run with `python examples/track.py`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

import ssmppl as ssm


def drive():
    """The true path, ten times a second: five rows of a field with the boom down, and slow turns with it up."""
    seconds = np.arange(3800) / 10
    lap, within = np.divmod(seconds, 80)
    turning = within > 60
    heading = np.pi * np.where(lap % 2, 1 - np.clip(within / 20 - 3, 0, 1), np.clip(within / 20 - 3, 0, 1))
    heading += 0.06 * np.sin(seconds / 7)
    speed = 2.5 - turning * np.sin(np.pi * within / 20) ** 2
    path = pd.DataFrame({"v_east": speed * np.cos(heading), "v_north": speed * np.sin(heading)})
    path[["east", "north"]] = cumulative_trapezoid(path, seconds, axis=0, initial=0)
    path["boom"] = np.where(turning, "up", "down")
    return path.set_index(pd.Timestamp("2024-05-14 09:00") + pd.to_timedelta(np.arange(3800) * 100, "ms"))


def receive(path):
    """300 fixes that are good to 3 m and 0.3 m/s. One in five lacks its velocity, and 15 s have no position."""
    generator = np.random.default_rng(0)
    fixes = path.iloc[np.sort(generator.choice(len(path), 300, replace=False))].copy()
    fixes[["east", "north", "v_east", "v_north"]] += generator.normal(size=(300, 4)) * [3, 3, 0.3, 0.3]
    fixes.loc[generator.uniform(size=300) < 0.2, ["v_east", "v_north"]] = np.nan
    fixes.loc["2024-05-14 09:02:22":"2024-05-14 09:02:36", ["east", "north"]] = np.nan
    return fixes


if __name__ == "__main__":
    path, place = drive(), ["east", "north"]
    fixes = receive(path)
    moving = {"velocity": ["v_east", "v_north"], "per": "s"}
    splines = {
        "positions alone": ssm.spline(fixes, position=place),
        "with velocities": ssm.spline(fixes, position=place, **moving),
        "and a penalty for each state of the boom": ssm.spline(fixes, position=place, label="boom", **moving),
    }
    for title, spline in splines.items():
        curve = spline.at(path.index)
        error = np.sqrt(np.mean(sum((curve.mean[name] - path[name]) ** 2 for name in place)))
        print(f"{title}: {error:.2f} m from the true path")
    print(spline)

    figure, axis = plt.subplots(figsize=(9, 5), layout="constrained")
    axis.plot(fixes["east"], fixes["north"], ".", color="0.6", label="fixes")
    axis.plot(path["east"], path["north"], color="0.1", linewidth=0.8, label="truth")
    axis.plot(curve.mean["east"], curve.mean["north"], label="spline")
    axis.set(aspect="equal", xlabel="east, m", ylabel="north, m")
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/track.png", dpi=120)
    spline.plot().savefig("out/track_bands.png", dpi=120)
    print("The plots are in out/track.png and out/track_bands.png")
