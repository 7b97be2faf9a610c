"""Chapter 7: removing clicks and background noise from audio, with synthetic tones for the private recording."""

import matplotlib.pyplot as plt
import numpy as np

from ssmppl.audio import Restorer

LENGTH, RATE = 8192, 22050
STAY_CLEAN, STAY_CLICK = 0.995, 0.9


def tones(length):
    """Decaying notes with six harmonics each, one every 2048 samples."""
    signal = np.zeros(length)
    for number, onset in enumerate(range(0, length, 2048)):
        seconds, pitch = np.arange(length - onset) / RATE, (262, 330, 392, 523)[number % 4]
        note = sum(np.sin(2 * np.pi * k * pitch * seconds + k) * np.exp(-6 * k * seconds) / k for k in range(1, 7))
        signal[onset:] += note * -np.expm1(-400 * seconds)
    return signal


def corrupted(signal, impulse, snr, rng):
    """With noise from the model, scaled to this signal-to-noise ratio. Also gives where the clicks are."""
    clicks = np.zeros(len(signal), bool)
    for t in range(1, len(signal)):
        clicks[t] = rng.random() < (STAY_CLICK if clicks[t - 1] else 1 - STAY_CLEAN)
    # 1 / (1 + lambda) is exponential with rate 20, of which a share of 2e-9 lies above 1.
    inflation = 1 + impulse if impulse else 1 / np.minimum(rng.exponential(1 / 20, len(signal)), 1)
    noise = rng.normal(size=len(signal)) * np.sqrt(np.where(clicks, inflation, 1))
    return signal + noise * np.linalg.norm(signal) / np.linalg.norm(noise) / 10 ** (snr / 20), clicks


def decibels(signal, estimate):
    return 20 * np.log10(np.linalg.norm(signal) / np.linalg.norm(signal - estimate))


def restored(noisy, **settings):
    scale = np.sqrt(np.mean(noisy**2))
    mean = Restorer(**settings).fit(noisy / scale, seed=0).mean
    return mean | {"signal": scale * mean["signal"]}


def _figure(signal, noisy, clicks, found, without):
    figure, axes = plt.subplots(3, figsize=(9, 7), layout="constrained")
    middle = np.argmax(np.abs(noisy - signal))
    for axis, span in zip(axes, (slice(None), slice(max(middle - 150, 0), middle + 150)), strict=False):
        times = np.arange(LENGTH)[span]
        axis.plot(times, noisy[span], color="0.75", lw=0.6, label="noisy")
        axis.plot(times, without["signal"][span], color="C1", lw=0.6, label="no click model")
        axis.plot(times, signal[span], color="k", lw=0.8, label="clean")
        axis.plot(times, found["signal"][span], color="C0", lw=0.8, label="restored")
    axes[1].legend(ncols=4)
    axes[2].fill_between(np.arange(LENGTH), found["click"], color="C0", label="probability of a click")
    axes[2].plot(np.flatnonzero(clicks), np.full(clicks.sum(), 1.05), "|", color="C3", label="true clicks")
    axes[2].set(xlabel="sample", ylim=(0, 1.35))
    axes[2].legend(ncols=2, loc="upper center")
    return figure


def run(report):
    signal, rng = tones(LENGTH), np.random.default_rng(0)
    noisy, clicks = corrupted(signal, None, 6.1, rng)
    report.note("Table 7.2, noisy (dB)", decibels(signal, noisy), 6.10)
    without = restored(noisy, atoms="bernoulli", clicks="none", sweeps=300)
    report.note("no click model (dB)", baseline := decibels(signal, without["signal"]), 10.34)
    scores = []
    for label, sampled, published in (("marginalised", False, 17.55), ("sampled z", True, 17.48)):
        # The thesis averages 100 sweeps. After so few, the two differ by 0.8 dB here.
        found = restored(noisy, atoms="bernoulli", sampled=sampled, sweeps=300)
        scores.append(decibels(signal, found["signal"]))
        report.check(f"{label} (dB)", scores[-1], published, scores[-1] >= baseline + 3, "3 dB over no click model")
        report.near(f"{label}: p00", found["stay_clean"], STAY_CLEAN, 0.01)
        report.note(f"{label}: p11", found["stay_click"], STAY_CLICK)
        report.note(f"{label}: share of clicks found", np.mean(found["click"][clicks] > 0.5), "0.89-0.90")
    gap = abs(scores[0] - scores[1])
    report.check("gap between the two samplers (dB)", gap, 0.07, gap <= 0.5, "at most 0.5")
    report.plot("audio", _figure(signal, noisy, clicks, found, without))

    score = decibels(signal, restored(noisy, atoms="time")["signal"])
    report.note("with a Markov prior in time for the atoms (dB)", score)

    noisy = corrupted(signal, None, 6.96, rng)[0]
    models = {"no": ({"clicks": "none"}, 9.65), "a fixed": ({"impulse": 100}, 13.36), "a variable": ({}, 13.47)}
    for label, (settings, published) in models.items():
        score = decibels(signal, restored(noisy, atoms="bernoulli", **settings)["signal"])
        report.note(f"Table 7.1, with {label} size of click (dB)", score, published)
