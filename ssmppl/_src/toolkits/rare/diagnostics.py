"""Signs that an estimate is further from the truth than the variation between its runs shows.

Every run is unbiased. But one that has lost the paths that matter is nearly always too low and very rarely far too
high, so ten such runs can agree with one another.
"""

import math

import numpy as np
from scipy.special import softmax

from ssmppl._src.toolkits.rare.base import Method, Replication
from ssmppl._src.toolkits.rare.cross_entropy import CrossEntropy
from ssmppl._src.toolkits.rare.event import Event
from ssmppl._src.toolkits.rare.noise import NoiseLayout
from ssmppl._src.toolkits.rare.sampler import OverPaths

FEW_FOUNDERS = 30
_APART = 4.0
"""The distance between two cross-entropy shifts beyond which their proposals hardly overlap."""
_TOO_LOW = "the estimate may be far too low, however small its standard error"


def founders(runs: list[Replication]) -> float:
    """The effective number of initial paths from which the estimate descends (Chan and Lai, 2013), over all runs."""

    def concentration(run: Replication) -> float:
        if run.founders is None:
            return 0.0
        reached = run.log_masses.max() > -math.inf
        return float(np.sum(np.bincount(run.founders, softmax(run.log_masses)) ** 2)) if reached else 1.0

    total = sum(map(concentration, runs))
    return len(runs) ** 2 / total if total else math.inf


def is_collapsed(runs: list[Replication], least: float = FEW_FOUNDERS) -> bool:
    """Whether there are fewer than `least` founders. With under ten runs, that bound shrinks in proportion."""
    return founders(runs) < least * min(len(runs) / 10, 1)


def _lagging(runs: list[Replication]) -> bool:
    drifts = np.array([run.drift for run in runs if run.drift is not None], float)
    # A few runs can agree by accident, so their standard deviation is taken as at least that of one level's ranks.
    least = 0.3 / math.sqrt(len(runs[0].log_masses))
    return bool(len(drifts) and drifts.mean() > 4 * max(drifts.std(ddof=1), least) / math.sqrt(min(len(runs), 10)))


def doubts(method: Method, event: Event, runs: list[Replication]) -> list[str]:
    found, other = [], "" if event.endless else " or rare.SubsetSimulation()"
    if sum(bool(run.doubtful) for run in runs) > len(runs) / 2:
        found.append(method.doubt)
    elif is_collapsed(runs):
        found.append(
            f"The population collapsed: the estimate descends from about {founders(runs):.0f} of the initial paths. "
            f"That happens where the event takes one big step, and {_TOO_LOW}. Use more particles{other}."
        )
    elif _lagging(runs):
        remedy = "Give more steps=" + other * (not method.nested)
        found.append(f"The moves have not mixed: the paths lagged behind the levels, so {_TOO_LOW}. {remedy}.")
    shifts = np.array([run.shift for run in runs if run.shift is not None])
    if len(shifts) and np.linalg.norm(shifts - shifts[0], axis=1).max() > _APART:
        found.append(
            f"The runs found different ways for the event to happen. Each counts only its own, so {_TOO_LOW}. Use "
            "rare.SubsetSimulation()."
        )
    if not isinstance(method, OverPaths | CrossEntropy):
        return found
    layout = NoiseLayout(event)
    if layout.seeded:
        found.append(
            f"No quantile function is known for {', '.join(map(str, layout.seeded))}, so those draws cannot be moved "
            f"into their tails. If the event needs that, {_TOO_LOW}. Build them from distributions that have one."
        )
    far = map(any, zip(*(np.asarray(run.beyond_reach) for run in runs), strict=True))
    if sites := [str(site) for site, beyond in zip(layout.sites, far, strict=True) if beyond]:
        found.append(
            f"The event takes {', '.join(sites)} further into a tail than its icdf or cdf can resolve, so the estimate "
            "may be wrong, however small its standard error. Write it as a function of a normal or exponential draw."
        )
    return found
