"""`track` keeps what `locate` is sure of, keeps frames in order past midnight, and is what a study measures."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pfl_sim.inference.search.arrivals.search import search
from pfl_sim.model.arrivals import Array, ArrivalSetup, Clutter, Errors, Hearing, Pulses
from pfl_sim.model.geometry import Region
from pfl_sim.model.propagation import Propagation
from pfl_sim.model.space import Space
from pfl_sim.problems.moving import trial
from pfl_sim.problems.moving.case import TrackingMethod
from pfl_sim.problems.moving.export import export_scenes
from pfl_sim.recordings import estimating, located
from pfl_sim.recordings.calibration.fit import fit
from pfl_sim.recordings.request import read_request
from pfl_sim.recordings.tracks import following, tracked
from pfl_sim.recordings.tracks.schedule import read_schedule
from pfl_sim.recordings.tracks.tracking import track
from pfl_sim.streams import generator, scene_generator
from pfl_sim.tracking.arrivals import ArrivalScan
from pfl_sim.tracking.fixes import Fix
from pfl_sim.tracking.scans import Predicted, nothing_taken
from pfl_sim.tracking.tracker import Tracker
from tests.helpers import shipped

pytestmark = pytest.mark.filterwarnings("ignore::pfl_sim.errors.InputWarning")
PARK = Path(__file__).parents[1] / "examples/park"
FIELD = np.array([[x, y, 0.0] for x in (-70, 0, 75) for y in (-60, 5, 70)])
LAKE = np.array([[0, 0, 0], [90, 0, -30], [0, 80, -25], [-85, 10, -5], [5, -90, -35], [60, 70, 0.0]])
HOPS = {"perched": 0.0, "hopping": 5.0, "roaming": 30.0}


class Fixes(list):
    sensors = 1


def callers(rng, hop, count=3, calls=12):
    """The times and places of birds that call at random, and hop between calls however soon the next one is."""
    places = rng.uniform(-40, 40, (count, 1, 3)) + rng.normal(0, hop, (count, calls, 3)).cumsum(axis=1)
    times = np.sort(rng.uniform(0, 300, (count, calls))).ravel()
    return np.sort(times), (places.reshape(-1, 3).clip(-95, 95) * [1, 1, 0])[times.argsort()]


@pytest.mark.parametrize("hop", HOPS.values(), ids=HOPS)
@pytest.mark.parametrize("count", [1, 3, 12])
def test_each_sound_of_a_stream_is_on_exactly_one_track(hop, count):
    half = np.array([100.0, 100, 0])
    for run in range(3):
        times, places = callers(generator(20, run), hop, count, 36 // count)
        fixes = Fixes(Fix(place, np.diag([0.2, 0.1, 0])) for place in places)
        tracker = Tracker(fixes, times.round(run - 1), Region(-half, half))  # rounded, some are at one time
        for tracks in (tracker.whole(), tracker.causal()):
            assert sorted(tracks.frame[tracks.heard > 0.5]) == list(range(len(times)))


def sure_calls_kept(request):
    fitted = fit(request)
    findings = estimating.estimate(fitted)
    sources, sure = located.tabulate(findings).assignments, findings.sources.existence > 0.99
    followed = following.follow(fitted, read_schedule(request))
    owners, tracks = tracked.tabulate(followed).assignments["track"], followed.tracks
    assert np.bincount(tracks.frame[tracks.heard > 0.5]).max() == 1  # and none is listed twice
    given = sources[sources["source"] >= 0]
    return sure, (owners[given.index] >= 0).groupby([given["frame"], given["source"]]).any().to_numpy()


def test_the_parks_calls_are_all_kept():
    sure, kept = sure_calls_kept(read_request(PARK / "calls.csv", PARK / "recorders.csv", speed=340, jobs=1))
    assert sure.sum() > 55 and kept.all()


@pytest.mark.parametrize("hop", HOPS.values(), ids=HOPS)
def test_sure_calls_in_frames_are_kept(hop):
    """A frame for each call, which five or six of nine recorders hear among false pulses."""
    rng, rows = generator(21), []
    for frame, (time, place) in enumerate(zip(*callers(rng, hop), strict=True)):
        heard = time + np.linalg.norm(FIELD - place, axis=1) / 340 + rng.normal(0, 2e-3, len(FIELD))
        rows += [(frame, receiver, heard[receiver]) for receiver in rng.permutation(9)[: 5 + frame % 2]]
        rows += [(frame, rng.integers(9), time + rng.random()) for _ in range(2)]
    arrivals = pd.DataFrame(rows, columns=["frame", "receiver", "time"])
    region = [-100, 100, -100, 100, 0, 0]
    sure, kept = sure_calls_kept(read_request(arrivals, FIELD, speed=340, region=region, checks=False, jobs=1))
    assert sure.sum() > 25 and kept[sure].all()


def time_of_day(seconds):
    return [f"{int(time // 3600 % 24):02}:{int(time // 60 % 60):02}:{time % 60:09.6f}" for time in seconds]


@pytest.mark.parametrize(
    ("start", "step"), [(86_370, 5), (64_800, 4500), (64_800, 15_000)], ids=["min", "night", "days"]
)
@pytest.mark.parametrize("layout", ["arrivals", "wide", "delays", "backwards"])
def test_times_of_day_past_midnight_give_one_track_in_order(start, step, layout):
    frames = np.arange(12)
    times, places = start + step * frames, np.array([-30, 20, -15]) + frames[:, None] * [3.0, -1, 0]
    travel = np.linalg.norm(places[:, None] - LAKE, axis=2) / 1500
    frame, receiver = np.indices(travel.shape).reshape(2, -1)
    table = pd.DataFrame({"frame": frame, "receiver": receiver, "time": time_of_day((times[:, None] + travel).ravel())})
    if layout == "wide":
        table = table.pivot(index="frame", columns="receiver", values="time").reset_index()
    elif layout == "backwards":
        table = table[::-1]
    elif layout == "delays":
        delays = {"receiver_a": receiver, "receiver_b": 0, "tdoa": (travel - travel[:, :1]).ravel()}
        table = pd.DataFrame({"frame": frame, "time": time_of_day(times[frame]), **delays})[receiver > 0]
    tracks = track(table, LAKE, speed=1500, noise_std=1e-4, p_d=0.95, clutter_mean=0.1, checks=False).tracks
    assert (tracks["track"] == 0).all() and tracks["frame"].tolist() == frames.tolist()
    assert tracks["vx"].to_numpy() == pytest.approx(3 / step, rel=0.05)


def test_a_track_weighs_a_rough_arrival_as_the_search_does():
    region = Region(np.full(3, -100.0), np.full(3, 100.0))
    array, place = (
        Array(np.vstack([LAKE, np.add(FIELD, [0, 0, 40])]), Space(region), Propagation(1500.0)),
        np.full(3, -10.0),
    )
    setup = ArrivalSetup(array, Errors(1e-4, 0.2, 0.01, 0.01), Hearing.everywhere(0.9), Clutter(0.1), 1.0)
    pulses = Pulses(np.arange(15), array.travel_times(place[None])[0] + 7e-4 * (np.arange(15) == 2), 1.0)
    found, scan = search(setup, pulses, 1), ArrivalScan(setup, pulses, False, None)
    vague = Predicted(place[None], 9 * np.eye(3)[None], np.array([0.9]), np.zeros((1, 3)), np.zeros(1))
    heard = scan.update(vague, nothing_taken(scan))
    assert heard.positions - place == pytest.approx(found.positions - place, rel=0.1, abs=1e-3)
    assert heard.covariances[0].diagonal() == pytest.approx(found.covariances[0].diagonal(), rel=0.1)


@pytest.mark.parametrize("flat", [False, True], ids=["silent receivers", "mirror images"])
def test_a_study_runs_what_track_runs(pflsim, flat):
    level = dict(zip("abcdef", (10 * FIELD[1:7]).tolist(), strict=True))
    settings = ["sources=1", "frames=20", "p_d=0.9", "clutter_mean=0.01"]
    config = shipped("moving", *settings, *[f"receivers={level}", "sensors=all"] * flat)
    export_scenes(config, Path())
    recording = trial.draw(config.scenario, scene_generator(config.seed, 0)).measurements
    setup, delays = recording.setup, pd.read_csv("tdoas.csv")
    off = (setup.pairs == 0).any(axis=1) & (not flat)
    frames = [
        [values[:0] if gone else values for values, gone in zip(own, off, strict=True)] for own in recording.delays
    ]
    delays.loc[off[np.cumsum(~delays.duplicated(list(delays.columns[:4]))).sub(1) % len(off)], "tdoa"] = np.nan
    studied = trial.estimate(recording._replace(delays=frames), TrackingMethod(name="PFL-R"), generator(1))
    stated = {name: getattr(setup, name) for name in ("speed", "noise_std", "p_d", "clutter_mean")}
    given = {"region": [-1000, 1000] * 3, "checks": False, "model": "delays", "acceleration_std": 0.2, "speed_std": 2}
    tracks = track(delays, "receivers.csv", **stated, **given).tracks
    assert len(tracks) > 5 and tracks["flags"].str.contains("mirror").any() == flat
    assert tracks[["x", "y", "z"]].to_numpy() == pytest.approx(studied.positions, abs=1e-3)
    assert tracks["std_z"].to_numpy() == pytest.approx(np.sqrt(studied.spreads[:, 2, 2]), rel=1e-3)
