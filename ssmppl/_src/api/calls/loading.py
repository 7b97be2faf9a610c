"""`ssm.load`."""

import os

from ssmppl._src.api.results.filtered import FilterResult
from ssmppl._src.api.results.posterior import Posterior
from ssmppl._src.api.results.records import PosteriorRecord
from ssmppl._src.api.results.saving import read
from ssmppl._src.language.syntax.model import Model


def load(path: str | os.PathLike[str], model: Model | None = None) -> Posterior | FilterResult:
    """Read what `.save` wrote.

    Args:
        path: The netCDF file.
        model: The model that made the result. A file holds no code, so states, forecasts and updates need it.

    Returns:
        The `Posterior` or the `FilterResult` that was saved.

    Examples:
        >>> import ssmppl as ssm
        >>> from ssmppl.models.autoregression import noisy_autoregression as model
        >>> truth = {"phi": 0.8, "sigma2": 0.25, "tau2": 1.0}
        >>> data = ssm.simulate(model, 100, truth)
        >>> ssm.filter(model, data, truth).save("filter.nc")
        >>> ssm.load("filter.nc", model).mean["x"].shape
        (100,)
    """
    record = read(path, model)
    return Posterior(**vars(record)) if isinstance(record, PosteriorRecord) else FilterResult(**vars(record))
