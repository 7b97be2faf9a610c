"""Calls to the parts of a filter that lie beneath the public calls. They need the `x64` fixture."""

import jax
import numpy as np

import ssmppl as ssm
from ssmppl._src.api.results.filter_runs import run_filter
from ssmppl._src.core.runtime import stream_of, to_numpy
from ssmppl._src.lowering.parameters import checked
from ssmppl._src.lowering.system import System
from ssmppl._src.plan.problem import Problem
from ssmppl.scores import Kernel


def _parts(model, data, params):
    problem = Problem.of(model, data, None)
    return problem.graph, checked(problem.graph, params, "params"), problem.series.rows


def smoothed(model, data, params, method, count):
    """(mean, variance), and `count` paths."""
    graph, params, rows = _parts(model, data, params)

    def both(params, rows, stream):
        system = System.at(graph, params)
        return method.smooth(system, rows, stream), method.draw_paths(system, rows, stream, count)

    return to_numpy(jax.jit(both)(params, rows, stream_of(0)))


def assert_streams(model, data, params, method):
    """Filtering in two parts gives what filtering at once does. Returns the last carry."""
    graph, params, rows = _parts(model, data, params)
    whole = run_filter(method, graph, params, rows, stream_of(0), None)
    first = run_filter(method, graph, params, rows.take(slice(1)), stream_of(0), None)
    rest = run_filter(method, graph, params, rows.take(slice(1, None)), stream_of(0), first.carry)
    np.testing.assert_allclose(first.log_likelihood + rest.log_likelihood, whole.log_likelihood, rtol=1e-10)
    for name, mean in rest.rows.mean.items():
        np.testing.assert_allclose(mean, whole.rows.mean[name][1:], atol=1e-9)
    return rest.carry


def last_states(model, data, params, method, carry, count=4000):
    graph, params, _ = _parts(model, data, params)
    stream = stream_of(1)
    draw = jax.vmap(lambda i: method.draw_state(System.at(graph, params), carry, stream.child(i)))
    return to_numpy(jax.jit(draw)(np.arange(count)))


def repeated(model, data, params, method, runs):
    """Independent runs of a filter: their log-likelihoods, and the last row's means and variances."""
    graph, params, rows = _parts(model, data, params)

    stream = stream_of(2)

    def one(index):
        result = method.run(System.at(graph, params), rows, stream.child(index))
        return result.log_likelihood, *jax.tree.map(lambda x: x[-1], (result.rows.mean, result.rows.variance))

    compiled = jax.jit(one)
    return jax.tree.map(lambda *found: np.stack(found), *map(compiled, range(runs)))


def scores(model, data, params, method, runs):
    """Independent estimates of the score, by the estimator that is consistent."""
    compiled = ssm.compile(model, data, method, score=Kernel(shrink=1.0))
    found = [compiled.score(params, key) for key in jax.random.split(jax.random.key(0), runs)]
    return np.array([[score[name] for name in params] for score in found])


def differences(function, params):
    steps = [[function(params | {name: value + step}) for step in (1e-5, -1e-5)] for name, value in params.items()]
    return np.array([(high - low) / 2e-5 for high, low in steps])
