"""The planner's formulas for the cost of a filter, beside measurements: `python -m benchmarks.costs [MODEL ...]`.

Run it on one core with SSMPPL_CACHE=off. Only the ratios between the lines matter to a plan.
"""

import sys
import time

import numpy as np

import ssmppl as ssm
from benchmarks import cases, structure
from benchmarks.contenders import ours
from ssmppl._src.core.runtime import host_seeds, precision, stream_of
from ssmppl._src.plan.batches import evaluate_all
from ssmppl._src.plan.choose import candidates
from ssmppl._src.plan.costs import Cost, filter_cost
from ssmppl._src.plan.problem import Problem
from ssmppl.models.garch import noisy_garch

_FEW, _MANY = 32, 512


def _garch():
    params = {"mu": 1.0, "phi": 0.9, "share": 0.5, "tau2": 0.01}
    return noisy_garch, {"y": ssm.simulate(noisy_garch, 500, params)["y"]}, params


def _outbreak(case):
    return ours.epidemic_model(case), {"y": case["y"]}, {name: case[name] for name in ("beta", "rho")}


def _london():
    case = cases.london()
    return ours.london_model(case), {"y": case["y"][:100], "time": case["times"][:100]}, cases.LONDON


MODELS = {name: lambda make=make: (*make()[:2], {}) for name, make in structure.WORKLOADS.items()}
MODELS |= {"garch": _garch, "sir": lambda: _outbreak(cases.measles()), "seir": lambda: _outbreak(cases.seir())}
MODELS |= {"london": _london}


def measure(problem, params, method):
    def seconds(particles, runs):
        target, began = problem.target(params, method.with_particles(particles)), time.process_time()
        evaluate_all(target, np.zeros((runs, 0)), host_seeds(stream_of(0), 0, runs))
        return (time.process_time() - began) / runs

    (first, few), (_, many) = ((seconds(n, 1), min(seconds(n, 2) for _ in range(3))) for n in (_FEW, _MANY))
    per_particle = (many - few) / (_MANY - _FEW)
    return Cost(first - few, few - _FEW * per_particle, per_particle)


def show(name, model, data, params):
    with precision("float64"):
        problem = Problem.of(model, data, "time" if "time" in data else None)
        rows, scales = problem.rows.length, np.array([1, 1e6, 1e9])
        for method in candidates(problem.graph):
            both = filter_cost(method, problem.graph, rows), measure(problem, problem.checked(params, "params"), method)
            cells = [f"{a:.3g}, {b:.3g}" for a, b in (np.array(both) * scales / [1, rows, rows]).T]
            print(f"| {name} | {method} | {' | '.join(cells)} |", flush=True)


def main():
    print("Each cell has the formula, then the measurement.\n")
    print("| Model | Filter | Compiling, s | Fixed, µs a row | ns a particle and row |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or MODELS:
        show(name, *MODELS[name]())


if __name__ == "__main__":
    main()
