"""MFCCs by kaldi-native-fbank."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.peers.process import libraries
from benchmarks.tasks import FeatureTask, Job


def mfcc(task: FeatureTask) -> Job:
    fbank = libraries().fbank
    # It reads samples one by one from a Python sequence, and a tuple faster than an array.
    waveforms = [tuple((32768 * waveform).tolist()) for waveform in task.waveforms]
    options, idle_options = _options(task.sample_rate), _options(task.sample_rate)
    idle_options.frame_opts.frame_shift_ms = 1e6  # all is read, but only one frame is computed

    def extract(options: Any, waveform: tuple[float, ...]) -> Any:
        extractor = fbank.OnlineMfcc(options)
        extractor.accept_waveform(task.sample_rate, waveform)
        extractor.input_finished()
        return extractor

    def run(options: Any) -> list[Any]:
        return [extract(options, waveform) for waveform in waveforms]

    return Job(partial(run, options), _frames, partial(run, idle_options))


def _options(sample_rate: int) -> Any:
    options = libraries().fbank.MfccOptions()
    options.frame_opts.samp_freq, options.frame_opts.dither = sample_rate, 0.0
    options.mel_opts.num_bins, options.use_energy = 23, False
    return options


def _frames(extractors: list[Any]) -> np.ndarray:
    return np.array(
        [each.get_frame(t) for each in extractors for t in range(each.num_frames_ready)]
    )
