"""What an experiment prints, checks and draws."""

from pathlib import Path

import matplotlib.pyplot as plt


class Report:
    def __init__(self, folder):
        self.folder, self.checks, self.failures = Path(folder), 0, []

    def note(self, what, ours, published=""):
        """A figure that is shown and not judged."""
        self._line("", what, ours, published, "")

    def check(self, what, ours, published, holds, rule):
        """A figure that must keep to `rule`, which is in words. `holds` says whether it does."""
        self.checks += 1
        self.failures += [] if holds else [what]
        self._line("ok" if holds else "FAILED", what, ours, published, rule)

    def near(self, what, ours, expected, tolerance):
        self.check(what, ours, expected, abs(ours - expected) <= tolerance, f"within {tolerance:.3g}")

    def plot(self, name, figure):
        self.folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.folder / f"{name}.png", dpi=110, bbox_inches="tight")
        plt.close(figure)
        print(f"  {'':<7}plot: {self.folder / name}.png")

    def _line(self, verdict, what, ours, published, rule):
        ours, published = (x if isinstance(x, str) else f"{float(x):.6g}" for x in (ours, published))
        print(f"  {verdict:<7}{what:<58} {ours:>16} {published:>20}  {rule}".rstrip(), flush=True)
