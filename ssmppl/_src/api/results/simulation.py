"""The result of `ssm.simulate`."""

from typing import Any

import numpy as np

from ssmppl._src.api.results.functions import FunctionPosterior
from ssmppl._src.lowering.parameters import Params


class Simulation(dict[str, Any]):
    """States, observations, derived quantities and inputs by name, with time first. Usable as `data`.

    An observation hides a part of the state that has the same name; `states` has them all.
    """

    params: Params
    states: dict[str, np.ndarray]
    time_column: str | None
    functions: dict[str, FunctionPosterior]
    """The unknown functions, as they were drawn or given."""
