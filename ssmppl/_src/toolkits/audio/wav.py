"""Reading and writing WAV files a piece at a time, through libsndfile."""

import contextlib
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ssmppl._src.core.errors import DataError, MethodError, warn
from ssmppl._src.core.runtime import replacing

_FORMATS = ("WAV", "WAVEX", "RF64")
_BITS = {"PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32, "FLOAT": None, "DOUBLE": None}
_CONVERT = "Convert it to a WAV file with 8, 16, 24 or 32-bit PCM or floating-point samples."
_PIECE = 1 << 16
_UNKNOWN_SIZE = 0x7FFFF000
"""A program that streams a WAV file cannot know its size, and puts at least this value in the header."""


def _library() -> Any:
    try:
        import soundfile
    except (ImportError, OSError) as error:
        raise MethodError(f"WAV files need soundfile: pip install 'ssmppl[audio]' ({error}).") from None
    return soundfile


def require_finite(samples: np.ndarray, first: int, label: str) -> None:
    if len(bad := np.argwhere(~np.isfinite(samples))):
        raise DataError(f"{label} has {samples[*bad[0]]} at sample {first + bad[0, 0]} of channel {bad[0, 1]}.")


def read(sound: Any, first: int, count: int) -> np.ndarray:
    """Up to `count` samples from sample `first` on, shaped (sample, channel), with full scale at 1."""
    sound.seek(first)
    samples = sound.read(count, always_2d=True)
    if len(samples) < min(count, sound.frames - first):
        raise DataError(f"The recording could not be read beyond sample {first + len(samples)}.")
    return samples


@contextlib.contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[Any]:
    """Open a WAV file and check all its samples first, so that no work is spent on a file that would fail later."""
    soundfile, name = _library(), os.fspath(path)
    if os.path.exists(path) and not os.path.isfile(path):
        raise DataError(f"{name} is a folder, a pipe or a device. Name a WAV file.")
    with open(path, "rb") as file:
        try:
            # A descriptor has no suffix for libsndfile to guess a format from.
            sound = soundfile.SoundFile(file.fileno(), closefd=False)
        except soundfile.LibsndfileError as error:
            raise DataError(f"{name} is not a WAV file, or it is damaged: {error.error_string} {_CONVERT}") from None
        with sound:
            if sound.format not in _FORMATS or sound.subtype not in _BITS:
                raise DataError(f"{name} is {sound.format} with {sound.subtype_info} samples. {_CONVERT}")
            if not sound.frames:
                raise DataError(f"{name} has no samples.")
            sizes = re.search(r"^data : (\d+) \(should be (\d+)\)", sound.extra_info, re.MULTILINE)
            if sizes and int(sizes[2]) < int(sizes[1]) < _UNKNOWN_SIZE:
                warn(f"{name} is cut short: it holds {sizes[2]} of the {sizes[1]} bytes of sound that it announces.")
            for first in range(0, sound.frames, _PIECE) if _BITS[sound.subtype] is None else ():
                require_finite(read(sound, first, _PIECE), first, name)
            yield sound


def _require_free(path: Path, source: Any, overwrite: bool) -> None:
    if not path.exists():
        return
    if os.path.samestat(path.stat(), os.fstat(source.name)):
        raise DataError(f"{path} is the recording itself, which is never overwritten. Choose another name.")
    if not path.is_file() or not os.access(path, os.W_OK):
        raise DataError(f"{path} is a folder, a device or a read-only file. Choose another name.")
    if not overwrite:
        raise DataError(f"{path} exists. Choose another name, or allow it with overwrite=True or --overwrite.")


@contextlib.contextmanager
def writing(path: str | os.PathLike[str], like: Any, overwrite: bool) -> Iterator[Callable[[np.ndarray], None]]:
    """A function that appends samples to a file with the format and tags of `like`."""
    target, bits = Path(path), _BITS[like.subtype]
    _require_free(target, like, overwrite)
    if target.suffix.lower() not in (".wav", ".wave", ".rf64"):
        raise DataError(f"{target} will be a WAV file, so its name must end in .wav.")
    layout = (like.samplerate, like.channels, like.subtype, like.endian, like.format)

    def write(samples: np.ndarray) -> None:
        if bits is not None:
            # libsndfile would round down.
            full = 2.0 ** (bits - 1)
            samples = (np.clip(np.round(samples * full), -full, full - 1) * 2.0 ** (32 - bits)).astype(np.int32)
        sound.write(samples)

    with replacing(target.resolve()) as scratch, open(scratch, "w+b") as file:
        with _library().SoundFile(file.fileno(), "w", *layout, closefd=False) as sound:
            for tag, text in like.copy_metadata().items():
                setattr(sound, tag, text)
            yield write
        _require_free(target, like, overwrite)
