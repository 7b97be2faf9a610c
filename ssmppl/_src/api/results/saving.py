"""Saving and loading results as netCDF. docs/saving.md describes the format."""

from __future__ import annotations

import dataclasses
import json
import os
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import jax
import numpy as np

from ssmppl._src.analysis.functions import integrated
from ssmppl._src.api.results.encoding import decode_method, encode_method
from ssmppl._src.api.results.filter_runs import carry_shapes
from ssmppl._src.api.results.labels import decode_labels, encode_labels
from ssmppl._src.api.results.records import FilterRecord, Position, PosteriorRecord
from ssmppl._src.api.results.tree import Inputs, dataset, time_coordinate
from ssmppl._src.core.errors import DataError, warn
from ssmppl._src.core.lazy import pd
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.progress import Timings
from ssmppl._src.core.runtime import precision, replacing
from ssmppl._src.core.version import versions
from ssmppl._src.data.clock import Clock
from ssmppl._src.data.dates import has_holidays
from ssmppl._src.data.series import Cursor
from ssmppl._src.data.table import Table
from ssmppl._src.language.graph.cache import graph_of
from ssmppl._src.language.graph.digest import graph_digest
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.variants import is_flag, original, variant
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.lowering.gaussian import migrated
from ssmppl._src.plan.problem import Problem

if TYPE_CHECKING:
    import xarray as xr


FORMAT = 1
_NAMES_IN_FILES = {".log_probabilities": ".log_chances"}
"""The fields of a carry that format 1 knows by another name."""
Path = str | os.PathLike[str]


def _portable(group: "xr.Dataset") -> "xr.Dataset":
    """The group, with its dates as text if they lie beyond the range in which xarray decodes them."""
    for name, values in group.coords.items():
        if values.dtype.kind == "M" and (abs(values.values.astype("datetime64[Y]").astype(int)) > 291).any():
            group = group.assign_coords({name: (values.dims, np.datetime_as_string(values.values))})
    return group


def _write(path: Path, tree: "xr.DataTree", kind: str, record: dict[str, Any], groups: "dict[str, xr.Dataset]") -> None:
    for name, group in groups.items():
        tree[name] = group
    text = json.dumps(record, default=lambda value: value.item())
    tree.attrs = {"ssmppl_format": FORMAT, "ssmppl_kind": kind, "ssmppl": text, "inference_library": "ssmppl"}
    with replacing(path) as temporary:
        tree.map_over_datasets(_portable).to_netcdf(temporary, engine="h5netcdf")


def _present(**arrays: Any) -> dict[str, Any]:
    return {name: values for name, values in arrays.items() if values is not None}


def _arrays(tree: "xr.DataTree", group: str) -> dict[str, Any]:
    found = tree[group].data_vars if group in tree.children else {}
    return {unquote(str(name)): np.array(variable) for name, variable in found.items()}


def save_posterior(posterior: PosteriorRecord, path: Path) -> None:
    inputs = posterior.inputs
    record = {field.name: getattr(inputs, field.name) for field in dataclasses.fields(inputs) if field.name != "table"}
    record |= {
        "sampler": encode_method(posterior.method),
        "filter": encode_method(posterior.filter),
        "tuning": posterior.tuning,
        "warnings": posterior.warnings,
        "timings": posterior.timings,
        "order": list(posterior.draws),
        "index": encode_labels(inputs.table.index),
        "labels": {name: encode_labels(inputs.table.columns[name]) for name in (inputs.time, inputs.unit) if name},
    }
    extras = _present(seeds=posterior._seeds, evidence=posterior.evidence_by_chain)
    groups = {"fixed": dataset(posterior.fixed), "run": dataset(extras), "moments": dataset(posterior._moments)}
    _write(path, posterior.to_arviz(), "posterior", record, groups)


def _require_same_model(graph: Graph, record: dict[str, Any], params: set[str]) -> None:
    same_libraries = record["versions"] == versions()
    if not graph.params.keys() <= params or (same_libraries and graph_digest(graph) != record["digest"]):
        raise DataError(
            f"This file was made with the model {record['name']!r}, and {graph.name!r} as it stands computes something "
            "else. Pass the model as it was, with the same arguments, or load the file without a model."
        )
    if graph_digest(graph) != record["digest"]:
        warn("This file comes from other library versions, so it cannot be confirmed that the model is the same.")


def _load_posterior(tree: "xr.DataTree", record: dict[str, Any], model: Model | None) -> PosteriorRecord:
    labels = {name: decode_labels(value) for name, value in record["labels"].items()}
    table = Table(
        _arrays(tree, "observed_data") | _arrays(tree, "constant_data") | labels, decode_labels(record["index"])
    )
    inputs = Inputs(table=table, **{f.name: record[f.name] for f in dataclasses.fields(Inputs) if f.name != "table"})
    draws, fixed, extras, problem = _arrays(tree, "posterior"), _arrays(tree, "fixed"), _arrays(tree, "run"), None
    moments = _arrays(tree, "moments")
    if model is not None:
        with precision(inputs.dtype):
            problem = Problem.of(model, table, inputs.time, inputs.unit).integrating(draws, fixed, moments)
        _require_same_model(problem.graph, record, {*draws, *fixed, *moments})
    return PosteriorRecord(
        {name: draws[name] for name in record["order"]},
        _arrays(tree, "sample_stats"),
        record["tuning"],
        decode_method(record["sampler"]),
        decode_method(record["filter"]),
        fixed,
        tuple(record["warnings"]),
        extras.get("evidence"),
        inputs,
        # Other versions may turn a seed into other random numbers, and the run would not be the accepted one.
        extras.get("seeds") if record["versions"] == versions() else None,
        problem,
        _moments=moments,
        timings=Timings(record.get("timings", {})),
    )


def _by_path(carry: Any) -> dict[str, Any]:
    """The arrays of a filter's carry by their names in the file, which come from the names of its fields."""
    named = {}
    for path, leaf in jax.tree.flatten_with_path(carry)[0]:
        keys = (jax.tree_util.keystr((key,)) for key in path)
        named["carry" + "".join(_NAMES_IN_FILES.get(key, key) for key in keys)] = leaf
    return named


def save_filter(result: FilterRecord, path: Path) -> None:
    import xarray as xr

    at = result._position
    if at is None:
        raise DataError("A filter that was loaded without its model cannot be saved again. Copy its file instead.")
    clock, graph = at.cursor.clock, at.graph
    shapes = {read.column: read.shape for read in graph.reads.values() if read.column}
    record = {
        "name": graph.name,
        "digest": graph_digest(original(graph)),
        "flags": sorted(filter(is_flag, graph.reads)),
        "versions": versions(),
        "dtype": at.dtype,
        "seed": np.asarray(at.stream.seed).tolist(),
        "filter": encode_method(result.method),
        "log_likelihood": result.log_likelihood,
        "invalid": result.invalid,
        "warnings": result.warnings,
        "timings": result.timings,
        "index": encode_labels(result.index),
        "shapes": shapes,
        "next_row": at.cursor.number,
        "time": clock.column,
        "recent_times": clock.times.tolist(),
        "recent_labels": encode_labels(clock.labels),
        "holidays": clock.holidays,
        "origin": None if clock.origin is None else encode_labels(pd.DatetimeIndex([clock.origin])),
    }
    rows = _present(increments=result.increments, effective_size=result.effective_size, resampled=result.resampled)
    by_time = {"mean": result.mean, "variance": result.variance, "observed_data": result.observed, "rows": rows}
    groups = {name: dataset(arrays, "time", time=time_coordinate(result.index)) for name, arrays in by_time.items()}
    carry = {name: leaf for name, leaf in _by_path(at.carry).items() if leaf.size}
    groups |= {"params": dataset(result.params), "carry": dataset(carry), "previous": dataset(at.cursor.previous)}
    _write(path, xr.DataTree(), "filter", record, groups)


def _clock(record: dict[str, Any], index: pd.Index) -> Clock:
    origin = record["origin"] and decode_labels(record["origin"])[0]
    times, labels, column = np.array(record["recent_times"]), decode_labels(record["recent_labels"]), record["time"]
    if origin is not None and not isinstance(labels, pd.DatetimeIndex):
        # Version 0.1.0 wrote dates as text once an update had come in another time zone.
        labels = pd.to_datetime(labels, utc=True, format="ISO8601").rename(column)
    if origin is not None and origin.tz is not None and labels.tz != origin.tz:
        labels = labels.tz_convert(origin.tz)
    return Clock(times, labels, column, origin, record.get("holidays", column is None and has_holidays(index)))


def _position(tree: "xr.DataTree", record: dict[str, Any], model: Model, result: FilterRecord) -> Position:
    with precision(record["dtype"]):
        graph = graph_of(model, {name: tuple(shape) for name, shape in record["shapes"].items()})
        graph = integrated(graph, result.params)
        _require_same_model(graph, record, set(result.params))
        stream: Any = Stream(np.array(record["seed"], np.uint64 if record["dtype"] == "float64" else np.uint32))  # type: ignore[arg-type]
        graph = variant(graph, record.get("flags", ()))
        like = carry_shapes(result.method, graph, result.params)
        saved = _arrays(tree, "carry")
        leaves = [saved[name] if x.size else np.zeros(x.shape, x.dtype) for name, x in _by_path(like).items()]
        carry = migrated(jax.tree.unflatten(jax.tree.structure(like), leaves))
    cursor = Cursor(_clock(record, result.index), record["next_row"], _arrays(tree, "previous"))
    return Position(graph, record["dtype"], stream, carry, cursor)


def _load_filter(tree: "xr.DataTree", record: dict[str, Any], model: Model | None) -> FilterRecord:
    rows = _arrays(tree, "rows")
    result = FilterRecord(
        record["name"],
        record["log_likelihood"],
        _arrays(tree, "mean"),
        _arrays(tree, "variance"),
        decode_labels(record["index"]),
        rows["increments"],
        rows.get("effective_size"),
        rows.get("resampled"),
        record["invalid"],
        tuple(record["warnings"]),
        decode_method(record["filter"]),
        _arrays(tree, "params"),
        _arrays(tree, "observed_data"),
        None,
        timings=Timings(record.get("timings", {})),
    )
    return result if model is None else dataclasses.replace(result, _position=_position(tree, record, model, result))


def read(path: Path, model: Model | None) -> PosteriorRecord | FilterRecord:
    import xarray as xr

    if not os.path.exists(path):
        raise FileNotFoundError(f"There is no file {os.fspath(path)}.")
    try:
        # The labels come from the record. The coordinates repeat them for other programs, and need no decoding.
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as opened:
            tree = opened.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise DataError(f"{path} is not a netCDF file from ssmppl, or it is damaged ({error}).") from None
    if "ssmppl_format" not in tree.attrs:
        raise DataError(f"{path} is a netCDF file, but not one that ssmppl saved.")
    if tree.attrs["ssmppl_format"] > FORMAT:
        raise DataError(f"{path} has format {tree.attrs['ssmppl_format']}, from a newer ssmppl. Upgrade to read it.")
    kind = tree.attrs["ssmppl_kind"]
    if kind not in ("posterior", "filter"):
        raise DataError(f"{path} holds a result of the kind {kind!r}, from a newer ssmppl. Upgrade to read it.")
    reader = _load_posterior if kind == "posterior" else _load_filter
    return reader(tree, json.loads(tree.attrs["ssmppl"]), model)
