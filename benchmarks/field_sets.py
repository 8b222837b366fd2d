"""Public recordings of arrival times, and how a table of sources is scored against each.

They are not part of this project: PFLSIM_DATA names their folder, and docs/evidence.md says where they are from.
Run alone, this prints the baseline's figures.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyproj import Geod
from scipy.optimize import linear_sum_assignment

from benchmarks.common import show
from benchmarks.field_baseline import robust_fix
from benchmarks.recorded import data_folder
from pfl_sim.model.geometry import Floats

Region = tuple[float, ...]
SHOT_RADIUS = 15.0  # m
SHOT_WINDOW = 0.15  # s; sound goes 50 m in it, and a test's shots are further apart


class Part(NamedTuple):
    """The frames of a recording that share one speed, and so make one call of a locator."""

    arrivals: pd.DataFrame
    receivers: pd.DataFrame
    speed: float
    region: Region


@dataclass(frozen=True)
class FieldSet:
    folder: str
    noise: float  # s, of one arrival; only the rivals are told it
    speed: float | None  # None if the truth has one for each frame
    region: Region | Callable[[pd.DataFrame], Region]  # or how it follows from the receivers
    horizontal: bool = True  # whether a miss leaves out the height
    prefix: str = ""  # of the arrivals' and the truth's files

    def path(self, table: str) -> Path:
        return data_folder() / self.folder / f"{'' if table == 'receivers' else self.prefix}{table}.csv"

    @cached_property
    def arrivals(self) -> pd.DataFrame:
        return pd.read_csv(self.path("arrivals"), dtype={"frame": str})

    @cached_property
    def receivers(self) -> pd.DataFrame:
        return pd.read_csv(self.path("receivers"))

    @cached_property
    def truth(self) -> pd.DataFrame:
        return pd.read_csv(self.path("truth"), dtype={"frame": str})

    @property
    def axes(self) -> list[str]:
        return list(self.receivers.columns[1:4])

    @property
    def geographic(self) -> bool:
        return "latitude" in self.axes

    @property
    def bounds(self) -> Region:
        return self.region(self.receivers) if callable(self.region) else self.region

    def parts(self) -> Iterator[Part]:
        frames = self.arrivals["frame"]
        speeds = frames.map(
            self.truth.groupby("frame")["speed"].first() if self.speed is None else lambda _: self.speed
        )
        for speed, arrivals in self.arrivals.groupby(speeds):
            yield Part(arrivals, self.receivers, float(speed), self.bounds)

    def sources_by(self, locator: Callable[[Part], pd.DataFrame]) -> pd.DataFrame:
        return pd.concat([locator(part) for part in self.parts()], ignore_index=True)

    def misses(self, truth: pd.DataFrame, sources: pd.DataFrame) -> Floats:
        """In metres, from each row of the truth to each source."""
        true, found = np.broadcast_arrays(truth[self.axes].to_numpy(float)[:, None], sources[self.axes].to_numpy(float))
        if self.geographic:
            return Geod(ellps="WGS84").inv(true[..., 1], true[..., 0], found[..., 1], found[..., 0])[2]
        return np.linalg.norm((true - found)[..., : 2 if self.horizontal else 3], axis=-1)


def _box(receivers: pd.DataFrame, margin: float, z: float) -> Region:
    x, y = receivers["x"], receivers["y"]
    return tuple(map(float, (x.min() - margin, x.max() + margin, y.min() - margin, y.max() + margin, z, z)))


def _gunshots(prefix: str) -> list[FieldSet]:
    places = sorted(path.name for path in (data_folder() / "gunshot_arrivals").glob("FP*"))
    return [
        FieldSet(f"gunshot_arrivals/{place}", 12e-3, None, lambda at: _box(at, 0, at["z"].median()), prefix=prefix)
        for place in places
    ]


LABELLED = {
    "gunshots": _gunshots(""),
    "room_track": [FieldSet("room_track", 7e-5, 343.27, (-4, 4, -4, 4, -0.5, 3), horizontal=False)],
    "towed_tag": [FieldSet("towed_tag", 1.5e-3, 1562.7, lambda receivers: _box(receivers, 50, -1))],
    "aircraft": [FieldSet("aircraft", 1e-7, 299702547, (35, 55, -12, 18, 0, 14000))],
}
UNLABELLED = _gunshots("unlabelled_")


class LabelledScore(NamedTuple):
    frames: int  # that enough receivers heard: one more than there are unknowns
    one_source: float  # the share of them with exactly one source
    median_miss: float  # m, of the likeliest source; a frame with a truth and no source counts as infinitely far
    miss_90: float  # the 90th percentile of the same


class ShotScore(NamedTuple):
    shots: int
    found: float  # the share with a source of their own, within SHOT_RADIUS and SHOT_WINDOW
    others_per_shot: float  # every other source
    median_miss: float  # m, of those found


Locator = Callable[[FieldSet], pd.DataFrame]  # gives frame, the coordinates, time, and perhaps existence


def _by_frame(sources: pd.DataFrame) -> dict[Any, pd.DataFrame]:
    return dict(iter(sources.groupby(sources["frame"].astype(str))))


def score_labelled(sets: list[FieldSet], locator: Locator) -> LabelledScore:
    counts, misses = [], []
    for recording in sets:
        found, truth, bounds = _by_frame(locator(recording)), _by_frame(recording.truth), recording.bounds
        heard = recording.arrivals.groupby("frame")["receiver"].nunique()
        unknowns = 1 + np.count_nonzero(np.subtract(bounds[1::2], bounds[::2]))
        for frame in heard.index[heard > unknowns]:
            sources = found.get(frame)
            counts.append(0 if sources is None else len(sources))
            if frame in truth and sources is None:
                misses.append(np.inf)
            elif frame in truth:
                likeliest = sources["existence"].argmax() if "existence" in sources else 0
                misses.append(recording.misses(truth[frame], sources)[0, likeliest])
    ninety = float(np.quantile(misses, 0.9, method="higher"))
    return LabelledScore(len(counts), float(np.mean(np.equal(counts, 1))), float(np.median(misses)), ninety)


def score_shots(sets: list[FieldSet], locator: Locator) -> ShotScore:
    shots, declared, misses = 0, 0, []
    for recording in sets:
        sources = locator(recording)
        shots, declared, found = shots + len(recording.truth), declared + len(sources), _by_frame(sources)
        for frame, truth in _by_frame(recording.truth).items():
            if frame not in found:
                continue
            apart = recording.misses(truth, found[frame])
            late = found[frame]["time"].to_numpy(float) - truth["time"].to_numpy()[:, None]
            near = (apart <= SHOT_RADIUS) & (np.abs(late) <= SHOT_WINDOW)
            pairs = linear_sum_assignment(np.where(near, apart, 1e9))
            misses += apart[pairs][near[pairs]].tolist()
    return ShotScore(shots, len(misses) / shots, (declared - len(misses)) / shots, float(np.median(misses or np.nan)))


def baseline_sources(recording: FieldSet) -> pd.DataFrame:
    """The baseline's one source in each frame."""
    points, rows = recording.receivers.set_index("receiver")[recording.axes], []
    for part in recording.parts():
        for frame, arrivals in part.arrivals.groupby("frame"):
            heard = points.loc[arrivals["receiver"]].to_numpy(), arrivals["time"].to_numpy()
            position, time = robust_fix(*heard, part.speed, recording.noise, part.region, recording.geographic)
            rows.append((frame, *position, time))
    return pd.DataFrame(rows, columns=["frame", *recording.axes, "time"])


if __name__ == "__main__":
    scores = {name: score_labelled(sets, baseline_sources) for name, sets in LABELLED.items()}
    table = [[name, str(s.frames), f"{s.median_miss:.4g}", f"{s.miss_90:.4g}"] for name, s in scores.items()]
    show("The baseline's miss in metres", ["Recording", "Frames", "Median", "90th percentile"], table)
