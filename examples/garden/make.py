"""Makes this folder's files: two birds that sing for four seconds, at times together, among five recorders.

It is all simulated.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import soundfile
from scipy import signal

rng, folder = np.random.default_rng(1), Path(__file__).parent
RATE, SECONDS, SPEED = 16000, 4, 343
recorders = {"A": (0, 0), "B": (24, -2), "C": (27, 19), "D": (-2, 22), "E": (11, 9)}
# When each call begins, how long it lasts, its first and last pitch, and where the bird is.
calls = [
    (0.4, 0.25, 3000, 5500, 5, 15),
    (1.2, 0.4, 4200, 3400, 19, 5),
    (2.1, 0.25, 3000, 5500, 5, 15),
    (2.2, 0.4, 4200, 3400, 20, 7),
    (3.2, 0.25, 3000, 5500, 8, 18),
]

times = np.arange(SECONDS * RATE) / RATE
for name, place in recorders.items():
    audio = np.zeros(len(times))
    for start, length, first, last, *bird in calls:
        distance = np.hypot(*np.subtract(place, bird))
        since = times - start - distance / SPEED
        trill = 2 * np.sin(2 * np.pi * 35 * since)
        phase = 2 * np.pi * (first + (last - first) * since / (2 * length)) * since + trill
        call = np.sin(phase) * np.sin(np.pi * (since / length).clip(0, 1)) ** 0.5 / distance
        echoes = rng.normal(size=RATE // 4) * np.exp(-np.arange(RATE // 4) / (0.05 * RATE)) * distance / 500
        audio += call + signal.fftconvolve(call, echoes)[: len(times)]
    soundfile.write(folder / f"{name}_20250504_053000.flac", 0.1 * audio + rng.normal(0, 0.001, len(times)), RATE)

surveyed = (np.array(list(recorders.values())) + rng.normal(0, 0.05, (5, 2))).round(2)
pd.DataFrame(surveyed, list(recorders), ["x", "y"]).to_csv(folder / "receivers.csv", index_label="receiver")
truth = [(start, round(start + length, 2), x, y) for start, length, _, _, x, y in calls]
pd.DataFrame(truth, columns=["time", "end", "x", "y"]).to_csv(folder / "truth.csv", index=False)
