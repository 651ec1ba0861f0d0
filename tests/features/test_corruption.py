"""Corrupted copies of speech have the fault that was asked for, and keep their timing."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from asrkit.features.bandwidth import is_narrowband
from asrkit.features.config import CorruptionConfig, FaultConfig, FeatureConfig
from asrkit.features.corruption import Playing, corrupt
from asrkit.features.extractor import FeatureExtractor

RATE = 16000
NONE = CorruptionConfig(noise_share=0, reverberation_share=0, telephone_share=0)
SOUND = (0.05 * np.random.default_rng(0).standard_normal(2 * RATE)).astype(np.float32)


def copy_of(samples, seed, size=None, **faults):
    random = np.random.default_rng(seed)
    return corrupt(samples, RATE, size or len(samples), replace(NONE, **faults), random)


@pytest.mark.parametrize("seed", range(8))
def test_noise_is_as_far_below_the_speech_as_was_asked(seed):
    copy = copy_of(SOUND, seed, noise_share=1, noise_decibels=[12, 12])
    speech = SOUND * (copy @ SOUND) / (SOUND @ SOUND)
    assert 20 * np.log10(speech.std() / (copy - speech).std()) == pytest.approx(12, abs=0.3)


@pytest.mark.parametrize("slope", [0, 1])
def test_noise_falls_with_frequency_as_was_asked(slope):
    tone = np.sin(np.arange(4 * RATE, dtype=np.float32) * 2 * np.pi * 200 / RATE)
    faults = {"noise_share": 1, "noise_decibels": [0, 0], "noise_slopes": [slope, slope]}
    spectra = (abs(np.fft.rfft(copy_of(tone, x, len(tone), **faults))) ** 2 for x in range(8))
    power = sum(spectra)  # babble, the other noise, is of the tone and adds nothing up here
    octave = power[8000:12000].mean() / power[16000:24000].mean()
    assert octave == pytest.approx(4**slope, rel=0.15)


@pytest.mark.parametrize("size", [28_000, 32_000, 35_200])
def test_a_click_stays_at_its_share_of_the_length(size):
    click = np.zeros(2 * RATE, np.float32)
    click[8000] = 1
    copy = copy_of(click, size, size, reverberation_share=1, telephone_share=1)
    assert len(copy) == size and abs(abs(copy).argmax() - size / 4) < 3 and abs(copy).max() <= 1
    assert abs(copy[size // 4 + 400 :]).max() > 100 * abs(copy[: size // 4 - 400]).max()  # echoes


def test_a_telephone_passes_nothing_above_4_khz():
    assert is_narrowband(copy_of(SOUND, 0, telephone_share=1), RATE)
    assert not is_narrowband(copy_of(SOUND, 0), RATE)


def test_silence_stays_silence():
    every = {"noise_share": 1, "reverberation_share": 1, "telephone_share": 1}
    assert not any(copy_of(np.zeros(160, np.float32), seed, **every).any() for seed in range(6))


@pytest.mark.parametrize("snip_edges", [True, False])
def test_rows_of_samples_are_centred_on_the_frames_of_the_features(snip_edges):
    config, waveform = FeatureConfig(snip_edges=snip_edges), torch.from_numpy(SOUND[:5000])
    rows, lengths = FeatureExtractor(config.as_samples())([waveform])
    first = 120 * snip_edges
    assert lengths == FeatureExtractor(config)([waveform])[1]
    assert torch.equal(rows.flatten(), waveform[first : first + rows.numel()])


def test_a_sets_copy_has_its_speed_and_only_the_faults_that_were_asked_for():
    tone = 0.1 * np.sin(2 * np.pi * 500 * np.arange(16000, dtype=np.float32) / 16000)

    def share_of_the_tone(samples):
        power = abs(np.fft.rfft(samples * np.hanning(len(samples)))) ** 2
        return power[abs(np.fft.rfftfreq(len(samples), 1 / 16000) - 625) < 10].sum() / power.sum()

    plain = Playing(1.25, FaultConfig(), 0)
    noisy = Playing(1.25, FaultConfig(noise_share=1, noise_decibels=[0, 0]), 0)
    assert share_of_the_tone(plain.play("a", tone, 16000)) > 0.999
    copies = [noisy.play(name, tone, 16000) for name in "aabcdefg"]
    assert {len(each) for each in copies} == {12800}
    assert 0.4 < min(map(share_of_the_tone, copies)) < 0.6
    assert (copies[0] == copies[1]).all() and (copies[0] != copies[2]).any()
    assert plain.inputs() != noisy.inputs()
