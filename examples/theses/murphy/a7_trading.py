"""Trend following on exchange rates. The thesis's rates, 1999 to 2013, are replaced by public ones of 1980 to 1987."""

import numpy as np

from examples import trend_following


def run(report):
    price = trend_following.prices()["pound"]
    changed = price * np.where(np.arange(len(price)) > 900, 1 + 0.01 * np.sin(np.arange(len(price))), 1)
    differ = np.flatnonzero(trend_following.positions(price) != trend_following.positions(changed))
    report.check("first position altered by a change after day 900", differ[0], "", differ[0] > 900, "after day 900")
    daily = trend_following.gains()
    for name, (gain, error) in trend_following.yearly(daily).iterrows():
        report.note(f"{name}: per cent a year (error)", f"{gain:.1f} ({error:.1f})", "0.7 to 2")
    report.plot("a7_trading", daily.cumsum().plot(ylabel="gain, %").figure)
