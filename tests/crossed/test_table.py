"""The manual's table of methods and language features is true, cell by cell."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import ssmppl as ssm
from ssmppl._src.core.runtime import precision, stream_of
from tests.crossed.methods import METHODS
from tests.crossed.model import FEATURES, Exact

PAGE = Path(__file__).resolve().parents[2] / "docs" / "choosing.md"
ROWS = re.findall(r"^\| `(\w+\.\w+)` \|[^|]*\|((?: (?:yes|no) \|){9})$", PAGE.read_text(), re.M)
TAKES = {
    name: {f for f, cell in zip(FEATURES, re.findall(r"\w+", row), strict=True) if cell == "yes"} for name, row in ROWS
}
REFUSED = [(name, feature) for name, takes in TAKES.items() for feature in FEATURES if feature not in takes]
REASONS = {
    "discrete": "kick|Bernoulli|estimate|random|no backward recursion",
    "panel": "panel|one series",
    "substeps": "sub-step",
}
# These work on models of another kind, and are checked with those.
OTHERS = {
    "filters": {"Static"},
    "smoothers": {"BirthDeath"},
    "scores": set(),
    "samplers": {"BirthDeath", "TDSMC"},
    "estimators": {"Annealed", "SAME", "Conditionals"},
    "online": set(),
}


def run(name, features):
    check, method = METHODS[name]
    check(method, tuple(feature for feature in FEATURES if feature in features))


@pytest.fixture
def loops(tmp_path):
    """The programs with a loop that have gone to the compiler."""
    with precision("float64"):
        stream_of(0)
    before = jax.config.read("jax_dump_ir_to")
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    yield lambda: [path.name for path in tmp_path.glob("*.mlir") if "stablehlo.while" in path.read_text()]
    jax.config.update("jax_dump_ir_to", before)


def test_the_table_has_every_method():
    public = {
        f"{module}.{name}" for module, others in OTHERS.items() for name in {*getattr(ssm, module).__all__} - others
    }
    assert set(TAKES) == set(METHODS) == public


@pytest.mark.parametrize("feature", [feature for feature in FEATURES if feature != "float32"])
def test_a_feature_that_was_ignored_would_show(feature):
    """Among the other features too, it moves the likelihood by more than the filters' checks allow."""
    rest = set(FEATURES) - {"panel", feature}
    assert np.abs(Exact(rest | {feature}).log_likelihood() - Exact(rest).log_likelihood()) > 0.15


@pytest.mark.parametrize(("name", "feature"), REFUSED)
def test_no_means_a_refusal_before_compiling(name, feature, loops):
    with pytest.raises((ssm.MethodError, ssm.ModelError), match=REASONS[feature]):
        run(name, {feature})
    assert not loops()


def test_a_method_that_runs_does_compile_a_loop(loops):
    run("filters.Kalman", TAKES["filters.Kalman"])
    assert loops()


@pytest.mark.slow
@pytest.mark.parametrize("name", TAKES)
def test_yes_means_the_right_answer(name):
    """With all the features that the method takes, at once."""
    run(name, TAKES[name])
