"""What recorders and their programs export: each kind is read as it is, and nothing in it vanishes."""

# ruff: noqa: F811
import io
import json
import warnings
from datetime import timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pyproj import Transformer

from pfl_sim import InputError, InputWarning, ospa, track
from pfl_sim.recordings.inputs import ReadOptions, read_inputs
from tests.field import ROOM, ROOM_REGION, differences, listen, points_in, record
from tests.test_field_files import ARRAY, DELAYS, HEARD, LONG, WIDE, book, heard, read, stream, written  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::pfl_sim.InputWarning")

FIELD = np.array([[50, 2, 0], [20, 48, 0], [-40, 34, 0], [-43, -31, 0], [10, -52, 0], [-4, 8, 0.0]])
FIELD_REGION = (-35, 35, -35, 35, 0, 0)


def in_field(count=20, receivers=FIELD, **options):
    return record(receivers, points_in(FIELD_REGION, count), noise=2e-4, **{"period": 10} | options)


def restored(inputs):
    rows = inputs.measurements
    return written(rows.clock.restore(rows.frame_of, rows.whole, rows.fraction))


def xy(table):
    return table[["x", "y"]].to_numpy()


# Rows that must not vanish


@pytest.mark.parametrize("mark", ["#", "# ", "#m"])
@pytest.mark.parametrize("save", [str, lambda text: book(picks=[row.split(",") for row in text.splitlines()])])
def test_names_may_begin_like_comments(read, mark, save):
    table = "receiver,time,note\nm1,10.5,faint\nm2,10.25\nm3,10.75\n".replace("\nm", "\n" + mark)
    assert [time for *_, time in heard(read(save(table), ARRAY.replace("\nm", "\n" + mark)))] == [0.25, 0, 0.5]


def test_a_row_may_begin_with_a_spreadsheets_miss(read):
    assert heard(read(book(picks="m1,m2,m3 #N/A,1,1.5 #N/A,2"))) == [("0", "m2", 0), ("0", "m3", 0.5), ("1", "m2", 0)]


def test_values_that_were_commented_out_are_counted_and_prose_is_not(read):
    assert heard(read(LONG + "#checked twice\n# wind, rain, and fog\n")) == HEARD
    with pytest.warns(InputWarning, match="1 rows of values .*comments.*7"):
        assert heard(read(LONG + "# 2,m4,20.1\n")) == HEARD


@pytest.mark.parametrize("marker", [-9999, -999.0, 99999, -99.99, -1, 0, 65535, -32768])
@pytest.mark.parametrize("form", ["wide", "long", "stream"])
def test_numbers_that_mark_a_miss(marker, form):
    arrivals = in_field(p_d=0.8, period=None)[0].assign(time=lambda table: table["time"] + 5)
    table = arrivals.pivot(index="frame", columns="receiver", values="time").fillna(marker)
    if form != "wide":
        table = table.reset_index().melt("frame", value_name="time").drop(columns=["frame"] * (form == "stream"))
    with pytest.warns(InputWarning, match=f"{marker:g} is taken to mark a missing arrival, in {120 - len(arrivals)} "):
        rows = read_inputs(table, FIELD, None, ReadOptions(), 343).measurements
    np.testing.assert_allclose(np.sort(rows.clock.seconds(rows.frame_of) + rows.times), arrivals["time"])


def test_the_same_numbers_as_measurements_stay():
    arrivals = in_field(200, period=None)[0].drop(columns="right")
    samples = np.round(8000 * (arrivals["time"] - arrivals.groupby("frame")["time"].transform("min")))
    samples[[7, 15, 22]] = 999, 99, 999
    rows = read_inputs(arrivals.assign(time=samples), FIELD, None, ReadOptions(unit="8kHz"), 343).measurements
    assert len(rows.times) == len(arrivals)


def test_markers_among_delays_timestamps_and_positions(read):
    with pytest.warns(InputWarning, match="-9999 is taken to mark a missing delay"):
        assert len(read(DELAYS + "2,m1,m4,-9999\n").measurements.delays) == 4
    assert len(heard(read(stream("-9999", "2024-03-01 10:00:00", "9.96921e36")))) == 1
    assert read(stream("1", "9.96921e36")).measurements.table.left_out == {"no time": 1}
    assert read(truth="frame,x,y,z\n1,1,2,3\n1,2,2,3\n2,-9999,-9999,-9999\n").truth.frame_of.tolist() == [0, 0]
    with pytest.raises(InputError, match="line 3: z '-999' marks a missing value"):
        read(receivers=ARRAY.replace("m2,1,0,0", "m2,1,0,-999"))


def test_a_masked_entry_is_missing():
    arrivals = in_field(2)[0][["receiver", "time"]].to_numpy()
    masked = np.ma.masked_array(arrivals, np.arange(arrivals.size).reshape(-1, 2) == 5)
    named = np.ma.masked_array(np.rec.fromarrays(arrivals.T, names="receiver,time"), list(map(tuple, masked.mask)))
    for given in (masked, list(masked), named, {"receiver": arrivals[:, 0], "time": masked[:, 1]}):
        assert sorted(read_inputs(given, FIELD, None, ReadOptions(), 343).measurements.rows) == [0, 1, *range(3, 12)]
    with pytest.raises(InputError, match="row 1: x is empty"):
        read_inputs(arrivals, np.ma.masked_equal(FIELD, 20), None, ReadOptions(), 343)
    assert ospa(np.ma.masked_equal([[0, 0], [-9999, 5]], -9999), [[3, 4]]) == 5


@pytest.mark.parametrize(
    ("heading", "values", "message"),
    [
        ("Phase Hint", "P S P S P", "one speed.*--select 'Phase Hint'=P"),
        ("Einsatz", "Pg Sg Pg Sg Pg", "one speed.*--select Einsatz=Pg"),
        ("Transmitter", "a b a a b", "told apart.*--select Transmitter=a"),
        ("valid", "1 0 1 1 1", "used alike"),
        ("depth (m)", "5 5 5 5 5", "heights"),
        ("receiver_x", "0 1 1 2 0.5", "where the receivers' table says"),
        ("clock_offset_ms", "0 1 1 2 0", "no time is corrected"),
    ],
)
def test_an_ignored_column_that_could_change_the_answer_is_named(read, heading, values, message):
    with pytest.warns(InputWarning, match=f"is not used.*{message}"):
        assert heard(read(pd.read_csv(io.StringIO(LONG)).assign(**{heading: values.split()}))) == HEARD


def test_harmless_columns_are_not(read):
    extras = {"phase": "P", "id": range(5), "lat": [1, 2, 2, 3, 1], "label": list("aabab"), "snr": range(5)}
    assert heard(read(pd.read_csv(io.StringIO(LONG)).assign(**extras))) == HEARD
    with pytest.warns(InputWarning, match="'sync_tag' is not used"):
        read(receivers=pd.read_csv(io.StringIO(ARRAY)).assign(sync_tag=["s1", "", "", ""]))


def test_rows_are_selected_by_value_and_keep_their_lines(read):
    table = "frame,receiver,time,phase\n,,s,\n1,m1,12,S\n" + LONG.partition("\n")[2].replace("\n", ",P\n")
    inputs = read(table, select={"Phase": "p"})
    assert (heard(inputs), inputs.measurements.table.left_out["not selected"]) == (HEARD, 1)
    assert len(heard(read(table, select={"phase": ["P", "S"]}))) == 6
    with pytest.raises(InputError, match="line 9: unknown receiver"):
        read(table + "2,m9,1,P\n", select={"phase": "P"})
    for select, message in (({"phase": "Q"}, "no row whose 'phase' is 'Q'"), ({"faze": "P"}, "no table has 'faze'")):
        with pytest.raises(InputError, match=message):
            read(table, select=select)


# Ordinary files


def test_a_raven_table_lists_each_selection_once_for_each_view(read):
    rows = [f"{n}\t{view} 1\t{n}\t{n / 8}\t9\t200" for n in (1, 2, 3) for view in ("Waveform", "Spectrogram")]
    table = "\n".join(["Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)", *rows])
    inputs = read(table, ARRAY.replace("\nm", "\n"))
    assert heard(inputs) == [("0", "1", 0), ("0", "2", 0.125), ("0", "3", 0.25)]
    assert inputs.measurements.table.left_out["another view of a selection"] == 3


def files(folder, names, contents):
    paths = [folder / name for name in names]
    for path, content in zip(paths, contents, strict=True):
        path.parent.mkdir(exist_ok=True)
        path.write_text(content)
    return paths


@pytest.mark.parametrize("prefix", ["", "m"])
@pytest.mark.parametrize("name", ["{}.csv", "site_{}_may.Table.1.selections.txt", "{}/detections.csv"])
@pytest.mark.parametrize(
    "form",
    [
        "time,label\n{},song\n",
        "Selection\tView\tChannel\tBegin Time (s)\n1\tSpectrogram 1\t1\t{}\n",
        "{}\t99.5\tsong\n\\\t200\t900\n",
        "{}\n",
    ],
)
def test_a_file_for_each_recorder(read, tmp_path, prefix, name, form):
    names = [name.format(f"{prefix}{number}") for number in (1, 2, 3)]
    inputs = read(files(tmp_path, names, map(form.format, (5.5, 5.25, 5.75))), ARRAY.replace("\nm", "\n" + prefix))
    assert heard(inputs) == [("0", prefix + "1", 0.25), ("0", prefix + "2", 0), ("0", prefix + "3", 0.5)]


def test_parts_of_one_recording_are_joined(read, tmp_path):
    parts = "frame,receiver,time\n1,m1,10.5\n1,m2,10.25\n1,m2,11\n", "TOA;Mic;Shot\n20,1250;m3;2\n20,0625;m1;2\n"
    assert heard(read(files(tmp_path, ["a.csv", "b.csv"], parts))) == HEARD
    assert heard(read([part for _, part in pd.read_csv(io.StringIO(WIDE)).groupby("frame")])) == HEARD


@pytest.mark.parametrize(
    ("second", "content", "message"),
    [
        ("m2.csv", "time\n1\nsoon\n", "m2.csv, line 3: time 'soon'"),
        ("m20.csv", "time\n1\n", "m20.csv: has no receiver column, and is not named after"),
        ("m2.csv", "time (ms)\n1\n", "m2.csv, line 1: time is not in the same unit"),
        ("m2.csv", "frame,time\n1,1\n", "only one of this and .*m1.csv has the column frame"),
        ("m2.csv", DELAYS, "another kind of table"),
        ("m1.csv", "time\n1\n", "given twice"),
    ],
)
def test_files_that_do_not_go_together_are_refused(read, tmp_path, second, content, message):
    with pytest.raises(InputError, match=message):
        read(files(tmp_path, ["m1.csv", second], ["time\n1\n", content]))


def test_starts_in_the_files_names_are_not_ignored_in_silence(read, tmp_path):
    with pytest.warns(InputWarning, match="different starts"):
        read(files(tmp_path, ["m1_20240301_100000.txt", "m2_20240301_100002.txt"], ["3.5\n", "1.5\n"]))


def test_several_files_on_the_command_line(pflsim):
    arrivals, truth = in_field()
    pd.DataFrame(FIELD[:, :2], columns=["x", "y"]).rename_axis("receiver").to_csv("receivers.csv")
    for name, own in arrivals.groupby("receiver"):
        pd.concat([own[["time"]].assign(kind="song"), pd.DataFrame({"time": [1], "kind": "rain"})]).to_csv(
            f"{name}.txt"
        )
    command = "locate", *(f"{name}.txt" for name in range(6)), "--receivers", "receivers.csv", "--speed", 343
    result = pflsim(*command, "--select", "kind=song", "--out", "s.csv", "--assignments", "who.csv")
    np.testing.assert_allclose(xy(pd.read_csv("s.csv")), xy(truth), atol=0.4)
    assert "Left out: not selected 6" in " ".join(result.stdout.split())
    assert pd.read_csv("who.csv").iloc[-1][["receiver", "file", "line"]].tolist() == [5, "5.txt", 21]
    assert "already an input" in pflsim(*command, "--out", "3.txt", code=2).stderr


@pytest.mark.parametrize(
    ("names", "header"),
    [
        (("128341", "128342"), '"","X128341","X128342"'),
        (("VR2W-1", "VR2W-2"), "X,VR2W.1,VR2W.2"),
        (("#1", "2 b"), "X,X.1..s.,x2_b..s."),
    ],
)
def test_headings_that_r_has_made_into_identifiers(read, names, header):
    inputs = read(f"{header}\n1,5.5,5.25\n", "receiver,x,y\n{},0,0\n{},1,0\n".format(*names))
    assert heard(inputs) == [("0", names[0], 0.25), ("0", names[1], 0)]
    assert heard(read("frame,mic,time..ms.\n1,m1,250\n1,m2,0\n")) == HEARD[:2]


@pytest.mark.parametrize("as_delays", [False, True])
def test_receivers_that_were_moved(as_delays):
    moved = FIELD + np.array([[25, 0, 0], [0, -20, 0]] + [[0, 0, 0]] * 4)
    (before, early), (after, late) = in_field(15, period=None), in_field(15, moved, period=None, seed=1)
    arrivals = pd.concat([before, after.assign(time=after["time"] + 1000, frame=after["frame"] + 15)])
    table = differences(arrivals, 5).eval("time = frame + 1000 * (frame >= 15)") if as_delays else arrivals
    places = [pd.DataFrame(each, columns=["x", "y", "z"]).rename_axis("receiver") for each in (FIELD, moved)]
    receivers = pd.concat([places[0].assign(start=None, stop=900), places[1].assign(start=900, stop=None)])
    located = listen(table, receivers, region=FIELD_REGION)[0]
    np.testing.assert_allclose(xy(located.sources), xy(pd.concat([early, late])), atol=0.5)
    assert sorted(located.receivers["receiver"]) == list("00112345")


MOVED = "receiver,x,y,Deployed,Recovered\nm1,0,0,,\nm2,1,0,2024-03-01,2024-03-05\nm2,9,0,2024-03-05,2024-03-09\n"


def test_a_date_alone_is_a_whole_day_and_what_is_outside_is_counted(read):
    days = "".join(f"m2,2024-03-{day:02} 12:00:00\n" for day in (1, 5, 9, 10))
    with pytest.warns(InputWarning, match="line 3: this and 1 more are left out"):
        inputs = read("receiver,time\n" + days, MOVED)
    assert inputs.receivers.coordinates[inputs.measurements.receiver_of, 0].tolist() == [1, 9]


def test_periods_that_cannot_be_right(read):
    with pytest.raises(InputError, match=r"line 4: .*still at its place of line 3"):
        read(stream("2024-03-02 12:00:00"), MOVED.replace("9,0,2024-03-05", "9,0,2024-03-03"))
    with pytest.raises(InputError, match=r"line 3: start .*write both in one way"):
        read(stream(5, 6), MOVED)
    with pytest.warns(InputWarning, match="start and stop are not used"):
        assert len(heard(read(stream(5, 6), MOVED.replace("m2,9", "m3,9")))) == 2


def test_delays_that_each_have_their_own_time_give_one_track():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.008, 0.012, 160))

    def path(times):
        return np.column_stack([3 + np.cos(times / 2), 2 + np.sin(times / 2), 1 + 0.1 * times])

    a, b = np.arange(160) % 8, np.arange(1, 161) % 8
    lengths = np.linalg.norm(path(times) - ROOM[a], axis=1) - np.linalg.norm(path(times) - ROOM[b], axis=1)
    table = pd.DataFrame({"time": times, "anchor_a": a, "anchor_b": b, "tdoa (m)": rng.normal(lengths, 0.03)})
    truth = pd.DataFrame(path(times), columns=["x", "y", "z"]).assign(time=times)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tracked = track(
            table[rng.random(160) >= 0.05], ROOM, speed=3e8, region=ROOM_REGION, noise_std=1e-10, truth=truth
        )
    assert "each round of the pairs" in str(caught[0].message)
    assert tracked.tracks["track"].nunique() == 1
    np.testing.assert_allclose(tracked.tracks[["x", "y", "z"]], path(tracked.tracks["time"]), atol=0.1)
    assert tracked.scores["ospa"].median() < 0.06


# Times


def cells_in(form, values, heading="time (ms)"):
    made, file = openpyxl.Workbook(), io.BytesIO()
    made.active.append(["receiver", heading])
    for row, seconds in enumerate(values, start=1):
        made.active.append([f"m{row}", seconds / 86400])
        made.active.cell(row + 1, 2).number_format = form
    made.save(file)
    return file.getvalue()


@pytest.mark.parametrize("form", ["[ss].000", "[mm]:ss.0", "[h]:mm:ss.000", "pandas", "python", "text"])
@pytest.mark.parametrize(("heading", "unit"), [("time (ms)", None), ("time", "ms"), ("sample", None)])
def test_durations_are_scaled_once(read, form, heading, unit):
    spans = pd.to_timedelta([90_000.5, 90_000.25], unit="s")
    given = {
        "pandas": spans,
        "python": [timedelta(seconds=each.total_seconds()) for each in spans],
        "text": map(str, spans),
    }
    table = {"receiver": ["m1", "m2"], heading: list(given.get(form, ()))}
    table = table if form in given else cells_in(form, spans.total_seconds(), heading)
    rows = read(table, unit=None if form == "text" else unit).measurements
    assert (rows.times.tolist(), rows.clock.seconds(0)) == (
        pytest.approx([0.25, 0], abs=1e-8),
        pytest.approx(90_000.25),
    )


def test_a_workbooks_times_of_day_pass_midnight(read):
    inputs = read(cells_in("hh:mm:ss.000", [86399.75, 86400, 86400.5], "time"))
    assert restored(inputs) == ["23:59:59.750000000", "00:00:00.000000000", "00:00:00.500000000"]
    assert inputs.measurements.times.tolist() == [0, 0.25, 0.75]
    assert read(stream("23:59:59.75", "1900-01-01 00:00:00.5")).measurements.times.tolist() == [0, 0.75]


@pytest.mark.parametrize("hours", [np.arange(18, 34), np.arange(18, 80, 3), np.array([5, 5.1, 19, 19.1])])
@pytest.mark.parametrize("label", ["{}", "call-{}"])
def test_frames_with_times_of_day_follow_one_another(read, hours, label):
    times = pd.to_datetime(hours, unit="h").round("s").strftime("%H:%M:%S")
    table = pd.DataFrame({"frame": map(label.format, range(len(hours))), "time": times})
    np.testing.assert_allclose(read(table.assign(mic="m1")).measurements.clock.whole, hours * 3600)
    np.testing.assert_allclose(read(table.assign(a="m1", b="m2", tdoa=0)).measurements.frame_times, hours * 3600)


@pytest.mark.parametrize(("old", "new"), [("2016-12-31T", "2017-01-01T"), ("", "")])
@pytest.mark.parametrize("wide", [False, True])
def test_a_leap_second_is_a_second(read, old, new, wide):
    times = f"{old}23:59:59.75", f"{old}23:59:60.5", f"{new}00:00:00.25"
    inputs = read("m1,m2,m3\n" + ",".join(times) if wide else stream(*times), truth=f"time,x,y\n{times[2]},0,0\n")
    assert inputs.measurements.times.tolist() == [0, 0.75, 1.5]
    assert inputs.truth.times - inputs.measurements.clock.seconds(0) == [1.5]
    assert restored(inputs)[::2] == [times[0] + "0000000", times[2] + "0000000"]


@pytest.mark.parametrize(
    "text", ["2024061 10:00:00", "2024-061T10:00:00", "2024061_100000", "2024:061:10:00:00", "2024,061,10:00:00"]
)
def test_a_day_of_the_year(read, text):
    assert restored(read(stream(text))) == ["2024-03-01T10:00:00.000000000"]


@pytest.mark.parametrize("text", ["2023366 10:00:00", "202411 10:00:00", "2024-03-01 10:20:60.5", "2024-03-01 25:00"])
def test_dates_and_times_that_are_none(read, text):
    with pytest.raises(InputError, match="line 2"):
        read(stream(text))


@pytest.mark.parametrize("second", ["09/04/2026", "08/05/2026"])
def test_dates_whose_order_changes_nothing_stay_as_written(read, second):
    rows = read(stream("08/04/2026 23:59:59.75", f"{second} 00:00:00.25")).measurements
    assert rows.times.tolist() == [0, 0.5]
    assert rows.clock.restore(0, [0, 1], 0).tolist() == [
        "08/04/2026 23:59:59.750000000",
        f"{second} 00:00:00.750000000",
    ]


@pytest.mark.parametrize("day", ["2026-04-08", "2026-08-04", "08/04/2026"])
def test_such_dates_meet_their_truth(read, day):
    inputs = read(stream("08/04/2026 05:00:00.5"), truth=f"time,x,y\n{day} 05:00:00,0,0\n")
    assert inputs.truth.times - inputs.measurements.clock.seconds(0) == [-0.5]


def local_times(start, zone, by_receiver):
    times = pd.date_range(start, periods=30, freq="7min", tz="UTC").repeat(2)
    table = pd.DataFrame({"receiver": ["m1", "m2"] * 30, "time": times.tz_convert(zone).tz_localize(None)})
    return table.sort_values("receiver", kind="stable") if by_receiver else table


@pytest.mark.parametrize("by_receiver", [False, True])
@pytest.mark.parametrize(
    ("start", "zone", "change"),
    [
        ("2024-10-26 23:00", "Europe/Madrid", "back"),
        ("2024-11-03 06:00", "America/Denver", "back"),
        ("2024-03-30 23:00", "Europe/Dublin", "forward"),
    ],
)
def test_summer_time_is_noticed_and_undone_by_the_zone(read, start, zone, change, by_receiver):
    table = local_times(start, zone, by_receiver)
    with pytest.warns(InputWarning, match=f"row .*put {change}.*--timezone"):
        read(table)
    assert read(table, timezone=zone).measurements.times.tolist() == list(range(0, 30 * 420, 420)) * 2


def test_an_hours_silence_on_another_night_is_only_that(read):
    table = local_times("2024-03-30 23:00", "Europe/Dublin", False)
    read(table.assign(time=table["time"] + pd.Timedelta(days=2)))
    with pytest.raises(InputError, match="hour that Europe/Berlin skips"):
        read(table, timezone="Europe/Berlin")
    with pytest.raises(InputError, match="--timezone"):
        read(table, timezone="../Mars")


# Advice


def on_web_mercator(points):
    local = Transformer.from_crs("+proj=aeqd +lat_0=-48 +lon_0=-70", "EPSG:3857", always_xy=True)
    return np.column_stack([*local.transform(points[:, 0], points[:, 1]), points[:, 2]])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda points: points / 0.3048, "in feet"),
        (on_web_mercator, "Web Mercator"),
        (lambda points: points / (55_800, 111_400, 1) + (10, 60, 0), "are longitude and latitude"),
        (lambda points: points / 1000, "milliseconds.*or if .*kilometres"),
    ],
)
def test_the_cause_that_fits_is_named(change, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        listen(in_field(10)[0], change(FIELD))
    assert "m/s" not in str(refusal.value)


def test_no_cause_is_named_if_none_fits():
    arrivals = in_field(10, period=None)[0]
    with pytest.raises(InputError, match=r"too far apart.*No usual mistake"):
        listen(arrivals.assign(time=arrivals["time"] + 17.3 * arrivals["receiver"] ** 2), FIELD)
    assert "fit far better if" not in listen(arrivals, 2.2 * FIELD)[1]


def test_a_detectors_windows_are_too_coarse():
    arrivals = in_field()[0]
    with pytest.raises(InputError, match=r"too coarse.*steps of 1\.5 s"):
        listen(arrivals.assign(time=np.round(arrivals["time"] // 1.5 * 1.5, 1)), FIELD)


def test_projected_coordinates_give_true_distances_and_geojson(pflsim):
    arrivals, truth = in_field()
    true = on_web_mercator(truth[["x", "y", "z"]].to_numpy())
    arrivals[["receiver", "time"]].to_csv("t.csv", index=False)
    pd.DataFrame(on_web_mercator(FIELD)[:, :2], columns=["x", "y"]).rename_axis("receiver").to_csv("r.csv")
    truth.assign(x=true[:, 0], y=true[:, 1]).to_csv("truth.csv", index=False)
    command = "locate", "t.csv", "--receivers", "r.csv", "--speed", 343, "--truth", "truth.csv", "--crs"
    region = "--region=" + ",".join(map(str, np.ravel([true.min(axis=0) - 9, true.max(axis=0) + 9], "F")[:4]))
    assert "20 of 20" in pflsim(*command, "EPSG:3857", region, "--out", "s.geojson").stdout
    features = json.loads(Path("s.geojson").read_text())["features"]
    np.testing.assert_allclose([each["geometry"]["coordinates"] for each in features], [(-70, -48)] * 20, atol=1e-3)
    np.testing.assert_allclose(xy(pd.DataFrame(each["properties"] for each in features)), true[:, :2], atol=0.5)
    for code, message in (("EPSG:4326", "not projected"), ("mercator?", "--crs: should"), ("EPSG:27700", "line 2: ")):
        assert message in pflsim(*command, code, code=2).stderr


# Scores


def walk(times):
    return pd.DataFrame({"time": times, "x": 30 * np.cos(times / 40), "y": 30 * np.sin(times / 40), "z": 0.0})


def pings(times):
    ranges = np.linalg.norm(walk(times)[["x", "y", "z"]].to_numpy()[:, None] - FIELD, axis=-1)
    arrivals = np.random.default_rng(0).normal(times[:, None] + ranges / 343, 2e-4)
    return (
        pd.DataFrame(arrivals).rename_axis("frame").reset_index().melt("frame", var_name="receiver", value_name="time")
    )


@pytest.mark.parametrize("framed", [False, True])
@pytest.mark.parametrize(("first", "interval"), [(0.37, 1), (0, 1), (0.37, 7)])
def test_a_truth_that_is_a_path_is_interpolated(framed, first, interval):
    arrivals = pings(first + 5.0 * np.arange(20)).drop(columns=[] if framed else "frame")
    located, said = listen(arrivals, FIELD, truth=walk(np.arange(0.0, 85, interval)))
    scores = located.scores[located.scores["has_truth"]]
    assert "is a path" in said
    assert len(scores) == len(located.scores) - 2 - (interval == 1)
    assert scores["ospa"].max() < 0.4


@pytest.mark.parametrize("framed", [False, True])
def test_a_truth_of_the_sounds_still_counts_the_missed_ones(framed):
    times = 5.0 * np.arange(20)
    arrivals = pings(times).query("frame % 4 > 0 or receiver == 0").drop(columns=[] if framed else "frame")
    located, said = listen(arrivals, FIELD, truth=walk(times))
    assert (located.scores["missed"].sum(), "is a path" in said) == (5, False)


def test_intervals_beyond_the_cutoff_count():
    arrivals, truth = in_field(period=None)
    scores = listen(arrivals, FIELD, truth=truth.assign(x=truth["x"] + 50 * (truth["frame"] >= 5)))[0].scores
    assert scores["intervals"].sum() == 40
    assert scores["covered"][5:].max() == 1  # y alone


def test_ospa_pairs_columns_by_name():
    truth = pd.DataFrame({"x": [1.0], "y": [20.0]})
    assert (
        ospa(truth, truth[["y", "x"]])
        == ospa(truth.assign(frame=7), truth.assign(existence=1)[["y", "existence", "x"]])
        == 0
    )
    with pytest.raises(InputError, match="same coordinates"):
        ospa(truth, truth.rename(columns={"y": "z"}))
