from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
from scipy import signal

from pfl_sim import InputError, InputWarning, locate
from pfl_sim.audio.clips import open_clip, start_in_name
from tests.helpers import ROOT
from tests.test_audio import MICS, OPTIONS, RATE, heard, hiss

PLACE = (1.3, 0.6)
AUDIO = heard([(1.9, signal.resample_poly(hiss(0.15), 2, 1), PLACE)], 3)
RECEIVERS = pd.DataFrame({"receiver": list("ABCDEF"), "x": MICS[:, 0], "y": MICS[:, 1]})

pytestmark = pytest.mark.filterwarnings("ignore::pfl_sim.InputWarning")


def write(path, samples, rate=RATE, **form):
    path.parent.mkdir(exist_ok=True)
    soundfile.write(path, samples.T, rate, **form)
    return path


def each(folder, name="{}.wav", audio=AUDIO):
    return [write(folder / name.format(own), row) for own, row in zip(RECEIVERS["receiver"], audio, strict=True)]


def one_source(files, receivers=RECEIVERS, **options):
    """With `timed`: at how many receivers the audio gave an arrival."""
    located = locate(files, receivers, **OPTIONS | options)
    sources = located.sources.assign(timed=len(located.assignments))
    assert sources[["x", "y"]].to_numpy() == pytest.approx(np.array([PLACE]), abs=0.003)
    return sources.iloc[0]


@pytest.mark.parametrize(
    ("kind", "subtype"),
    [
        ("WAV", "PCM_16"),
        ("WAVEX", "PCM_24"),
        ("WAV", "PCM_32"),
        ("WAV", "FLOAT"),
        ("RF64", "PCM_24"),
        ("FLAC", "PCM_24"),
    ],
)
def test_one_file_of_any_format_is_told_by_its_content(tmp_path, kind, subtype):
    path = write(tmp_path / "take.dat", AUDIO, format=kind, subtype=subtype)
    assert one_source(path)["time"] == pytest.approx(1.9, abs=0.03)


def test_channels_count_from_one_and_may_name_the_receivers(tmp_path):
    receivers = RECEIVERS.drop(columns="receiver").assign(channel=[7, 6, 5, 4, 3, 2])
    one_source(write(tmp_path / "take.wav", np.vstack([AUDIO, 0 * AUDIO[0]])[::-1]), receivers)


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("20240301_101502.WAV", "2024-03-01 10:15:02"),
        ("24F3190361CBE990_20240301_101502T.WAV", "2024-03-01 10:15:02"),
        ("5E90A4D4.WAV", "2020-04-10 16:54:44Z"),
        ("S4A01234_0+1_20240301$101502.wav", "2024-03-01 10:15:02"),
        ("SMU1_20240301_101502_250.wav", "2024-03-01 10:15:02.25"),
        ("67416073.240301101502.wav", "2024-03-01 10:15:02"),
        ("AMAR173.4.20240301T101502Z.flac", "2024-03-01 10:15:02Z"),
        ("north 2024-03-01T10-15-02.125+0100.wav", "2024-03-01 10:15:02.125+01:00"),
        ("take_12345678_123456.wav", None),
        ("20241301_101502.wav", None),
    ],
)
def test_starts_in_names(name, start):
    assert start_in_name(Path(name)) == (start and pd.Timestamp(start))


def test_runs_of_files_with_their_own_rates_starts_and_lengths(tmp_path):
    files = [
        write(tmp_path / "A_20240301_235959.wav", AUDIO[0, : 2 * RATE]),
        write(tmp_path / "A_20240302_000001.wav", AUDIO[0, 2 * RATE :]),
        write(tmp_path / "B_20240302_000000.flac", signal.resample_poly(AUDIO[1, RATE:], 441, 160), 44100),
        # This one carries straight on, though its name has only whole seconds.
        write(tmp_path / "C_20240301_235959.wav", AUDIO[2, : RATE + 4321]),
        write(tmp_path / "C_20240302_000000.wav", AUDIO[2, RATE + 4321 :]),
        write(tmp_path / "D/20240301_235959.wav", AUDIO[3, : -RATE // 2]),
        write(tmp_path / "E/20240301_235959.wav", signal.resample_poly(AUDIO[4], 3, 1), 48000),
        write(tmp_path / "F/20240301_235959.wav", AUDIO[5]),
    ]
    for receivers in (RECEIVERS, RECEIVERS.assign(file=["A_*", "B_*.flac", "C_*.wav", "D", "E/*.wav", "F\\*"])):
        source = one_source(files, receivers)
        assert source["timed"] == 6
        assert abs(source["time"] - pd.Timestamp("2024-03-02 00:00:00.9")) < pd.Timedelta(30, "ms")


def test_a_receiver_may_have_a_row_for_each_file(tmp_path):
    files = [write(tmp_path / f"part{n}.wav", part) for n, part in ((9, AUDIO[:, :RATE]), (10, AUDIO[:, RATE:]))]
    rows = pd.concat([RECEIVERS.assign(file=file.name, channel=range(1, 7)) for file in files])
    assert one_source(files, rows)["time"] == pytest.approx(1.9, abs=0.03)


@pytest.mark.parametrize("column", ["file_start", "start"])
def test_starts_from_a_column_count_to_a_fraction_of_a_sample(tmp_path, column):
    skipped = np.array([0, 1001, 7, 20002, 13, 333])  # at four times the rate
    files = each(tmp_path, audio=[signal.resample_poly(row, 4, 1)[n::4] for row, n in zip(AUDIO, skipped, strict=True)])
    starts, noon = skipped / (4 * RATE), pd.Timestamp("2024-03-01 12:00Z")
    assert one_source(files, RECEIVERS.assign(**{column: starts}))["time"] == pytest.approx(1.9, abs=0.03)
    source = one_source(files, RECEIVERS.assign(**{column: noon + pd.to_timedelta(starts, unit="s")}))
    assert (source["time"] - noon).total_seconds() == pytest.approx(1.9, abs=0.03)


@pytest.mark.parametrize("damage", ["WAV", "RF64", "FLAC", "header"])
def test_a_file_that_was_cut_off_is_read_as_far_as_it_goes(tmp_path, damage):
    files = each(tmp_path)
    data = write(files[1], AUDIO[1], format=damage.replace("header", "WAV"), subtype="PCM_16").read_bytes()
    unfinished = data[:4] + (36).to_bytes(4, "little") + data[8:40] + bytes(4) + data[44:]
    files[1].write_bytes((unfinished if damage == "header" else data)[: len(data) * 9 // 10 + 1])
    with pytest.warns(InputWarning, match=r"B\.wav: was cut off"):
        assert one_source(files)["timed"] == 6
        assert open_clip(files[1]).duration == pytest.approx(2.6, abs=0.15)


def test_notes_after_the_samples_are_not_taken_for_audio(tmp_path, recwarn):
    path = write(tmp_path / "a.wav", AUDIO[0])
    path.write_bytes(path.read_bytes() + b"guan\x12\0\0\0GUANO|Version: 1.0")
    assert (open_clip(path).length, len(recwarn)) == (3 * RATE, 0)


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (0 * AUDIO[3], "receiver 'D' is silent"),
        (np.random.default_rng(0).normal(0, 3e-5, 3 * RATE), "receiver 'D' is silent"),
        (50 * AUDIO[3], "receiver 'D' is clipped"),
        (AUDIO[1] / 2, "receiver 'D' is a duplicate of 'B'"),
        (AUDIO[3, :0], r"D\.wav: is empty"),
    ],
)
def test_a_bad_channel_is_named_and_the_rest_are_used(tmp_path, samples, message):
    files = each(tmp_path)
    write(files[3], samples.clip(-1, 1))
    with pytest.warns(InputWarning, match=message):
        one_source(files)


def test_samples_that_are_not_numbers_are_a_gap_and_are_named(tmp_path):
    audio = AUDIO.copy()
    audio[2, 5000:5010], audio[2, 7000] = np.nan, np.inf
    with pytest.warns(InputWarning, match="receiver 'C' has samples that cannot be read"):
        assert one_source(write(tmp_path / "take.wav", audio, subtype="FLOAT"))["timed"] == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": (2000, 9000)}, r"--band: 9000 Hz is above the Nyquist frequency of .*A\.wav"),
        ({"band": "8000,2000"}, "--band: should be LO,HI"),
        ({"band": "2,8"}, "--band: .* Hz, not kHz"),
        ({"band": 3}, "--band: should be LO,HI"),
        ({"timing": "phat"}, "--timing: should be auto"),
        ({"tdoa_unit": "ms"}, "--unit: is for tables"),
        ({"speed": 0.343}, "Is the speed in m/s"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        locate(each(tmp_path), RECEIVERS, **OPTIONS | options)


def test_files_that_do_not_belong_together_are_refused(tmp_path):
    def refused(files, message, receivers=RECEIVERS):
        with pytest.raises(InputError, match=message):
            locate(files, receivers, **OPTIONS)

    hourly = [write(tmp_path / f"{name}_20240301_1{n}0000.wav", AUDIO[n]) for n, name in enumerate("ABCDEF")]
    refused(hourly, r"do not overlap in time: .*A_20240301_100000\.wav ends 17997 s before")
    refused([*each(tmp_path)[1:], hourly[0]], "its start is .* give a column file_start")
    refused([hourly[0], write(tmp_path / "A_20240301_100001.wav", AUDIO[0]), hourly[1]], "overlaps .* receiver 'A'")
    refused([*hourly, ROOT / "examples/park/calls.csv"], r"calls\.csv: cannot be read as WAV or FLAC")
    refused([*hourly, tmp_path / "G.wav"], r"G\.wav: .* no such file")
    refused(write(tmp_path / "take.wav", AUDIO[:4]), "6 receivers share .* 4 channels")
    refused(tmp_path / "take.wav", "row 0: channel 0 is not in .* from 1 to 4", RECEIVERS.assign(channel=range(6)))
    refused(tmp_path / "take.wav", "its column file names none", RECEIVERS.assign(file="other.wav"))


def test_options_for_audio_are_refused_with_a_table():
    with pytest.raises(InputError, match="--band: is for WAV and FLAC"):
        locate(ROOT / "examples/park/calls.csv", ROOT / "examples/park/recorders.csv", speed=340, band=(1, 20))
