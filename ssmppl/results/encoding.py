"""Methods and row labels as plain data, for saved files. Nothing is pickled, and no code is run on loading."""

import dataclasses
import inspect
from typing import Any

import numpy as np
import pandas as pd

from ssmppl import filters, samplers, scores
from ssmppl.errors import DataError
from ssmppl.filters.particle import Default

_CLASSES = {
    f"{m.__name__.split('.')[-1]}.{name}": getattr(m, name) for m in (filters, samplers, scores) for name in m.__all__
}


def encode_method(method: Any) -> Any:
    if isinstance(method, Default):
        return {"tuned": int(method)}
    if not dataclasses.is_dataclass(method):
        return method.item() if isinstance(method, np.generic) else method
    # A user's subclass is recorded as the nearest of ours.
    name = next(
        (name for base in inspect.getmro(type(method)) for name, known in _CLASSES.items() if known is base), None
    )
    if name is None:
        raise DataError(f"{type(method).__name__} is not one of ssmppl's methods, so it cannot be written to a file.")
    return {"method": name} | {
        f.name: encode_method(getattr(method, f.name)) for f in dataclasses.fields(_CLASSES[name])
    }


def decode_method(record: Any) -> Any:
    if not isinstance(record, dict):
        return tuple(record) if isinstance(record, list) else record
    if "tuned" in record:
        return Default(record["tuned"])
    return _CLASSES[record["method"]](**{key: decode_method(value) for key, value in record.items() if key != "method"})


def encode_labels(labels: pd.Index | None) -> dict[str, Any] | None:
    if labels is None:
        return None
    record: dict[str, Any] = {"name": None if labels.name is None else str(labels.name)}
    if isinstance(labels, pd.PeriodIndex):
        return record | {"kind": "periods", "values": labels.asi8.tolist(), "freq": labels.freqstr}
    if isinstance(labels, pd.DatetimeIndex):
        zone = None if labels.tz is None else str(labels.tz)
        freq = labels.freqstr if labels.freqstr and not labels.freqstr.startswith("<") else None
        return record | {
            "kind": "dates",
            "values": labels.asi8.tolist(),
            "unit": labels.unit,
            "zone": zone,
            "freq": freq,
        }
    return record | {"kind": "plain", "values": [x if isinstance(x, int | float) else str(x) for x in labels.tolist()]}


def decode_labels(record: dict[str, Any] | None) -> Any:
    if record is None:
        return None
    if record["kind"] == "periods":
        return pd.PeriodIndex.from_ordinals(record["values"], freq=record["freq"], name=record["name"])
    if record["kind"] == "plain":
        return pd.Index(record["values"], name=record["name"])
    dates = pd.DatetimeIndex(np.array(record["values"], f"datetime64[{record['unit']}]"), name=record["name"])
    dates = dates.tz_localize("UTC").tz_convert(record["zone"]) if record["zone"] else dates
    return pd.DatetimeIndex(dates, freq=record["freq"]) if record["freq"] else dates
