"""`ssm.load`."""

import os

from ssmppl._src.api.results.filtered import FilterResult
from ssmppl._src.api.results.posterior import Posterior
from ssmppl._src.api.results.records import PosteriorRecord
from ssmppl._src.api.results.saving import read
from ssmppl._src.language.syntax.model import Model


def load(path: str | os.PathLike[str], model: Model | None = None) -> Posterior | FilterResult:
    """Read what `.save` wrote. A file holds no code, so pass the `model` for states, forecasts and updates."""
    record = read(path, model)
    return Posterior(**vars(record)) if isinstance(record, PosteriorRecord) else FilterResult(**vars(record))
