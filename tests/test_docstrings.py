"""The main calls document each argument and their result, and their examples run."""

import contextlib
import doctest
import functools
import inspect
import re

import pytest

import ssmppl as ssm

CALLS = [ssm.explain, ssm.filter, ssm.fit, ssm.learn, ssm.load, ssm.maximize, ssm.smooth]
MAKERS = {ssm.results.Posterior: ssm.fit, ssm.results.Maximum: ssm.maximize}
"""For each class, the call whose example those of its methods continue."""
METHODS = {
    method: maker
    for kind, maker in MAKERS.items()
    for name, method in inspect.getmembers(kind, inspect.isfunction)
    if not name.startswith("_")
}


def section(function, title):
    found = re.search(rf"^{title}:\n((?: .*\n?)+)", inspect.getdoc(function) or "", re.M)
    return found[1] if found else ""


@pytest.mark.parametrize("function", [*CALLS, *METHODS], ids=lambda function: function.__qualname__)
def test_each_argument_and_the_result_are_documented(function):
    signature = inspect.signature(function)
    documented = re.findall(r"^    (\w+): \S", section(function, "Args"), re.M)
    assert documented == [name for name in signature.parameters if name != "self"]
    assert bool(section(function, "Returns")) == (signature.return_annotation not in (None, "None"))
    assert re.search(rf">>> .*\.{function.__name__}\(", section(function, "Examples"))


@functools.cache
def run_example(function):
    """The names that the example leaves behind."""
    names = dict(run_example(METHODS[function])) if function in METHODS else {"__name__": "example"}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(function), names, function.__qualname__, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example, clear_globs=False)
    assert attempted and not failed
    return example.globs


@pytest.mark.slow_but("^(explain|filter|load|maximize|Maximum.summary)$")
@pytest.mark.parametrize("function", [*CALLS, *METHODS], ids=lambda function: function.__qualname__)
def test_the_example_runs(function, tmp_path):
    with contextlib.chdir(tmp_path):
        run_example(function)
