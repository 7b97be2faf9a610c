"""Gibbs blocks written for `sparse_audio`. The compiler plans the blocks for all its other unknowns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl import gibbs
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.graph.cache import graph_of
from ssmppl._src.language.graph.digest import graph_digest
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.parameters.gibbs.layout import Token
from ssmppl.models.gabor import FIELD, LEVEL, NOISE, dictionary, smoothness, sparse_audio

# Children of the stream of `Atoms.update`. Children 0 and 1 serve the even and the odd frames.
_BACKGROUND, _NOISE_VARIANCE = 2, 3


def _log_prior_terms(current: gibbs.Current, prior: str) -> tuple[Any, Array, Array]:
    """The terms of the indicators' log prior: for one active atom, for neighbours in time, and for those in frequency.

    The last two are tables indexed by the values of the (earlier, later) indicator.
    """
    none = jnp.zeros((2, 2))
    if prior == "bernoulli":
        return jax.scipy.special.logit(current["density"]), none, none
    if prior == "field":
        return FIELD[0], none.at[1, 1].set(FIELD[1]), none.at[1, 1].set(FIELD[1])
    off, on = current["stay_off"], current["stay_on"]
    chain = jnp.log(jnp.array([[off, 1 - off], [1 - on, on]]))
    return (0.0, chain, none) if prior == "time" else (0.0, none, chain)


def _samples(current: gibbs.Current) -> Array:
    """The index of the signal's sample that each row observes."""
    return current.rows.reads["time"].astype(int)


def _reoriented(flags: Array, prior: str) -> Array:
    """Convert, in either direction, between the indicators' declared shape and (frame, frequency)."""
    return flags.T if prior == "frequency" else flags


def _log_odds_from_next(table: Array, flags: Array, axis: int) -> Array:
    """What the next indicator along an axis adds to each indicator's prior log odds."""
    gains = (table[1] - table[0])[lax.slice_in_dim(flags, 1, None, axis=axis)]
    return jnp.pad(gains, [(0, int(own == axis)) for own in range(2)])


@dataclasses.dataclass(frozen=True)
class _ForAudio(gibbs.Block):
    """A block that is right only for `sparse_audio` with this `window`, `prior` of the atoms and `impulse`."""

    window: int = 256
    prior: str = "time"
    impulse: float | None = None

    def refusal(self, graph: Graph) -> str | None:
        reason = f"it is for sparse_audio with window={self.window}, atoms={self.prior!r} and impulse={self.impulse}"
        signals = [report.inputs[0] for report in graph.setup.reports if report.name == "signal"]
        if graph.name != "sparse_audio" or not signals or (self.impulse and not graph.state):
            return reason
        # A graph does not keep its model's arguments, so compare it with the one that these settings make.
        clicks = "markov" if "stay_clean" in graph.params else "bernoulli" if graph.state else "none"
        bins = graph.params["variances"].shape[1]
        settings = signals[0].size, self.window, self.prior, clicks, self.impulse, bins
        if (fact := (sparse_audio, settings)) not in graph.facts:
            graph.facts[fact] = graph_digest(graph_of(sparse_audio(*settings), {"y": ()})) == graph_digest(graph)
        return None if graph.facts[fact] else reason


@dataclasses.dataclass(frozen=True)
class Atoms(_ForAudio):
    """Draws each indicator with its weights integrated out, and then the weights (Murphy, 2013, section 7.5).

    With r the residual without atom k and D the noise's covariance,  V = (G_k' D^-1 G_k + I / s_k)^-1  and
    m = V G_k' D^-1 r.  The odds are the prior's times  |V|^(1/2) exp(m' V^-1 m / 2) / s_k.  Every second frame is
    updated at once, since those frames neither overlap nor are neighbours in the prior.

    With `sampled`, the signal plus its background noise, z, is drawn first (7.17), and the atoms are fitted to that
    with D = sigma^2 I. If "noise_variance" is among the names, it is then drawn given z too.
    """

    names: Any = ("active", "weights")
    sampled: bool = False

    def refusal(self, graph: Graph) -> str | None:
        if set(self.names) - ({"noise_variance"} if self.sampled else set()) != {"active", "weights"}:
            return "it draws 'active' and 'weights', and with sampled=True it can draw 'noise_variance' too"
        return super().refusal(graph)

    def reason(self, graph: Graph) -> str:
        return "an atom at a time, on the residual within its window"

    def _lambdas(self, current: gibbs.Current) -> Array:
        """i_t lambda_t: the variance that a click adds at each row, as a multiple of the background's."""
        if not current.graph.state:
            return jnp.zeros(current.rows.length)
        return current["click"] * (1 / current["calm"] - 1 if self.impulse is None else self.impulse)

    def update(self, current: gibbs.Current, memory: Any, stream: Stream) -> gibbs.Update:
        y, seen, noise, lambdas = (
            current.data["y"],
            current.seen["y"],
            current["noise_variance"],
            self._lambdas(current),
        )
        errors = jnp.where(seen, y - current["signal"][_samples(current)], 0.0)
        if not self.sampled:
            return gibbs.Update(self._sweep(current, errors, seen / (noise * (1 + lambdas)), stream))
        sd = jnp.sqrt(noise * lambdas / (1 + lambdas))
        background = errors / (1 + lambdas) + sd * stream.child(_BACKGROUND).normal(y.shape)
        new = self._sweep(current, background, seen / noise, stream)
        if "noise_variance" not in self.names:
            return gibbs.Update(new)
        # Each click's size y - z has variance lambda sigma^2, which the thesis leaves out of this conditional.
        clicked = seen & (lambdas > 0)
        squares = jnp.sum((background + (current["signal"] - new["signal"])[_samples(current)]) ** 2, where=seen)
        squares += jnp.sum((errors - background) ** 2 / lambdas, where=clicked)
        shape = NOISE[0] + (jnp.sum(seen) + jnp.sum(clicked)) / 2
        drawn = (NOISE[1] + squares / 2) / jax.random.gamma(stream.child(_NOISE_VARIANCE).key(), shape)
        return gibbs.Update(new.replace({"noise_variance": drawn}))

    def _sweep(self, current: gibbs.Current, errors: Array, precisions: Array, stream: Stream) -> gibbs.Current:
        flags, weights, variances = _reoriented(current["active"], self.prior), current["weights"], current["variances"]
        (frames, bins), hop = variances.shape, self.window // 2
        atoms = dictionary(self.window, bins)
        products = np.stack([atoms[:, 0] ** 2, atoms[:, 0] * atoms[:, 1], atoms[:, 1] ** 2], axis=1)
        own, in_time, in_frequency = _log_prior_terms(current, self.prior)
        blank = jnp.zeros_like(current["signal"])
        weighted_errors, precisions = (
            jnp.pad(blank.at[_samples(current)].add(x), (hop, frames * hop - len(blank)))
            for x in (errors * precisions, precisions)
        )
        for parity in range(2):
            chosen, count = slice(parity, None, 2), len(range(parity, frames, 2))
            span = slice(parity * hop, parity * hop + count * self.window)
            local = precisions[span].reshape(count, -1)
            indicator_stream, weight_stream = stream.child(parity).split(2)
            before = (in_time[:, 1] - in_time[:, 0])[jnp.pad(flags, ((1, 0), (0, 0)))[:-1]]
            odds = own + before + _log_odds_from_next(in_time, flags, 0) + _log_odds_from_next(in_frequency, flags, 1)
            columns = (
                atoms,
                products @ local.T,
                (flags[..., None] * weights)[chosen].transpose(1, 2, 0),
                variances[chosen].T,
                odds[chosen].T - jax.scipy.special.logit(indicator_stream.uniform((bins, count))),
                weight_stream.normal((bins, 2, count)),
            )

            def one(carry: tuple[Array, Array], column: Any, local: Array = local) -> tuple[Any, Any]:
                (weighted, below), (atom, gram, old, variance, margin, normals) = carry, column
                margin += (in_frequency[:, 1] - in_frequency[:, 0])[below]
                on, drawn = _spike_or_slab(atom @ weighted.T, gram, old, variance, margin, normals)
                change = on * drawn - old
                weighted -= local * (change[0, :, None] * atom[0] + change[1, :, None] * atom[1])
                return (weighted, on.astype(below.dtype)), (on.astype(below.dtype), drawn)

            (weighted, _), (on, drawn) = lax.scan(
                one, (weighted_errors[span].reshape(count, -1), 0 * flags[chosen, 0]), columns
            )
            weighted_errors, flags = weighted_errors.at[span].set(weighted.ravel()), flags.at[chosen].set(on.T)
            weights = weights.at[chosen].set(drawn.transpose(2, 0, 1))
        return current.replace({"active": _reoriented(flags, self.prior), "weights": weights})


def _spike_or_slab(
    projection: Array, gram: Array, old: Array, variance: Array, margin: Array, normals: Array
) -> tuple[Array, Array]:
    """Draw whether each atom is active, and its weights, which come from their prior if it is not.

    `projection` is G' D^-1 times the residual of the fit that includes the `old` weights. `gram` holds the three
    distinct entries of G' D^-1 G, and `margin` is the prior log odds plus logistic noise.
    """
    linear = projection + gram[:2] * old[0] + gram[1:] * old[1]
    first = jnp.sqrt(gram[0] + 1 / variance)
    cross = gram[1] / first
    second = jnp.sqrt(jnp.maximum(gram[2] - cross**2, 0.0) + 1 / variance)
    white = jnp.stack([linear[0] / first, (linear[1] - cross * linear[0] / first) / second])
    on = margin + jnp.sum(white**2, axis=0) / 2 > jnp.log(first * second * variance)
    sine = (white[1] + normals[1]) / second
    slab = jnp.stack([(white[0] + normals[0] - cross * sine) / first, sine])
    return on, jnp.where(on, slab, jnp.sqrt(variance) * normals)


@dataclasses.dataclass(frozen=True)
class SignalLevel(_ForAudio):
    """Draws nu given the active atoms alone, and then the inactive atoms' variances and weights from their priors.

    Conditioned on all the variances, most of which are merely prior draws given nu, it would move by about 1% a sweep.
    """

    names: Any = ("level", "variances", "weights")

    def covers(self, graph: Graph) -> set[Token]:
        """The active atoms' variances and weights are left to other blocks."""
        return {("param", "level", 0)}

    def reason(self, graph: Graph) -> str:
        return "is gamma once the inactive atoms are integrated out"

    def update(self, current: gibbs.Current, memory: Any, stream: Stream) -> gibbs.Update:
        on, variances = _reoriented(current["active"], self.prior) == 1, current["variances"]
        scales = smoothness(on.shape[1])
        level_stream, variance_stream, weight_stream = stream.split(3)
        level = jax.random.gamma(level_stream.key(), LEVEL[0] + jnp.sum(on))
        level /= LEVEL[1] + jnp.sum(scales / variances, where=on)
        variances = jnp.where(on, variances, -level * scales / jnp.log(variance_stream.uniform(on.shape)))
        fresh = jnp.sqrt(variances)[..., None] * weight_stream.normal((*on.shape, 2))
        weights = jnp.where(on[..., None], current["weights"], fresh)
        return gibbs.Update(current.replace({"level": level, "variances": variances, "weights": weights}))
