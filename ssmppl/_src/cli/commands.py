"""The commands. Each checks its outputs, reads its inputs, makes one or two public calls, and reports."""

import argparse
import dataclasses
import sys
from typing import Any

import numpy as np
import pandas as pd

import ssmppl as ssm
from ssmppl import audio
from ssmppl._src.api.results.paths import ByUnit
from ssmppl._src.cli import inputs
from ssmppl._src.cli.arguments import UsageError
from ssmppl._src.cli.outputs import check_outputs, wide, write, write_figure, write_table
from ssmppl._src.core.errors import DataError
from ssmppl._src.core.progress import each, phase, reporting
from ssmppl._src.data.files.reading import TableFile
from ssmppl._src.data.files.writing import SUFFIXES, as_csv
from ssmppl._src.data.series import later_columns


class _Job:
    """The model with its data and the given parameters."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.model = args, inputs.load_model(args)
        with reporting("reading", args.progress), phase("data"):
            self.file = inputs.open_data(args)
            self.graph = inputs.trace(self.model, self.file)
            self.params = inputs.parameters(args, self.graph)
            self.data = inputs.read_columns(self.graph, self.file, args.time, args.unit)
        self.free = [name for name in self.graph.params if name not in self.params]
        for name in self.graph.observed:
            if all(np.all(pd.isna(value)) for value in self.data[name]):
                print(f"warning: Column {name!r} of {args.data} has no values.", file=sys.stderr)
        if args.time is None and args.unit is None and (dates := inputs.backward_dates(self.file)):
            print(f"warning: The rows are taken in order, but {dates!r} runs backwards. Sort them.", file=sys.stderr)
        self.options = {"seed": args.seed, "time": args.time, "unit": args.unit, "progress": args.progress}

    def filter(self) -> Any:
        return ssm.filter(self.model, self.data, self.params, inputs.method(self.args, sampling=False), **self.options)

    def fit(self) -> Any:
        args, method = self.args, inputs.method(self.args, sampling=True)
        return ssm.fit(
            self.model,
            self.data,
            method,
            args.chains,
            args.draws,
            self.params,
            checkpoint=args.checkpoint,
            **self.options,
        )

    def pass_on_interruption(self, posterior: Any) -> None:
        """On Ctrl-C a fit returns the draws so far. Once they are written, the exit status must report it."""
        if posterior.stats["lp"].shape[1] < self.args.draws:
            raise KeyboardInterrupt


def explain(args: argparse.Namespace) -> None:
    check_outputs(args, None)
    job = _Job(args)
    explanation = ssm.explain(job.model, job.data, job.params, **job.options)
    if args.out:
        write(f"{explanation}\n".encode(), args.out)


def _first_rows(frame: pd.DataFrame, steps: int | None, file: TableFile) -> pd.DataFrame:
    if steps is not None and steps > len(frame):
        raise DataError(f"--steps is {steps}, but {file.path} has only {len(frame)} rows.")
    return frame.iloc[:steps]


def simulate(args: argparse.Namespace) -> None:
    check_outputs(args, SUFFIXES)
    if args.data is None and (args.steps is None or args.time is not None):
        raise UsageError("--time needs a data file." if args.time else "simulate needs --steps, or a data file.")
    model, file = inputs.load_model(args), inputs.open_data(args) if args.data else None
    try:
        graph = inputs.trace(model, file)
    except DataError as error:
        raise error if file else UsageError(f"Name a file of covariates after the model. {error}") from None
    data: Any = None
    if file is not None:
        data = _first_rows(inputs.read_columns(graph, file, args.time, observed=False), args.steps, file)
    params, steps = inputs.parameters(args, graph), args.steps or len(data)
    run = ssm.simulate(model, steps, params, seed=args.seed, data=data, time=args.time, progress=args.progress)
    for name in (name for name in run.params if name not in params):
        print(f"drawn from its prior: {name}={run.params[name].tolist()}", file=sys.stderr)
    times = {args.time: data[args.time].array} if args.time else {} if "time" in run else {"time": np.arange(steps)}
    table = wide(times | {name: run[name] for name in (*graph.observed, *run) if name not in times})
    if args.out:
        write_table(table, args.out)
    else:
        print(as_csv(table), end="")


def filter(args: argparse.Namespace) -> None:
    check_outputs(args, SUFFIXES)
    job = _Job(args)
    if job.free:
        wanted = " ".join(f"--param {name}=..." for name in job.free)
        raise UsageError(f"filter needs a value for every parameter. Add {wanted}, or use `ssmppl fit`.")
    result = job.filter()
    print(f"log-likelihood: {result.log_likelihood:.6f}")
    first = next(iter(result.values())) if args.unit else result
    print(f"{len(job.data)} rows filtered by {first.method} ({first.method.accuracy})", file=sys.stderr)
    if args.out:
        write_table(result.to_frame(args.probability), args.out)
    if args.plot:
        # The elements of a long vector would crowd everything else out.
        names = sorted(first.mean, key=lambda name: first.mean[name].size)
        write_figure(result.plot(names[0] if args.unit else names), args.plot)


def _show(table: pd.DataFrame, file: Any = None) -> None:
    print(table.to_string(index=False, float_format="{:.5g}".format), file=file)


def _summary(posterior: Any, probability: float) -> pd.DataFrame:
    return posterior.summary(probability).rename_axis("parameter").reset_index()


def fit(args: argparse.Namespace) -> None:
    check_outputs(args, (*SUFFIXES, ".nc"))
    job = _Job(args)
    posterior = job.fit()
    summary = _summary(posterior, args.probability)
    if args.out and args.out.suffix.lower() == ".nc":
        posterior.save(args.out.resolve())
    elif args.out:
        write_table(summary, args.out)
    if args.plot:
        write_figure(posterior.plot(), args.plot)
    _show(summary)
    if posterior.log_evidence is not None:
        print(f"log evidence: {posterior.log_evidence:.4f}")
    job.pass_on_interruption(posterior)


def _future(job: _Job) -> tuple[int, pd.DataFrame | None]:
    """The number of forecast steps and the table of future covariates, checked before a fit that may be long."""
    args, covariates = job.args, sorted(later_columns(job.graph))
    if args.future is None:
        if covariates:
            raise UsageError(f"The model reads {', '.join(covariates)}. Give their future values with --future FILE.")
        if args.steps is None:
            raise UsageError("forecast needs --steps, or --future FILE.")
        return args.steps, None
    file = inputs.open_future(args, job.file)
    time, unit = (name if name and file.shape_of(name) is not None else None for name in (args.time, args.unit))
    future = inputs.read_columns(job.graph, file, time, unit, observed=False, later=True)
    if unit is None:
        future = _first_rows(future, args.steps, file)
        steps = len(future)
    else:
        counts = future[unit].value_counts(dropna=False)
        steps = args.steps or int(counts.max())
        for label, count in counts.items():
            if label not in set(job.data[unit]):
                raise DataError(f"{file.path} has the unit {label!r}, which {args.data} lacks.")
            if count < steps:
                raise DataError(f"{file.path} has {count} rows for {label!r}, but the forecast needs {steps}.")
        future = future.groupby(unit, sort=False).head(steps)
    for name in covariates:
        if any(np.any(pd.isna(value)) for value in future[name]):
            raise DataError(f"{file.path}: The covariate {name!r} has a gap. It needs a value at every row.")
    return steps, future


def _forecast_by_unit(filtered: ByUnit, steps: int, future: pd.DataFrame | None, seed: int) -> ByUnit:
    parts = dict.fromkeys(filtered, future)
    if future is not None and filtered.column in future:
        parts = {label: rows.reset_index(drop=True) for label, rows in future.groupby(filtered.column, sort=False)}
    seeds = dict(zip(filtered, np.random.default_rng(seed).integers(2**31, size=len(filtered)).tolist(), strict=True))
    found = each("series", lambda label: filtered[label].forecast(steps, parts[label], seed=seeds[label]), parts)
    return ByUnit(filtered.column, dict(zip(parts, found, strict=True)))


def forecast(args: argparse.Namespace) -> None:
    check_outputs(args, SUFFIXES)
    job = _Job(args)
    steps, future = _future(job)
    source = job.fit() if job.free else job.filter()
    if job.free:
        _show(_summary(source, args.probability), sys.stderr)
    if isinstance(source, ByUnit):
        with reporting("forecast", args.progress):
            result = _forecast_by_unit(source, steps, future, args.seed)
    else:
        result = source.forecast(steps, future, seed=args.seed, progress=args.progress)
    table = result.to_frame(args.probability)
    if args.out:
        write_table(table, args.out)
    if args.plot:
        write_figure(result.plot(), args.plot)
    if not args.out:
        _show(table)
    if job.free:
        job.pass_on_interruption(source)


def restore(args: argparse.Namespace) -> None:
    """Restore a WAV file. `restore_file` checks the output path itself."""
    method = audio.Restorer(**{field.name: getattr(args, field.name) for field in dataclasses.fields(audio.Restorer)})
    audio.restore_file(
        args.source, args.target, method, overwrite=args.overwrite, seed=args.seed, progress=args.progress
    )
