"""What a call is doing, and where its time went.

The work only records its phase. `core/display.py` shows that from another thread, so the line moves on while XLA
compiles or one kernel runs. Nothing but that line and a result's `timings` depends on the clock.
"""

import contextlib
import contextvars
import dataclasses
import functools
import os
import threading
import time
from collections.abc import Callable, Collection, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from ssmppl._src.core.display import Display, duration
from ssmppl._src.core.errors import MethodError

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Result = TypeVar("Result")

clock = time.perf_counter

TRACING, COMPILING, OTHER = "tracing", "compiling", "other"
_JAX_EVENTS = {
    "/jax/core/compile/jaxpr_trace_duration": TRACING,
    "/jax/core/compile/jaxpr_to_mlir_module_duration": TRACING,
    "/jax/core/compile/backend_compile_duration": COMPILING,
}
_SETTLING = 0.25
"""Steps that are counted within this many seconds of a phase's start, as from a checkpoint, do not set its pace."""
_LEAST_MEASURED = 1.0
"""The seconds over which a pace must have been measured before it gives the time left."""
_SHORTEST_WINDOW = 5.0
"""The pace is that of the last fifth or so of a phase, and of at least this many seconds."""


class Timings(dict[str, float]):
    """The seconds that a call spent in each phase. They add up to its elapsed time, and print as one line.

    "tracing" is JAX's tracing and lowering, and "compiling" is XLA's work or the loading of compiled code. Neither is
    counted in the phase during which it took place.
    """

    @property
    def total(self) -> float:
        return sum(self.values())

    def __str__(self) -> str:
        if not self:
            return "no timings"
        longest = sorted((name for name in self if self[name] >= self.total / 50), key=lambda name: -self[name])
        return f"{duration(self.total)}: " + ", ".join(f"{name} {duration(self[name])}" for name in longest[:5])


class _Ledger:
    """The account of an outermost call. However many threads work, each moment is charged to one name."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.seconds: dict[str, float] = {}
        self.open: list[Phase] = []
        self.busy = {COMPILING: 0, TRACING: 0}
        self.display: Display | None = None
        self.began = self._charged = clock()

    def overhead(self) -> str | None:
        return COMPILING if self.busy[COMPILING] > 0 else TRACING if self.busy[TRACING] > 0 else None

    def charge(self) -> float:
        """Bring the account up to date, under the lock. Returns the time so far, without tracing and compiling."""
        now, name = clock(), self.overhead() or (self.open[-1].name if self.open else OTHER)
        self.seconds[name] = self.seconds.get(name, 0.0) + now - self._charged
        self._charged = now
        return now - self.began - self.seconds.get(TRACING, 0.0) - self.seconds.get(COMPILING, 0.0)

    def count(self, overhead: str, change: int) -> None:
        with self.lock:
            self.charge()
            self.busy[overhead] += change

    def elapsed(self) -> float:
        return clock() - self.began

    def status(self) -> str:
        """The innermost phase and method, after any phases around it that count steps.

        Of phases that run side by side it follows the oldest, so that the line does not flicker between them.
        """
        with self.lock:
            now, overhead = self.charge(), self.overhead()
            chain: list[Phase] = []
            for own in self.open:
                if own.parent is (chain[-1] if chain else None):
                    chain.append(own)
            shown = [own for own in chain if own.total]
            shown += [own for own in chain[-1:] if own.name not in (OTHER, *(other.name for other in shown))]
            parts = [own.status(now) for own in shown]
        methods = [str(own.method) for own in chain if own.method is not None]
        return ", ".join([*parts, *filter(None, [overhead]), *methods[-1:]]) or "preparing"


class Phase:
    """A stretch of work with `n` of its `total` steps done. `total` and `method` may be set while it lasts."""

    def __init__(self, name: str, total: float | None, method: object, parent: "Phase | None", ledger: _Ledger) -> None:
        self.name, self.total, self.method, self.parent, self.ledger = name, total, method, parent, ledger
        self.timings: Timings = parent.timings if parent else Timings()
        self.n: float = 0
        with ledger.lock:
            self._began = self._updated = ledger.charge()
        self._older = self._newer = (self._began, 0.0)

    def update(self, n: float = 1) -> None:
        """Count `n` more steps as done, from any thread. A first count of 0 says that the steps begin only now."""
        with self.ledger.lock:
            self.n += n
            now = self._updated = self.ledger.charge()
            if not self.n or now - self._began < _SETTLING:
                self._older = self._newer = (now, self.n)
            elif now - self._newer[0] >= max(_SHORTEST_WINDOW, (now - self._began) / 5):
                self._older, self._newer = self._newer, (now, self.n)

    def status(self, now: float) -> str:
        if not self.total:
            return self.name
        text, (since, before) = f"{self.name} {int(100 * min(self.n / self.total, 1))}%", self._older
        if self.n <= before or self._updated - since < _LEAST_MEASURED:
            return text
        left = (self.total - self.n) * (self._updated - since) / (self.n - before) - (now - self._updated)
        return f"{text} ({duration(max(left, 1), rough=True)} left)" if left > 0 else text


_CURRENT: contextvars.ContextVar[Phase | None] = contextvars.ContextVar("phase", default=None)


@contextlib.contextmanager
def _entered(own: Phase) -> Iterator[Phase]:
    ledger, token = own.ledger, _CURRENT.set(own)
    try:
        with ledger.lock:
            ledger.open.append(own)
        if ledger.display and own.name != OTHER:
            ledger.display.announce(own.name)
        yield own
    finally:
        _CURRENT.reset(token)
        with ledger.lock:
            ledger.charge()
            ledger.open = [other for other in ledger.open if other is not own]


def phase(name: str, total: float | None = None, method: object = None) -> contextlib.AbstractContextManager[Phase]:
    """A stretch of work, which takes `total` steps if that is known. `method` is shown as its `str`.

    Phases nest, also across `in_parallel`, and time is charged to the innermost. Outside a public call they do nothing.
    """
    if (parent := _CURRENT.get()) is None:
        return contextlib.nullcontext(Phase(name, total, method, None, _Ledger()))
    return _entered(Phase(name, total, method, parent, parent.ledger))


def each(name: str, function: Callable[[Item], Result], items: Collection[Item]) -> list[Result]:
    """Map over the items in turn, as a phase in which each is one step."""
    results = []
    with phase(name, len(items)) as bar:
        for item in items:
            results.append(function(item))
            bar.update()
    return results


@contextlib.contextmanager
def reporting(name: str, progress: object = None) -> Iterator[None]:
    """The scope of a call that may take long. Of nested calls only the outermost is shown, as its `progress` says."""
    if progress is not None and not isinstance(progress, int | np.bool_):
        raise MethodError(f"progress must be True, False or None, not {progress!r}.")
    parent = _CURRENT.get()
    ledger = parent.ledger if parent else _Ledger()
    own = Phase(parent.name if parent else OTHER, None, None, parent, ledger)
    with ledger.lock:
        own.timings, before = Timings(), dict(ledger.seconds) if parent else {}
    if progress is None and os.environ.get("SSMPPL_PROGRESS", "").lower() in ("off", "0"):
        progress = False
    with contextlib.ExitStack() as stack:
        if parent is None and (progress is None or progress):
            ledger.display = Display(name, ledger.status, ledger.elapsed, own.timings, at_once=bool(progress))
            stack.enter_context(ledger.display)
        with _entered(own):
            yield
        with ledger.lock:
            spent = {key: seconds - before.get(key, 0.0) for key, seconds in ledger.seconds.items()}
        own.timings.update({key: seconds for key, seconds in spent.items() if seconds > 0})


def public_call(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function inside `reporting`, under its own name and its keyword-only argument `progress`."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **named: Arguments.kwargs) -> Result:
        with reporting(function.__name__, named.get("progress")):
            return function(*args, **named)

    return call


def current_timings() -> Timings:
    """The timings of the public call that is under way. They are filled in when that call ends."""
    own = _CURRENT.get()
    return Timings() if own is None else own.timings


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Timed:
    """A result that has the timings of the call in which it was made."""

    timings: Timings = dataclasses.field(default_factory=current_timings, kw_only=True, repr=False, compare=False)
    """The seconds that the call spent in each phase, with tracing and compiling counted apart."""


@contextlib.contextmanager
def counted_as(overhead: str) -> Iterator[None]:
    """Charge work of which JAX gives no report to `TRACING` or `COMPILING`."""
    _count(overhead, 1)
    try:
        yield
    finally:
        _count(overhead, -1)


def _count(overhead: str | None, change: int) -> None:
    if overhead and (own := _CURRENT.get()) is not None:
        own.ledger.count(overhead, change)


def _on_start(event: str, value: Any, **details: Any) -> None:
    _count(_JAX_EVENTS.get(event), 1)


def _on_end(event: str, duration_secs: float, **details: Any) -> None:
    _count(_JAX_EVENTS.get(event), -1)


# JAX reports the start of each of these events as a scalar, and its end as a duration, on the working thread.
jax.monitoring.register_scalar_listener(_on_start)
jax.monitoring.register_event_duration_secs_listener(_on_end)
