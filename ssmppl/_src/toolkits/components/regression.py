"""Regression on covariates, with coefficients that are parameters or states."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.language.syntax.arguments import is_plain, refuse
from ssmppl._src.language.syntax.words import covariate
from ssmppl._src.toolkits.components.arguments import disturbed, numbers, started
from ssmppl._src.toolkits.components.base import Component, Parts, State


class Regression(Component):
    """The sum of the named columns, each times its coefficient. A column of vectors has one for each element.

    Given `coefficients`, it has no state. Without them they are the state `<name>_coefficients`, which a
    Kalman filter integrates out:  coefficients' = coefficients + Normal(0, sd).
    """

    def __init__(
        self,
        columns: str | Sequence[str],
        coefficients: Any = None,
        *,
        sd: Any = 0.0,
        start: Any = None,
        name: str = "regression",
    ) -> None:
        self.columns = (columns,) if isinstance(columns, str) else tuple(columns)
        if not self.columns or not all(isinstance(column, str) for column in self.columns):
            refuse('Regression takes the names of columns, as in Regression(["price", "holiday"]).')
        if len(set(self.columns)) < len(self.columns):
            refuse(f"Regression names a column twice in {list(self.columns)}.")
        self.coefficients = None if coefficients is None else numbers("coefficients", coefficients)
        self.sd, self.start = numbers("The regression's sd", sd), start
        if coefficients is not None and (start is not None or not is_plain(self.sd) or np.any(self.sd)):
            refuse("Given coefficients are constant in time. To let them vary, leave them out and pass start= and sd=.")
        self.name, self.part = name, f"{name}_coefficients"

    def _row(self) -> Array:
        return jnp.concatenate([jnp.ravel(covariate(column)) for column in self.columns])

    def _require_shape(self, what: str, shape: tuple[int, ...], size: int) -> None:
        if shape != (size,) and (shape, size) != ((), 1):
            refuse(f"The regression on {list(self.columns)} needs {what} of shape {(size,)}, not {shape}.")

    def initial(self) -> Parts:
        return {} if self.coefficients is not None else {self.part: started(self.part, self.start, self._row().shape)}

    def transition(self, state: State) -> Parts:
        if self.coefficients is not None:
            return {}
        if self.sd.ndim:
            self._require_shape("one sd, or sds", self.sd.shape, len(state[self.part]))
        return {self.part: disturbed(self.part, state[self.part], self.sd)}

    def value(self, state: State) -> Array:
        row, coefficients = self._row(), state[self.part] if self.coefficients is None else self.coefficients
        self._require_shape("coefficients", coefficients.shape, len(row))
        return jnp.sum(row * coefficients)
