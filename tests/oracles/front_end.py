"""The front end's equations, one frame at a time in float64, with nothing taken from asrkit."""

import numpy as np

RATE, SIZE, SHIFT, POINTS, BINS, CEPSTRA = 16000, 400, 160, 512, 23, 13
LIFTER = 1 + 11 * np.sin(np.pi * np.arange(CEPSTRA) / 22)


def speech_like(samples, seed=0):
    """Harmonics of a gliding pitch that swell and fade, in noise, on the steps of 16 bits."""
    random, times = np.random.default_rng(seed), np.arange(samples) / RATE
    phases = 2 * np.pi * (110 + 10 * (seed % 8) + 15 * times) * times
    voice = sum(np.sin(k * phases + k) / k * (1.2 + np.sin(k / 2)) for k in range(1, 30))
    signal = 3000 * voice * np.sin(4 * times) ** 2 + 60 * random.standard_normal(samples)
    return (signal.round() / 32768).astype(np.float32)


def mel(hertz):
    return 1127 * np.log(1 + hertz / 700)


def warped(hertz, warp, low=20, high=8000):
    lower, upper = 100 * max(1, warp), 7500 * min(1, warp)
    if hertz < lower:
        return low + (lower / warp - low) / (lower - low) * (hertz - low)
    if hertz < upper:
        return hertz / warp
    return high + (high - upper / warp) / (high - upper) * (hertz - high)


def filter_bank(warp):
    """The triangles, and their centres in Hz."""
    plain = 700 * (np.exp(np.linspace(mel(20), mel(8000), BINS + 2) / 1127) - 1)
    corners = np.array([warped(hertz, warp) for hertz in plain])
    mels = mel(np.arange(POINTS // 2 + 1) * RATE / POINTS)
    return [np.interp(mels, mel(corners[m : m + 3]), [0, 1, 0]) for m in range(BINS)], corners[1:-1]


def mel_energies(waveform, triangles):
    window = (0.5 - 0.5 * np.cos(2 * np.pi * np.arange(SIZE) / (SIZE - 1))) ** 0.85
    for start in range(0, len(waveform) - SIZE + 1, SHIFT):
        frame = 32768 * waveform[start : start + SIZE].astype(np.float64)
        frame -= frame.mean()
        frame -= 0.97 * np.append(frame[0], frame[:-1])
        power = abs(np.fft.rfft(frame * window, POINTS)) ** 2
        yield np.array([triangle @ power for triangle in triangles])


def mfcc(waveform, warp):
    orders, bins = np.arange(CEPSTRA)[:, None], np.arange(BINS)
    dct = np.sqrt(np.where(orders, 2, 1) / BINS) * np.cos(np.pi * orders * (bins + 0.5) / BINS)
    energies = mel_energies(waveform, filter_bank(warp)[0])
    return np.array([LIFTER * (dct @ np.log(each)) for each in energies])


def plp(waveform, warp, order=12):
    """Solves the normal equations outright, and takes the cepstrum from the model's spectrum."""
    (triangles, centres), frames = filter_bank(warp), []
    weights = centres**4 / (centres**2 + 1.6e5) ** 2 * (centres**2 + 1.44e6) / (centres**2 + 9.61e6)
    for energies in mel_energies(waveform, triangles):
        lags = np.fft.irfft(np.pad((weights * energies) ** 0.33333, 1, "edge"))[: order + 1]
        toeplitz = lags[abs(np.subtract.outer(np.arange(order), np.arange(order)))]
        predictor = np.linalg.solve(toeplitz, lags[1:])
        response = np.fft.rfft(np.append(1, -predictor), 4096)
        cepstra = np.fft.irfft(-np.log(abs(response) ** 2))[:CEPSTRA]
        cepstra[0] = np.log(lags[0] - predictor @ lags[1:])
        frames.append(LIFTER * cepstra)
    return np.array(frames)


def voicing(waveform):
    padded, peaks = np.pad(waveform.astype(np.float64), 120, "symmetric"), []
    for start in range(0, len(waveform) - SIZE + 1, SHIFT):
        frame = padded[start : start + 640] - padded[start : start + 640].mean()
        lags = [np.mean(frame[lag:] * frame[: 640 - lag]) for lag in (0, *range(40, 201))]
        peaks.append(max(lags[1:]) / lags[0])
    return np.array(peaks)
