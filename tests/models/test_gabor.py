"""The audio model's samplers on 8 samples, against enumeration of the atoms and the clicks."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import ssmppl as ssm
from ssmppl import audio, samplers
from ssmppl._src.language.graph.cache import graph_of
from ssmppl._src.toolkits.audio.blocks import Atoms, SignalLevel
from ssmppl.models.gabor import FIELD, LEVEL, NOISE, dictionary, sparse_audio, synthesised
from tests.support.checks import assert_posterior

slow = pytest.mark.slow
Y = np.array([0.9, 1.4, -2.5, np.nan, 0.2, -0.6, -1.1, 1.9])
SEEN, IMPULSE = ~np.isnan(Y), 9.0
VARIANCES = np.array([[3.0, 6], [8, 2], [1.5, 4]])
FIXED = {"density": 0.4, "stay_off": 0.7, "stay_on": 0.85, "stay_clean": 0.8, "stay_click": 0.5, "click_chance": 0.2}
CLICKS = np.array(list(itertools.product([0, 1], repeat=8)))


def columns(bins):
    """G, shaped (sample, atom, 2), with each frame laid down in its place."""
    whole = np.zeros((16, 3, bins, 2))
    for frame in range(3):
        whole[4 * frame : 4 * frame + 8, frame] = dictionary(8, bins).transpose(2, 0, 1)
    return whole[4:12].reshape(8, -1, 2)


def test_the_atoms_make_a_tight_frame():
    matrix, weights = columns(5).reshape(8, -1), np.random.default_rng(0).normal(size=(3, 5, 2))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(8), atol=1e-12)
    np.testing.assert_allclose(synthesised(dictionary(8), weights, 7), (matrix @ weights.ravel())[:7], atol=1e-12)


@pytest.mark.parametrize(
    ("block", "fits"),
    [
        (Atoms(window=8, impulse=9.0), True),
        (SignalLevel(window=8, impulse=9.0), True),
        (Atoms(window=10, impulse=9.0), False),
        (Atoms(window=8, impulse=4.0), False),
        (Atoms(window=8), False),
        (Atoms(("active", "weights", "noise_variance"), window=8, impulse=9.0), False),
        (SignalLevel(window=8, prior="frequency", impulse=9.0), False),
    ],
    ids=str,
)
def test_a_block_refuses_a_model_with_other_settings(x64, block, fits):
    """There are three frames of three atoms in each case, so no shape gives the mismatch away."""
    graph = graph_of(sparse_audio(8, 8, impulse=9, bins=3), {"y": ()})
    assert (block.refusal(graph) is None) == fits


@pytest.mark.parametrize(("atoms", "clicks"), [("time", "markov"), ("field", "bernoulli"), ("frequency", "none")])
def test_a_restorers_blocks_fit_its_model(atoms, clicks):
    method = audio.Restorer(8, atoms, clicks, sampled=True)
    graph, (first, _, last) = graph_of(method.model(11), {"y": ()}), method.blocks()
    assert first.refusal(graph) is None and last.refusal(graph) is None


@slow
def test_the_level_leaves_the_variances_to_the_plan():
    plan = ssm.gibbs.plan(sparse_audio(8, 8, clicks="none"), {"y": Y}, [Atoms(window=8), SignalLevel(window=8)])
    assert ssm.gibbs.Conjugate("variances") in plan.blocks


def log_prior_of_atoms(flags, prior):
    if prior == "field":
        pairs = (flags[:, 1:] * flags[:, :-1]).sum((1, 2)) + (flags[..., 1:] * flags[..., :-1]).sum((1, 2))
        return FIELD[0] * flags.sum((1, 2)) + FIELD[1] * pairs
    last = (
        np.pad(flags, ((0, 0), (1, 0), (0, 0)))[:, :-1]
        if prior == "time"
        else np.pad(flags, ((0, 0), (0, 0), (1, 0)))[..., :-1]
    )
    return stats.bernoulli.logpmf(flags, 0.4 if prior == "bernoulli" else np.where(last, 0.85, 0.3)).sum((1, 2))


def log_prior_of_clicks(prior):
    probabilities = np.c_[np.full(256, 0.2 / 0.7), np.where(CLICKS[:, :-1], 0.5, 0.2)] if prior == "markov" else 0.2
    return stats.bernoulli.logpmf(CLICKS, probabilities).sum(1)


def fitted(model, blocks, store, **fixed):
    names = {name for block in ssm.gibbs.plan(model, {"y": Y}, blocks).blocks for name in block.names}
    fixed = {name: value for name, value in FIXED.items() if name in names} | fixed
    return ssm.fit(model, {"y": Y}, samplers.Gibbs(blocks=blocks, store=store), 1, 20000, fixed)


def assert_probabilities(flags, exact):
    for k, probability in enumerate(exact):
        assert_posterior(
            flags.reshape(1, -1, len(exact))[..., k] * 1.0, probability, np.sqrt(probability * (1 - probability))
        )
    assert np.abs(flags.mean((0, 1)).ravel() - exact).max() < 0.02


@pytest.mark.parametrize(
    ("atoms", "clicks", "sampled", "bins"),
    [
        ("time", "markov", False, 2),
        pytest.param("frequency", "bernoulli", True, 2, marks=slow),
        pytest.param("field", "markov", False, 2, marks=slow),
        pytest.param("bernoulli", "markov", True, 1, marks=slow),
    ],
)
def test_atoms_and_clicks_match_enumeration(atoms, clicks, sampled, bins):
    """With three atoms, the background's variance is unknown too."""
    noises = np.array([0.5]) if bins == 2 else np.geomspace(0.005, 50, 60)
    fixed = {"variances": VARIANCES[:, :bins], "level": 1.0} | ({"noise_variance": 0.5} if bins == 2 else {})
    block = Atoms(("active", "weights", *["noise_variance"] * (bins == 1)), 8, atoms, IMPULSE, sampled)
    model = sparse_audio(8, 8, atoms, clicks, IMPULSE, bins)
    fit = fitted(model, [block], ["active", "click", "signal", *["noise_variance"] * (bins == 1)], **fixed)
    flags = np.array(list(itertools.product([0, 1], repeat=3 * bins)))
    prior = np.einsum("skc,fk,tkc->fst", columns(bins), flags * fixed["variances"].ravel(), columns(bins))[..., SEEN]
    covariance = prior[:, None, None, SEEN] + (noises[:, None] * (1 + IMPULSE * CLICKS[:, None, SEEN]))[
        ..., None
    ] * np.eye(7)
    solved = np.linalg.solve(covariance, Y[SEEN])
    log_densities = -(solved @ Y[SEEN] + np.linalg.slogdet(covariance)[1]) / 2 + log_prior_of_clicks(clicks)[:, None]
    log_densities += log_prior_of_atoms(flags.reshape(-1, 3, bins), atoms)[:, None, None]
    weights = special.softmax(log_densities + stats.invgamma.logpdf(noises, NOISE[0], scale=NOISE[1]) + np.log(noises))
    active = fit.draws["active"]
    assert_probabilities(active.swapaxes(2, 3) if atoms == "frequency" else active, weights.sum((1, 2)) @ flags)
    assert_probabilities(fit.draws["click"], weights.sum((0, 2)) @ CLICKS)
    signal = np.einsum("fcn,fst,fcnt->s", weights, prior, solved)
    assert np.all(np.abs(fit.mean["signal"] - signal) < 4 * fit.summary()["mcse_mean"].filter(like="signal"))
    if bins == 1:
        probabilities, logs = weights.sum((0, 1)), np.log(noises)
        assert_posterior(
            np.log(fit.draws["noise_variance"]),
            probabilities @ logs,
            np.sqrt(probabilities @ logs**2 - (probabilities @ logs) ** 2),
        )


@slow
def test_clicks_of_varying_size_match_their_closed_form():
    """Murphy's (7.15), with no atoms."""
    silent = {"active": np.zeros((3, 1)), "weights": np.zeros((3, 1, 2)), "variances": np.ones((3, 1)), "level": 1.0}
    fit = fitted(sparse_audio(8, 8, bins=1), [], ["click"], noise_variance=0.3, **silent)
    rate = 20 + Y**2 / 0.6
    loud = special.gamma(1.5) * special.gammainc(1.5, rate) / special.gammainc(1, 20) * 20 / rate**1.5
    log_densities = np.nansum(np.where(CLICKS, np.log(loud), -(Y**2) / 0.6), 1) + log_prior_of_clicks("markov")
    exact = special.softmax(log_densities) @ CLICKS
    assert np.abs(fit.mean["click"] - exact).max() < 0.02


@slow
def test_with_no_data_the_level_keeps_its_prior():
    method = samplers.Gibbs(blocks=audio.Restorer(8, "bernoulli").blocks(), store="level")
    model = sparse_audio(8, 8, "bernoulli", "none", bins=2)
    fit = ssm.fit(model, {"y": np.full(8, np.nan)}, method, 1, 20000, {"noise_variance": 1.0, "density": 0.4})
    assert_posterior(np.log(fit.draws["level"]), special.digamma(1) - np.log(LEVEL[1]), np.pi / np.sqrt(6))


def test_a_time_column_says_which_samples_the_rows_are():
    model = sparse_audio(8, 8, "bernoulli", "none", bins=2)
    method = samplers.Gibbs([Atoms(window=8, prior="bernoulli")])
    fixed = {"variances": VARIANCES, "level": 1.0, "noise_variance": 0.5, "density": 0.4}
    fit = ssm.fit(model, {"y": Y[SEEN], "n": np.flatnonzero(SEEN)}, method, 1, 4000, fixed, time="n")
    flags = np.array(list(itertools.product([0, 1], repeat=6)))
    prior = np.einsum("skc,fk,tkc->fst", columns(2)[SEEN], flags * VARIANCES.ravel(), columns(2)[SEEN])
    log_densities = np.array([stats.multivariate_normal.logpdf(Y[SEEN], cov=own + 0.5 * np.eye(7)) for own in prior])
    weights = special.softmax(log_densities + stats.bernoulli.logpmf(flags, 0.4).sum(1))
    means = np.einsum("skc,fk,tkc->fst", columns(2), flags * VARIANCES.ravel(), columns(2)[SEEN])
    signal = np.einsum("f,fst,ft->s", weights, means, np.linalg.solve(prior + 0.5 * np.eye(7), Y[SEEN]))
    assert np.all(np.abs(fit.mean["signal"] - signal) < 4 * fit.summary()["mcse_mean"].filter(like="signal"))
