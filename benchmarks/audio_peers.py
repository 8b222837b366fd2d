"""What a practitioner would use on audio instead: a steered-power map, and OpenSoundscape's localizer."""

import importlib.util
import itertools
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import soundfile
from scipy import fft, ndimage, signal

COLUMNS = ["time", "end", "x", "y", "z"]
_HOP, _SOURCES, _POINTS, _KEPT = 0.25, 4, 4000, 40
_INCOHERENT = 1.0  # s across the array, beyond which onset strength is steered in place of the phase


def channels(folder: Path) -> tuple[np.ndarray, int, np.ndarray]:
    """The audio, its rate, and the receivers."""
    table = pd.read_csv(folder / "receivers.csv")
    files = {name: soundfile.read(folder / name, always_2d=True, dtype="float32") for name in set(table["file"])}
    audio = np.array([files[name][0][:, channel - 1] for name, channel in table[["file", "channel"]].to_numpy()])
    return audio, next(iter(files.values()))[1], table[list("xyz")].to_numpy(float)


def _onset_strength(audio: np.ndarray, rate: int, band: list[float]) -> np.ndarray:
    """At 1 kHz."""
    power = signal.sosfilt(signal.butter(4, band, "bandpass", fs=rate, output="sos"), audio) ** 2
    power = power[:, : power.shape[1] // (rate // 1000) * (rate // 1000)].reshape(len(audio), -1, rate // 1000).mean(2)
    after, before = (ndimage.uniform_filter1d(power, n, origin=at) for n, at in ((10, -5), (100, 49)))
    floor = np.array([np.median(own[own > own.max() * 1e-8]) for own in power])[:, None]
    return np.log(after.clip(floor) / np.roll(before, 1, axis=1).clip(floor)).clip(0) ** 2


def srp_phat(folder: Path, case: dict[str, Any]) -> pd.DataFrame:
    """Up to four sources a window, on a refined grid, each blanked once found. Its `score` is for a threshold."""
    (audio, rate, receivers), speed, (low, high) = channels(folder), case["speed"], case["band"]
    a, b = np.triu_indices(len(receivers), 1)
    crossing, finer = np.linalg.norm(receivers[a] - receivers[b], axis=1).max() / speed, 4
    coherent = crossing < _INCOHERENT
    if not coherent:
        audio, rate, finer = _onset_strength(audio, rate, case["band"]), 1000, 1
    hop = _HOP if coherent else audio.shape[1] / rate
    length, reach, found = int((hop + crossing) * rate), int(crossing * rate * finer) + 2, []
    size = fft.next_fast_len(length + reach, real=True)
    inside = np.abs(fft.rfftfreq(size, 1 / rate) - (low + high) / 2) <= (high - low) / 2
    lower, upper = np.reshape(case["region"], (3, 2)).T.astype(float)
    finest = max(crossing / 400, 1 / (rate * finer))  # s; the receivers are surveyed no better
    for start in np.arange(0, audio.shape[1] / rate - hop / 2, hop):
        spectra = fft.rfft(audio[:, int(start * rate) :][:, :length], size)
        spectra = spectra * inside / (np.abs(spectra) + 1e-12) if coherent else spectra
        spectra /= np.linalg.norm(spectra, axis=1, keepdims=True) + 1e-12
        curves = np.roll(fft.irfft(spectra[b] * spectra[a].conj(), size * finer), reach, axis=1)[:, : 2 * reach + 1]
        curves *= size * finer / 2
        for _ in range(_SOURCES):
            side = (np.prod((upper - lower)[upper > lower]) / _POINTS) ** (1 / (upper > lower).sum())
            axes = [np.linspace(p, q, 1 + int(np.ceil((q - p) / side))) for p, q in zip(lower, upper, strict=True)]
            points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
            while True:
                times = np.linalg.norm(points[:, None] - receivers, axis=2) / speed
                lags = np.round((times[:, b] - times[:, a]) * rate * finer).astype(int) + reach
                width = 2 * int(max(side / speed / 2, finest) * rate * finer) + 1
                scores = ndimage.maximum_filter1d(curves, width)[np.arange(len(a)), lags].mean(axis=1)
                order = np.argsort(-scores)
                if side / speed < finest:
                    break
                side /= 3
                steps = np.array(list(itertools.product(*[(-1, 0, 1) if free else (0,) for free in upper > lower])))
                points = (points[order[:_KEPT], None] + side * steps).reshape(-1, 3).clip(lower, upper)
            found.append((start - coherent * crossing / 2, start + hop, *points[order[0]], scores[order[0]]))
            blank = int((2 * finest + (1 / (high - low) if coherent else 0.02)) * rate * finer)
            curves[np.abs(np.arange(2 * reach + 1) - lags[order[0], :, None]) <= blank] = 0
    return pd.DataFrame(found, columns=[*COLUMNS, "score"])


def has_opensoundscape() -> bool:
    return "opensoundscape" in sys.modules or importlib.util.find_spec("opensoundscape") is not None


def opensoundscape(folder: Path, case: dict[str, Any], truth: pd.DataFrame) -> pd.DataFrame:
    """It needs detections, so it is told when each sound was, and its nearest receiver. It takes no region."""
    if "opensoundscape" not in sys.modules:  # its own first file would load its neural networks too
        spec: Any = importlib.util.find_spec("opensoundscape")
        sys.modules["opensoundscape"] = importlib.util.module_from_spec(spec)
    from opensoundscape.localization import SpatialEvent

    (audio, rate, receivers), speed, found = channels(folder), case["speed"], []
    free = 3 if case["region"][4] < case["region"][5] else 2
    longest = np.linalg.norm(receivers[:, None] - receivers, axis=2).max() / speed
    margin, centre = int((2 * longest + 1) * rate), receivers.min(axis=0) - 1  # it stalls if it starts at 0
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        files = np.array([f"{scratch}/{number}.wav" for number in range(len(audio))])
        for name, samples in zip(files, audio, strict=True):
            soundfile.write(name, np.pad(samples, (margin, 2 * margin)), rate, "FLOAT")
        for time, end, *place in truth[COLUMNS].to_numpy(float):
            distances = np.linalg.norm(receivers - place, axis=1)
            order = distances.argsort()
            event = SpatialEvent(
                files[order], (receivers - centre)[order, :free], longest, bandpass_range=case["band"],
                receiver_start_time_offsets=[margin / rate + time + distances.min() / speed] * len(files),
                duration=max(end - time, 1.01 * longest), speed_of_sound=speed,
            )  # fmt: skip
            if (point := event.estimate_location().location_estimate) is not None:
                found.append((time, end, *(centre + np.append(point, 0)[:3])))
    return pd.DataFrame(found, columns=COLUMNS)
