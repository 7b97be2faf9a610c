"""Methods as plain data, for saved files. Nothing is pickled, and no code is run on loading."""

import dataclasses
import inspect
from typing import Any

import numpy as np

from ssmppl import filters, gibbs, online, samplers, scores, smc
from ssmppl._src.core.errors import DataError, MethodError
from ssmppl._src.states.filters.particle import Default

_CLASSES = {
    f"{m.__name__.split('.')[-1]}.{name}": getattr(m, name)
    for m in (filters, gibbs, online, samplers, scores, smc)
    for name in m.__all__
}


@dataclasses.dataclass(frozen=True)
class Unsaved(smc.Kernel):
    """A placeholder, in a loaded result, for a move that held the user's own code."""

    description: str

    def step(self, stage: smc.Stage, particle: smc.Particle, chance: smc.Chance) -> Any:
        raise MethodError(f"A file holds no code, so {self.description} was not saved. Call ssm.fit again.")


@dataclasses.dataclass(frozen=True)
class UnsavedBlock(gibbs.Block):
    """A placeholder, in a loaded result, for a Gibbs block that held the user's own code."""

    def update(self, current: gibbs.Current, memory: Any, stream: Any) -> Any:
        raise MethodError(f"A file holds no code, so the block for {self.names} was not saved. Call ssm.fit again.")


def _is_built_in(move: Any) -> bool:
    if isinstance(move, tuple):
        return all(map(_is_built_in, move))
    if type(move) in _CLASSES.values():
        return all(_is_built_in(value) for _, value in _set_fields(move))
    return isinstance(move, bool | int | float | str | np.generic | None)


def _set_fields(move: Any) -> list[tuple[str, Any]]:
    fields = dataclasses.fields(move)
    return [(f.name, getattr(move, f.name)) for f in fields if getattr(move, f.name) is not f.default]


def _settings(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.init]


def encode_method(method: Any) -> Any:
    if isinstance(method, tuple):
        return [encode_method(part) for part in method]
    if isinstance(method, smc.Move | smc.Proposal):
        if not _is_built_in(method):
            return {"unsaved": getattr(method, "description", type(method).__name__)}
        return {"method": f"smc.{type(method).__name__}"} | {k: encode_method(v) for k, v in _set_fields(method)}
    if isinstance(method, gibbs.Block) and not _is_built_in(method):
        return {"unsaved block": list(method.names)}
    if isinstance(method, Default):
        return {"tuned": int(method)}
    if not dataclasses.is_dataclass(method):
        return method.item() if isinstance(method, np.generic) else method
    # A user's subclass is recorded as its nearest built-in base class.
    name = next(
        (name for base in inspect.getmro(type(method)) for name, known in _CLASSES.items() if known is base), None
    )
    if name is None:
        raise DataError(f"{type(method).__name__} is not one of ssmppl's methods, so it cannot be written to a file.")
    return {"method": name} | {key: encode_method(getattr(method, key)) for key in _settings(_CLASSES[name])}


def decode_method(record: Any) -> Any:
    if not isinstance(record, dict):
        return tuple(map(decode_method, record)) if isinstance(record, list) else record
    if "unsaved" in record:
        return Unsaved(record["unsaved"])
    if "unsaved block" in record:
        return UnsavedBlock(record["unsaved block"])
    if "tuned" in record:
        return Default(record["tuned"])
    name, settings = record["method"], {key: decode_method(value) for key, value in record.items() if key != "method"}
    if name not in _CLASSES:
        raise DataError(f"The file names the method {name}, from a newer ssmppl. Upgrade to read it.")
    if unknown := sorted(settings.keys() - _settings(_CLASSES[name])):
        raise DataError(f"The file gives {name} the setting {unknown[0]!r}, from a newer ssmppl. Upgrade to read it.")
    return _CLASSES[name](**settings)
