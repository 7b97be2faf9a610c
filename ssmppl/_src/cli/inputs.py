"""From the command's arguments to a model, its data, its parameters and a method."""

import argparse
import dataclasses
import inspect
import sys
import traceback
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssmppl import filters, samplers
from ssmppl._src.cli.arguments import UsageError, assignments, separator
from ssmppl._src.core.errors import DataError, ModelError, Source, suggest
from ssmppl._src.core.runtime import precision
from ssmppl._src.data.files.names import key
from ssmppl._src.data.files.options import Options
from ssmppl._src.data.files.reading import TableFile
from ssmppl._src.data.series import input_columns, later_columns
from ssmppl._src.language.graph.cache import graph_of
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.syntax.extension import first_user_line
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.parameters.samplers.base import PosteriorSampler
from ssmppl._src.states.filters.base import Filter


def model_file(spec: str) -> tuple[Path, str | None]:
    path, _, name = spec.rpartition(":")
    return (Path(path).expanduser(), name) if path and name.isidentifier() else (Path(spec).expanduser(), None)


def _run_file(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise UsageError(f"There is no model file {path}.")
    if path.suffix.lower() != ".py":
        raise UsageError(f"{path} is not a Python file. The model comes first, and then the data.")
    module = types.ModuleType("ssmppl_model")
    module.__file__ = str(path.resolve())
    # As for a script, its neighbours can be imported. Dataclasses look their module up by name.
    sys.path.append(str(path.resolve().parent))
    sys.modules[module.__name__] = module
    try:
        with precision("float64"):
            exec(compile(path.read_bytes(), module.__file__, "exec"), vars(module))
    except ModelError:
        raise
    except (Exception, SystemExit) as error:
        frames = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
        source, detail = first_user_line(frame for frame in frames[::-1] if frame[0] == module.__file__), str(error)
        if isinstance(error, SyntaxError) and error.filename and error.lineno:
            source, detail = Source(error.filename, error.lineno), error.msg
        raise ModelError(f"{path} could not be run. {type(error).__name__}: {detail}", source) from error
    return vars(module)


def load_model(args: argparse.Namespace) -> Model:
    path, name = model_file(args.model)
    models = {label: value for label, value in _run_file(path).items() if isinstance(value, Model)}
    if not models:
        raise ModelError(f"{path} has no model. Decorate a function at its top level with @ssm.model.")
    if name is None and len(set(models.values())) > 1:
        raise UsageError(f"{path} has the models {', '.join(models)}. Choose one, as in {path}:{next(iter(models))}.")
    if name is not None and name not in models:
        raise UsageError(f"{path} has no model {name!r}. {suggest(name, models)}")
    model = models[name or next(iter(models))](**assignments("--arg", args.arg))
    signature = inspect.signature(model.function)
    try:
        signature.bind(*model.args, **model.kwargs)
    except TypeError as error:
        raise UsageError(f"{model.name}{signature}: {error}. Give its arguments as --arg NAME=VALUE.") from None
    return model


class _Shapes(Mapping[str, tuple[int, ...]]):
    """The shapes of a file's columns, under whatever spelling the model asks for, which only tracing reveals."""

    def __init__(self, file: TableFile) -> None:
        self.file = file

    def __getitem__(self, name: str) -> tuple[int, ...]:
        if (shape := self.file.shape_of(name)) is None:
            raise KeyError(name)
        return shape

    def __iter__(self) -> Iterator[str]:
        return filter(None, self.file.headers())

    def __len__(self) -> int:
        return sum(1 for _ in self)


def open_data(args: argparse.Namespace) -> TableFile:
    return TableFile(
        args.data, Options(**{field.name: getattr(args, field.name) for field in dataclasses.fields(Options)})
    )


def open_future(args: argparse.Namespace, data: TableFile) -> TableFile:
    """Open the --future file with the data file's options, apart from its sheet and its line numbers."""
    changes: dict[str, Any] = {"sheet": None, "header": None, "skip": None}
    for name, value in assignments("--future-option", args.future_option).items():
        name, known = name.replace("-", "_"), [field.name for field in dataclasses.fields(Options)]
        if name not in known:
            raise UsageError(f"--future-option has no {name!r}. {suggest(name, known)}")
        if name == "skip":
            changes[name] = [] if value == "none" else np.ravel(value).tolist()
        elif name == "separator":
            changes[name] = separator(str(value))
        else:
            numeric = name in ("header", "max_megabytes")
            changes[name] = value if numeric else [str(value)] if name == "missing" else str(value)
    return TableFile(args.future, dataclasses.replace(data.options, **changes))


def trace(model: Model, file: TableFile | None) -> Graph:
    with precision("float64"):
        return graph_of(model, {} if file is None else _Shapes(file))


def read_columns(
    graph: Graph, file: TableFile, time: str | None, unit: str | None = None, observed: bool = True, later: bool = False
) -> pd.DataFrame:
    """The columns that the model uses, under its own names. With `later`, those that it uses after the first row."""
    inputs = later_columns(graph) if later else input_columns(graph)
    wanted = dict.fromkeys([*(graph.observed if observed else ()), *inputs], "numbers")
    wanted |= {name: kind for name, kind in ((time, "times"), (unit, "text")) if name is not None}
    return file.frame(wanted, others=not wanted)


def backward_dates(file: TableFile) -> str | None:
    """The name of the first column, if it holds dates with the newest on top."""
    try:
        name = file.headers()[0]
        column = file.frame({name: "times"})[name]
    except DataError:
        return None
    return name if column.dtype.kind == "M" and column.iloc[0] > column.iloc[-1] else None


def parameters(args: argparse.Namespace, graph: Graph) -> dict[str, Any]:
    values = {}
    for name, value in assignments("--param", args.param).items():
        if name not in graph.params:
            raise UsageError(f"--param {name!r} is not a parameter of {graph.name}. {suggest(name, graph.params)}")
        site = graph.params[name]
        try:
            array = np.asarray(value, float)
        except (TypeError, ValueError):
            raise UsageError(f"--param {name} is {value!r}, which is not a number or a list such as 1,2.") from None
        values[name] = array.reshape(site.shape) if array.size == site.size == 1 else array
        if array.size > 1 and not site.shape and not (args.unit and site.kind == "unit param"):
            raise UsageError(f"--param {name} is one number, but {array.size} were given. Write decimals with a point.")
    return values


def _named(flag: str, name: str, *modules: types.ModuleType) -> Any:
    offered = [getattr(module, label) for module in modules for label in module.__all__]
    classes = {key(c.__name__): c for c in offered if isinstance(c, type) and issubclass(c, Filter | PosteriorSampler)}
    if key(name).replace("-", "") not in classes:
        raise UsageError(f"{flag} {name!r} is not known here. Choose from: {', '.join(classes)}.")
    return classes[key(name).replace("-", "")]


def _takes(kind: Any, field: str) -> bool:
    return any(own.init and field == own.name for own in dataclasses.fields(kind))


def method(args: argparse.Namespace, sampling: bool) -> Any:
    """The filter or sampler that was asked for, or None to let the compiler choose."""
    outer = args.method and _named("--method", args.method, filters, *[samplers] * sampling)
    inner = args.filter and _named("--filter", args.filter, filters)
    if outer and inner and not _takes(outer, "filter"):
        raise UsageError(f"--method {args.method} takes no --filter.")
    count = {} if args.particles is None else {"particles": args.particles}
    settings: dict[str, Any] = {}
    if outer and _takes(outer, "particles"):
        settings, count = count, {}
    if count and not inner and (not outer or _takes(outer, "filter")):
        inner = filters.Bootstrap
    if count and not (inner and _takes(inner, "particles")):
        raise UsageError(f"{(inner or outer).__name__} has no particles. Leave out --particles.")
    if not outer:
        return inner(**count) if inner else None
    return outer(**settings, **({"filter": inner(**count)} if inner else {}))
