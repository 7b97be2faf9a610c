"""The decorators that declare a model's blocks."""

from collections.abc import Callable, Sequence
from typing import Any

from ssmppl._src.core.errors import ModelError
from ssmppl._src.language.syntax.arguments import whole
from ssmppl._src.language.syntax.extension import caller
from ssmppl._src.language.syntax.recording import Declaration, active

Function = Callable[..., Any]


def _declare(block: str, function: Function | None, **options: Any) -> Any:
    recording, source = active(block), caller()

    def register(function: Function) -> Function:
        if not callable(function):
            raise ModelError(f"The options of @ssm.{block} must be given by name.", source)
        if recording.block is not None:
            raise ModelError(f"@ssm.{block} is inside another block. Move it to the model's body.", source)
        if block in recording.blocks:
            first = recording.blocks[block].source
            raise ModelError(f"The model already has a {block} block, at {first}. Merge the two.", source)
        recording.blocks[block] = Declaration(function, source, **options)
        return function

    return register if function is None else register(function)


def initial(function: Function | None = None, *, at: Any = None) -> Any:
    """Declare the function that returns the state at the first row.

    With `at`, it is the state at that earlier time, and a transition leads to the first row.
    """
    return _declare("initial", function, at=at)


def transition(function: Function | None = None, *, substeps: int = 1, reset: Sequence[str] = ()) -> Any:
    """Declare the function that takes a state to the next.

    `substeps` splits each gap between rows evenly. The parts of the state named in `reset` are set to
    zero at the start of each gap, so that they add up what happens within it.
    """
    names = (reset,) if isinstance(reset, str) else tuple(reset)
    return _declare("transition", function, substeps=whole("substeps", substeps, 1), reset=names)


def observation(function: Function | None = None) -> Any:
    """Declare the function that observes the data, given the state.

    A static model has this block alone, and its function takes no argument.
    """
    return _declare("observation", function)


def proposal(function: Function | None = None, *, initial: bool = False) -> Any:
    """Declare a proposal for `filters.Guided`.

    The function takes the previous state (nothing, with `initial=True`) and calls `ssm.sample` with the
    names of the draws it replaces. `ssm.observed` gives it the current row. Draws it leaves out come
    from the model, as do all draws in a row where a value it reads is missing.
    """
    return _declare("initial proposal" if initial else "proposal", function)
