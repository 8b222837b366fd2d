"""`pflsim track` and its Python call."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.recorded import data_folder
from benchmarks.tracking import compare_on, mean_ospa
from pfl_sim.model.geography import Geography
from pfl_sim.problems.moving.export import export_scenes
from pfl_sim.recordings.locating import locate
from pfl_sim.recordings.tracks.tracking import track
from pfl_sim.streams import generator
from tests.helpers import shipped

SPEED, GEOGRAPHY = 1500.0, Geography(-17.0, 179.9999)
RECEIVERS = np.array(
    [[0, 0, 0], [90, 0, -30], [0, 80, -25], [-85, 10, -5], [5, -90, -35], [60, 70, 0], [-50, -60, -20.0]]
)
STATED = (
    "--speed",
    1500,
    "--noise-std",
    5e-4,
    "--p-d",
    0.95,
    "--clutter-mean",
    1,
    "--region",
    "-1e3,1e3," * 2 + "-1e3,1e3",
)
quiet = pytest.mark.filterwarnings("ignore::pfl_sim.errors.InputWarning")


@pytest.fixture
def delays(pflsim):
    export_scenes(shipped("moving", "sources=2", "frames=16", "frame_period=2"), Path())
    return pd.read_csv("tdoas.csv")


def run(pflsim, table, *options, code=0):
    table.to_csv("given.csv", index=False)
    result = pflsim(
        "track",
        "given.csv",
        "--receivers",
        "receivers.csv",
        *STATED,
        "--out",
        "out.csv",
        "--no-checks",
        *options,
        code=code,
    )
    return result.output if code else pd.read_csv("out.csv")


def pings(sources=2, count=30):
    """Each source sounds every five seconds, at its own moment, and moves at 1.5 m/s."""
    rng, rows, truth = generator(1), [], []
    for frame, source in np.ndindex(count, sources):
        time = 5 * frame + 1.7 * source + rng.random() * 0.2
        point = np.array([-60 + 0.9 * time, 40 - 70 * source + 0.2 * time * (source - 0.5), -15])
        truth.append((frame, source, time, *point))
        heard = time + np.linalg.norm(RECEIVERS - point, axis=1) / SPEED + rng.normal(0, 2e-4, len(RECEIVERS))
        rows += [(frame, receiver, when) for receiver, when in enumerate(heard)]
    columns = ["frame", "track", "time", "x", "y", "z"]
    return pd.DataFrame(rows, columns=["frame", "receiver", "time"]), pd.DataFrame(truth, columns=columns)


def test_delays_become_tracks_with_scores_and_a_plot(pflsim, delays):
    options = "--truth", "truth.csv", "--cutoff", 5, "--plot", "tracks.png", "--assignments", "own.csv"
    output = pflsim(
        "track", "tdoas.csv", "--receivers", "receivers.csv", "--speed", 1500, "--out", "t.csv", *options
    ).output
    tracks, truth, own = (pd.read_csv(name) for name in ("t.csv", "truth.csv", "own.csv"))
    assert ",".join(tracks.columns[:13]) == "track,frame,time,x,y,z,vx,vy,vz,existence,std_x,std_y,std_z"
    assert tracks.groupby("track").size().sort_values().tolist() == truth.groupby("track").size().sort_values().tolist()
    assert (tracks["time"] == 2 * tracks["frame"]).all()
    first = tracks[tracks["track"] == 0]
    assert first["vx"].mean() == pytest.approx(np.diff(first["x"]).mean() / 2, abs=0.1)
    assert own.loc[own["track"] >= 0, "residual"].std() == pytest.approx(5e-4, rel=0.2)
    assert "Switches of track" in output and "Acceleration std" in output and Path("tracks.png").stat().st_size > 1e4


def test_frames_are_sorted_and_may_be_numbered(pflsim, delays):
    expected = run(pflsim, delays)
    pd.testing.assert_frame_equal(run(pflsim, delays.drop(columns="time"), "--frame-period", 2), expected)
    backwards = run(pflsim, delays[::-1].assign(frame=15 - delays["frame"]))
    pd.testing.assert_frame_equal(backwards.assign(frame=15 - backwards["frame"]), expected)


def test_causal_rows_do_not_change_with_later_frames(pflsim, delays):
    early, whole = (run(pflsim, table, "--causal") for table in (delays[delays["frame"] < 9], delays))
    pd.testing.assert_frame_equal(whole[whole["frame"] < 9].reset_index(drop=True), early)


def test_bad_times_and_options_are_refused(pflsim, delays):
    untimed, twice = delays.drop(columns="time"), delays.assign(time=delays["time"] + 3 * (delays.index == 3))
    for table, options, cause in (
        (untimed, (), "the frames have no times"),
        (twice, (), "is a second time for frame '0'"),
        (untimed.assign(frame="f" + untimed["frame"].astype(str)), ("--frame-period", 1), "frame 'f0' is not a number"),
        (delays, ("--frame-period", 0), "--frame-period: should be at least"),
        (delays, ("--acceleration-std", "nan"), "--acceleration-std"),
        (delays, ("--longest-gap", -1), "--longest-gap"),
    ):
        assert cause in run(pflsim, table, *options, code=2)
    assert not Path("out.csv").exists()


def test_nothing_found_is_said(pflsim, delays):
    delays[delays["frame"] < 3].groupby("frame").head(1).to_csv("few.csv", index=False)
    options = "--plot", "none.png", "--truth", "truth.csv", "--out", "none.csv"
    output = pflsim("track", "few.csv", "--receivers", "receivers.csv", *STATED, *options).output
    assert "3 of 3 frames" in output and pd.read_csv("none.csv").empty


@quiet
@pytest.mark.parametrize("framing", ["a sound a frame", "long frames", "stream"])
def test_arrivals_are_tracked_at_their_emission_times(framing):
    arrivals, truth = pings()
    if framing == "a sound a frame":
        arrivals["frame"], truth["frame"] = arrivals.index // len(RECEIVERS), truth.index
    elif framing == "stream":
        arrivals, truth = arrivals.drop(columns="frame"), truth.drop(columns="frame")
    tracked, located = (call(arrivals, RECEIVERS, speed=SPEED, truth=truth, cutoff=5) for call in (track, locate))
    rows = tracked.tracks.sort_values("time")
    assert rows["track"].tolist() == truth["track"].tolist()
    assert rows["time"].to_numpy() == pytest.approx(truth["time"], abs=1e-3)
    assert rows["vx"].to_numpy() == pytest.approx(0.9, abs=0.05)
    assert tracked.scores["ospa"].mean() < 0.6 * located.scores["ospa"].mean()
    assert tracked.scores["switches"].sum() == 0 and (tracked.assignments["track"] >= 0).mean() > 0.98


@quiet
def test_arrivals_whose_clock_restarts_need_a_period(pflsim):
    arrivals, _ = pings(1)
    arrivals["time"] -= arrivals.groupby("frame")["time"].transform("mean")
    with pytest.raises(ValueError, match=r"frames have no times.*--frame-period"):
        track(arrivals, RECEIVERS, speed=SPEED)
    tracks = track(arrivals, RECEIVERS, speed=SPEED, frame_period=5).tracks
    assert (tracks["track"] == 0).all() and tracks["time"].tolist() == list(range(0, 150, 5))


@pytest.mark.parametrize("model", ["arrivals", "delays"])
def test_a_track_crosses_the_180th_meridian(pflsim, model):
    arrivals, truth = pings(1, 18)
    arrivals.to_csv("arrivals.csv", index=False)
    axes = ["latitude", "longitude", "altitude"]
    pd.DataFrame(GEOGRAPHY.to_geodetic(RECEIVERS), columns=axes).to_csv("receivers.csv", index_label="receiver")
    given = "track", "arrivals.csv", "--receivers", "receivers.csv", "--speed", SPEED, "--model", model
    given += "--region", "-17.001,-16.999,179.999,-179.999,-40,0", "--no-checks"
    pflsim(*given, "--out", "tracks.csv")
    tracks = pd.read_csv("tracks.csv")
    assert np.abs(GEOGRAPHY.to_local(tracks[axes].to_numpy()) - truth[["x", "y", "z"]].to_numpy()).max() < 1.5
    pflsim(*given, "--out", "tracks.geojson", "--plot", "tracks.svg")
    (feature,) = json.loads(Path("tracks.geojson").read_text())["features"]
    assert (feature["geometry"]["type"], feature["properties"]["points"]) == ("MultiLineString", 18)


@quiet
@pytest.mark.skipif(not data_folder().is_dir(), reason="the recordings are absent; PFLSIM_DATA names their folder")
@pytest.mark.parametrize("name", ["room_track", "towed_tag"])
def test_a_recorded_source_gives_one_track_as_near_as_frame_by_frame(name):
    tracked, located, _ = compare_on(name)
    assert (tracked.tracks["track"] == 0).all()
    assert mean_ospa(tracked.scores) < 1.02 * mean_ospa(located.scores)
