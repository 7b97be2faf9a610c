"""Restoration by the posterior mean of `models.gabor.sparse_audio`, over blocks that overlap."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from scipy import ndimage

from ssmppl import gibbs, samplers
from ssmppl._src.api.calls.fitting import fit
from ssmppl._src.api.results.posterior import Posterior
from ssmppl._src.core.errors import DataError, MethodError, require_count
from ssmppl._src.core.progress import Phase, phase, public_call
from ssmppl._src.core.runtime import as_key
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.toolkits.audio import wav
from ssmppl._src.toolkits.audio.blocks import Atoms, SignalLevel
from ssmppl.models.gabor import check_settings, sparse_audio

_SILENCE = 64
"""A run of this many exact zeros is a gap in the recording, and carries no information about its noise."""
_START = {"noise_variance": 1.0, "level": 1.0, "density": 0.1, "stay_off": 0.9, "stay_on": 0.5, "stay_clean": 0.99}


@dataclasses.dataclass(frozen=True)
class Restorer:
    """Settings for restoring a recording. The first four are those of the model, `models.gabor.sparse_audio`.

    `sampled` selects the sampler that first draws z, the signal plus its background noise. Each channel is restored in
    blocks of `block` samples, by `sweeps` Gibbs sweeps after the same number of warm-up sweeps.
    """

    window: int = 256
    atoms: str = "time"
    clicks: str = "markov"
    impulse: float | None = None
    sampled: bool = False
    sweeps: int = 100
    block: int = 8192

    def __post_init__(self) -> None:
        check_settings(self.window, self.atoms, self.clicks, self.impulse)
        require_count("sweeps", self.sweeps)
        require_count("block", self.block, 4 * self.window)

    def model(self, length: int) -> Model:
        return sparse_audio(length, self.window, self.atoms, self.clicks, self.impulse)

    def blocks(self) -> list[gibbs.Block]:
        names = ("active", "weights", *["noise_variance"] * self.sampled)
        atoms = Atoms(names, self.window, self.atoms, self.impulse, self.sampled)
        return [
            atoms,
            gibbs.Conjugate("variances"),
            SignalLevel(window=self.window, prior=self.atoms, impulse=self.impulse),
        ]

    def fit(self, samples: Any, *, store: Any = (), chains: int = 1, **options: Any) -> Posterior:
        """The posterior of one block of one channel, whose root mean square is about 1. See `ssm.fit` for options."""
        model, data = self.model(len(samples)), {"y": samples}
        method = samplers.Gibbs(blocks=self.blocks(), store=store, warmup=self.sweeps)
        plan = gibbs.plan(model, data, method.blocks, options.get("fixed"))
        names = {name for block in plan.blocks for name in block.names}
        start = {name: value for name, value in _START.items() if name in names} | dict(options.get("start") or {})
        return fit(model, data, method, chains, **{"draws": self.sweeps} | options | {"start": start})


def _restored_block(samples: np.ndarray, method: Restorer, key: Any, dtype: Any) -> np.ndarray:
    silent = ndimage.binary_opening(samples == 0, np.ones(min(_SILENCE, len(samples))))
    if silent.all():
        return samples
    peak = np.abs(samples).max()
    scale = peak * np.sqrt(np.mean((samples[~silent] / peak) ** 2))
    found = method.fit(np.where(silent, np.nan, samples / scale), seed=key, dtype=dtype)
    return np.where(silent, 0.0, scale * found.mean["signal"])


def _restored(
    read: Callable[[int, int], np.ndarray], length: int, method: Any, seed: Any, bar: Phase, dtype: Any
) -> Iterator[np.ndarray]:
    """The restored sound, piece by piece. `read(first, count)` gives samples shaped (sample, channel)."""
    if not isinstance(method := Restorer() if method is None else method, Restorer):
        raise MethodError(f"method must be an audio.Restorer(), not {method!r}.")
    size, overlap, key = min(method.block, length), 2 * method.window, as_key(seed)
    fade = np.sin(np.pi / 2 * (np.arange(overlap) + 0.5) / overlap)[:, None] ** 2
    done, tail = 0, None
    while done < length:
        # The last block starts early enough to have the full size, so that one compilation serves all blocks.
        first, own = min(done, length - size), jax.random.fold_in(key, done // overlap)
        channels = enumerate(read(first, size).T)
        piece = np.stack([_restored_block(x, method, jax.random.fold_in(own, k), dtype) for k, x in channels], 1)
        piece = piece[done - first :]
        if tail is not None:
            piece[:overlap] = tail + fade * (piece[:overlap] - tail)
        if first + size < length:
            piece, tail = piece[:-overlap], piece[-overlap:]
        done += len(piece)
        bar.update(len(piece))
        yield piece


@public_call
def restore(
    samples: Any, method: Restorer | None = None, *, seed: Any = 0, progress: bool | None = None, dtype: Any = "float64"
) -> np.ndarray:
    """Remove clicks and background noise from samples shaped (sample,) or (sample, channel), on any scale."""
    given = np.asarray(samples)
    if given.dtype.kind not in "fi" or given.ndim not in (1, 2) or not given.size or given.shape[1:] > given.shape[:1]:
        raise DataError(
            f"samples must be signed numbers shaped (sample,) or (sample, channel), not {given.dtype} {given.shape}."
        )
    table = given.reshape(len(given), -1).astype(float)
    wav.require_finite(table, 0, "samples")
    with phase("restoring", len(table)) as bar:
        pieces = _restored(lambda first, count: table[first : first + count], len(table), method, seed, bar, dtype)
        return np.concatenate(list(pieces)).reshape(given.shape)


@public_call
def restore_file(
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    method: Restorer | None = None,
    *,
    overwrite: bool = False,
    seed: Any = 0,
    progress: bool | None = None,
    dtype: Any = "float64",
) -> None:
    """Restore a WAV file into another of the same format, in memory that does not grow with its length.

    `target` is written completely or not at all. It cannot be `source`, and replaces another file only with
    `overwrite`.
    """
    with (
        wav.opened(source) as sound,
        wav.writing(target, sound, overwrite) as write,
        phase("restoring", sound.frames) as bar,
    ):
        for piece in _restored(functools.partial(wav.read, sound), sound.frames, method, seed, bar, dtype):
            write(piece)
