"""Daily sales: a drifting level, a weekly pattern, and the effects of price and promotions."""

import ssmppl as ssm
from ssmppl import dist
from ssmppl.components import Level, Regression, Seasonal, observing


@ssm.model
def sales():
    level_sd = ssm.param("level_sd", dist.HalfNormal(5))
    noise_sd = ssm.param("noise_sd", dist.HalfNormal(20))
    effects = ssm.param("effects", dist.Normal(0, 50).expand([2]))

    @observing(Level(level_sd) + Seasonal(7) + Regression(["price", "promotion"], effects))
    def observation(mean):
        ssm.observe("sales", dist.Normal(mean, noise_sd))
