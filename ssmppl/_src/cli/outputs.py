"""The files that a command writes."""

import argparse
import importlib.util
import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssmppl._src.cli.arguments import UsageError
from ssmppl._src.cli.inputs import model_file
from ssmppl._src.core.runtime import replacing
from ssmppl._src.data.files.writing import encoded


def _same(first: Path, second: Path) -> bool:
    return first.samefile(second) if first.exists() and second.exists() else first.resolve() == second.resolve()


def check_outputs(args: argparse.Namespace, formats: tuple[str, ...] | None) -> None:
    """Refuse a path that cannot be written or is in use. `formats` are the suffixes of --out, or None for any."""
    taken = {"the model file": model_file(args.model)[0], "the data file": args.data, "--future": args.future}
    outputs = (("--checkpoint", args.checkpoint, None), ("--out", args.out, formats))
    for flag, path, suffixes in (*outputs, ("--plot", args.plot, (".png", ".svg", ".pdf"))):
        if path is None:
            continue
        for role, other in taken.items():
            if other is not None and _same(path, other):
                raise UsageError(f"{flag} {path} is also {role}, and would overwrite it. Choose another name.")
        folder = path.resolve().parent
        if path.exists() and not path.is_file():
            raise UsageError(f"{flag} {path} is a folder or a device. Name a file.")
        if not folder.is_dir():
            raise UsageError(f"{flag} {path}: there is no folder {folder}.")
        if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise UsageError(f"{flag} {path} cannot be written: permission denied.")
        if suffixes and path.suffix.lower() not in suffixes:
            raise UsageError(f"{flag} {path} must end in one of {', '.join(suffixes)}.")
        taken[flag] = path
    if args.plot is not None and importlib.util.find_spec("matplotlib") is None:
        raise UsageError("--plot needs Matplotlib: pip install 'ssmppl[plot]'.")


def wide(columns: Mapping[str, Any]) -> pd.DataFrame:
    """Arrays with time first as a table. The elements of y are y[0], y[1] and so on, as the reader takes them."""
    flat = {}
    for name, values in columns.items():
        for index in np.ndindex(np.shape(values)[1:]):
            label = f"{name}[{','.join(map(str, index))}]" if index else name
            flat[label] = values[:, *index] if index else values
    return pd.DataFrame(flat)


def write(content: bytes, path: Path) -> None:
    """Write a file atomically, so that it appears whole or not at all."""
    with replacing(path.resolve()) as scratch:
        Path(scratch).write_bytes(content)


def write_table(frame: pd.DataFrame, path: Path) -> None:
    write(encoded(frame, path.suffix.lower()), path)


def write_figure(figure: Any, path: Path) -> None:
    from matplotlib import pyplot  # an optional dependency

    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=150)
    pyplot.close(figure)
    write(image.getvalue(), path)
