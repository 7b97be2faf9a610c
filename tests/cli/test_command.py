"""The command as a user runs it, checked against the Python calls and exact answers."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import filters, samplers
from ssmppl._src.cli import inputs
from ssmppl._src.cli.arguments import parser
from ssmppl._src.cli.main import main
from ssmppl._src.core import display
from tests.support.checks import assert_posterior

MODELS = """
import ssmppl as ssm
from ssmppl import dist
from ssmppl.components import Level, Regression, observing

@ssm.model
def walk(noise=0.5):
    sd = ssm.param("sd", dist.HalfNormal(1))
    effects = ssm.param("effects", dist.Normal(0, 2).expand([2]))

    @observing(Level(sd, start=dist.Normal(0, 1)) + Regression(["price", "promo"], effects))
    def observation(mean):
        ssm.observe("unit_sales", dist.Normal(mean, noise))

@ssm.model
def pair(name):
    @observing(Level(1.0, start=0.0))
    def observation(level):
        ssm.observe(name, dist.Normal(level, 1.0).expand([2]))
"""
DATA = (
    "Export\n\nDate;Unit Sales;PRICE;Promo;Note\n13.01.2024;1,5;1;0;a\n14.01.2024;NA;2;1;\n15.01.2024;-0,25;0,5;1;b\n"
)
FUTURE = "date,price,promo\n2024-01-16,3,0\n2024-01-17,1,1\n"
X, Y, SEEN = np.array([[1, 0], [2, 1], [0.5, 1], [3, 0], [1, 1]]), np.array([1.5, -0.25]), [0, 2]
WALK, PARAMS = "models.py:walk data.csv", "--param sd=0.3 --param effects=1,-2"


def covariance(noise):
    return 1 + 0.09 * np.minimum.outer(np.arange(5), np.arange(5)) + noise**2 * np.eye(5)


def exact_log_likelihood(noise):
    return stats.multivariate_normal(X[SEEN] @ [1, -2], covariance(noise)[SEEN][:, SEEN]).logpdf(Y)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("models.py").write_text(MODELS)
    Path("data.csv").write_text(DATA, encoding="utf-16")
    Path("future.csv").write_text(FUTURE)

    def run(line, status=0):
        try:
            found = main(line.split())
        except SystemExit as stop:
            found = stop.code
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run


def test_filter_prints_the_log_likelihood_and_writes_the_states(run):
    printed = run(f"filter {WALK} {PARAMS} --arg noise=0.7 --time date --out states.csv --plot states.png")
    assert printed.out == f"log-likelihood: {exact_log_likelihood(0.7):.6f}\n"
    level = pd.read_csv("states.csv").query("name == 'level'")
    assert level["date"].tolist() == ["2024-01-13", "2024-01-14", "2024-01-15"]
    assert level["mean"].iloc[0] == pytest.approx(0.5 / 1.49)
    assert Path("states.png").read_bytes().startswith(b"\x89PNG")


def test_explain(run):
    assert "Kalman" in run(f"explain {WALK} --out plan.txt").out
    assert "1 of 3 values missing" in Path("plan.txt").read_text()


def test_simulated_vectors_can_be_filtered(run):
    printed = run("simulate models.py:pair --arg name==y --steps 4 --seed 3")
    table = pd.read_csv(io.StringIO(printed.out))
    assert list(table) == ["time", "'=y[0]", "'=y[1]", "level"]
    Path("simulated.csv").write_text(printed.out)
    joint = np.kron(np.minimum.outer(np.arange(4), np.arange(4)), np.ones((2, 2))) + np.eye(8)
    exact = stats.multivariate_normal(cov=joint).logpdf(table.iloc[:, 1:3].to_numpy().ravel())
    assert run("filter models.py:pair simulated.csv --arg name==y --time time").out == f"log-likelihood: {exact:.6f}\n"


def test_simulate_takes_covariates_and_dates_from_a_file(run):
    printed = run("simulate models.py:walk future.csv --time date --arg noise=0 --param effects=1,-2 --out run.xlsx")
    assert "drawn from its prior: sd=" in printed.err
    table = ssm.read_table("run.xlsx")
    assert table["date"].tolist() == list(pd.to_datetime(["2024-01-16", "2024-01-17"]))
    np.testing.assert_allclose(table["unit_sales"] - table["level"], [3, -1])


def test_forecast_at_given_parameters_is_the_exact_one(run):
    run(f"forecast {WALK} {PARAMS} --time date --future future.csv --out forecast.csv --plot forecast.svg")
    table = pd.read_csv("forecast.csv").query("name == 'unit_sales'")
    joint, mean = covariance(0.5), X @ [1, -2]
    gain = joint[3:, SEEN] @ np.linalg.inv(joint[SEEN][:, SEEN])
    sd = np.sqrt(np.diag(joint[3:, 3:] - gain @ joint[SEEN, 3:]))
    assert table["date"].tolist() == ["2024-01-16", "2024-01-17"]
    np.testing.assert_allclose(table["mean"], mean[3:] + gain @ (Y - mean[SEEN]), atol=1e-9)
    np.testing.assert_allclose(table["sd"], sd, atol=1e-9)
    assert "<svg" in Path("forecast.svg").read_text()


@pytest.mark.slow
def test_fit_holds_the_given_parameters_fixed(run):
    printed = run(f"fit {WALK} --param sd=0.3 --chains 2 --draws 2000 --out posterior.nc")
    assert "effects[1]" in printed.out
    draws = ssm.load("posterior.nc").draws
    assert list(draws) == ["effects"]
    weight = X[SEEN].T @ np.linalg.inv(covariance(0.5)[SEEN][:, SEEN])
    posterior_covariance = np.linalg.inv(weight @ X[SEEN] + np.eye(2) / 4)
    for element in range(2):
        assert_posterior(
            draws["effects"][..., element],
            (posterior_covariance @ weight @ Y)[element],
            posterior_covariance[element, element] ** 0.5,
        )


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("", None),
        ("--particles 50", filters.Bootstrap(particles=50)),
        ("--method rao-blackwell --particles 50", filters.RaoBlackwell(particles=50)),
        ("--method PMMH --particles 50", samplers.PMMH(filter=filters.Bootstrap(particles=50))),
        ("--method smc --particles 50 --filter kalman", samplers.SMC(particles=50, filter=filters.Kalman())),
    ],
)
def test_methods_by_name(options, expected):
    assert inputs.method(parser().parse_args(f"fit {WALK} {options}".split()), sampling=True) == expected


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("filter models.py data.csv", 2, "has the models walk, pair"),
        ("filter models.py:wolk data.csv", 2, "Did you mean 'walk'"),
        ("filter data.csv models.py", 2, "The model comes first"),
        ("filter absent.py data.csv", 2, "no model file"),
        ("filter models.py:walk absent.csv", 1, "absent.csv: It cannot be read"),
        ("filter models.py:pair data.csv", 2, "--arg NAME=VALUE"),
        ("filter models.py:walk future.csv", 1, "no column 'unit_sales'"),
        (f"filter {WALK} --param sd=1", 2, "Add --param effects=..."),
        (f"filter {WALK} --param sd", 2, "NAME=VALUE"),
        (f"filter {WALK} --param sd=1 --param sd=2", 2, "twice"),
        (f"filter {WALK} --param sd=0,5", 2, "Write decimals with a point"),
        (f"filter {WALK} --param sd=big", 2, "not a number"),
        (f"filter {WALK} --param ds=1", 2, "not a parameter"),
        (f"filter {WALK} --param sd=1 --param effects=1,2,3", 1, "has shape (3,)"),
        (f"filter {WALK} {PARAMS} --time day", 1, "no column 'day'"),
        (f"filter {WALK} {PARAMS} --method nuts", 2, "Choose from"),
        (f"filter {WALK} {PARAMS} --method kalman --particles 9", 2, "has no particles"),
        (f"filter {WALK} {PARAMS} --out ./data.csv", 2, "would overwrite"),
        (f"explain {WALK} --out models.py", 2, "would overwrite"),
        (f"fit {WALK} --checkpoint data.csv", 2, "would overwrite"),
        (f"fit {WALK} --out absent/fit.nc", 2, "no folder"),
        (f"fit {WALK} --out fit.doc", 2, "must end in"),
        (f"fit {WALK} --draws 0", 2, "at least 1"),
        (f"forecast {WALK} --steps 2", 2, "--future FILE"),
        (f"forecast {WALK} --future future.csv --steps 3", 1, "only 2 rows"),
        (f"forecast {WALK} --future future.csv --out future.csv", 2, "would overwrite"),
        (f"forecast {WALK} --future future.csv --future-option skip=2,3", 1, "no rows"),
        ("simulate models.py:walk --steps 3", 2, "a file of covariates"),
        ("simulate models.py:walk", 2, "needs --steps"),
    ],
)
def test_a_mistake_is_one_message_and_changes_no_file(run, line, status, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    printed = run(line, status)
    assert printed.out == "" and printed.err.startswith("ssmppl: error: ") and "Traceback" not in printed.err
    assert message in printed.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_link_to_an_input_is_not_overwritten(run):
    Path("link.csv").symlink_to("data.csv")
    assert "would overwrite" in run(f"filter {WALK} {PARAMS} --out link.csv", 2).err


@pytest.mark.parametrize("line", ["x = (", "import absent_package", "raise SystemExit(0)"])
def test_a_model_file_that_fails_is_quoted(run, line):
    Path("broken.py").write_text(f"import ssmppl\n{line}\n")
    assert f'broken.py", line 2\n    {line}' in run("explain broken.py data.csv", 1).err


def test_rows_with_the_newest_first_get_a_warning(run):
    Path("data.csv").write_text("day,unit_sales,price,promo\n2024-01-02,1,1,0\n2024-01-01,2,1,1\n")
    assert "'day' runs backwards" in run(f"explain {WALK}").err


def test_a_failed_write_leaves_the_old_file(run, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    Path("plan.txt").write_text("old")
    before = set(Path().iterdir())
    monkeypatch.setattr("os.fsync", full_disk)
    assert run(f"explain {WALK} --out plan.txt", 1).err == "ssmppl: error: No space left on device.\n"
    assert (Path("plan.txt").read_text(), set(Path().iterdir())) == ("old", before)


def test_a_panel_keeps_its_units_apart_and_their_names_text(run):
    rows = ["1.5,1,0", ",2,1", "-0.25,0.5,1"]
    Path("data.csv").write_text("Shop,unit_sales,price,promo\n" + "".join(f"=A1,{row}\nNA,{row}\n" for row in rows))
    Path("future.csv").write_text("shop,price,promo\nNA,3,0\n=A1,1,1\n")
    assert run(f"filter {WALK} {PARAMS} --unit shop").out == f"log-likelihood: {2 * exact_log_likelihood(0.5):.6f}\n"
    run(f"forecast {WALK} {PARAMS} --unit shop --future future.csv --out forecast.csv")
    means = pd.read_csv("forecast.csv", keep_default_na=False).query("name == 'unit_sales'").set_index("shop")["mean"]
    assert means["NA"] - means["'=A1"] == pytest.approx(4)


@pytest.mark.slow
def test_as_a_process(run, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(ssm.__file__).parents[1]))
    done = subprocess.run([sys.executable, "-m", "ssmppl", *f"filter {WALK} {PARAMS}".split()], capture_output=True)
    assert (done.returncode, done.stdout.decode().split()) == (
        0,
        ["log-likelihood:", f"{exact_log_likelihood(0.5):.6f}"],
    )


def test_the_future_may_have_a_separator_of_its_own_by_name(run):
    args = parser().parse_args(f"forecast {WALK} --future future.csv --future-option separator=tab".split())
    assert inputs.open_future(args, inputs.open_data(args)).options.separator == "\t"


def test_progress_goes_to_standard_error_and_can_be_turned_off(run, monkeypatch):
    shown = run(f"filter {WALK} {PARAMS} --progress")
    assert "filtering, Kalman()" in shown.err and "filter took " in shown.err
    monkeypatch.delenv("SSMPPL_PROGRESS")
    monkeypatch.setattr(display, "_LONG", 0.0)  # so that even the shortest call ends with its timings
    assert "filter took " in run(f"filter {WALK} {PARAMS}").err
    quiet = run(f"filter {WALK} {PARAMS} --no-progress")
    assert quiet.out == shown.out and quiet.err == "3 rows filtered by Kalman() (exact)\n"
