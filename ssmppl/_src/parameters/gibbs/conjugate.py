"""Gamma, inverse gamma, beta and Dirichlet conditionals (Gelfand and Smith, 1990).

A variance, a precision or a rate t enters each factor as  t^a exp(-b t^q),  with one q throughout. The sums of a and b
for each element are the gradients in log t, at t = 1, of the factors' normalisers and of their exponents.
A probability enters as  t^a (1 - t)^b,  and the counts come from gradients likewise.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.analysis.powers import COPY, FLIPPED, FREE, ZERO, powers_of
from ssmppl._src.core.numerics import truncated, variates
from ssmppl._src.core.numerics.edges import from_log
from ssmppl._src.core.numerics.metropolis import metropolis_test
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.families.base import times_log
from ssmppl._src.language.families.beta import Beta
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.trees import either
from ssmppl._src.parameters.gibbs.base import Block, Update
from ssmppl._src.parameters.gibbs.current import Current, own_key
from ssmppl._src.parameters.gibbs.factors import Factor, Key, Law, total
from ssmppl._src.parameters.gibbs.proofs import GAUSSIAN, Use, own_law_obstacle, own_use, uses

_SCALES = {**dict.fromkeys(GAUSSIAN, (1, -2)), "Poisson": (0, 1), "Exponential": (0, 1), "Gamma": (1, 1)}
_SCALES |= {"InverseGamma": (1, 1)}
"""For each distribution: the index of its scale or rate argument, and that argument's power in the exponent."""
_PROBABILITY_ARGUMENTS = {"Bernoulli": {0, 1}, "Binomial": {1, 2}, "Categorical": {0}, "Multinomial": {1}}
_PRIOR_POWERS = {"Gamma": 1.0, "Exponential": 1.0, "InverseGamma": -1.0}


def first_obstacle(reasons: Mapping[Key, str]) -> str | None:
    """The first reason, ignoring the few factors of the initial state, for which a Metropolis test can correct."""
    return next((reason for key, reason in reasons.items() if key[0] != "initial"), None)


def corrected(old: Current, new: Current, keys: Mapping[Key, str], stream: Stream) -> Update:
    """Accept or reject `new`, a draw from the conditional without the factors in `keys`, by those factors' ratio."""
    if not keys:
        return Update(new)
    before, after = (total(current.factors(keys)) for current in (old, new))
    accepted, probability = metropolis_test(after - before, stream.uniform(), force=~(before > -jnp.inf))
    return Update(either(accepted, new, old), None, probability)


class _Conjugacy(NamedTuple):
    law: str
    """Gamma (of a power of the unknown), Beta or Dirichlet."""
    power: float
    others: dict[Key, str]
    """The factors that are not conjugate, each with the reason."""


def _exponent_powers(use: Use) -> set[float] | None:
    argument, exponent = _SCALES.get(use.law, (None, 0))
    if use.truncated or use.in_value or set(use.arguments) != {argument}:
        return None
    powers = powers_of(use.arguments[argument or 0])
    if powers is None or (use.law == "MultivariateNormal" and not (use.single and len(powers) == 1)):
        return None
    return {exponent * power for power in powers - {0}}


def _enters_as_probability(use: Use, allowed: set[Any]) -> bool:
    known = all(forms is not None and forms <= allowed for forms in use.arguments.values())
    return (
        known and not (use.opaque or use.in_value) and set(use.arguments) <= _PROBABILITY_ARGUMENTS.get(use.law, set())
    )


def _classify(graph: Graph, name: str) -> _Conjugacy | str:
    rest = dict(uses(graph, name))
    prior = rest.pop(own_key(graph, name))
    support = getattr(prior.site.support, "base_constraint", prior.site.support)
    positive = prior.law == "Flat" and bool(np.all(np.asarray(getattr(support, "lower_bound", -1)) >= 0))
    if prior.arguments or not (positive or prior.law in (*_PRIOR_POWERS, "Beta", "Dirichlet")):
        return f"the prior of {prior.site} is not gamma, inverse gamma, beta, Dirichlet, or flat and positive"
    unit = positive and bool(np.all(np.asarray(getattr(support, "upper_bound", 2)) <= 1))
    if prior.law in ("Beta", "Dirichlet") or (unit and any(use.law in _PROBABILITY_ARGUMENTS for use in rest.values())):
        law = "Dirichlet" if prior.law == "Dirichlet" else "Beta"
        allowed, what = {COPY, FREE, ZERO, *[FLIPPED] * (law == "Beta")}, f"does not have {name!r} as its probabilities"
        return _Conjugacy(
            law, 1, {key: f"{u.site} {what}" for key, u in rest.items() if not _enters_as_probability(u, allowed)}
        )
    found = {key: _exponent_powers(use) for key, use in rest.items()}
    later = (min(powers) for key, powers in found.items() if powers and key[0] != "initial")
    power = _PRIOR_POWERS.get(prior.law) or next(later, 1.0)
    what = f"does not have a multiple of {name!r} as its {'variance' if power < 0 else 'precision or rate'} alone"
    return _Conjugacy("Gamma", power, {k: f"{rest[k].site} {what}" for k, own in found.items() if own != {power}})


def _normaliser_and_exponent(factor: Factor) -> Array:
    """The two parts of a log density that depend on its scale or rate. The exponent is negated."""
    name, args, _ = factor.law()
    if name in GAUSSIAN:
        white, log_scales = factor.whitened()
        return jnp.stack([-jnp.sum(log_scales), jnp.sum(white**2) / 2])
    seen = True if factor.seen is None else factor.seen
    rate, value = jnp.where(seen, args[-1], 1.0), jnp.where(seen, factor.value, 1).astype(float)
    count = {"Poisson": value, "Exponential": jnp.ones_like(value)}.get(name, args[0])
    exposure: Any = {"Poisson": 1.0, "InverseGamma": 1 / value}.get(name, value)
    return jnp.stack([jnp.sum(times_log(count, rate)), jnp.sum(rate * exposure)])


def _gamma(prior: Law, power: float, factors: Callable[[Array], Any], like: Array, stream: Stream) -> Array:
    def parts(logs: Array) -> Array:
        return sum(map(_normaliser_and_exponent, factors(jnp.exp(logs))), jnp.zeros(2))

    shape, rate = jax.jacrev(parts)(jnp.zeros_like(like)) / power
    if prior.name == "Flat":
        shape += 1 / power
    else:
        shape, rate = shape + (1.0 if prior.name == "Exponential" else prior.args[0]), rate + prior.args[-1]
    if not prior.bounds:
        value = from_log((variates.log_gamma(stream, shape) - jnp.log(rate)) / power)
        return jnp.where(rate > 0, value, jnp.inf ** (1 / power))
    low, high = (jnp.maximum(end, 0.0) ** power for end in prior.bounds[:: 1 if power > 0 else -1])
    return jnp.clip(truncated.gamma(stream, shape, rate, low, high) ** (1 / power), *prior.bounds)


def _beta_or_dirichlet(prior: Law, factors: Callable[[Array], Any], like: Array, stream: Stream) -> Array:
    gradient = jax.grad(lambda value: sum((jnp.sum(factor.unchecked()) for factor in factors(value)), jnp.zeros(())))
    if prior.name == "Dirichlet":
        return from_log(jax.nn.log_softmax(variates.log_gamma(stream, prior.args[0] + gradient(jnp.ones_like(like)))))
    # The gradient is a / t - b / (1 - t), so its values at t = 1/2 and t = 1/4 give the counts a and b.
    half, quarter = jax.vmap(gradient)(jnp.stack([jnp.full_like(like, 0.5), jnp.full_like(like, 0.25)]))
    failures = jnp.maximum(3 * (quarter - 2 * half) / 8, 0.0)
    first, second = prior.args or (1.0, 1.0)
    first, second = first + jnp.maximum(half / 2 + failures, 0.0), second + failures
    if not prior.bounds:
        return Beta().draw((first, second), None, stream)
    return truncated.beta(stream, first, second, *prior.bounds)


@dataclasses.dataclass(frozen=True)
class Conjugate(Block):
    """An exact draw of a variance, a precision, a rate or probabilities. Several names are drawn in turn."""

    def refusal(self, graph: Graph) -> str | None:
        for name in self.names:
            found = own_law_obstacle(graph, name) or _classify(graph, name)
            if reason := found if isinstance(found, str) else first_obstacle(found.others):
                return reason
        return None

    def reason(self, graph: Graph) -> str:
        def one(name: str) -> str:
            found: Any = _classify(graph, name)
            powers = {1: "gamma", -1: "inverse gamma"}.get(found.power, f"gamma in its power {found.power:g}")
            law = {"Gamma": powers, "Beta": "beta"}.get(found.law, found.law)
            truncation = "truncated " * own_use(graph, name).truncated
            return f"{truncation}{law}" + ", with a Metropolis test for the initial state" * bool(found.others)

        return f"its conditional is {'; '.join(map(one, self.names))}"

    def update(self, current: Current, memory: Any, stream: Stream) -> Update:
        mean_acceptance = 0.0
        for number, name in enumerate(self.names):
            current, _, acceptance = _redrawn(current, name, stream.child(number))
            mean_acceptance += acceptance / len(self.names)
        return Update(current, None, mean_acceptance)


def _redrawn(current: Current, name: str, stream: Stream) -> Update:
    found, own = _classify(current.graph, name), own_key(current.graph, name)
    assert not isinstance(found, str)
    keys = [key for key in uses(current.graph, name) if key != own and key not in found.others]
    prior = current.factors([own])[own].law()

    def factors(value: Array) -> Any:
        return current.replace({name: value}).factors(keys).values()

    draw_stream, accept_stream = stream.split(2)
    if found.law == "Gamma":
        value = _gamma(prior, found.power, factors, current[name], draw_stream)
    else:
        value = _beta_or_dirichlet(prior, factors, current[name], draw_stream)
    return corrected(current, current.replace({name: value}), found.others, accept_stream)
