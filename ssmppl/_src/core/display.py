"""Showing the progress of calls on standard error. One timer thread draws for all of them."""

import contextlib
import contextvars
import os
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any

from tqdm import tqdm

DELAY = 2.0
"""The seconds after which a call is first shown."""
TICK = 0.2
"""The seconds between two updates of a line."""
_LOG_GAPS = (10.0, 300.0)
"""A log gets its next line once the call has run for half as long again, within these limits."""
_LONG = 30.0
"""After a call of this length, a summary takes the place of the line on a terminal."""
_QUICK = 0.05
"""A call that is shorter than this leaves the timer to stop at its next tick, so that a loop of them shares one."""
_IN_A_NOTEBOOK = {"position": 0, "ncols": 160, "nrows": 24}
"""tqdm's options for a notebook, which has no width and cannot move the cursor to another line."""

_LOCK = threading.RLock()
_DISPLAYS: list["Display"] = []


def duration(seconds: float, rough: bool = False) -> str:
    if seconds < 9.95 and not rough:
        return f"{seconds:.2g} s" if seconds >= 0.995 else f"{seconds:.2f} s"
    if (whole := round(seconds)) < 100:
        return f"{whole} s"
    if whole < 600 and not rough:
        return f"{whole // 60} min {whole % 60} s"
    minutes = round(seconds / 60)
    return f"{minutes} min" if minutes < 100 else f"{minutes // 60} h {minutes % 60} min"


class _Line(tqdm):
    """A line that is redrawn in place. As a tqdm bar, it keeps clear of other lines and of the user's own bars."""

    monitor_interval = 0  # or tqdm would start a thread that never ends


def _on_terminal(stream: Any) -> dict[str, Any]:
    """tqdm's options. It would draw nothing on a terminal that gives its size as 0, as a container's may."""
    with contextlib.suppress(OSError):
        if min(os.get_terminal_size(stream.fileno())) > 2:
            return {"dynamic_ncols": True}
    return {"ncols": 79, "nrows": 24}


class _ShowWarning:
    """Stands in for `warnings.showwarning` while a line is drawn, so that a warning appears above it."""

    def __init__(self, show: Callable[..., None]) -> None:
        self.show = show

    def __call__(self, *args: Any, **named: Any) -> None:
        with _Line.external_write_mode(sys.stderr):
            self.show(*args, **named)


class Display:
    """The progress of one call, for as long as this scope lasts. `summary` is printed as its `str` at the end."""

    def __init__(
        self, name: str, status: Callable[[], str], elapsed: Callable[[], float], summary: object, at_once: bool
    ) -> None:
        self._name, self._status, self._elapsed, self._summary, self._at_once = name, status, elapsed, summary, at_once
        self._stream, self._due = sys.stderr, DELAY
        self._context = contextvars.copy_context()  # by which a notebook finds the cell that the output belongs to
        self._line: _Line | None = None
        self._logged = False
        self._announced: set[str] = set()

    def __enter__(self) -> None:
        with _LOCK:
            _Timer.ensure()
            _DISPLAYS.append(self)

    def __exit__(self, error: type[BaseException] | None, *details: Any) -> None:
        with _LOCK:
            _DISPLAYS.remove(self)
            with self._writing():
                if self._line is not None:
                    self._line.close()
                if error is None and (self._logged or self._at_once or self._elapsed() >= _LONG):
                    _Line.write(f"{self._name} took {self._summary}", self._stream)
            if _DISPLAYS:
                return
            if isinstance(warnings.showwarning, _ShowWarning):
                warnings.showwarning = warnings.showwarning.show
            timer = _Timer.release() if error or self._elapsed() >= _QUICK else None
        if timer:
            timer.join()

    def _writing(self) -> contextlib.AbstractContextManager[None]:
        """A stream that is closed, broken or None must not end the call."""
        return contextlib.suppress(OSError, ValueError, AttributeError)

    def announce(self, phase: str) -> None:
        """With `at_once`, show each phase when it first begins."""
        if self._at_once and phase not in self._announced:
            with _LOCK:
                self._announced.add(phase)
                self._draw()

    def tick(self) -> None:
        if self._line is not None or self._elapsed() >= self._due:
            self._context.run(self._draw)

    def _draw(self) -> None:
        elapsed, stream = self._elapsed(), self._stream
        text = f"{self._name} [{duration(elapsed, rough=True)}] {self._status()}"
        notebook = any(kind.__module__.startswith("ipykernel") for kind in type(stream).__mro__)
        with self._writing():
            if self._line is not None:
                self._line.set_description_str(text)
            elif notebook or stream.isatty():
                place = _IN_A_NOTEBOOK if notebook else _on_terminal(stream)
                self._line = _Line(desc=text, bar_format="{desc}", file=stream, leave=False, **place)
            else:
                self._logged, self._due = True, elapsed + min(max(elapsed / 2, _LOG_GAPS[0]), _LOG_GAPS[1])
                stream.write(text + "\n")
                stream.flush()
        if self._line is not None and not isinstance(warnings.showwarning, _ShowWarning):
            warnings.showwarning = _ShowWarning(warnings.showwarning)


def tick() -> None:
    """Draw every call that is due."""
    with _LOCK:
        for display in _DISPLAYS:
            display.tick()


class _Timer(threading.Thread):
    """The thread that ticks. Its class methods are called under the lock."""

    running: "_Timer | None" = None

    def __init__(self) -> None:
        super().__init__(name="ssmppl progress", daemon=True)
        self._released = threading.Event()

    @classmethod
    def ensure(cls) -> None:
        if cls.running is None or not cls.running.is_alive():
            cls.running, timer = None, cls()
            with contextlib.suppress(RuntimeError):  # no thread can start, as while Python exits
                timer.start()
                cls.running = timer

    @classmethod
    def release(cls) -> "_Timer | None":
        timer, cls.running = cls.running, None
        if timer:
            timer._released.set()
        return timer

    def run(self) -> None:
        while not self._released.wait(TICK):
            with _LOCK:
                if _Timer.running is not self:
                    return
                if not _DISPLAYS:
                    _Timer.release()
                tick()
