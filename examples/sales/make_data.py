"""Write the synthetic sales.csv and plans.csv beside this file. No real shop is behind them."""

from pathlib import Path

import numpy as np
import pandas as pd

PAST, AHEAD = 140, 28
LEVEL_SD, NOISE_SD, PRICE_EFFECT, PROMOTION_EFFECT = 2.0, 6.0, -30.0, 45.0
WEEK = np.array([-15, -20, -10, 0, 20, 35, -10])

random, days = np.random.default_rng(0), np.arange(PAST + AHEAD)
price = np.repeat(random.choice([3.49, 3.99, 4.49], len(days) // 14), 14)
promotion = np.isin(days % 25, [3, 4, 5]).astype(int)
level = 300 + random.normal(0, LEVEL_SD, len(days)).cumsum()
sales = random.normal(level + WEEK[days % 7] + PRICE_EFFECT * price + PROMOTION_EFFECT * promotion, NOISE_SD)
sales[[12, 47, *range(88, 97), 121]] = np.nan

dates = pd.date_range("2025-01-06", periods=len(days), name="Date")
table = pd.DataFrame({"Sales": pd.array(sales.round(), "Int64"), "Price": price, "Promotion": promotion}, dates)
for name, rows in {"sales.csv": table[:PAST], "plans.csv": table[PAST:].drop(columns="Sales")}.items():
    text = "Synthetic data written by make_data.py\n\n" + rows.to_csv(lineterminator="\n")
    (Path(__file__).parent / name).write_text(text)
