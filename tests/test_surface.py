"""The public names and their arguments, as released. `python -m tests.test_surface` prints today's."""

import importlib
import inspect
import pkgutil
import re
from pathlib import Path
from typing import Any

import ssmppl as ssm
from ssmppl import audio, models
from ssmppl._src.cli.arguments import parser

ROOT = Path(__file__).resolve().parent.parent
INTERNAL = {"problem", "of", "normal", "title"}
INTERNAL |= {"graph", "system", "rows", "factors", "factors_at", "spreads", "trace", "seen_by_kernel"}
MADE_BY_LOOPS = (ssm.gibbs.Current, ssm.smc.Population, ssm.smc.Run, ssm.smc.Stage)
MODELS = {
    own.name: importlib.import_module(f"ssmppl.models.{own.name}") for own in pkgutil.iter_modules(models.__path__)
}


def arguments(function):
    if not callable(function) or (inspect.isclass(function) and function.__init__ is Exception.__init__):
        return ""
    try:
        found = inspect.signature(function)
    except ValueError:
        return ""
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in found.parameters.values()
        if parameter.name not in ("learns", "reports")
    ]
    return re.sub(r" at 0x\w+", "", str(found.replace(parameters=bare, return_annotation=found.empty)))


def members(kind):
    """What our own classes define. A dict's or a tuple's methods are Python's to keep."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("ssmppl")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    for name in sorted(names - INTERNAL):
        if not name.startswith("_"):
            yield f"{kind.__name__}.{name}{arguments(getattr(kind, name, None))}"


def surface():
    modules = [
        module
        for name in ssm.__all__
        if inspect.ismodule(module := getattr(ssm, name)) and name not in ("dist", "results")
    ]
    for module in (ssm, *modules, audio, *MODELS.values()):
        for name in module.__all__:
            value = getattr(module, name)
            yield f"{module.__name__}.{name}{'' if any(value is made for made in MADE_BY_LOOPS) else arguments(value)}"
    for name, value in vars(ssm.dist).items():
        if inspect.isclass(value) and value.__module__.startswith("ssmppl"):
            yield f"ssmppl.dist.{name}{arguments(value.__init__)}"
    for name in ssm.results.__all__:
        yield f"ssmppl.results.{name}"
        yield from members(getattr(ssm.results, name))
    for kind in (audio.Restorer, *MADE_BY_LOOPS):
        yield from members(kind)
    for name, command in parser()._subparsers._group_actions[0].choices.items():
        yield f"ssmppl {name} {' '.join(max(a.option_strings or [a.dest], key=len) for a in command._actions)}"


def test_the_surface_is_as_pinned():
    assert list(surface()) == (ROOT / "tests" / "surface.txt").read_text().splitlines()


def test_every_public_function_says_what_it_returns():
    functions = [getattr(ssm, name) for name in ssm.__all__]
    methods = [value for name in ssm.results.__all__ for value in vars(getattr(ssm.results, name)).values()]
    ours = [f for f in (*functions, *methods) if inspect.isfunction(f) and not f.__name__.startswith("_")]
    # A word of the language returns whatever the model passes through it.
    calls = [
        f for f in ours if not f.__module__.startswith(("ssmppl._src.language", "ssmppl._src.toolkits.continuous"))
    ]
    assert len(calls) > 40 and not [f.__qualname__ for f in calls if f.__annotations__.get("return", Any) is Any]


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs" / "reference.md").read_text()
    listed = re.findall(r"^ +- (\w+)$", page, re.M) + re.findall(r"^::: ssmppl\.(\w+)$", page, re.M)
    assert {*listed, "dist"} == {*ssm.__all__, "audio"}


def test_the_reference_has_every_model():
    section = (ROOT / "docs" / "reference.md").read_text().split("## ssmppl.models")[1].split("\n## ")[0]
    listed = {name: re.findall(r"\w+", cell) for name, cell in re.findall(r"^\| `(\w+)` \|(.*)\|$", section, re.M)}
    assert listed == {name: module.__all__ for name, module in MODELS.items() if module.__all__}


if __name__ == "__main__":
    print(*surface(), sep="\n")
