"""A user's function of a model's values, such as a score or a probability of detection."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.core.errors import MethodError, suggest
from ssmppl._src.core.fingerprints import fingerprint
from ssmppl._src.core.scopes import depend_on


class Values(Mapping[str, Array]):
    """A mapping from names to values that records which names were looked up."""

    def __init__(self, role: str, values: Mapping[str, Any]) -> None:
        self.role, self._values, self.asked = role, values, set[str]()

    def __getitem__(self, name: str) -> Array:
        if not isinstance(name, str) or name not in self._values:
            raise MethodError(f"{self.role} asks for {name!r}, which the model lacks. {suggest(name, self._values)}")
        self.asked.add(name)
        return jnp.asarray(self._values[name])

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


@jax.tree_util.register_static
class Formula:
    """A name, or a function of a dict of values by name. Code is compiled anew if anything that it uses changes."""

    def __init__(self, role: str, function: str | Callable[..., Any]) -> None:
        if not isinstance(function, str) and not callable(function):
            raise MethodError(f"{role} must be a name or a function of a dict of values, not {function!r}.")
        self.role, self.function = role, function
        self._key = fingerprint((role, function))
        depend_on(function)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self._key == other._key

    def __call__(self, values: Mapping[str, Any]) -> Any:
        values = values if isinstance(values, Values) else Values(self.role, values)
        try:
            return values[self.function] if isinstance(self.function, str) else self.function(values)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise MethodError(
                f"{self.role} runs on JAX values. Use jax.numpy, jnp.where, `&` and `|` in place of NumPy, `math`, "
                "`if`, `and` and `or`."
            ) from error
        except TypeError as error:
            raise MethodError(
                f'{self.role} takes one dict of values by name, as in lambda values: values["x"]. It raised: {error}'
            ) from error

    def scalar(self, values: Mapping[str, Any]) -> Array:
        result = self(values)
        if result is None or jnp.shape(result) != ():
            found = "nothing" if result is None else f"shape {jnp.shape(result)}"
            raise MethodError(f"{self.role} must give one number, not {found}.")
        return jnp.asarray(result)
