"""The command's arguments."""

import argparse
import ast
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import ssmppl
from ssmppl._src.toolkits.audio.restoring import Restorer
from ssmppl.models.gabor import ATOM_PRIORS, CLICK_PRIORS


class UsageError(ValueError):
    """Arguments that do not make sense together."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"ssmppl: error: {message}. See `{self.prog} --help`.\n")


def _count(least: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if not text.strip().isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"needs a whole number of at least {least}, not {text!r}")
        return int(text)

    return count


def _probability(text: str) -> float:
    if not text.replace(".", "", 1).isdecimal() or not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"needs a number between 0 and 1, not {text!r}")
    return float(text)


def _lines(text: str) -> list[int]:
    return [] if text == "none" else [_count(1)(part) for part in text.split(",")]


def separator(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def _path(text: str) -> Path:
    return Path(text).expanduser()


def assignments(flag: str, texts: Sequence[str]) -> dict[str, Any]:
    """NAME=VALUE pairs. A value is a Python literal, such as 3, 0.1,0.2 or [[1, 0], [0, 1]], or else text."""
    values: dict[str, Any] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise UsageError(f"{flag} takes NAME=VALUE with no space around the =, not {text!r}.")
        if name in values:
            raise UsageError(f"{flag} gives {name!r} twice.")
        try:
            values[name] = (
                {"true": True, "false": False}[value] if value in ("true", "false") else ast.literal_eval(value)
            )
        except (ValueError, SyntaxError, TypeError):
            values[name] = value
    return values


def _add_file_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("for a data file that is ambiguous or large").add_argument
    add("--sheet", metavar="NAME", help="the workbook's sheet")
    add("--encoding", metavar="NAME", help="such as cp1252 or shift_jis")
    add("--separator", metavar="CHAR", type=separator, help="one character, 'tab' or 'space'")
    add("--header", metavar="LINE", type=_count(1), help="the line of the column names, counting from 1")
    add("--skip", metavar="LINES", type=_lines, help="lines to leave out, as in 2,140; or 'none'")
    add("--decimal", metavar="MARK", choices=[".", ","], help="'.' or ','")
    add("--missing", metavar="TEXT", action="append", default=[], help="another spelling of a missing value")
    add("--empty-rows", choices=["skip", "missing"], help="what a row of empty cells among the data is")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y; or 'serial' or 'number'")
    add("--max-megabytes", metavar="N", type=float, help="what a compressed file may expand to; 500 by default")


_COMMANDS = {
    "explain": ("show the model's structure and the plan for it", None),
    "simulate": ("draw states and observations from the model", "the simulated rows"),
    "filter": ("print the log-likelihood at given parameters", "the filtered states"),
    "fit": ("draw the parameters from their posterior", "the summary; or all the draws, as .nc"),
    "forecast": ("fit the parameters that are not given, and forecast", "the forecast"),
}
_PARAM_MEANINGS = {"simulate": "the others come from their priors", "filter": "all are needed", "explain": "optional"}


def _add_reporting(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--traceback", action="store_true", help="show Python's traceback on an error")
    add("--progress", action="store_true", default=None, help="show every phase at once (default: after 2 s)")
    add("--no-progress", dest="progress", action="store_false", default=None, help="show no progress")


def _add_command(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument
    add("model", metavar="MODEL.py[:NAME]", help="a Python file, and which model if it has several")
    if name == "simulate":
        add("data", metavar="DATA", type=_path, nargs="?", help="a table of covariates and times")
        add("--steps", metavar="N", type=_count(1), help="the number of rows (default: those of DATA)")
    else:
        add("data", metavar="DATA", type=_path, help="a CSV, TSV, Parquet or xlsx file")
        add("--unit", metavar="COLUMN", help="the column that names each series of a panel")
    meaning = _PARAM_MEANINGS.get(name, "it is then fixed")
    add("--param", metavar="NAME=VALUE", action="append", default=[], help=f"as in a=0.5 or b=1,2; {meaning}")
    add("--arg", metavar="NAME=VALUE", action="append", default=[], help="an argument of the model function")
    add("--time", metavar="COLUMN", help="the column of times or dates")
    add("--seed", metavar="N", type=_count(0), default=0, help="default: 0")
    written = _COMMANDS[name][1]
    text = f"write {written} (tables: .csv, .tsv, .parquet, .xlsx)" if written else "write the explanation as text"
    add("--out", metavar="FILE", type=_path, help=text)
    if name in ("filter", "fit", "forecast"):
        add(
            "--method",
            metavar="NAME",
            help="a filter such as bootstrap" + ", or a sampler such as pmmh" * (name != "filter"),
        )
        add(
            "--particles",
            metavar="N",
            type=_count(1),
            help="the number of particles of --method, or else of its filter",
        )
        add("--plot", metavar="FILE", type=_path, help="draw the result (.png, .svg or .pdf)")
        add(
            "--probability",
            metavar="P",
            type=_probability,
            default=0.9,
            help="the intervals' probability (default: 0.9)",
        )
    if name in ("fit", "forecast"):
        add("--filter", metavar="NAME", help="the filter within the sampler")
        add("--chains", metavar="N", type=_count(1), default=4, help="default: 4")
        add("--draws", metavar="N", type=_count(1), default=1000, help="for each chain (default: 1000)")
        add("--checkpoint", metavar="FILE", type=_path, help="save progress here, and resume from it")
    if name == "forecast":
        add("--steps", metavar="N", type=_count(1), help="the number of rows ahead (default: those of --future)")
        add("--future", metavar="FILE", type=_path, help="a table of future covariates, and optionally their times")
        add(
            "--future-option",
            metavar="NAME=VALUE",
            action="append",
            default=[],
            help="a file option for --future alone",
        )
    _add_reporting(command)
    _add_file_options(command)


def _add_restore(commands: Any) -> None:
    summary = "remove clicks and background noise from a WAV file"
    command = commands.add_parser("restore", help=summary, description=f"R{summary[1:]}.", allow_abbrev=False)
    add, usual = command.add_argument, Restorer()
    add("source", metavar="IN.wav", type=_path, help="8, 16, 24 or 32-bit PCM, or floating point; any channels")
    add("target", metavar="OUT.wav", type=_path, help="written in the same format")
    add("--overwrite", action="store_true", help="replace OUT.wav if it exists")
    add("--atoms", choices=ATOM_PRIORS, default=usual.atoms, help="the atoms' prior (default: %(default)s)")
    add("--clicks", choices=CLICK_PRIORS, default=usual.clicks, help="the clicks' prior (default: %(default)s)")
    add("--impulse", metavar="X", type=float, help="a click's variance over the background's (default: it varies)")
    add("--sampled", action="store_true", help="use the sampler that draws the signal with its background noise")
    for name, meaning in (
        ("window", "samples in an atom"),
        ("block", "samples at a time"),
        ("sweeps", "sweeps to average"),
    ):
        add(
            f"--{name}",
            metavar="N",
            type=_count(1),
            default=getattr(usual, name),
            help=f"{meaning} (default: %(default)s)",
        )
    add("--seed", metavar="N", type=_count(0), default=0, help="default: 0")
    _add_reporting(command)


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="ssmppl", description="Run a state space model on a table of data.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"ssmppl {ssmppl.__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (summary, _) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.", allow_abbrev=False)
        _add_command(command, name)
        command.set_defaults(plot=None, checkpoint=None, future=None, unit=None, filter=None)
    _add_restore(commands)
    return top
