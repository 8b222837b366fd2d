"""`locate` with nothing stated, on recordings that its own simulator did not make."""

import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
from pandas.testing import assert_frame_equal

from pfl_sim import InputError, limits
from tests.field import (
    ROOM,
    ROOM_REGION,
    TOWN,
    TOWN_REGION,
    coverage,
    differences,
    known_association_ospa,
    listen,
    points_in,
    record,
)

IN_ROOM = {"region": ROOM_REGION, "cutoff": 0.5}
LATE = np.array([0, 0, 2e-3, 0, 0, 0, 0, 0])


def in_room(count, receivers=ROOM, **conditions):
    return record(receivers, points_in(ROOM_REGION, count, seed=11), seed=11, **conditions)


def mistakes(located):
    return located.scores["missed"].sum() + located.scores["false"].sum()


@pytest.mark.parametrize("wrong", [0, 0.06])
def test_fitted_noise_gives_honest_intervals_near_the_limit(wrong):
    arrivals, truth = in_room(400, wrong=wrong)
    located, heard = listen(arrivals, ROOM, truth=truth, **IN_ROOM)
    assert located.noise_std == pytest.approx(5e-5, rel=0.06)
    assert located.settings["wrong_share"] == pytest.approx(wrong, abs=0.012)
    assert 0.93 < coverage(located) < 0.97
    assert located.scores["ospa"].mean() < 1.15 * known_association_ospa(arrivals, truth, ROOM, 343, ROOM_REGION, 0.5)
    assert np.median(np.abs(located.sources["time"] - truth["time"])) < 3e-5
    assert "receiver '" not in heard


def test_one_frame_at_a_time_is_found_with_honest_intervals():
    arrivals, truth = in_room(40)
    scores = pd.concat(
        listen(own, ROOM, truth=truth[truth["frame"] == frame], **IN_ROOM)[0].scores
        for frame, own in arrivals.groupby("frame")
    )
    assert (scores["n_estimated"] == 1).all()
    assert scores["covered"].sum() > 0.87 * scores["intervals"].sum()


def test_echoes_and_far_receivers_make_no_ghosts():
    arrivals, truth = record(
        TOWN, points_in((500, 1500, 500, 1500, 15, 15), 45), noise=0.01, each=3, reach=900, echoes=1.5
    )
    located, heard = listen(arrivals, TOWN, truth=truth, region=TOWN_REGION)
    assert mistakes(located) <= 2
    assert located.settings["falloff"] > 3
    assert located.settings["echoes"] > 0.4
    assert "receiver '" not in heard


def test_clutter_alone_gives_no_source_and_says_so():
    located, heard = listen(in_room(40, p_d=0, clutter=1)[0], ROOM, region=ROOM_REGION)
    assert located.sources.empty
    assert "40 of 40 frames" in heard


def test_stated_values_are_used_as_stated():
    arrivals, _ = in_room(30)
    stated = {"noise_std": 2e-4, "p_d": 0.7, "clutter_mean": 0.3}
    located, fitted = (
        listen(arrivals, ROOM, region=ROOM_REGION, **stated)[0],
        listen(arrivals, ROOM, region=ROOM_REGION)[0],
    )
    assert stated.items() <= located.settings.items()
    np.testing.assert_allclose(located.receivers[["p_d", "clutter_mean"]], [(0.7, 0.3)] * 8)
    assert (located.sources["std_x"] / fitted.sources["std_x"]).median() == pytest.approx(
        2e-4 / fitted.noise_std, rel=0.1
    )

    located, heard = listen(arrivals, ROOM, region=ROOM_REGION, noise_std=1e-5)
    assert located.noise_std == 1e-5
    assert "times the stated noise" in heard
    assert located.sources["flags"].str.contains("misfit").all()


@pytest.mark.parametrize(
    ("receivers", "where", "noise", "cutoff", "level"),
    [
        (ROOM, (20, 40, -20, 20, 0, 3), 1e-5, 10, False),
        (TOWN, TOWN_REGION, 0.01, 30, True),
        (TOWN, (0, 2000, 0, 2000, 200, 600), 0.002, 30, False),
    ],
)
def test_a_region_is_chosen_that_holds_the_sources(receivers, where, noise, cutoff, level):
    arrivals, truth = record(receivers, points_in(where, 20), noise=noise)
    located, heard = listen(arrivals, receivers, truth=truth, cutoff=cutoff)
    assert not mistakes(located)
    assert ("median height" in heard) == level


def test_a_few_sources_far_outside_the_array_are_not_lost():
    sources = np.vstack([points_in(ROOM_REGION, 200), points_in((14, 20, 0, 4, 0, 3), 3)])
    arrivals, truth = record(ROOM, sources, noise=1e-5, period=0.2)
    assert not mistakes(listen(arrivals, ROOM, truth=truth, cutoff=3)[0])


@pytest.mark.parametrize("seed", range(4))
def test_lucky_subsets_of_the_arrivals_do_not_pass_for_little_noise(seed):
    arrivals, _ = record(ROOM[:7], points_in(ROOM_REGION, 10, seed), seed=seed)
    assert listen(arrivals, ROOM[:7])[0].noise_std == pytest.approx(5e-5, rel=0.4)


def test_the_fewest_receivers_and_no_region_still_give_every_source():
    located, heard = listen(in_room(10, ROOM[:4])[0], ROOM[:4])
    assert len(located.sources) == 10
    assert "too few measurements are to spare" in heard


def test_order_unused_receivers_and_workers_change_nothing():
    arrivals, _ = in_room(150, wrong=0.06, clutter=0.2)
    more = np.vstack([ROOM, [900, 0, 0]])
    shuffled = listen(arrivals.sample(frac=1, random_state=0), more, jobs=2)[0]
    assert_frame_equal(shuffled.sources, listen(arrivals, ROOM)[0].sources, check_exact=True)


@pytest.mark.parametrize("period", [0.2, 0.025])
def test_a_stream_is_split_into_events_whether_or_not_it_has_gaps(period):
    arrivals, truth = in_room(300, period=period, clutter=0.3)
    located, _ = listen(arrivals, ROOM, truth=truth, **IN_ROOM)
    assert mistakes(located) <= 2
    assert located.settings["clutter_mean"] == pytest.approx(0.3 / period, rel=0.2)
    assert located.sources["time"].is_monotonic_increasing
    own = located.assignments["source"][arrivals["right"] >= 0]
    assert (own.groupby(arrivals["right"]).nunique() == 1).mean() > 0.9


def test_exports_that_overlap_do_not_double_their_sources():
    arrivals, _ = in_room(40, period=0.2)
    located, heard = listen(pd.concat([arrivals[:200], arrivals[160:]]), ROOM, region=ROOM_REGION)
    assert len(located.sources) == 40
    assert "40 arrivals repeat" in heard


def test_a_method_that_finds_far_less_than_there_is_says_so():
    assert "where PFL-R gives 100%" in listen(in_room(3)[0], ROOM, method={"name": "BS", "samples": 100})[1]


def test_unix_seconds_keep_their_nanoseconds_over_a_year():
    arrivals, truth = record(100 * ROOM, 100 * points_in(ROOM_REGION, 12), 3e8, 1e-9, period=1e-3)
    start = [Decimal(1_700_000_000 + 2_600_000 * source) for source in range(12)]
    arrivals["time"] = [f"{start[row.right] + Decimal(row.time):.10f}" for row in arrivals.itertuples()]
    sources = listen(arrivals, 100 * ROOM, 3e8, region=100 * np.array(ROOM_REGION))[0].sources
    assert np.abs(sources[["x", "y", "z"]] - truth[["x", "y", "z"]]).to_numpy().max() < 3
    np.testing.assert_allclose((sources["time"] - start).astype(float), truth["time"], atol=5e-9, rtol=0)


def test_too_many_arrivals_at_once_are_refused_with_the_likely_cause():
    arrivals, truth = in_room(limits.ARRIVALS_AT_A_RECEIVER + 30)
    arrivals["time"] -= truth["time"].to_numpy()[arrivals["right"]]
    with pytest.raises(InputError, match=r"limit of 100 arrivals at one receiver.*frame column"):
        listen(arrivals.drop(columns="frame"), ROOM)


@pytest.mark.parametrize(
    ("speed", "factor", "message"),
    [(343, 1e3, "milliseconds"), (1500, 1, "near 343 m/s"), (343, 343 / 1500, "near 1500 m/s")],
)
def test_a_wrong_unit_or_medium_is_refused(speed, factor, message):
    arrivals, _ = in_room(20)
    with pytest.raises(InputError, match=message):
        listen(arrivals.assign(time=arrivals["time"] * factor), ROOM, speed, region=ROOM_REGION)


def test_a_slightly_wrong_speed_is_named():
    assert "a speed of about 34" in listen(in_room(30)[0], ROOM, 325, region=ROOM_REGION)[1]


@pytest.mark.parametrize(
    ("count", "late"), [(8, LATE), (8, 500 * LATE), (5, LATE / 2), (5, 50 * LATE), (8, 3e-4 * np.sin(np.arange(8)))]
)
def test_clocks_are_corrected_where_sources_are_in_many_places(count, late):
    arrivals, truth = in_room(80, ROOM[:count], late=late[:count])
    located, heard = listen(arrivals, ROOM[:count], truth=truth, **IN_ROOM)
    assert np.ptp(located.receivers["clock"] - late[:count]) < 1e-4
    assert "receiver '2' has a clock" in heard
    assert located.noise_std == pytest.approx(5e-5, rel=0.2)
    assert located.scores["ospa"].median() < 0.04


def test_a_clock_is_named_but_left_where_sources_are_in_one_place():
    arrivals, _ = record(ROOM, np.full((30, 3), 1.7), late=LATE)
    located, heard = listen(arrivals, ROOM, region=ROOM_REGION)
    assert "receiver '2' is steadily" in heard
    assert not located.receivers["clock"].any()


@pytest.mark.parametrize("count", [5, 8])
def test_a_misplaced_receiver_is_named_and_not_taken_for_a_clock(count):
    stated = ROOM[:count] + np.outer(np.arange(count) == 4, [0.3, -0.2, 0.1])
    located, heard = listen(in_room(80, ROOM[:count])[0], stated, region=ROOM_REGION)
    assert "receiver '4' seems to stand 0.3" in heard
    assert heard.count("receiver '") == 1
    assert not located.receivers["clock"].any()


@pytest.mark.parametrize(
    ("reference", "each", "own_noise"), [(None, 1, 0), (None, 3, 0), (None, 1, 1e-5), (0, 1, 0), (0, 2, 0)]
)
def test_differences_of_arrivals_get_the_model_of_arrivals(reference, each, own_noise):
    arrivals, truth = in_room(90, each=each)
    located, _ = listen(differences(arrivals, reference, own_noise), ROOM, truth=truth, **IN_ROOM)
    assert located.settings["model"] == "arrivals"
    assert located.noise_std == pytest.approx(5e-5 * 2**0.5, rel=0.12)
    assert not mistakes(located)
    assert coverage(located) > 0.9
    assert located.assignments["residual"].std() < located.noise_std


def test_independent_delays_keep_their_model_and_either_can_be_forced():
    arrivals, truth = in_room(30, noise=0)
    delays = differences(arrivals, own_noise=5e-5)
    located, _ = listen(delays, ROOM, truth=truth, **IN_ROOM)
    assert (located.settings["model"], located.noise_std) == ("delays", pytest.approx(5e-5, rel=0.1))
    for table, model in ((delays, "arrivals"), (in_room(30)[0], "delays")):
        located, _ = listen(table, ROOM, truth=truth, model=model, **IN_ROOM)
        assert located.settings["model"] == model
        assert not mistakes(located)


def on_earth(latitudes, longitudes, altitudes):
    table = pd.DataFrame({"latitude": latitudes, "longitude": (longitudes + 180) % 360 - 180, "altitude": altitudes})
    return table, np.array(pyproj.Transformer.from_crs(4979, 4978).transform(*table.to_numpy().T)).T


@pytest.mark.parametrize("kind", ["arrivals", "delays"])
@pytest.mark.parametrize("heights", [(9000, 9000), (0, 14000)])
def test_degrees_are_right_over_a_continent_and_the_180th_meridian(pflsim, kind, heights):
    receivers, at = on_earth(*points_in((-25, -5, 168, 192, 0, 3000), 9, seed=3).T)
    truth, sources = on_earth(*points_in((-22, -8, 172, 188, *heights), 25).T)
    arrivals, _ = record(at, sources, 3e8, 1e-8 * (kind == "arrivals"))
    table = arrivals.drop(columns="right") if kind == "arrivals" else differences(arrivals, own_noise=1e-8)
    table.to_csv("t.csv", index=False)
    receivers.to_csv("r.csv", index_label="receiver")
    truth.to_csv("truth.csv", index_label="frame")
    region = "--region=-25,-5,168,-168,{},{}".format(*heights)
    result = pflsim(
        "locate",
        "t.csv",
        "--receivers",
        "r.csv",
        "--speed",
        3e8,
        region,
        "--out",
        "s.geojson",
        "--truth",
        "truth.csv",
        "--cutoff",
        1000,
        "--plot",
        "s.png",
    )
    assert "25 of 25" in result.stdout
    features = json.loads(Path("s.geojson").read_text())["features"]
    longitudes, latitudes, altitudes = np.array([feature["geometry"]["coordinates"] for feature in features]).T
    misses = pyproj.Geod(ellps="WGS84").inv(longitudes, latitudes, truth["longitude"], truth["latitude"])[2]
    stds = pd.DataFrame(feature["properties"] for feature in features)[["std_x", "std_y", "std_z"]].to_numpy()
    assert np.sqrt(np.mean((misses / np.hypot(*stds.T[:2])) ** 2)) == pytest.approx(1, abs=0.35)
    assert misses.max() < 30
    assert (np.abs(altitudes - truth["altitude"]) <= 4 * stds[:, 2] + 1e-6).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--region 0,600,0,400,0,3", "LAT0,LAT1"),
        ("--region 8,9,47,48,0,0", "latitude comes first"),
        ("--region 48,47,8,9,0,0", "--region latitude: the lower bound"),
        ("--model toa", "--model"),
    ],
)
def test_a_bad_option_is_refused(pflsim, options, message):
    Path("r.csv").write_text("name,lat,lon\na,47.1,8.1\nb,47.2,8.1\nc,47.1,8.3\n")
    Path("t.csv").write_text("frame,a,b,c\n0,1,2,3\n")
    assert message in pflsim("locate", "t.csv", "--receivers", "r.csv", "--speed", 343, *options.split(), code=2).stderr


def test_geojson_needs_degrees(pflsim):
    Path("r.csv").write_text("name,x,y\na,0,0\nb,900,0\nc,0,900\n")
    Path("t.csv").write_text("frame,a,b,c\n0,1,2,2\n")
    assert (
        "GeoJSON needs"
        in pflsim("locate", "t.csv", "--receivers", "r.csv", "--speed", 343, "--out", "s.geojson", code=2).stderr
    )


@pytest.mark.parametrize("method", ["BS", "PFL-S"])
def test_the_methods_of_the_paper_locate_from_arrivals(method):
    arrivals, truth = in_room(3, noise=3e-4)
    located, _ = listen(
        arrivals, ROOM, truth=truth, method={"name": method, "samples": 2e5 if method == "BS" else 500}, **IN_ROOM
    )
    assert located.scores["ospa"].median() < 0.4
    assert located.sources["pairs"].min() >= 6


def test_settings_that_arrival_times_do_without_are_not_dropped_in_silence():
    arrivals, _ = in_room(3)
    heard = listen(arrivals, ROOM, region=ROOM_REGION, method={"name": "PFL-R", "kernels": 7, "expected_sources": 9})[1]
    assert "ignores method.kernels" in heard
    assert "expected_sources is ignored" in heard
    with pytest.raises(InputError, match="proposer: applies to delays only"):
        listen(arrivals, ROOM, method={"name": "PFL-R", "proposer": "flow"})
