"""A price with a trend, either of which may jump (Murphy, 2013, section 3.5)."""

from typing import Any

import ssmppl as ssm
from ssmppl import dist

__all__ = ["jump_trend"]


def _sd(name: str, prior_of_variance: Any) -> Any:
    return ssm.param(name, dist.TransformedDistribution(prior_of_variance, dist.transforms.PowerTransform(0.5)))


@ssm.model
def jump_trend(langevin: bool = False, scale: float = 1.0, capacity: int = 5, rate: Any = (1, 20)) -> None:
    """d level = (trend - level_decay level) dt + noise + jumps,   d trend = -trend_decay trend dt + noise + jumps.

    With `langevin`, the level only follows the trend. `rate` is the shape and rate of the gamma prior on the jumps'
    rates. The thesis's table has (3, 1), under which many tiny jumps take the place of the diffusion. The other
    priors are the thesis's, with every scale times `scale`.
    """
    parts = ("trend",) if langevin else ("level", "trend")
    decay = {part: ssm.param(f"{part}_decay", dist.Exponential(10)) for part in parts}
    sd = {part: _sd(f"{part}_sd", dist.Gamma(1, 2 / scale**2)) for part in parts}
    jump_sd = {part: _sd(f"{part}_jump_sd", dist.InverseGamma(1, scale**2)) for part in parts}
    rates = {part: ssm.param(f"{part}_rate", dist.Gamma(*rate)) for part in parts}
    noise_sd = _sd("noise_sd", dist.InverseGamma(1, scale**2))

    @ssm.initial
    def initial() -> Any:
        return {part: ssm.sample(part, dist.Normal(0, scale)) for part in ("level", "trend")}

    def drift(x: Any) -> Any:
        return {"level": x["trend"] - decay.get("level", 0) * x["level"], "trend": -decay["trend"] * x["trend"]}

    @ssm.transition
    def transition(x: Any) -> Any:
        jumps = [
            ssm.Jumps(f"{part}_jumps", dist.Normal(0, jump_sd[part]), rate=rates[part], on=part, capacity=capacity)
            for part in parts
        ]
        return ssm.sde("x", x, drift, sd, jumps=jumps)

    @ssm.observation
    def observation(x: Any) -> None:
        ssm.observe("y", dist.Normal(x["level"], noise_sd))
