import tracemalloc

import numpy as np
import pandas as pd
import pytest

from benchmarks import audio_scenes as scenes
from benchmarks.audio import compare
from benchmarks.recorded import data_folder
from pfl_sim import InputError, InputWarning, locate, track
from tests.helpers import ROOT

RATE, SPEED = 16000, 343
MICS = np.array([[0, 0, 0], [2, 0, 0], [2.1, 1.8, 0], [0, 2, 0], [1, -0.4, 0], [-0.3, 1.1, 0]])
OPTIONS = {"speed": SPEED, "region": [-1, 3, -1, 3, 0, 0], "band": (500, 6000)}
GARDEN = ROOT / "examples/garden"

pytestmark = pytest.mark.filterwarnings("ignore::pfl_sim.InputWarning")


def heard(sounds, seconds=2, mics=MICS, noise=0.01):
    """Each sound is its time, its samples and its place."""
    audio = np.random.default_rng(0).normal(0, noise, (len(mics), seconds * RATE))
    for time, samples, place in sounds:
        for channel, distance in zip(audio, np.linalg.norm(mics[:, :2] - place, axis=1), strict=True):
            scenes.add(channel, samples, (time + distance / SPEED) * RATE)
    return audio


def hiss(seconds, seed=1):
    return np.random.default_rng(seed).normal(0, 0.1, int(seconds * RATE))


def saved(folder, audio, mics=MICS):
    scenes.write(scenes.Scene(audio, RATE, mics, [], [], [], 1), folder)
    return folder / "audio.wav", folder / "receivers.csv"


def test_two_sounds_that_overlap_are_each_placed_and_timed(tmp_path):
    rng = np.random.default_rng(3)
    calls = [(0.5, scenes.speech(rng, RATE, 0.9), (0.5, 1.4)), (0.7, scenes.speech(rng, RATE, 0.9), (1.6, 0.3))]
    located = locate(*saved(tmp_path, heard(calls)), **OPTIONS)
    sources = located.sources.sort_values("x")
    assert located.settings["timing"] == "correlation"
    assert sources[["x", "y"]].to_numpy() == pytest.approx(np.array([[0.5, 1.4], [1.6, 0.3]]), abs=0.01)
    assert sources["time"].iloc[0] == pytest.approx(0.5, abs=0.1)
    assert 0.7 < sources["time"].iloc[1] < 1.1  # it begins under the other
    assert list(sources["end"]) == pytest.approx([1.4, 1.6], abs=0.15)


def test_a_tone_is_one_source_and_not_one_for_each_cycle(tmp_path):
    tone = scenes.call(np.random.default_rng(1), RATE, sweep=0.005)
    sources = locate(*saved(tmp_path, heard([(0.5, tone, (0.7, 1.2))])), **OPTIONS).sources
    assert sources[["x", "y"]].to_numpy() == pytest.approx(np.array([[0.7, 1.2]]), abs=0.01)


@pytest.mark.parametrize("count", [3, 4, 6])
def test_a_sound_that_never_stops_is_found(tmp_path, count):
    audio = heard([(0, hiss(2), (1.2, 0.8))], mics=MICS[:count])
    sources = locate(*saved(tmp_path, audio, MICS[:count]), **OPTIONS).sources
    assert sources[["x", "y"]].to_numpy() == pytest.approx(np.array([[1.2, 0.8]]), abs=0.01)
    assert sources["end"][0] - sources["time"][0] > 1.7


def test_a_simulation_with_no_noise_between_its_sounds(tmp_path):
    audio = heard([(0.3, hiss(0.02), (0.4, 0.5)), (1, hiss(2), (1.2, 0.8))], 4, noise=0)
    sources = locate(*saved(tmp_path, audio), **OPTIONS).sources
    assert sources[["x", "y"]].to_numpy() == pytest.approx(np.array([[0.4, 0.5], [1.2, 0.8]]), abs=0.01)


def test_far_shots_are_timed_by_their_onsets_unless_the_user_says(tmp_path):
    scene = scenes.shots(np.random.default_rng([2, 9]), shooters=1)
    files = scenes.write(scene, tmp_path) / "audio.wav", tmp_path / "receivers.csv"
    options = {"speed": SPEED, "region": scene.region, "band": scene.band}
    located, truth = locate(*files, **options), np.array(scene.truth)
    assert located.settings["timing"] == "onsets"
    assert located.sources["time"].to_numpy() == pytest.approx(truth[:, 0], abs=0.03)
    assert located.sources[["x", "y"]].to_numpy() == pytest.approx(truth[:, 2:4], abs=5)
    assert locate(*files, **options, timing="correlation").settings["timing"] == "correlation"


@pytest.mark.parametrize(("receivers", "drops"), [(scenes.WALLS, 0), (scenes.WALLS, 20), (scenes.FOREST, 3)])
def test_noise_and_rain_give_no_source_and_a_warning(tmp_path, receivers, drops):
    scenes.write(scenes.noise(np.random.default_rng(7), receivers, 10, drops, RATE), tmp_path)
    with pytest.warns(InputWarning, match="no sound was found"):
        located = locate(tmp_path / "audio.wav", tmp_path / "receivers.csv", speed=SPEED, band="2000,6000")
    assert located.sources.empty
    assert {"time", "end", "x", "existence"} <= set(located.sources)


def test_a_sound_from_outside_the_region_is_counted_and_not_placed_in_it(tmp_path):
    files = saved(tmp_path, heard([(0.5, hiss(0.2), (9, 7))]))
    with pytest.warns(InputWarning, match="fit no position in the region"):
        assert locate(*files, **OPTIONS | {"region": [0, 1.5, 0, 1.5, 0, 0]}).sources.empty


def test_a_late_clock_reaches_the_estimator(tmp_path):
    places = np.random.default_rng(2).uniform(0, 2, (12, 2))
    audio = heard([(0.2 + 0.6 * n, hiss(0.1, n), place) for n, place in enumerate(places)], 8)
    audio[2] = np.roll(audio[2], 12)
    with pytest.warns(InputWarning, match="receiver 'm3' has a clock"):
        sources = locate(*saved(tmp_path, audio), **OPTIONS).sources
    assert sources[["x", "y"]].to_numpy() == pytest.approx(places, abs=0.02)


def test_a_moving_source_is_one_track(tmp_path):
    steps = [(0.2 + n / 20, hiss(0.05, n), (0.3 + n / 50, 1)) for n in range(70)]
    tracks = track(*saved(tmp_path, heard(steps, 4)), **OPTIONS).tracks
    assert tracks["track"].nunique() == 1
    assert len(tracks) > 10
    assert tracks["x"].to_numpy() == pytest.approx(0.3 + 0.4 * ((tracks["time"] + tracks["end"]) / 2 - 0.2), abs=0.07)


def test_memory_does_not_grow_and_no_sound_is_lost_or_doubled_where_stretches_meet(tmp_path):
    options, peaks = OPTIONS | {"band": (500, 1500)}, []
    for seconds in (34, 100):
        times = [0.5, 16.3, 32.6]  # stretches are 16.4 s long
        files = saved(tmp_path, heard([(time, hiss(0.2), (1, 0.7)) for time in times], seconds))
        if not peaks:
            locate(*files, **options)  # for whatever is loaded only once
        tracemalloc.start()
        sources = locate(*files, **options).sources
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert list(sources["time"]) == pytest.approx(times, abs=0.05)
    assert peaks[1] < 1.2 * peaks[0]


RAVEN = (
    "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)\tHigh Freq (Hz)\tAnnotation\n"
    "1\tWaveform 1\t1\t1.25\t1.65\t3200\t4400\twren\n1\tSpectrogram 1\t1\t1.25\t1.65\t3200\t4400\twren\n"
    "2\tSpectrogram 1\t1\t3.25\t3.5\t2900\t5600\t=robin\n"
)
BIRDNET = (
    "Start (s),End (s),Scientific name,Common name,Confidence,File\n"
    "1.0,2.0,Troglodytes,wren,0.9,C:\\audio\\A_20250504_053000.flac\n"
    "1.0,2.0,Troglodytes,wren,0.8,C:\\audio\\B_20250504_053000.flac\n"
    "3.0,4.0,Erithacus,=robin,0.7,C:\\audio\\A_20250504_053000.flac\n"
)


def in_garden(**options):
    return locate(sorted(GARDEN.glob("*.flac")), GARDEN / "receivers.csv", speed=SPEED, **options)


@pytest.mark.parametrize("text", [RAVEN, BIRDNET])
def test_only_the_detections_are_located_with_their_labels(tmp_path, text):
    (tmp_path / "detections.txt").write_text(text)
    sources = in_garden(detections=tmp_path / "detections.txt").sources
    assert list(sources["label"]) == ["wren", "=robin"]
    assert sources[["x", "y"]].to_numpy() == pytest.approx(np.array([[19, 5], [8, 18]]), abs=0.2)


def test_detections_are_selected_and_those_with_no_sound_are_named():
    table = pd.DataFrame({"start": [1.2, 0, 3.2], "end": [1.6, 0.2, 3.5], "species": ["wren", "wren", "robin"]})
    with pytest.warns(InputWarning, match="row 1: no sound was located for this detection; 1 of 2"):
        assert list(in_garden(detections=table, select={"species": "wren"}).sources["label"]) == ["wren"]
    with pytest.raises(InputError, match="row 0: a detection needs a start, and an end"):
        in_garden(detections=table.assign(end=0.1))
    with pytest.raises(InputError, match="within the audio's 4 s"):
        in_garden(detections=table.assign(start=9, end=10))
    with pytest.raises(InputError, match="detections need start and end"):
        in_garden(detections=table[["species"]])


def test_the_command_scores_draws_and_writes_measurements_that_give_the_same_again(tmp_path, pflsim):
    out, again, measured, plot = (tmp_path / name for name in ("out.csv", "again.csv", "measured.csv", "plot.png"))
    common = ["--receivers", GARDEN / "receivers.csv", "--speed", SPEED]
    outputs = ["--out", out, "--measurements", measured, "--plot", plot, "--truth", GARDEN / "truth.csv"]
    result = pflsim("locate", *GARDEN.glob("*.flac"), *common, "--band", "2000,7000", *outputs)
    assert "correlation" in result.output
    assert "right number of sources 5 of 5" in " ".join(result.output.split())
    pflsim("locate", measured, *common, "--out", again)
    sources = pd.read_csv(out)
    assert sources[["x", "y"]].to_numpy() == pytest.approx(pd.read_csv(GARDEN / "truth.csv")[["x", "y"]], abs=0.2)
    assert sources["time"][0].startswith("2025-05-04T05:30:00.4")
    pd.testing.assert_frame_equal(sources[["time", "x", "y"]], pd.read_csv(again)[["time", "x", "y"]])
    assert plot.stat().st_size > 10_000


def test_a_true_sound_that_was_not_heard_is_scored_as_missed():
    truth = pd.read_csv(GARDEN / "truth.csv")
    truth.loc[len(truth)] = [3.7, 3.9, 10, 10]
    scores = in_garden(truth=truth, band=(2000, 7000)).scores
    assert (scores["missed"].sum(), scores["false"].sum(), scores["n_true"].sum()) == (1, 0, 6)


@pytest.mark.skipif(
    not (data_folder() / "audio").is_dir(), reason="the recordings are absent; PFLSIM_DATA names their folder"
)
@pytest.mark.parametrize(
    ("case", "miss"),
    [("birds/one_forest", 1), ("fish/one_reef", 0.25), ("gunshots/one_FP5_t127", 5), ("office/two_15", 0.1)],
)
def test_public_recordings(case, miss):
    [[*_, found, _, median]] = compare(case, [data_folder() / "audio" / case], peers=False)
    assert found == "100%"
    assert float(median) < miss


def test_noise_from_all_directions_is_no_source(tmp_path):
    mics, rng = MICS / 10, np.random.default_rng(0)
    distances, frequencies = np.linalg.norm(mics[:, None] - mics, axis=2), np.fft.rfftfreq(6 * RATE, 1 / RATE)
    mixing = np.linalg.cholesky(np.sinc(2 * frequencies[:, None, None] * distances / SPEED) + 1e-4 * np.eye(6))
    audio = np.fft.irfft((mixing @ (rng.normal(size=(len(frequencies), 6, 2)) @ [[1], [1j]]))[..., 0].T)
    assert locate(*saved(tmp_path, audio, mics), **OPTIONS | {"band": (100, 3000)}).sources.empty
