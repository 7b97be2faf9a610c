"""A file from which an interrupted run resumes, with the results that it would have had without interruption."""

import copy
import json
import os
import threading
import time
import zipfile
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ssmppl._src.core.errors import DataError, warn
from ssmppl._src.core.parallel import from_every_host
from ssmppl._src.core.runtime import replacing

FORMAT = 1
VERSIONS, MODEL = "library versions", "model"
"""Two keys of a run's identity. Digests of a model can be compared only under the same library versions."""
_ADVICE = "It was left as it is. Give another path, or delete it to start afresh."
_SECONDS_BETWEEN_WRITES = 5.0
_UNIT = "unit "


class Checkpoint:
    """The progress of each phase of a run, by name, as arrays in a NumPy `.npz` archive.

    A run is a deterministic function of its seed. So a resumed run repeats the cheap steps between phases, and
    continues each phase from its saved state. `identity` maps the name of each thing that must not change, such as
    "model", to a digest of it.
    """

    def __init__(self, path: str | os.PathLike[str] | None = None, identity: Mapping[str, str] | None = None) -> None:
        self.path, self.identity = path, dict(identity or {})
        self._phases: dict[str, list[np.ndarray]] = {}
        self._due, self._changed, self._prefix = 0.0, False, ""
        self._whole, self._unit, self._lock = self, "", threading.RLock()
        if path is None:
            return
        found: Any = {}
        try:
            found = self._read(path) if jax.process_index() == 0 else found
        except DataError as error:
            found = error
        self._phases = from_every_host(found)[0]
        if isinstance(self._phases, DataError):
            raise self._phases
        # Write at once, so that a path that cannot be written fails before the work and not after it.
        self._changed = not self._phases
        self.flush()

    def _read(self, path: str | os.PathLike[str]) -> dict[str, list[np.ndarray]]:
        if not os.path.exists(path):
            return {}
        try:
            with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                if header["format"] > FORMAT:
                    raise DataError(f"The checkpoint {path} comes from a newer ssmppl. {_ADVICE}")
                phases = {name: [archive[f"{name}.{i}"] for i in range(n)] for name, n in header["phases"].items()}
        except DataError:
            raise
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            raise DataError(f"{path} is not an ssmppl checkpoint, or it is damaged. {_ADVICE}") from None
        differing = [what for what, digest in self.identity.items() if header["identity"].get(what) != digest]
        tolerated = (VERSIONS, MODEL) if VERSIONS in differing else ()
        if what := next((what for what in differing if what not in tolerated), None):
            raise DataError(f"The checkpoint {path} is from a run that differs in its {what}. {_ADVICE}")
        if tolerated:
            phases[VERSIONS] = []
            warn(
                f"The checkpoint {path} comes from other library versions, so it cannot be confirmed that the model "
                "is the same. The run goes on, but its draws may differ from those of an uninterrupted one."
            )
        return phases

    @property
    def mixes_versions(self) -> bool:
        """Whether other library versions, which may turn a seed into other random numbers, made part of the run."""
        return VERSIONS in self._phases

    def under(self, attempt: str) -> "Checkpoint":
        """Itself, keeping from now on the phases of a further attempt apart from those of the earlier ones."""
        self._prefix = f"{self._unit}{attempt} "
        return self

    def of_unit(self, number: int) -> "Checkpoint":
        """The part that holds the run of one series of a panel. Threads can record to different parts at once."""
        part = copy.copy(self)
        part._prefix = part._unit = f"{_UNIT}{number} "
        return part

    @property
    def is_of_a_joint_run(self) -> bool:
        """Whether it holds a run that samples all the series together, as release 0.1.0 did for every panel."""
        return any(phase != VERSIONS and not phase.startswith(_UNIT) for phase in self._phases)

    def holds(self, phase: str) -> bool:
        return self._prefix + phase in self._phases

    def arrays(self, phase: str) -> int:
        """How many arrays the saved state of a phase has."""
        return len(self._phases.get(self._prefix + phase, ()))

    def restore(self, phase: str, like: Any) -> Any:
        """The saved state of a phase, with the tree structure of `like`; or `like` if there is none."""
        if (phase := self._prefix + phase) not in self._phases:
            return like
        if len(self._phases[phase]) != len(jax.tree.leaves(like)):
            raise DataError(f"The checkpoint {self.path} is from a run that chose another filter or kernel. {_ADVICE}")
        return jax.tree.unflatten(jax.tree.structure(like), self._phases[phase])

    def record(self, phase: str, state: Any) -> None:
        """Record a phase's state. It is written every few seconds, and writing takes at most 5% of the run time."""
        if self.path is not None:
            with self._lock:
                self._phases[self._prefix + phase] = [np.asarray(leaf) for leaf in jax.tree.leaves(state)]
                self._whole._changed = True
                if time.monotonic() >= self._whole._due:
                    self._whole.flush()

    def flush(self) -> None:
        if self.path is None or not self._changed or jax.process_index() != 0:
            return
        began = time.monotonic()
        sizes = {name: len(leaves) for name, leaves in self._phases.items()}
        header = json.dumps({"format": FORMAT, "identity": self.identity, "phases": sizes})
        arrays: Any = {f"{name}.{i}": leaf for name, leaves in self._phases.items() for i, leaf in enumerate(leaves)}
        with replacing(self.path) as temporary, open(temporary, "wb") as file:
            np.savez(file, header=header, **arrays)
        now = time.monotonic()
        self._due, self._changed = now + max(_SECONDS_BETWEEN_WRITES * bool(sizes), 20 * (now - began)), False
