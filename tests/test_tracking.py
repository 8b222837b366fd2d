"""The tracker's parts, and the tracker on simulated delays."""

import datetime
import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

from benchmarks.tracking_scenes import KINDS, draw
from pfl_sim.inference.methods import Method
from pfl_sim.model.metric import coverage
from pfl_sim.model.tdoa import range_differences
from pfl_sim.model.track_metric import Paths, score_tracks
from pfl_sim.problems.moving.limit import known_association
from pfl_sim.problems.moving.simulator import Traffic, draw_paths, observe, simulate_moving
from pfl_sim.streams import generator
from pfl_sim.tracking import backward
from pfl_sim.tracking.delays import DelayScans
from pfl_sim.tracking.motion import Stated
from pfl_sim.tracking.scans import Predicted, taken_by
from pfl_sim.tracking.tracker import Tracker
from tests.helpers import shipped

MOVING, FAINT = (shipped(name).scenario.build() for name in ("moving", "faint"))
TRAFFIC, KNOWN = Traffic(4, 1, 60, 1.0, 2.0, 0.2), Stated(0.2, 2.0)


def tracker(scene, setup=MOVING, stated=Stated(), method="PFL-R", frames=None):  # noqa: B008
    delays = DelayScans(setup, lambda index: scene.frames[index].delays, Method.model_validate(method), 1)
    return Tracker(delays, scene.times[:frames], setup.region, stated)


def scored(scene, found):
    paths = found if isinstance(found, Paths) else Paths(found.track, found.frame, found.states[:, :3])
    return score_tracks(scene.truth, paths, len(scene.times), 5, 1)


def spans(tracks):
    return [tuple(tracks.frame[tracks.track == number][[0, -1]]) for number in np.unique(tracks.track)]


def line(times, start, velocity):
    return (np.array(start, float) + np.multiply.outer(times, velocity))[:, None]


def random_paths(rng, frames):
    rows = [(label, frame) for frame in range(frames) for label in range(4) if rng.random() < 0.7]
    return Paths(*np.array(rows).T, rng.uniform(0, 6, (len(rows), 3)))


@pytest.mark.parametrize("order", [1, 2.5])
def test_gospa_is_the_least_over_all_assignments(order):
    rng, cutoff = generator(1), 4.0
    truth, found = random_paths(rng, 30), random_paths(rng, 30)
    result = score_tracks(truth, found, 30, cutoff, order)
    for frame in range(30):
        a, b = truth.positions[truth.frames == frame], found.positions[found.frames == frame]
        least = min(
            (np.linalg.norm(a[list(own)] - b[list(theirs)], axis=1) ** order).sum()
            + cutoff**order / 2 * (len(a) + len(b) - 2 * size)
            for size in range(min(len(a), len(b)) + 1)
            for own in itertools.combinations(range(len(a)), size)
            for theirs in itertools.permutations(range(len(b)), size)
        )
        assert result.gospa[frame] ** order - cutoff**order * result.switches[frame] == pytest.approx(least)


def test_gospa_and_its_parts_are_stone_soups():
    ospametric = pytest.importorskip("stonesoup.metricgenerator.ospametric")
    from stonesoup.types.state import State

    rng, start = generator(2), datetime.datetime(2020, 1, 1)
    truth, found = random_paths(rng, 20), random_paths(rng, 20)
    true_states, states = (
        [State(point, start + datetime.timedelta(seconds=int(frame))) for _, frame, point in zip(*paths, strict=True)]
        for paths in (truth, found)
    )
    metric = ospametric.GOSPAMetric(p=2, c=4, switching_penalty=4)
    theirs = pd.DataFrame(
        [each.value for each in metric.compute_over_time(states, found.labels, true_states, truth.labels).value]
    )
    ours = score_tracks(truth, found, 20, 4, 2)
    assert ours.switches.sum() > 5
    parts = {"distance": ours.gospa, "localisation": ours.position, "missed": 8 * ours.missed, "false": 8 * ours.false}
    for name, values in (parts | {"switching": 4 * np.sqrt(ours.switches)}).items():
        assert theirs[name].to_numpy(float) == pytest.approx(values), name


def test_a_source_is_followed_only_by_one_track_that_keeps_to_it():
    frames = np.tile(np.arange(20), 2)
    truth = Paths(np.repeat([0, 1], 20), frames, np.repeat([[0.0, 0, 0], [50, 0, 0]], 20, axis=0))
    for labels, followed in (
        (truth.labels, 2),
        (truth.labels ^ (frames > 9), 0),
        (np.arange(40) // 10 % 3 * (np.arange(40) < 20) + 5 * truth.labels, 1),
    ):
        assert score_tracks(truth, truth._replace(labels=labels), 20, 5, 1).followed == followed
    assert score_tracks(truth, truth._replace(positions=truth.positions + 9), 20, 5, 1).false_tracks == 2


def test_simulated_sources_have_white_acceleration():
    wide = replace(MOVING.region, lower=np.full(3, -1e9), upper=np.full(3, 1e9))
    paths = draw_paths(wide, Traffic(3000, 1, 31, 2.0, 3.0, 0.5), generator(3))
    assert (paths[15, 0] == paths[15, 1]).all() and not (paths[15, 2] == paths[15, 3]).any()
    bends = np.diff(paths[13:18], 2, axis=0)
    assert bends.var(axis=(1, 2)) == pytest.approx(0.5**2 * 2.0**3 * 2 / 3, rel=0.05)
    assert np.mean(bends[0] * bends[1]) == pytest.approx(0.5**2 * 2.0**3 / 6, rel=0.15)


@pytest.mark.parametrize("method", ["PFL-R", {"name": "PFL-S", "samples": 2000}, "BS"])
def test_an_update_is_the_posterior_over_all_associations(method):
    """Against plain importance sampling of the exact likelihood, with a correlated prior and delays in doubt."""
    rng, setup, mean = generator(4), replace(MOVING, p_d=0.6, clutter_mean=100.0), np.array([300.0, -200, 100])
    root = np.array([[1.5, 0, 0], [1, 1, 0], [-0.5, 0.5, 1]])
    ranges = range_differences(mean + 1, setup.sensors)[:, None] + np.sort(rng.normal(0, (0.75, 5), (9, 2)))
    points = mean + rng.standard_normal((400_000, 3)) @ root.T
    misses = (ranges - range_differences(points, setup.sensors)[..., None]) / setup.range_std
    densities = np.exp(-0.5 * misses**2).sum(axis=2) / (np.sqrt(2 * np.pi) * setup.range_std)
    logs = np.log(0.4 + 0.6 * densities * 2 * setup.baselines / 100).sum(axis=1)
    weights = np.exp(logs - logsumexp(logs))

    frame = DelayScans(setup, lambda _: list(ranges / setup.speed), Method.model_validate(method), 1)[0]
    prior = Predicted(mean[None], (root @ root.T)[None], np.array([0.9]), np.zeros((1, 3)), np.zeros(1))
    heard = frame.update(prior, taken_by(frame, np.empty(0, int)))
    assert heard.positions[0] == pytest.approx(weights @ points, abs=0.2)
    assert heard.covariances[0] == pytest.approx(np.cov(points.T, aweights=weights), abs=0.2)
    assert heard.log_ratios[0] == pytest.approx(logsumexp(logs) - np.log(len(logs)), abs=1)


@pytest.mark.parametrize(("setup", "factor"), [(MOVING, 1.05), (FAINT, 1.4)], ids=["moving", "faint"])
def test_whole_tracks_are_near_the_known_association_smoother(setup, factor):
    # Faint sources that cross are now and then confused, which two runs cannot average out.
    errors, covered, traffic = [], [], replace(TRAFFIC, crossings=int(setup is MOVING))
    for run in range(2):
        scene = simulate_moving(setup, traffic, generator(5, run))
        tracks = tracker(scene, setup).whole()
        result, limit = scored(scene, tracks), scored(scene, known_association(setup, traffic, scene, 5)[1])
        assert len(set(tracks.track)) == 4 and not result.false_tracks
        assert setup is FAINT or tracks.motion.acceleration_std == pytest.approx(0.2, rel=0.2)
        errors.append((result.ospa.mean(), limit.ospa.mean()))
        covered += [
            *coverage(scene.truth.positions, tracks.states[:, :3], tracks.covariances[:, :3, :3], result.matches)
        ]
    assert np.divide(*np.mean(errors, axis=0)) < factor
    assert 0.91 < np.mean(covered) < 0.98


def test_causal_tracks_are_near_the_filter_and_never_look_ahead():
    scene = simulate_moving(MOVING, TRAFFIC, generator(6))
    limit = scored(scene, known_association(MOVING, TRAFFIC, scene, 5)[0]).ospa.mean()
    assert limit * 0.95 < scored(scene, tracker(scene, stated=KNOWN).causal()).ospa.mean() < limit * 1.1
    tracks, early = tracker(scene).causal(), tracker(scene, frames=25).causal()
    assert (tracks[tracks.frame < 25].states == early.states).all()


def test_a_flow_carries_its_sources():
    traffic = replace(TRAFFIC, sources=2, crossings=0, frames=20)
    scene = simulate_moving(MOVING, traffic, generator(7))
    result = scored(scene, tracker(scene, stated=KNOWN, method={"name": "PFL-OS", "samples": 300}).whole())
    assert result.followed == 2
    assert result.ospa.mean() < 1.2 * scored(scene, known_association(MOVING, traffic, scene, 5)[1]).ospa.mean()


TIMES = np.arange(50.0)
UNEVEN = np.cumsum(generator(8).exponential(1, 50))
STRAIGHT = line(TIMES, (100, 50, 0), (2, 1, 0))
IN_TURN = np.concatenate([line(TIMES, start, (1, 2, 0)) for start in generator(9).uniform(-600, 600, (4, 3))], axis=1)
HARD = {
    "a sharp turn": (
        TIMES,
        np.where(TIMES[:, None, None] < 25, STRAIGHT, line(TIMES - 25, STRAIGHT[25, 0], (-9, 9, 0))),
    ),
    "standing still": (TIMES, line(TIMES, (100, 50, 0), (0, 0, 0))),
    "uneven times": (UNEVEN, line(UNEVEN, (100, 50, 0), (2, 1, 0))),
    "side by side": (TIMES, np.concatenate([STRAIGHT, STRAIGHT + 2], axis=1)),
    "in turn": (TIMES, np.where((TIMES[:, None] % 4 == np.arange(4))[..., None], IN_TURN, np.nan)),
    "one frame": (TIMES[:1], STRAIGHT[:1]),
}


@pytest.mark.parametrize("case", HARD)
def test_motion_unlike_the_model_still_gives_one_track_a_source(case):
    scene = observe(MOVING, *HARD[case], generator(10))
    result = scored(scene, tracker(scene).whole())
    assert (result.followed, result.missed.sum(), result.false.sum()) == (HARD[case][1].shape[1], 0, 0)
    assert result.ospa.mean() < (1.5 if case == "one frame" else 0.5)


def test_a_silence_is_bridged_and_a_long_gap_is_not():
    silent = np.where(((TIMES >= 20) & (TIMES < 30))[:, None, None], np.nan, STRAIGHT)
    scene = observe(MOVING, TIMES, silent, generator(11))
    tracks = tracker(scene, stated=KNOWN).whole()
    assert spans(tracks) == [(0, 49)]
    assert tracks.heard[20:30].max() < 0.01 and tracks.covariances[25, 0, 0] > 4 * tracks.covariances[10, 0, 0]
    assert spans(tracker(scene, stated=Stated(longest_gap=5)).whole()) == [(0, 19), (30, 49)]

    scene = observe(MOVING, TIMES + 3600 * (TIMES >= 25), HARD["standing still"][1], generator(11))
    assert spans(tracker(scene).whole()) == spans(tracker(scene).causal()) == [(0, 24), (25, 49)]


def test_a_source_at_rest_does_not_fix_the_motion():
    """Sparse frames in a small region, where a wrong fit would make each later point a new track."""
    times, setup = (
        30 * TIMES,
        replace(MOVING, region=replace(MOVING.region, lower=-np.full(3, 400.0), upper=np.full(3, 400.0))),
    )
    scene = observe(setup, times, line((TIMES - 3).clip(0), (-300, -200, 0), (12, 9, 0)), generator(13))
    assert spans(tracker(scene, setup).whole()) == spans(tracker(scene, setup).causal()) == [(0, 49)]


def test_a_ghost_is_weighed_on_what_its_source_leaves(monkeypatch):
    scene = draw(KINDS["faint"], 101, 0)
    assert not scored(scene, tracker(scene, FAINT, KNOWN).whole()).false_tracks
    monkeypatch.setattr(backward, "_left_by_others", lambda track, *_: track)
    assert scored(scene, tracker(scene, FAINT, KNOWN).whole()).false_tracks


def test_clutter_alone_gives_no_track():
    scene = simulate_moving(FAINT, replace(TRAFFIC, sources=0, frames=100), generator(12))
    assert not len(tracker(scene, FAINT, KNOWN).whole().track)


def test_a_study_runs_and_reports(pflsim):
    small = ["--set", "scenario.frames=12", "--set", "methods=[PFL-R, {name: PFL-R, causal: true}]"]
    pflsim("run", "moving", "--runs", 2, *small, "--out", "study")
    whole, causal = pd.read_csv("study/summary.csv").itertuples()
    assert whole.error_mean < causal.error_mean < 1.5 * causal.filter_ospa_mean
    parts = whole.gospa_position_mean + whole.gospa_missed_mean + whole.gospa_false_mean + whole.gospa_switches_mean
    assert whole.gospa_mean == pytest.approx(parts)
    assert "Switches" in pflsim("report", "study").output
    assert "should be a count" in pflsim("run", "moving", "--set", "sources=[[0, 0, 0]]", code=2).output
