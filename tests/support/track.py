"""A small track to smooth."""

import numpy as np


def track(rows=30, seed=0, holes=True):
    """Two coordinates at irregular times. With `holes`, parts are missing, the first position and the last row too."""
    generator = np.random.default_rng(seed)
    t = 3 + np.cumsum(generator.uniform(0.1, 1.5, rows))
    place = np.stack([3 * np.sin(t / 2), t**1.5 / 9], 1) + 0.4 * generator.normal(size=(rows, 2))
    speed = np.stack([1.5 * np.cos(t / 2), t**0.5 / 6], 1) + 0.3 * generator.normal(size=(rows, 2))
    if holes:
        place[[0, 7], 0] = place[[4, 12, -1]] = speed[[2, 12, -1]] = speed[5:9, 1] = np.nan
    return {"t": t, "p": place, "v": speed, "mode": generator.choice(["up", "down"], rows)}
