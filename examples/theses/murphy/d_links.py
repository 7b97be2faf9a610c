"""Learning links from known positions and velocities, with the pulls in bins."""

import jax.numpy as jnp
import numpy as np

import ssmppl as ssm
from examples.theses.murphy.systems import FIVE, ROPE, STEP, learned, prediction_error
from ssmppl import gibbs, gp, samplers
from ssmppl.models.network import KNOWN_PATH, Links, network, ranges

BINS = gp.Bins(np.linspace(0, 1, 11))


def fitted(data, basis, block):
    spans, fixed = ranges(data["x"]), {"diffusion_variance": 0.01, "noise_variance": 0.01}
    fixed |= {} if "link" in block.names else {"link": np.ones(spans.shape[1])}
    method, start = samplers.Gibbs(blocks=[KNOWN_PATH, block], warmup=100), {"x": data["x"], "v": data["v"]}
    return ssm.fit(network(data["x"][0], spans, basis), data, method, 1, 400, fixed, start=start, time="time"), spans


def run(report):
    data = ROPE.simulate(200, 0.0)
    pulls = learned(*fitted(data, BINS, gibbs.Gaussian("pull", each=1)))
    error, size = ROPE.error(pulls, data["x"])
    report.check("rope, binned, a link at a time: error of the pulls", error, "0.02", error < 0.05, "below 0.05")
    report.note("rope: size of the pulls", size, "0.5")
    ratio = prediction_error(pulls, data, data) / prediction_error(jnp.zeros_like, data, data)
    report.check("rope: prediction error over that with no links", ratio, "0.5", ratio < 0.5, "below 0.5")

    data = FIVE.simulate(200, 0.0)
    fit, spans = fitted(data, BINS, Links())
    wrong = np.abs(fit.mean["link"] - FIVE.linked).max()
    report.check("five objects, binned: worst error in a link's probability", wrong, "", wrong < 0.5, "below 0.5")
    error, size = FIVE.error(learned(fit, spans), data["x"])
    report.note("five objects: error of the pulls over their size", error / size)
    report.plot("d_links", FIVE.plot(fit, spans))

    # The data solve the equations exactly, and the model takes one step a row. That makes stiff pulls too weak.
    data = FIVE.simulate(400, 0.0, step=STEP / 2)
    error, size = FIVE.error(learned(*fitted(data, BINS, Links())), data["x"])
    report.check("the same with rows twice as often", error / size, "", error < size / 10, "below 0.1")
