"""The entry point: runs one command, and turns every failure into a message and an exit status."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ssmppl._src.cli import commands
from ssmppl._src.cli.arguments import UsageError, parser
from ssmppl._src.core.errors import DataError, MethodError, ModelError


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _describe(error: Exception) -> str:
    if isinstance(error, UsageError | DataError | MethodError | ModelError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return f"{type(error).__name__}: {error}\nAdd --traceback to see where it happened."


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 on success, 1 on a failure, 2 on a mistake in the arguments and 130 on Ctrl-C."""
    args = parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            getattr(commands, args.command)(args)
            sys.stdout.flush()
    except KeyboardInterrupt:
        print("ssmppl: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has gone. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if args.traceback:
            raise
        print(f"ssmppl: error: {_describe(error)}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    return 0
