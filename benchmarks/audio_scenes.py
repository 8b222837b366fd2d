"""Simulated recordings, written as the public sets are: audio, receivers.csv, truth.csv and case.json.

Nothing here uses pflsim's own model. The rooms need pyroomacoustics.
"""

import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import soundfile
from scipy import signal

Random, SPEED = np.random.Generator, 343.0
ROOM = np.array([6.0, 5.0, 3.0])
WALLS = np.array(
    [[0.4, 0.4, 1], [3, 0.3, 2.3], [5.6, 0.5, 1.2], [5.7, 2.5, 2.4], [5.5, 4.6, 0.9], [3.1, 4.7, 2.2], [0.4, 4.5, 1.3],
     [0.3, 2.4, 2.5]]
)  # fmt: skip
FOREST = 40.0 * np.array([(x, y, 0.04) for x in range(3) for y in range(3)])


class Scene(NamedTuple):
    audio: np.ndarray | Iterator[np.ndarray]  # (receivers, samples), or pieces of that
    rate: int
    receivers: np.ndarray
    truth: list[tuple[float, ...]]  # time, end, x, y, z
    region: list[float]
    band: list[float]
    gate: float  # m


def write(scene: Scene, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    count = len(scene.receivers)
    pieces = [0.5 * scene.audio / np.abs(scene.audio).max()] if isinstance(scene.audio, np.ndarray) else scene.audio
    with soundfile.SoundFile(folder / "audio.wav", "w", scene.rate, count, "PCM_16") as file:
        for piece in pieces:
            file.write(piece.T.clip(-1, 1))
    table = pd.DataFrame(scene.receivers, columns=list("xyz")).assign(file="audio.wav", channel=range(1, count + 1))
    table.set_axis([f"m{n + 1}" for n in range(count)]).to_csv(folder / "receivers.csv", index_label="receiver")
    pd.DataFrame(scene.truth, columns=["time", "end", *"xyz"]).to_csv(folder / "truth.csv", index=False)
    case = {"speed": SPEED, "region": scene.region, "band": scene.band, "gate": scene.gate}
    (folder / "case.json").write_text(json.dumps(case))
    return folder


def add(channel: np.ndarray, sound: np.ndarray, at: float) -> None:
    """`at` is in samples, and may have a fraction."""
    first, padded = int(at) - 32, np.pad(sound, 32)
    shifted = np.fft.irfft(np.fft.rfft(padded) * np.exp(-2j * np.pi * np.fft.rfftfreq(len(padded)) * (at % 1)))
    part = channel[max(first, 0) : first + len(shifted)]
    part += shifted[max(-first, 0) :][: len(part)]


def speech(rng: Random, rate: int, seconds: float) -> np.ndarray:
    """Syllables of a gliding pitch under three formants, some with a hiss before them."""
    sound, start, pitch = np.zeros(int(seconds * rate)), 0.0, rng.uniform(100, 220)
    while start < seconds - 0.1:
        count = int(rng.uniform(0.12, 0.3) * rate)
        phase = np.cumsum(pitch * np.linspace(*rng.uniform(0.85, 1.15, 2), count)) / rate
        pulses = np.diff(np.floor(phase), prepend=0) + 0.01 * rng.normal(size=count)
        formants = zip(rng.uniform([300, 900, 2300], [800, 2200, 3500]), (1, 0.5, 0.2), strict=True)
        voiced = sum(gain * signal.lfilter(*signal.iirpeak(at, 6, rate), pulses) for at, gain in formants)
        hiss = np.diff(rng.normal(size=count // 3)) * 0.1 * voiced.std() * (rng.random() < 0.4)
        syllable = np.concatenate([hiss, voiced * signal.windows.tukey(count, 0.4)])
        add(sound, syllable * rng.uniform(0.5, 1) / voiced.std(), start * rate)
        start += len(syllable) / rate + rng.exponential(0.04)
    return sound


def room(rng: Random, talkers: int, reverberation: float) -> Scene:
    import pyroomacoustics

    rate, seconds = 16000, 3
    absorption, order = pyroomacoustics.inverse_sabine(reverberation, ROOM)
    box = pyroomacoustics.ShoeBox(ROOM, rate, materials=pyroomacoustics.Material(absorption), max_order=min(order, 40))
    box.add_microphone_array(WALLS.T)
    truth = []
    for place in rng.uniform([1, 1, 1.1], [5, 4, 1.8], (talkers, 3)):
        sound = speech(rng, rate, seconds)
        box.add_source(place, sound)
        levels = (sound.reshape(-1, rate // 4) ** 2).mean(axis=1)
        truth += [(n / 4 + 0.01, n / 4 + 0.24, *place) for n in np.flatnonzero(levels > levels.mean() / 4)]
    box.simulate()
    audio = box.mic_array.signals[:, : seconds * rate]
    audio = audio + rng.normal(0, audio.std() / 30, audio.shape)
    return Scene(audio, rate, WALLS + rng.normal(0, 0.01, WALLS.shape), truth, [0, 6, 0, 5, 0, 3], [300, 7000], 0.3)


def call(rng: Random, rate: int, sweep: float) -> np.ndarray:
    """A whistle whose pitch wanders by the share `sweep`."""
    count = int(rng.uniform(0.1, 0.4) * rate)
    wander = np.sin(np.linspace(0, rng.uniform(2, 12), count) + rng.uniform(0, 2 * np.pi))
    pitch = rng.uniform(2800, 6000) * (1 + sweep * wander)
    return np.sin(2 * np.pi * pitch.cumsum() / rate) * signal.windows.tukey(count, 0.3)


def tonal(rng: Random) -> Scene:
    """Nearly pure tones over hard ground, at six microphones within 4 m."""
    rate, audio, truth = 24000, rng.normal(0, 0.02, (6, 24000 * 8)), []
    receivers = np.array([[0, 0, 1], [3, 0, 1.5], [3, 3, 0.8], [0, 3, 1.6], [1.5, -0.5, 0.5], [1.3, 1.6, 2.2]])
    for time in 0.5 + np.arange(7):
        sound, place = call(rng, rate, 0.02), np.append(rng.uniform(-1, 4, 2), 1.2)
        for gain, image in ((1, place), (0.5, place * [1, 1, -1])):
            for channel, distance in zip(audio, np.linalg.norm(receivers - image, axis=1), strict=True):
                add(channel, gain * sound / distance, (time + distance / SPEED) * rate)
        truth.append((time, time + len(sound) / rate, *place))
    surveyed = receivers + rng.normal(0, 0.003, receivers.shape)
    return Scene(audio, rate, surveyed, truth, [-2, 5, -2, 5, 1.2, 1.2], [2000, 8000], 0.3)


def _scattered(rng: Random, sound: np.ndarray, rate: int, decay: float, share: float) -> np.ndarray:
    """With a tail of its own, which has `share` times the energy of the direct sound."""
    tail = rng.normal(size=int(5 * decay * rate)) * np.exp(-np.arange(int(5 * decay * rate)) / (decay * rate))
    return signal.fftconvolve(sound, np.append(1, tail * share**0.5 / np.linalg.norm(tail)))


def chorus(rng: Random, calls: int) -> Scene:
    """Birds among trees, which scatter more the farther the sound goes; nine recorders surveyed to 0.3 m."""
    rate, audio, truth = 24000, rng.normal(0, 0.004, (9, 24000 * 10)), []
    for time in np.sort(rng.uniform(0.3, 9, calls)):
        sound, place = call(rng, rate, 0.2) * rng.uniform(0.3, 1), rng.uniform([0, 0, 2], [80, 80, 15])
        for channel, distance in zip(audio, np.linalg.norm(FOREST - place, axis=1), strict=True):
            heard = _scattered(rng, sound, rate, 0.08, distance / 25) / distance * 10 ** (-distance / 200)
            add(channel, heard, (time + distance / SPEED) * rate)
        truth.append((time, time + len(sound) / rate, *place))
    surveyed = FOREST + rng.normal(0, 0.3, FOREST.shape)
    return Scene(audio, rate, surveyed, truth, [-10, 90, -10, 90, 1.6, 25], [2000, 8000], 5)


def shots(rng: Random, shooters: int) -> Scene:
    """Three rounds each, at six sensors within 900 m. Each path has its own delay, waveform and echoes."""
    rate, receivers = 12000, np.column_stack([rng.uniform(0, 900, (6, 2)), np.zeros(6)])
    audio, truth = signal.lfilter([1], [1, -0.8], rng.normal(0, 2e-5, (6, 12 * rate))), []
    for place in np.column_stack([rng.uniform(250, 650, (shooters, 2)), np.zeros(shooters)]):
        times = rng.uniform(2, 4) + np.cumsum(rng.uniform(0.3, 1, 3))
        truth += [(time, time + 0.01, *place) for time in times]
        for channel, distance in zip(audio, np.linalg.norm(receivers - place, axis=1), strict=True):
            lags = abs(rng.normal(0, 0.006)) + np.append(0, rng.exponential(0.3, 5))
            gains = np.append(1, rng.uniform(0.1, 0.8, 5)) * 10 ** rng.uniform(-0.8, 0) / distance
            for lag, gain in zip(lags, gains, strict=True):
                bang = rng.normal(size=120) * np.exp(-np.arange(120) / 25)
                for time in times:
                    add(channel, gain * _scattered(rng, bang, rate, 0.3, 1), (time + distance / SPEED + lag) * rate)
    return Scene(audio, rate, receivers, truth, [0, 900, 0, 900, 0, 0], [100, 3000], 15)


def noise(rng: Random, receivers: np.ndarray, seconds: int, drops: float = 0, rate: int = 24000) -> Scene:
    """No source. Each channel has its own noise, and `drops` clicks a second from 10 to 40 dB above it."""

    def pieces() -> Iterator[np.ndarray]:
        for _ in range(seconds // 10):
            piece = 0.003 * rng.standard_normal((len(receivers), 10 * rate), np.float32)
            for channel in piece:
                for at in rng.integers(0, 10 * rate - 100, rng.poisson(10 * drops)):
                    ring = np.cos(np.arange(100) * rng.uniform(0.5, 2)) * np.exp(-np.arange(100) / rng.uniform(2, 12))
                    channel[at : at + 100] += 0.003 * 10 ** rng.uniform(0.5, 2) * ring
            yield piece

    low, high = receivers.min(axis=0), receivers.max(axis=0)
    return Scene(pieces(), rate, receivers, [], np.column_stack([low, high]).ravel().tolist(), [2000, 8000], 1)


SCENES: dict[str, Callable[[Random], Scene]] = {
    "room_one": partial(room, talkers=1, reverberation=0.6),
    "room_two": partial(room, talkers=2, reverberation=0.4),
    "room_three": partial(room, talkers=3, reverberation=0.4),
    "tonal": tonal,
    "birds_few": partial(chorus, calls=6),
    "birds_many": partial(chorus, calls=25),
    "shots_one": partial(shots, shooters=1),
    "shots_two": partial(shots, shooters=2),
}
