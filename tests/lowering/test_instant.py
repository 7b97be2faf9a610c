import numpy as np

import ssmppl as ssm
from ssmppl import dist
from ssmppl._src.lowering import instant
from ssmppl._src.plan.problem import Problem


@ssm.model
def dosed():
    effect = ssm.param("effect", dist.Normal(0, 1))
    ssm.initial(lambda: 1.0)
    ssm.transition(lambda x: x + ssm.dt() + effect * ssm.covariate("dose"))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))


def test_the_trials_run_again_only_if_what_they_read_has_changed(x64, monkeypatch):
    runs, trials = [], instant._trials
    monkeypatch.setattr(instant, "_trials", lambda *arguments: runs.append(1) or trials(*arguments))

    def moved(effect, dose, y=0.0):
        problem = Problem.of(dosed, {"y": np.full(3, y), "dose": [0.0, dose, 0.0]}, None)
        params = problem.checked({"effect": effect}, "params")
        return instant.moved_in_no_time(problem.graph, params, problem.series.rows), len(runs)

    assert moved(1.0, 0.0) == moved(1.0, 0.0, y=5.0) == ((), 1)
    assert moved(1.0, 2.0) == moved(1.0, 2.0) == (("x",), 2)
    assert moved(0.0, 2.0) == ((), 3)
    assert moved(1.0, 0.0) == ((), 3)
