"""Series with uncertainty: sampled paths, or means and variances, under one set of row labels."""

from __future__ import annotations

import dataclasses
import html
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from scipy.special import ndtri

from ssmppl._src.api.results import plots
from ssmppl._src.api.results.diagnostics import element_label
from ssmppl._src.core.errors import DataError, require_probability, suggest
from ssmppl._src.core.lazy import pd
from ssmppl._src.core.numerics.circular import Centres, around, sample_moments
from ssmppl._src.core.progress import Timed, Timings, current_timings

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def sample_quantiles(draws: np.ndarray, levels: list[float], centres: np.ndarray | None = None) -> np.ndarray:
    """Quantiles over the first axis: integers for integer draws, and around the mean direction for angles."""
    if centres is not None:
        draws = around(draws, centres)[1]
    if draws.dtype.kind == "f":
        return np.quantile(draws, levels, axis=0)
    return np.quantile(draws.astype(float), levels, axis=0, method="inverted_cdf")


class Bands:
    """Tables, intervals and plots, for a result with `mean`, `variance` and `index`."""

    mean: dict[str, np.ndarray]
    variance: dict[str, np.ndarray]
    index: pd.Index

    def _require(self, name: str) -> str:
        if name not in self.mean:
            raise DataError(f"There is no {name!r} in this result. {suggest(name, self.mean)}")
        return name

    def _quantiles(self, name: str, levels: list[float]) -> np.ndarray:
        return np.array([self.mean[name] + ndtri(level) * np.sqrt(self.variance[name]) for level in levels])

    def interval(self, name: str, probability: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The central interval at each row: from the draws if there are any, else from a normal distribution.

        The interval of an angle is an arc around its mean direction, and may reach beyond plus or minus pi.
        """
        require_probability("probability", probability)
        lower, upper = self._quantiles(self._require(name), [(1 - probability) / 2, (1 + probability) / 2])
        return lower, upper

    def _data(self) -> Mapping[str, tuple[pd.Index, np.ndarray]]:
        """The observed values to show beside the bands."""
        return {}

    def to_frame(self, probability: float = 0.9) -> pd.DataFrame:
        """One row for each time and element, with its mean, sd and central interval."""
        frames, time = [], self.index.name or "time"
        for name, mean in self.mean.items():
            columns = (mean, np.sqrt(self.variance[name]), *self.interval(name, probability))
            for element in np.ndindex(mean.shape[1:]):
                values = dict(zip(("mean", "sd", "lower", "upper"), (c[(..., *element)] for c in columns), strict=True))
                frames.append(pd.DataFrame({time: self.index, "name": element_label(name, element), **values}))
        return pd.concat(frames, ignore_index=True)

    def plot(self, name: str | list[str] | None = None) -> "Figure":
        """A Matplotlib figure with the mean and the 50% and 90% bands of these names, or of the first few."""
        data = self._data()
        names = [name] if isinstance(name, str) else name or [n for n in self.mean if n in data] or list(self.mean)
        bands = {n: (self.interval(n, 0.9), self.interval(n, 0.5), self.mean[n]) for n in names}
        return plots.bands(self.index, bands, data)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Paths(Bands, Timed, Mapping[str, np.ndarray]):
    """Draws by name, shaped (draw, row, ...). Draw i of every name belongs with draw i of `params`."""

    title: str
    draws: dict[str, np.ndarray]
    index: pd.Index
    params: dict[str, np.ndarray]
    observed: dict[str, tuple[pd.Index, np.ndarray]]
    mean: dict[str, np.ndarray]
    variance: dict[str, np.ndarray]
    normal: frozenset[str]
    """The names whose distribution is exactly normal. Their moments and intervals are exact, not sampled."""
    _angles: Centres = dataclasses.field(default_factory=dict)

    @staticmethod
    def of(
        title: str,
        draws: dict[str, np.ndarray],
        index: pd.Index,
        params: dict[str, np.ndarray],
        observed: dict[str, tuple[pd.Index, np.ndarray]],
        exact: Mapping[str, tuple[np.ndarray, np.ndarray]] | None = None,
        angles: Centres | None = None,
    ) -> "Paths":
        exact, angles = exact or {}, angles or {}
        moments = {name: exact.get(name) or sample_moments(x, angles.get(name)) for name, x in draws.items()}
        mean, variance = ({name: pair[which] for name, pair in moments.items()} for which in (0, 1))
        return Paths(title, draws, index, params, observed, mean, variance, frozenset(exact), angles)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.draws[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.draws)

    def __len__(self) -> int:
        return len(self.draws)

    def _quantiles(self, name: str, levels: list[float]) -> np.ndarray:
        if name in self.normal:
            return super()._quantiles(name, levels)
        return sample_quantiles(self.draws[name], levels, self._angles.get(name))

    def _data(self) -> Mapping[str, tuple[pd.Index, np.ndarray]]:
        return self.observed

    def to_xarray(self) -> "xr.Dataset":
        import xarray as xr

        arrays = {n: (("draw", "time", *(f"{n}_dim_{i}" for i in range(x.ndim - 2))), x) for n, x in self.items()}
        return xr.Dataset(arrays, coords={"time": self.index.rename("time")})

    def check(self, statistics: Mapping[str, Callable[[np.ndarray], float]] | None = None) -> pd.DataFrame:
        """Compare statistics of the data with those of replicated data, over the values that are not missing.

        `tail` is the fraction of replicates whose statistic is above the data's. Near 0 or 1, the model fails to
        reproduce that feature.
        """
        rows = {}
        for name, (index, values) in self.observed.items():
            for element in np.ndindex(values.shape[1:]) if name in self and index.equals(self.index) else ():
                data, replicates = values[(..., *element)], self[name][(..., *element)].astype(float)
                seen, usual = ~np.isnan(data), _OF_ANGLES if name in self._angles else _STATISTICS
                for label, statistic in (statistics or usual).items() if seen.sum() > 2 else ():
                    actual, replicated = (
                        statistic(data[seen]),
                        np.array([statistic(replicate[seen]) for replicate in replicates]),
                    )
                    tail = np.mean((replicated > actual) + 0.5 * (replicated == actual))
                    rows[element_label(name, element), label] = (
                        actual,
                        *np.quantile(replicated, [0.05, 0.5, 0.95]),
                        tail,
                    )
        if not rows:
            raise DataError("These paths do not replicate observed rows. Use .predictive() or ssm.prior_predictive.")
        return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows), ["data", "5%", "50%", "95%", "tail"])

    def __repr__(self) -> str:
        count = len(next(iter(self.values())))
        table = self.to_frame().to_string(index=False, float_format="{:.4g}".format, max_rows=12)
        return f"{self.title}: {count} paths of {', '.join(self)}, with 90% intervals\n{table}"


def _lag_one(values: np.ndarray) -> float:
    centred = values - values.mean()
    return float(centred[1:] @ centred[:-1] / (centred @ centred or 1.0))


_STATISTICS: dict[str, Callable[[np.ndarray], Any]] = {
    "mean": np.mean,
    "sd": np.std,
    "min": np.min,
    "max": np.max,
    "autocorrelation": _lag_one,
    "sd of changes": lambda values: np.std(np.diff(values)),
}
_OF_ANGLES: dict[str, Callable[[np.ndarray], Any]] = {
    "mean cosine": lambda angles: np.cos(angles).mean(),
    "mean sine": lambda angles: np.sin(angles).mean(),
    "resultant length": lambda angles: np.abs(np.exp(1j * angles).mean()),
    "mean cosine of changes": lambda angles: np.cos(np.diff(angles)).mean(),
}


Result = TypeVar("Result")


class ByUnit(dict[Any, Result]):
    """A result for each series of a panel, by label."""

    timings: Timings

    def __init__(self, column: str, results: Mapping[Any, Result]) -> None:
        super().__init__(results)
        self.column, self.timings = column, current_timings()

    @property
    def _each(self) -> dict[Any, Any]:
        """The results, untyped, since not every kind of result has what each of the methods below needs."""
        return self

    @property
    def log_likelihood(self) -> float:
        return sum(result.log_likelihood for result in self._each.values())

    def to_frame(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        frames = {label: result.to_frame(*args, **kwargs) for label, result in self._each.items()}
        return pd.concat(frames, names=[self.column]).reset_index(0).reset_index(drop=True)

    def plot(self, name: str | None = None) -> "Figure":
        """Plot one quantity for each of the first few series."""
        first = next(iter(self._each.values()))
        name = name or next(iter([n for n in first.mean if n in first._data()] or first.mean))
        panels = [
            panel
            for label, r in self._each.items()
            for panel in plots.panels(
                r.index,
                f"{label}: {name}",
                (r.interval(name, 0.9), r.interval(name, 0.5), r.mean[name]),
                r._data().get(name),
            )
        ]
        return plots.draw_panels(panels)

    def __repr__(self) -> str:
        shown = [f"{self.column} {label!r}: {result!r}" for label, result in list(self.items())[:3]]
        return "\n\n".join(shown + [f"... and {len(self) - 3} more"] * (len(self) > 3))
