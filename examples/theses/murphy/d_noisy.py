"""Learning the links of five objects from noisy positions alone."""

import time
import warnings

import jax.numpy as jnp
import numpy as np

import ssmppl as ssm
from examples.theses.murphy.systems import FIVE, learned, prediction_error
from ssmppl import filters, gibbs, samplers
from ssmppl.models.network import Links, known_network, network, ranges, rough_path

NOISE, DIFFUSION = 0.005, 0.01


def rows_of(data, rows):
    return {name: column[rows] for name, column in data.items()}


def timed(model, data, warmup, draws):
    """The fit, and the seconds that it took on the clock and on the processor."""
    method = samplers.Gibbs(blocks=[Links(), gibbs.Bridge(["x", "v"])], warmup=warmup)
    start, began = rough_path(data["y"], data["time"]), np.array([time.perf_counter(), time.process_time()])
    fit = ssm.fit(model, data, method, 1, draws, {"diffusion_variance": DIFFUSION}, start=start, time="time")
    return fit, np.array([time.perf_counter(), time.process_time()]) - began


def filtered_error(pulls, data, diffusions):
    """Of predictions from the filtered state, with the diffusion that suits the data best."""
    model = known_network(pulls, data["y"][0])
    runs = (
        ssm.filter(
            model, data, {"diffusion_variance": q, "noise_variance": NOISE}, filters.ExtendedKalman(), time="time"
        )
        for q in diffusions
    )
    return min(
        prediction_error(pulls, rows_of(run.mean, slice(10, None)), rows_of(data, slice(10, None))) for run in runs
    )


def run(report):
    whole = FIVE.simulate(1000, NOISE)
    data, later = rows_of(whole, slice(800)), rows_of(whole, slice(800, None))
    spans = ranges(data["y"])
    model = network(data["y"][0], spans)
    fit, seconds = timed(model, data, 200, 800)
    report.note("800 rows, 1000 sweeps: seconds, compiling included", seconds[0], "6.5 h for 5000")
    report.note("800 rows: the same on the processor", seconds[1])
    wrong = np.abs(fit.mean["link"] - FIVE.linked).max()
    report.check("800 rows: worst error in a link's probability", wrong, "", wrong < 0.5, "below 0.5")
    pulls = learned(fit, spans)
    error, size = FIVE.error(pulls, data["x"])
    report.check("800 rows: error of the pulls over their size", error / size, "", error < size / 5, "below 0.2")
    report.near(
        "800 rows: variance of the observations",
        fit.mean["noise_variance"],
        NOISE,
        4 * fit.variance["noise_variance"] ** 0.5,
    )
    report.note("800 rows: acceptance of the bridges", fit.tuning["acceptance"]["Bridge(['x', 'v'])"], "0.1 to 0.5")
    ratio = prediction_error(pulls, later, later) / prediction_error(jnp.zeros_like, later, later)
    report.check("200 later rows: prediction error over that with no links", ratio, "0.33", ratio < 0.5, "below 0.5")
    ratio = filtered_error(pulls, later, (0.001, 0.003, 0.01)) / filtered_error(jnp.zeros_like, later, (0.03, 0.1, 0.3))
    report.check("200 later rows: the same from filtered states", ratio, "0.33", ratio < 0.5, "below 0.5")
    report.plot("d_noisy", FIVE.plot(fit, spans))

    short = rows_of(data, slice(200))
    fit = timed(model, short, 200, 400)[0]
    report.note("200 rows: worst error in a link's probability", np.abs(fit.mean["link"] - FIVE.linked).max())
    error, size = FIVE.error(learned(fit, spans), short["x"])
    report.note("200 rows: error of the pulls over their size", error / size, "underestimated")

    with warnings.catch_warnings(action="ignore", category=ssm.InferenceWarning):  # these chains only tell the time
        quick, slow = (timed(model, own, 0, 80)[1][1] / 80 for own in (short, data))
    report.note("processor seconds a sweep, 200 rows", quick, "1.2")
    report.note("processor seconds a sweep, 800 rows", slow, "4.8")
    report.check("cost of four times the rows", slow / quick, "4", slow < 6 * quick, "below 6")
