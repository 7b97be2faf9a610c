"""From file to file. Most tests replace the sampler by halving the samples, so that every sample can be checked."""

import os
import subprocess
import sys
import tracemalloc
import wave

import numpy as np
import pytest
import soundfile

import ssmppl as ssm
from ssmppl import audio
from ssmppl._src.cli.main import main
from ssmppl._src.toolkits.audio import restoring

SMALL = audio.Restorer(window=16, block=200)
SOUND = np.random.default_rng(0).integers(-60, 60, (1000, 2)) / 64


@pytest.fixture
def halving(monkeypatch):
    monkeypatch.setattr(restoring, "_restored_block", lambda samples, *_: samples / 2)


@pytest.fixture
def source(tmp_path):
    soundfile.write(tmp_path / "in.wav", SOUND, 8000)
    return tmp_path / "in.wav"


@pytest.mark.parametrize("length", [1, 31, 199, 200, 201, 367, 368, 369, 1000])
def test_blocks_join_up_at_any_length(halving, length):
    np.testing.assert_allclose(audio.restore(SOUND[:length, 0], SMALL), SOUND[:length, 0] / 2, atol=1e-15)


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"])
@pytest.mark.parametrize(("form", "channels"), [("WAV", 1), ("WAV", 2), ("WAVEX", 2), ("RF64", 2)])
def test_the_format_is_kept(halving, tmp_path, subtype, form, channels):
    with soundfile.SoundFile(tmp_path / "é in.WAV", "w", 44100, channels, subtype, format=form) as file:
        file.title = "Side A"
        file.write(SOUND[:, :channels])
    audio.restore_file(tmp_path / "é in.WAV", tmp_path / "out.wav", SMALL)
    with soundfile.SoundFile(tmp_path / "out.wav") as file:
        assert (file.samplerate, file.subtype, file.format, file.title) == (44100, subtype, form, "Side A")
        np.testing.assert_allclose(file.read(always_2d=True), SOUND[:, :channels] / 2, atol=1e-15)


def test_samples_are_rounded_and_clipped(monkeypatch, source):
    monkeypatch.setattr(restoring, "_restored_block", lambda samples, *_: 2 * samples - 0.4 / 32768)
    audio.restore_file(source, source.with_name("out.wav"), SMALL)
    with wave.open(str(source.with_name("out.wav"))) as file:
        found = np.frombuffer(file.readframes(1000), "<i2").reshape(-1, 2)
    np.testing.assert_array_equal(found, np.clip(SOUND * 65536, -32768, 32767))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: path.write_text("time,y\n0,1\n"), "is not a WAV file"),
        (lambda path: path.write_bytes(b""), "is not a WAV file"),
        (lambda path: path.write_bytes(path.read_bytes()[:30]), "damaged"),
        (lambda path: soundfile.write(path, SOUND, 8000, format="FLAC"), "is FLAC"),
        (lambda path: soundfile.write(path, SOUND, 8000, "IMA_ADPCM"), "IMA ADPCM"),
        (lambda path: soundfile.write(path, SOUND[:0], 8000), "has no samples"),
        (lambda path: soundfile.write(path, [0.0, np.nan], 8000, "FLOAT"), "nan at sample 1 of channel 0"),
        (lambda path: path.unlink(), "No such file"),
        (lambda path: (path.unlink(), path.mkdir()), "is a folder"),
    ],
)
def test_another_file_gets_a_clear_error(source, capsys, make, message):
    make(source)
    assert main(["restore", str(source), str(source.with_name("out.wav"))]) == 1
    assert message in capsys.readouterr().err and set(os.listdir(source.parent)) <= {"in.wav"}


def test_a_file_that_is_cut_short_is_restored_with_a_warning(halving, source):
    source.write_bytes(source.read_bytes()[:-400])
    with pytest.warns(ssm.InferenceWarning, match="3600 of the 4000 bytes"):
        audio.restore_file(source, source.with_name("out.wav"), SMALL)
    assert soundfile.info(source.with_name("out.wav")).frames == 900


def test_no_file_is_ever_lost(monkeypatch, source):
    original, target, link = source.read_bytes(), source.with_name("out.wav"), source.with_name("link.wav")
    target.write_bytes(b"earlier")
    link.symlink_to(source)
    for same in (source, link):
        with pytest.raises(ssm.DataError, match="the recording itself"):
            audio.restore_file(source, same, SMALL, overwrite=True)
    with pytest.raises(ssm.DataError, match="exists"):
        audio.restore_file(source, target, SMALL)
    calls = iter(range(5))
    monkeypatch.setattr(restoring, "_restored_block", lambda samples, *_: samples / [1, 1, 1, 1][next(calls)])
    with pytest.raises(IndexError):
        audio.restore_file(source, target, SMALL, overwrite=True)
    assert (source.read_bytes(), target.read_bytes()) == (original, b"earlier")
    assert sorted(os.listdir(source.parent)) == ["in.wav", "link.wav", "out.wav"]
    monkeypatch.setattr(restoring, "_restored_block", lambda samples, *_: samples)
    assert main(["restore", str(source), str(target), "--overwrite"]) == 0 and target.read_bytes() == original


@pytest.mark.parametrize("samples", [[], [[1.0, 2.0]], [1.0, np.inf], ["a"], np.ones(4, np.uint8), np.ones((2, 2, 2))])
def test_bad_samples_are_refused(samples):
    with pytest.raises(ssm.DataError, match="samples"):
        audio.restore(samples)


@pytest.mark.slow
def test_a_fit_takes_the_options_of_any_other():
    method, samples = audio.Restorer(8, clicks="none", sweeps=4), np.random.default_rng(0).normal(size=16)
    options = {"draws": 6, "fixed": {"noise_variance": 0.1}, "start": {"level": 2.0}}
    found = method.fit(samples, **options)
    assert found.stats["lp"].shape == (1, 6) and found.fixed == options["fixed"]


@pytest.mark.parametrize(
    "settings",
    [{"window": 7}, {"atoms": "x"}, {"impulse": 0}, {"impulse": 9, "clicks": "none"}, {"block": 100}, {"sweeps": 0}],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(ssm.MethodError, match=next(iter(settings))):
        audio.Restorer(**settings)


def test_reading_and_writing_hold_one_block(halving, tmp_path):
    peaks = []
    for copies in (50, 500):
        soundfile.write(tmp_path / "in.wav", np.tile(SOUND, (copies, 1)), 8000)
        tracemalloc.start()
        audio.restore_file(tmp_path / "in.wav", tmp_path / f"{copies}.wav")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.slow
def test_the_command_restores_a_stereo_recording(tmp_path):
    rng, times = np.random.default_rng(1), np.arange(12000)
    clean = np.stack([0.2 * np.sin(0.11 * times) + 0.1 * np.sin(0.37 * times), 0.02 * np.sin(0.2 * times)], axis=1)
    noisy = clean + [0.02, 0.002] * rng.normal(size=clean.shape) * np.where(times % 200 < 8, 10, 1)[:, None]
    clean[:300], noisy[:300] = 0, 0
    soundfile.write(tmp_path / "in.wav", noisy, 22050, "PCM_24")
    subprocess.run([sys.executable, "-m", "ssmppl", "restore", tmp_path / "in.wav", tmp_path / "out.wav"], check=True)
    found = soundfile.read(tmp_path / "out.wav")[0]
    assert not found[:300].any()
    assert np.all(np.linalg.norm(found - clean, axis=0) < np.linalg.norm(noisy - clean, axis=0) / 10 ** (10 / 20))
