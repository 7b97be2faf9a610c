"""Phases, their display and their timings, on a clock that only the tests move."""

import io
import os
import sys
import threading
import warnings

import jax
import numpy as np
import pytest

from ssmppl import MethodError
from ssmppl._src.core import display, parallel, progress
from ssmppl._src.core.progress import COMPILING, Timings, counted_as, current_timings, phase, reporting


class Stream(io.StringIO):
    terminal = False

    def isatty(self):
        return self.terminal

    @property
    def screen(self):
        """The lines as a terminal shows them, where a carriage return lets text be overwritten."""
        lines = []
        for written in self.getvalue().split("\n"):
            line = ""
            for part in written.split("\r"):
                line = part + line[len(part) :]
            lines.append(line.rstrip())
        return lines


class World:
    """A clock and a standard error. The timer thread never wakes, and `wait` ticks in its place."""

    def __init__(self, monkeypatch):
        self.now, self.stream, self._patch = 0.0, Stream(), monkeypatch
        monkeypatch.setattr(progress, "clock", lambda: self.now)
        monkeypatch.setattr(display, "TICK", 3600.0)
        monkeypatch.setattr(display, "_QUICK", 0.0)
        monkeypatch.delenv("SSMPPL_PROGRESS", raising=False)
        with reporting("a call that ends any timer which an earlier test has left"):
            pass

    def call(self, name="fit", progress=None, terminal=False):
        self.stream.terminal = terminal
        self._patch.setattr(sys, "stderr", self.stream)  # pytest replaces it between a fixture and its test
        return reporting(name, progress)

    def wait(self, seconds):
        self.now += seconds
        display.tick()


@pytest.fixture
def world(monkeypatch):
    return World(monkeypatch)


def timers():
    return [thread for thread in threading.enumerate() if thread.name == "ssmppl progress"]


@pytest.mark.parametrize("terminal", [False, True])
def test_a_call_that_ends_within_two_seconds_prints_nothing(world, terminal):
    with world.call(terminal=terminal), phase("search"):
        world.wait(1.99)
    assert not world.stream.getvalue() and not timers()


def test_a_terminal_has_one_line_with_the_phase_the_method_and_the_time_left(world):
    with world.call(terminal=True), phase("sampler", method="PMMH with 64"), phase("warm-up", 100) as bar:
        with counted_as(COMPILING):
            world.wait(2)
            assert world.stream.screen == ["fit [2 s] warm-up 0%, compiling, PMMH with 64"]
        world.wait(3)
        bar.update(25)
        bar.method = "PMMH with 128"
        world.wait(1)
        # The 25 steps took 3 s without compiling, so the others take 9 s, of which one has passed.
        assert world.stream.screen == ["fit [6 s] warm-up 25% (8 s left), PMMH with 128"]
        world.wait(9)
        assert world.stream.screen == ["fit [15 s] warm-up 25%, PMMH with 128"]
    assert world.stream.screen == [""]


def test_a_long_call_leaves_its_timings_on_a_terminal(world):
    with world.call(terminal=True), phase("search"):
        world.wait(40)
    assert world.stream.screen == ["fit took 40 s: search 40 s", ""]


def test_a_notebook_has_one_line_though_it_is_no_terminal(world):
    world.stream = type("OutStream", (Stream,), {"__module__": "ipykernel.iostream"})()
    with world.call(), phase("search"):
        world.wait(2)
        world.wait(1)
        assert world.stream.screen == ["fit [3 s] search"]
    assert world.stream.screen == [""]


@pytest.mark.skipif(sys.platform == "win32", reason="It needs a pseudo-terminal.")
@pytest.mark.parametrize(("size", "width"), [((0, 0), 79), ((24, 40), 39)])
def test_the_line_fits_a_terminal_even_of_unknown_size(world, size, width):
    import termios

    ours, theirs = os.openpty()
    try:
        termios.tcsetwinsize(theirs, size)
        world.stream.fileno = lambda: theirs
        with world.call(terminal=True), phase("search", method="long" * 30):
            world.wait(2)
            assert world.stream.screen == [("fit [2 s] search, " + "long" * 30)[:width]]
    finally:
        os.close(ours)
        os.close(theirs)


def test_a_log_gets_plain_lines_ever_more_rarely(world):
    with world.call(), phase("sampling", 3600) as bar:
        for _ in range(3600):
            world.now += 1
            bar.update()
            display.tick()
    lines = world.stream.getvalue().splitlines()
    assert lines[:2] == ["fit [2 s] sampling 0% (60 min left)", "fit [12 s] sampling 0% (60 min left)"]
    assert 12 < len(lines) < 25 and lines[-1] == "fit took 60 min: sampling 60 min"
    assert not {"\r", "\x1b"} & set(world.stream.getvalue())


def test_the_time_left_ignores_restored_steps_and_follows_a_change_of_pace(world):
    with world.call(terminal=True), phase("sampling", 1000) as bar:
        bar.update(900)
        world.wait(2)
        bar.update(10)
        world.wait(0)
        assert "91% (18 s left)" in world.stream.screen[0]
        for _ in range(30):
            world.wait(1)
            bar.update()
        world.wait(0)
        assert "94% (60 s left)" in world.stream.screen[0]


def test_the_time_left_leaves_out_the_preparations_and_waits_for_a_second_of_steps(world):
    with world.call(terminal=True), phase("warm-up", 100) as bar:
        world.wait(8)
        bar.update(0)
        for expected in ("warm-up 10%", "warm-up 20% (4 s left)"):
            world.now += 0.5
            bar.update(10)
            world.wait(0)
            assert world.stream.screen[0].endswith(expected)


def test_true_shows_each_phase_at_once_and_false_nothing(world, monkeypatch):
    def run(choice):
        with world.call(progress=choice):
            for name in ("search", "sampling", "search"):
                with phase(name):
                    world.wait(3)
        return world.stream.getvalue().splitlines()

    assert run(False) == []
    monkeypatch.setenv("SSMPPL_PROGRESS", "off")
    assert run(None) == []
    assert run(True) == ["fit [0 s] search", "fit [3 s] sampling", "fit took 9 s: search 6 s, sampling 3 s"]
    with pytest.raises(MethodError, match="progress must be True, False or None, not 'off'"):
        run("off")


def test_only_the_outermost_call_draws_and_each_has_its_own_timings(world):
    with world.call("calibrate", terminal=True), phase("runs", 4) as bar:
        outer = current_timings()
        world.wait(1)
        with reporting("fit", True), phase("sampling", 10):
            inner = current_timings()
            world.wait(2)
            assert world.stream.screen == ["calibrate [3 s] runs 0%, sampling 0%"]
        bar.update()
    assert inner == {"sampling": 2} and outer == {"runs": 1, "sampling": 2} and outer.total == 3


def test_outside_a_call_a_phase_only_counts(world):
    with phase("search", 3) as bar:
        bar.update(2)
        world.wait(5)
        assert bar.n == 2 and not timers() and current_timings() == {}


def test_worker_threads_share_the_call_and_its_time_is_counted_once(world, monkeypatch):
    monkeypatch.setattr(parallel, "_local_workers", lambda: 3)
    seen = []
    together = threading.Barrier(3, lambda: (world.wait(4), seen.extend(world.stream.screen)), timeout=60)

    def work(_):
        with phase("search", method="Kalman()"):
            together.wait()
        for _ in range(1000):
            bar.update()

    with world.call(terminal=True), phase("series", 3000) as bar:
        timings = current_timings()
        parallel.in_parallel(work, range(3))
    assert seen == ["fit [4 s] series 0%, search, Kalman()"] and bar.n == 3000 and timings == {"search": 4}


def test_calls_on_two_threads_are_kept_apart(world):
    together, found = threading.Barrier(2, lambda: world.wait(2), timeout=60), {}

    def work(name, step):
        with world.call(name), phase(step):
            found[name] = current_timings()
            together.wait()

    other = threading.Thread(target=work, args=("smooth", "smoothing"))
    other.start()
    work("fit", "search")
    other.join()
    assert found == {"fit": {"search": 2}, "smooth": {"smoothing": 2}} and not timers()
    assert {"fit [2 s] search", "smooth [2 s] smoothing"} < set(world.stream.screen)


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("seconds", [0, 40])
def test_an_error_leaves_no_thread_and_a_clean_line(world, monkeypatch, error, seconds):
    monkeypatch.setattr(display, "_QUICK", 1.0)
    before, show = set(threading.enumerate()), warnings.showwarning
    with pytest.raises(error), world.call(terminal=True), phase("search"):
        world.wait(seconds)
        assert len(timers()) == 1
        raise error
    assert world.stream.screen == [""] and set(threading.enumerate()) <= before and warnings.showwarning is show


def test_a_warning_gets_a_line_of_its_own(world):
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda message, *_: print(message, file=sys.stderr)
        with world.call(terminal=True), phase("search"):
            world.wait(2)
            warnings.warn("Ho", stacklevel=1)
            world.wait(1)
            assert world.stream.screen == ["Ho", "fit [3 s] search"]


@pytest.mark.parametrize("absent", [False, True])
def test_a_closed_or_absent_stream_does_not_end_the_call(world, monkeypatch, absent):
    world.stream.close()
    monkeypatch.setattr(sys, "stderr", None if absent else world.stream)
    with reporting("fit", True), phase("search"):
        timings = current_timings()
        world.wait(2)
    assert timings == {"search": 2}


def test_the_timer_draws_while_the_work_is_blocked_and_quick_calls_share_it(world, monkeypatch):
    drawn = threading.Event()
    world.stream.flush = drawn.set
    monkeypatch.setattr(display, "_QUICK", 1.0)
    with world.call():
        first = timers()
    with world.call():
        assert timers() == first
        world.now += 1
    assert not timers()

    monkeypatch.setattr(display, "TICK", 0.001)
    with world.call(), phase("filtering"):
        world.now += 2
        assert drawn.wait(60) and world.stream.screen[0] == "fit [2 s] filtering"
    with world.call():
        left = timers()
    for timer in left:
        timer.join(60)
    assert not timers()


def test_what_jax_traces_and_compiles_is_counted_apart(world):
    def compiling(event, *_, **__):
        world.now += 5 * event.endswith("backend_compile_duration")

    def function(x):
        world.now += 2
        return jax.jit(lambda y: y + 1)(x)

    jax.monitoring.register_scalar_listener(compiling)
    try:
        with world.call(progress=False), phase("search"):
            timings = current_timings()
            jax.jit(function)(np.ones(3, np.float32))
            world.now += 1
    finally:
        jax.monitoring.unregister_scalar_listener(compiling)
    assert timings == {"tracing": 2, "compiling": 5, "search": 1}


def test_timings_print_as_one_short_line():
    timings = Timings(other=0.3, search=8.26, sampling=130.0, compiling=21.4)
    assert str(timings) == "2 min 40 s: sampling 2 min 10 s, compiling 21 s, search 8.3 s"
    assert [display.duration(x) for x in (0.042, 0.999, 9.97, 9000)] == ["0.04 s", "1 s", "10 s", "2 h 30 min"]
