"""ssmppl with all its defaults. What a call imports when it is first made counts towards its time."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import ssmppl as ssm
from benchmarks.environments import ROOT
from examples import gallery
from ssmppl import dist
from ssmppl.components import ARMA, Cycle, Seasonal, Trend, observing

warnings.simplefilter("ignore", ssm.InferenceWarning)


@ssm.model
def airline(per_unit=False):
    ma, seasonal_ma = (ssm.param(name, dist.Uniform(-1, 1), per_unit=per_unit) for name in ("ma", "seasonal_ma"))
    sd = ssm.param("sd", dist.HalfNormal(0.1), per_unit=per_unit)

    @observing(ARMA(ma=ma, seasonal_ma=seasonal_ma, sd=sd, period=12, differences=1, seasonal_differences=1))
    def observation(value):
        ssm.observe("y", dist.Delta(value))


def _stationary_variance(moves, noise):
    size = len(moves)
    return jnp.linalg.solve(jnp.eye(size**2) - jnp.kron(moves, moves), noise.ravel()).reshape(size, size)


@ssm.model
def hamilton():
    """The state is the regimes of this quarter and of the four before it, oldest first."""
    stay, means = ssm.param("stay", dist.Uniform(0, 1).expand([2])), ssm.param("means", dist.Normal(0, 2).expand([2]))
    ar, sd = ssm.param("ar", dist.Normal(0, 0.5).expand([4])), ssm.param("sd", dist.HalfNormal(2))

    def following(name, regime):
        return ssm.sample(name, dist.Bernoulli(jnp.where(regime == 1, stay[1], 1 - stay[0])))

    @ssm.initial
    def initial():
        path = [ssm.sample("oldest", dist.Bernoulli((1 - stay[0]) / jnp.sum(1 - stay)))]
        while len(path) < 5:
            path.append(following(f"regime {len(path)}", path[-1]))
        return jnp.stack(path)

    ssm.transition(lambda path: jnp.append(path[1:], following("regime", path[-1])))

    @ssm.observation
    def observation(path):
        departures = ssm.covariate("earlier") - means[path[:-1]]
        ssm.observe("y", dist.Normal(means[path[-1]] + ar[::-1] @ departures, sd))


@ssm.model
def cycle():
    noise, level, slope, shock = ssm.param("sd", dist.HalfNormal(1).expand([4]))
    period, damping = ssm.param("period", dist.Uniform(6, 48)), ssm.param("damping", dist.Uniform(0, 1))
    both = Trend(level, slope) + Cycle(period, damping, shock)
    observing(both)(lambda mean: ssm.observe("y", dist.Normal(mean, noise)))


@ssm.model
def var():
    constant = ssm.param("constant", dist.Normal(0, 0.05).expand([3]))
    lags = ssm.param("lags", dist.Normal(0, 0.5).expand([3, 6]))
    root = ssm.param("sd", dist.HalfNormal(0.05).expand([3]))[:, None] * ssm.param("root", dist.LKJCholesky(3))

    @ssm.initial
    def initial():
        variance = _stationary_variance(jnp.concatenate([lags, np.eye(3, 6)]), jnp.pad(root @ root.T, (0, 3)))
        mean = jnp.linalg.solve(np.eye(3) - lags[:, :3] - lags[:, 3:], constant)
        return ssm.sample("first", dist.MultivariateNormal(jnp.tile(mean, 2), variance))

    @ssm.transition
    def transition(recent):
        now = ssm.sample("now", dist.MultivariateNormal(constant + lags @ recent, scale_tril=root))
        return jnp.concatenate([now, recent[:3]])

    ssm.observation(lambda recent: ssm.observe("y", dist.Delta(recent[:3])))


@ssm.model
def co2():
    noise, level, slope, season = ssm.param("sd", dist.HalfNormal(0.5).expand([4]))
    observing(Trend(level, slope) + Seasonal(52, season))(lambda mean: ssm.observe("y", dist.Normal(mean, noise)))


@ssm.model
def factors(series=120, count=3):
    loadings = ssm.param("loadings", dist.Normal(0, 1).expand([series, count]))
    variances = ssm.param("variances", dist.HalfNormal(2).expand([series]))
    moves = ssm.param("moves", dist.Normal(0, 0.3).expand([count, count]))
    first = dist.MultivariateNormal(np.zeros(count), _stationary_variance(moves, np.eye(count)))
    ssm.initial(lambda: ssm.sample("x", first))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(moves @ x, 1)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(loadings @ x, jnp.sqrt(variances))))


@ssm.model
def regimes(count=32):
    moves = ssm.param("moves", dist.Dirichlet(np.ones(count)).expand([count]))
    means, sd = ssm.param("means", dist.Normal(0, 20).expand([count])), ssm.param("sd", dist.HalfNormal(1))
    stationary = jnp.linalg.solve(np.eye(count) - moves.T + 1, np.ones(count))
    ssm.initial(lambda: ssm.sample("regime", dist.Categorical(stationary)))
    ssm.transition(lambda regime: ssm.sample("regime", dist.Categorical(moves[regime])))
    ssm.observation(lambda regime: ssm.observe("y", dist.Normal(means[regime], sd)))


MODELS = {model.name: model for model in (airline, hamilton, cycle, var, co2, factors, regimes)}


def _problem(job):
    y = np.array(job["y"])
    if job["model"] == "hamilton":
        return hamilton, {"y": y[4:], "earlier": np.lib.stride_tricks.sliding_window_view(y[:-1], 4)}
    return MODELS[job["model"]], {"y": y}


def maximum(job):
    model, data = _problem(job)

    def run(seed):
        found = ssm.maximize(model, data)
        run.details = lambda: {"params": {name: np.asarray(value).tolist() for name, value in found.params.items()}}
        return found.log_likelihood

    return run


def _mixing(draws):
    from arviz_stats.base import array_stats

    if "stay" in draws:  # the regimes are labelled by their means
        order = np.argsort(draws["means"], -1)
        draws = draws | {name: np.take_along_axis(draws[name], order, -1) for name in ("stay", "means")}
    columns = [own for values in draws.values() for own in np.moveaxis(values.reshape(*values.shape[:2], -1), -1, 0)]
    return {
        "effective": min(float(array_stats.ess(own, method="bulk")) for own in columns),
        "r_hat": max(float(array_stats.rhat(own)) for own in columns),
    }


def sample(job):
    if job["model"] == "sales":
        from examples.sales.model import sales

        table = ssm.read_table(ROOT / "examples/sales/sales.csv", ["sales", "price", "promotion"], time="date")
        model, data, time = sales, table, "date"
    elif job["model"] in gallery.CASES:
        model, time = gallery.CASES[job["model"]][0], None
        data = gallery.simulated(*gallery.CASES[job["model"]])
    else:
        (model, data), time = _problem(job), None

    def run(seed):
        posterior = ssm.fit(model, data, time=time, progress=False)
        run.details = lambda: _mixing(dict(posterior.draws))
        return 0

    return run


def likelihood(job):
    compiled, params = ssm.compile(*_problem(job)), {name: jnp.array(x) for name, x in job["params"].items()}
    return lambda seed: compiled.log_likelihood(params)


def gradient(job):
    compiled, params = ssm.compile(*_problem(job)), {name: jnp.array(x) for name, x in job["params"].items()}

    def run(seed):
        score = jax.block_until_ready(compiled.score(params))
        run.details = lambda: {"slope": sum(float(np.vdot(score[name], job["direction"][name])) for name in score)}
        return 0

    return run


def separate(job):
    y = np.array(job["y"])
    data = {"y": y.ravel(), "series": np.repeat(np.arange(len(y)), y.shape[1])}

    def run(seed):
        found = ssm.maximize(airline(per_unit=True), data, unit="series")
        run.details = lambda: {
            "each": found.units["log_likelihood"].tolist(),
            "params": np.column_stack([found.params[name] for name in ("ma", "seasonal_ma", "sd")]).tolist(),
        }
        return found.log_likelihood

    return run
