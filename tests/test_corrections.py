"""Each correction against its own Jacobian, and the one mechanism that chooses between them."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pfl_sim import InputError, InputWarning, locate, track
from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Region
from pfl_sim.model.propagation import Propagation
from pfl_sim.model.space import Space
from pfl_sim.recordings.corrections.base import Corrections
from pfl_sim.recordings.corrections.clock import Clock
from pfl_sim.recordings.corrections.curve import Curve
from pfl_sim.recordings.corrections.position import Position
from pfl_sim.recordings.corrections.speed import Speed
from pfl_sim.recordings.corrections.wind import Wind
from tests.deployments import HOUR, NOISE, REGION, SPEED, deploy
from tests.field import ROOM, ROOM_REGION, coverage, differences, listen, points_in, record

CURVE, THIRD = Curve(0, 19, 5), np.arange(8) == 2


@pytest.mark.parametrize("correction", [Clock(CURVE), Position(), Speed(CURVE), Wind()], ids=lambda own: own.name)
def test_the_columns_are_the_derivative_of_what_is_applied(correction):
    array = Array(ROOM, Space(Region(np.zeros(3), np.array([6.0, 4, 3]))), Propagation(343.0))
    points, times, prior = points_in(ROOM_REGION, 20), np.arange(20.0), correction.prior_std(array, 1e-7)
    values = prior * np.random.default_rng(0).standard_normal((len(ROOM) if correction.per_receiver else 1, len(prior)))
    shifts = Corrections({correction: values}).lags(array, points, times) - Corrections().lags(array, points, times)
    np.testing.assert_allclose((correction.columns(array, points, times) * values).sum(axis=-1), shifts, atol=1e-10)
    assert 1e-9 < np.abs(shifts).mean() < 1e-6


def is_sound(located):
    """As good as an array that is as stated, whose median miss is 0.13 m."""
    return located.scores["ospa"].median() < 0.2 and located.noise_std < 1.15 * NOISE and coverage(located) > 0.88


def test_a_sound_array_is_left_alone():
    located, heard = deploy().located()
    assert (heard, is_sound(located), located.settings["speed"]) == ("", True, SPEED)


def test_drifts_are_fitted():
    gains = 1e-6 * np.array([8, -8, 12, 4, -12, 0, -4, 0])
    located, heard = deploy(late=lambda u: gains * HOUR * u).located()
    assert "receiver '2' has a clock that drifts by 1" in heard
    assert "a wind or a current, can look the same" in heard
    assert np.ptp(located.receivers["drift"] - gains) < 5e-7
    assert is_sound(located)


def test_drifts_that_pass_for_wrong_peaks_under_stated_settings_are_fitted():
    ends = np.random.default_rng(1).normal(0, 0.02, 8)
    deployment = deploy(4, sources=1500, late=lambda u: ends * u**2)
    assert is_sound(deployment.located(noise_std=NOISE, p_d=0.95, clutter_mean=0.03)[0])


def test_a_clock_that_wanders_is_followed():
    located, heard = deploy(late=lambda u: 0.01 * THIRD * np.sin(7 * u)).located()
    assert (heard.count("receiver '"), "receiver '2' has a clock that wanders" in heard) == (1, True)
    assert is_sound(located)


@pytest.mark.parametrize("own_noise", [0, 1e-4])
def test_delays_drift_by_their_frames_times(own_noise):
    arrivals, _ = record(ROOM, points_in(ROOM_REGION, 40), noise=5e-5 * (not own_noise))
    arrivals["time"] += 2e-5 * arrivals["time"] * (arrivals["receiver"] == 2)
    delays = differences(arrivals, own_noise=own_noise)
    located, _heard = listen(delays.assign(time=delays["frame"].map(arrivals.groupby("frame")["time"].min())), ROOM)
    assert located.receivers["drift"].tolist() == pytest.approx(2e-5 * THIRD, abs=1e-6)
    assert located.assignments["residual"].std() < 1.2e-4


def test_a_wind_is_corrected_and_clocks_are_named_only_as_its_rival():
    located, heard = deploy(wind=(12, -5)).located()
    assert ("a wind of 13 m/s" in heard, "Clocks that" in heard, "has a clock" in heard) == (True, True, False)
    assert (located.settings["wind_x"], located.settings["wind_y"]) == pytest.approx((12, -5), abs=0.3)
    assert is_sound(located)


def test_ranges_in_a_wind_are_where_the_carried_wavefront_arrives():
    wind, points = Propagation(343.0, (0.2, -0.1, 0.0)), points_in(ROOM_REGION, 5)
    ranges = wind.ranges(points, ROOM)
    np.testing.assert_allclose(np.linalg.norm(points[:, None] + ranges[..., None] * wind.mach - ROOM, axis=-1), ranges)
    steps = [(wind.ranges(points + step, ROOM) - ranges) / 1e-7 for step in 1e-7 * np.eye(3)]
    np.testing.assert_allclose(wind.range_gradients(points, ROOM), np.dstack(steps), atol=1e-5)


@pytest.mark.parametrize(("speed", "mean"), [(lambda u: 328, 328), (lambda u: 336 + 14 * u, 343)])
def test_a_wrong_speed_is_named_and_allowed_for_and_fitted_only_if_asked(speed, mean):
    deployment = deploy(count=6, speed=speed)
    located, heard = deployment.located()
    assert ("give --fit speed" in heard, "clock" in heard, located.settings["speed"]) == (True, False, SPEED)
    assert coverage(located) > 0.92
    located, heard = deployment.located(fit="speed")
    assert (heard, is_sound(located)) == ("", True)
    assert abs(located.settings["speed"] - mean) < 3 * located.settings["speed_error"] < 1
    assert located.settings.get("highest_speed", mean) == pytest.approx(speed(1), abs=1)
    assert np.abs(located.sources["time"] - deployment.truth["time"]).median() < 1e-3


def test_positions_are_fitted_about_those_that_are_held_fixed():
    deployment, stds = deploy(), np.array([0, 2, 2, 0, 2, 0, 2, np.nan])
    errors = np.random.default_rng(1).normal(0, 2, (8, 3)) * (1, 1, 0) * (stds != 0)[:, None]
    stated = pd.DataFrame(deployment.receivers + errors, columns=list("xyz")).reset_index(names="receiver")
    located, _ = deployment.located(stated.assign(position_std=stds), fit=["speed", "positions"])
    misses = np.linalg.norm(located.receivers[list("xyz")] - deployment.receivers, axis=1)
    assert (misses[stds == 0].max() < 1e-9, misses.max() < 0.4, is_sound(located)) == (True, True, True)
    assert "taken as exact; give --fit positions" in deploy(sources=5).located(stated.assign(position_std=1))[1]
    with pytest.raises(InputError, match=r"position_std.*negative"):
        deployment.located(stated.assign(position_std=-1))


def test_what_no_fit_can_show_stays_in_the_intervals_of_sources_and_tracks():
    """All receivers are stated a metre east of where they stand, as their position_std allows."""
    deployment = deploy(points=np.linspace((-70, -30, 0), (60, 50, 0), 60))
    stated = pd.DataFrame(deployment.receivers + np.eye(3)[0], columns=list("xyz")).reset_index(names="receiver")
    given = {"receivers": stated.assign(position_std=3.0), "fit": "positions"}
    assert coverage(deployment.located(**given)[0]) > 0.95
    assert track(deployment.arrivals, speed=SPEED, region=REGION, **given).tracks["std_x"].min() > 0.8


def test_what_cannot_be_fitted_is_said():
    with pytest.raises(InputError, match=r"--fit: takes speed, positions, clocks, wind.*'sped'"):
        deploy().located(fit="positions,sped")
    arrivals, _ = record(ROOM[:4], points_in(ROOM_REGION, 10))
    with pytest.warns(InputWarning) as caught:
        locate(arrivals.drop(columns="right"), ROOM[:4], speed=343, region=ROOM_REGION, fit="speed")
    assert "each heard by 5 receivers or more" in " ".join(str(warning.message) for warning in caught)


def test_recorders_that_are_hours_off_are_named():
    heard = deploy(late=lambda u: HOUR * THIRD - 30.0 * (np.arange(8) == 5)).located()[1]
    assert re.findall(r"receiver '(.)' has a clock that is (\d+)\.\d+ s (late|early)", heard) in (
        [("2", hour, "late"), ("5", half, "early")] for hour in ("3599", "3600") for half in ("29", "30")
    )


def test_a_recorder_whose_arrivals_fit_nothing_is_named_and_no_clock_is_blamed():
    deployment = deploy()
    own = deployment.arrivals["receiver"] == 2
    deployment.arrivals.loc[own, "time"] = HOUR * np.random.default_rng(0).random(own.sum())
    heard = deployment.located()[1]
    assert (heard.count("receiver '"), "receiver '2'" in heard, "has a clock" in heard) == (1, True, False)


@pytest.mark.parametrize("count", [6, 8])
def test_a_slightly_misplaced_receiver_is_not_blamed_on_clocks(count):
    stated = ROOM[:count] + np.outer(np.arange(count) == 4, [0.09, -0.06, 0.03])
    arrivals, _ = record(ROOM[:count], points_in(ROOM_REGION, 60, 501), seed=501)
    located, heard = listen(arrivals, stated, region=ROOM_REGION)
    assert "receiver '4' seems to stand 0.1" in heard
    assert not located.receivers["clock"].any()


def test_two_swapped_receivers_are_named():
    arrivals, _ = record(ROOM, points_in(ROOM_REGION, 30))
    faults = listen(arrivals, ROOM[[1, 0, *range(2, 8)]], region=ROOM_REGION)[0].receivers["fault"]
    assert (faults != "").tolist() == [True] * 2 + [False] * 6


@pytest.mark.parametrize("command", ["locate", "track"])
def test_the_commands_print_and_draw_what_was_fitted(pflsim, command):
    path = np.linspace((-70, -30, 0), (60, 50, 0), 60) + 30 * np.sin(np.arange(60) / 6)[:, None] * (-1, 1, 0)
    deployment = deploy(speed=lambda u: 330 + 10 * u, late=lambda u: 0.02 * THIRD * u, points=path)
    deployment.arrivals.to_csv("a.csv", index=False)
    pd.DataFrame(deployment.receivers, columns=list("xyz")).to_csv("r.csv", index_label="receiver")
    said = pflsim(
        command, "a.csv", "--receivers", "r.csv", "--speed", SPEED, "--fit", "Speed", "--plot", "p.svg"
    ).output
    assert re.search(r"Speed +33[45]\S* m/s \(varying between", said)
    assert re.search(r"Clocks corrected +1, by up to .* ppm", said)
    assert all(label in Path("p.svg").read_text() for label in ("clock late (ms)", "speed (m/s)", "residual (ms)"))
