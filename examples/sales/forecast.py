"""From a CSV file with covariates and gaps to a forecast plot, which is saved in the current folder.

The data are synthetic: make_data.py wrote them. The command does the same, from this folder:

    ssmppl forecast model.py sales.csv --time date --future plans.csv --draws 300 --plot forecast.png
"""

from pathlib import Path

from model import sales

import ssmppl as ssm

HERE = Path(__file__).parent

history = ssm.read_table(HERE / "sales.csv", ["sales", "price", "promotion"], time="date")
plans = ssm.read_table(HERE / "plans.csv", ["price", "promotion"], time="date")

posterior = ssm.fit(sales, history, time="date", draws=300, seed=0)
print(posterior)

forecast = posterior.forecast(len(plans), data=plans, seed=0)
print(forecast.to_frame().query("name == 'sales'").head(7))
forecast.plot("sales").savefig("forecast.png", dpi=150)
