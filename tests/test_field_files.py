"""Arrival times, degrees, workbooks and the headings of field files."""

import io
import json
import os
import zipfile
from datetime import datetime, time
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pfl_sim import InputError, InputWarning
from pfl_sim.files import workbook
from pfl_sim.files.csv_writer import write_rows
from pfl_sim.files.geojson import write_lines, write_points
from pfl_sim.recordings.inputs import ReadOptions, parse_columns, read_inputs

pytestmark = pytest.mark.filterwarnings("error::pfl_sim.InputWarning")

ARRAY = "receiver,x,y,z\nm1,0,0,0\nm2,1,0,0\nm3,2,1,0\nm4,3,0,1\n"
GLOBE = "receiver,lat,lon,alt\nm1,25.5,-80.75,3\nm2,26,-80,0\nm3,27,-80,0\nm4,28,-80,0\n"
LONG = "frame,receiver,time\n1,m1,10.5\n1,m2,10.25\n1,m2,11\n2,m3,20.125\n2,m1,20.0625\n"
HEARD = [("1", "m1", 0.25), ("1", "m2", 0), ("1", "m2", 0.75), ("2", "m1", 0), ("2", "m3", 0.0625)]
DELAYS = "frame,receiver_a,receiver_b,tdoa\n1,m1,m2,0.001\n1,m1,m3,0.002\n2,m1,m2,0.003\n2,m1,m3,0.004\n"


@pytest.fixture
def read(tmp_path):
    """Text and bytes go through files."""

    def as_file(name, content):
        if not isinstance(content, str | bytes):
            return content
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    def read(measurements=LONG, receivers=ARRAY, truth=None, **options):
        tables = as_file("t.csv", measurements), as_file("r.csv", receivers), as_file("truth.csv", truth)
        return read_inputs(*tables, ReadOptions(**options), 500.0)

    return read


def heard(inputs):
    rows, names = inputs.measurements, inputs.receivers.names
    return [(rows.frames[f], names[r], t) for f, r, t in zip(rows.frame_of, rows.receiver_of, rows.times, strict=True)]


def stream(*times, heading="time"):
    return f"receiver;{heading}\n" + "".join(f"m{row % 4 + 1};{each}\n" for row, each in enumerate(times))


def written(values):
    file = io.StringIO()
    write_rows(file, pd.DataFrame({"time": values}).itertuples(index=False))
    return file.getvalue().split()


WIDE = "frame,m1,m2,m3,m4\n1,10.5,10.25,,\n2,20.0625,NA,20.125,\n1,,11,,\n"
SAME_ARRIVALS = {
    "long": LONG,
    "usual headings": LONG.replace("frame,receiver,time", "Shot No.,Station ID,TOA (s)"),
    "spellings": LONG.replace("1,m1", "1.0,M1"),
    "decimal commas": LONG.replace(",", ";").replace(".", ","),
    "a miss": LONG + "2,m4,\n",
    "ms": "frame,mic,time_ms\n1,m1,10500\n1,m2,10250\n1,m2,1.1e4\n2,m3,20125\n2,m1,20062.5\n",
    "metres": "frame,mic,time (m)\n1,m1,125\n1,m2,0\n1,m2,375\n2,m3,31.25\n2,m1,0\n",
    "seconds and ms": "frame,mic,epoch,ms\n1,m1,10,500\n1,m2,10,250\n1,m2,11,0\n2,m3,20,125\n2,m1,20,62.5\n",
    "wide": WIDE,
    "wide, pasted": "```csv\n" + WIDE.replace("m4\n", "m4\n-,-,-,-,-\n") + "```\n",
    "a constant event": LONG.replace("frame", "event,shot").replace("\n1,", "\n9,1,").replace("\n2,", "\n9,2,"),
    "wide under a title": "Microphones,m1,m2\n\n" + WIDE,
    "wide with time words": WIDE.replace("frame,m1,m2,m3,m4", "Event,toa_M1,t_m2 (s),m3_time,snr_m1"),
    "data frame": pd.read_csv(io.StringIO(LONG)).set_index(["frame", "receiver"]),
    "wide data frame": pd.read_csv(io.StringIO(WIDE)).set_index("frame"),
    "records": pd.read_csv(io.StringIO(LONG)).to_records(index=False),
    "durations": pd.read_csv(io.StringIO(LONG)).assign(time=lambda table: pd.to_timedelta(table["time"], unit="s")),
}


@pytest.mark.parametrize("form", SAME_ARRIVALS)
def test_the_same_arrivals_however_given(read, form):
    assert heard(read(SAME_ARRIVALS[form])) == HEARD


def test_a_wide_table_with_no_frames_has_one_event_a_row(read):
    inputs = read("m1,m2,m3\n48000,48012,\n,,96000\n", truth="x,y\n1,2\n3,4\n", unit="48kHz")
    assert heard(inputs) == [("0", "m1", 0), ("0", "m2", pytest.approx(12 / 48000, abs=1e-15)), ("1", "m3", 0)]
    assert not inputs.measurements.stream
    assert inputs.measurements.clock.seconds([0, 1]).tolist() == [1, 2]
    assert inputs.truth.by_frame()["1"].tolist() == [[3, 4, 0]]


@pytest.mark.parametrize(
    ("first", "second", "apart", "restored"),
    [
        ("1700000000.999999999", "1700000001.000000002", 3e-9, "1700000001.000000002"),
        ("-0.25", "1e-3", 0.251, "0.001"),
        ("2024-02-28T23:59:59.999999999Z", "2024-02-29 01:00:00.000000001+01:00", 2e-9,
         "2024-02-29T00:00:00.000000001+00:00"),
        ("2024-03-01 10:00:00,5 -0530", "2024-03-01T10:00:01-05:30", 0.5, "2024-03-01T10:00:01.000000000-05:30"),
        ("13/01/2024 23:59:59", "01/02/2024 00:00", 18 * 86400 + 1, "2024-02-01T00:00:00.000000000"),
        ("1/13/2024 11:59:59.5 AM", "Jan 13, 2024 12:00:00 PM", 0.5, "2024-01-13T12:00:00.000000000"),
        ("20240301_100000.25", "2024/3/1 10:00:01", 0.75, "2024-03-01T10:00:01.000000000"),
        ("23:59:59.75", "0:00:00.25", 0.5, "00:00:00.250000000"),
    ],
)  # fmt: skip
def test_times_keep_their_digits_in_and_out(read, first, second, apart, restored):
    rows = read(stream(first, second)).measurements
    assert rows.stream
    assert rows.times.tolist() == pytest.approx([0, apart], abs=1e-15)
    assert written(rows.clock.restore(rows.frame_of, rows.whole, rows.fraction))[1] == restored
    assert written(rows.clock.restore([0], 0, np.nan)) == ['""']


@given(st.lists(st.integers(17 * 10**17, 17 * 10**17 + 32 * 10**15), min_size=1, max_size=4))
def test_a_year_of_nanoseconds_comes_back_exactly(counts):
    stamps = pd.to_datetime(counts, utc=True).tz_convert("Asia/Tokyo")
    for times, unit, expected in ((counts, "ns", [Decimal(n).scaleb(-9) for n in counts]), (stamps, None, stamps)):
        table = pd.DataFrame({"receiver": range(len(counts)), "time": times})
        rows = read_inputs(table, np.arange(12).reshape(4, 3), None, ReadOptions(unit=unit), 343).measurements
        assert list(map(str, rows.clock.restore(0, rows.whole, rows.fraction))) == list(map(str, expected))


def test_a_date_in_its_own_column_is_added(read):
    rows = read("Date,Time,Station\n2024-03-01,10:00:00.5,m1\n2024-03-02,10:00:00.75,m2\n").measurements
    assert rows.times.tolist() == [0, 86400.25]


@pytest.mark.parametrize(("digits", "rate", "step"), [(3, 1e9, 1e-3), (8, 48000, 1 / 48000), (9, 1e9, 1e-9)])
def test_the_rounding_step_shows(read, digits, rate, step):
    times = np.round(np.random.default_rng(0).uniform(0, 5, 30) * rate) / rate
    assert read(stream(*(f"{each:.{digits}f}0" for each in times))).measurements.resolution == pytest.approx(step)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (stream("01/02/2024 10:00:00", "05/03/2024 10:00:01"), "line 2: .*day or the month first"),
        (stream("2024-03-01 10:00:00Z", "2024-03-01 10:00:01"), "line 3: .*no zone"),
        (stream("2024-02-30 10:00:00"), "line 2: .*no such date"),
        (stream("10:00:00", "12.5"), "line 3: .*is not a time"),
        (stream("12.5", "10:00:00"), "line 3: .*the same on every row"),
        (stream("59:30.5"), "line 2: .*has no hour"),
        (stream("45352.4166666667", "45352.4166678356"), r"line 2: .*add \(days\)"),
        (stream("1700000000123"), "line 2: .*--tdoa-unit"),
        (stream("1e999999999"), "line 2: .*too large"),
        (stream("12", heading="sample"), "in 'samples'"),
        (stream(*(f"{hour % 24}:00:0{n}" for hour in range(4, 34, 2) for n in range(4))), "next day; add the dates"),
        (WIDE.replace("m3", "m 3"), "line 1: 'm 3' is no receiver's name; if it is 'm3'"),
        (WIDE.replace("m3,m4", "m7,snr"), "line 1: 'm7' is no receiver's name"),
        (WIDE.replace("m4", "M1"), "the column m1 appears twice"),
        (WIDE.replace("m1", "m1 (ms)"), "only some"),
        (WIDE.replace("10.25", "?"), "line 2: m2 '\\?' is not a number"),
        ("f,p,q,value\n1,m1,m2,0.001\n1,m1,m3,0.002\n", "line 1: no column"),
        ("frame,mic,reference,time\n1,m2,m1,0.001\n", "--column tdoa=time"),
        ("frame,mic,toa,timestamp\n1,m1,1,2\n", "'toa' and 'timestamp' could each be.*--column time=toa"),
        ("frame,mic,time,toa\n" + "".join(f"{n},m1,{n},.1\n{n},m2,{n},.2\n" for n in range(4)), "the same time"),
    ],
)
def test_doubtful_arrivals_are_refused(read, content, message):
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        read(content)


def test_an_unknown_wide_column_is_named_or_mapped(read):
    with pytest.warns(InputWarning, match="were not read: 'roof'"):
        read(WIDE.replace("m3", "roof"))
    assert heard(read(WIDE.replace("m3", "roof"), columns={"m3": "roof"})) == HEARD


def events(kind, order, clutter):
    """Eight events with misses, under a heading that means nothing."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame([(f"k{n}", f"m{m}") for n in range(8) for m in range(1, 5)], columns=["Knall", "receiver"])
    table = pd.concat([table.sample(frac=0.95, random_state=0), table.sample(clutter, random_state=1)]).sort_index()
    table["time"] = rng.uniform(0, 1e-3, len(table)) + (kind == "one clock") * table["Knall"].str[1].astype(int)
    if kind == "delays":
        table = table[table["receiver"] != "m1"].rename(columns={"time": "tdoa"}).assign(reference="m1")
    if order == "by receiver":
        return table.sort_values("receiver", kind="stable")
    return table.sample(frac=1, random_state=2) if order == "shuffled" else table


@pytest.mark.parametrize("kind", ["delays", "one clock", "own clocks"])
@pytest.mark.parametrize(("order", "clutter"), [("by event", 20), ("by receiver", 20), ("shuffled", 0)])
def test_a_column_that_splits_the_events_is_asked_about(read, kind, order, clutter):
    table = events(kind, order, clutter)
    with pytest.raises(InputError, match=r"8 groups.*--column frame=Knall"):
        read(table)
    assert len(read(table, columns=parse_columns(["frame=knall"])).measurements.frames) == 8
    assert read(table, columns=parse_columns(["frame="])).measurements.frames == ["0"]


@pytest.mark.parametrize("kind", ["delays", "one clock"])
def test_columns_that_split_nothing_are_left_alone(read, kind):
    table, rng = events(kind, "by event", 20).drop(columns="Knall"), np.random.default_rng(0)
    count = len(table)
    extras = {
        "n": range(count),
        "ping": range(count),
        "call": "fish",
        "message": ["rain"] + [""] * (count - 1),
        "owner": table["receiver"].str.upper(),
    }
    extras |= {"peak": table.groupby("receiver").cumcount(), "q": rng.integers(5, size=count), "v": rng.random(count)}
    assert read(table.assign(**extras)).measurements.frames == ["0"]


@pytest.mark.parametrize("heading", ["event", "frame_id", "Call #", "timestamp"])
def test_usual_frame_headings_are_used(read, heading):
    inputs = read(DELAYS.replace("frame", heading), truth=f"{heading},x,y,z\n2,1,2,3\n")
    assert inputs.measurements.frames == ["1", "2"]
    assert inputs.truth.known.tolist() == [False, True]


def test_dates_and_sessions_do_not_merge_events_in_silence(read):
    with pytest.raises(InputError, match="--column frame=Date"):
        read(DELAYS.replace("frame", "Date"))
    table = pd.read_csv(io.StringIO(DELAYS))
    with pytest.warns(InputWarning, match="recur with each 'session'"):
        read(pd.concat([table.assign(session="am"), table.assign(session="pm")]))
    assert read(table.assign(session=["am", "am", "pm", "pm"])).measurements.frames == ["1", "2"]


def test_a_comment_that_lists_receivers_is_no_header(read):
    assert len(read("# in use,m1,m2,m3\n" + DELAYS.replace(",", " ")).measurements.delays) == 4


def test_our_own_names_win_over_extra_columns(read):
    delays = "frame,shot,receiver_a,receiver_b,mic,reference,tdoa,delay,time,toa\n1,7,m1,m2,m3,m4,0.001,9,?,?\n"
    receivers = "id,name,receiver,x,y,z,depth,lat,lon\n1,a,m1,0,0,1,5,50,8\n2,b,m2,1,0,2,5,50,9\n"
    inputs = read(delays, receivers, "frame,x,y,z,timestamp,utc,id,tag\n1,1,2,3,?,?,,\n")
    assert (inputs.measurements.frames, inputs.measurements.delays.tolist()) == (["1"], [0.001])
    assert inputs.receivers.coordinates.tolist() == [[0, 0, 1], [1, 0, 2]]
    one_frame = read("shot,receiver_a,receiver_b,tdoa\n7,m1,m2,0\n7,m1,m3,0\n", truth="call,x,y,z\n1,0,0,0\n2,1,1,1\n")
    assert len(one_frame.truth.by_frame()["0"]) == 2


@pytest.mark.parametrize(
    ("first", "second", "pair", "frames"),
    [
        ("1", "1.0", "m2", ["1"]),
        ("a", "A", "m3", ["A"]),
        ("01", "1", "m3", ["1"]),
        ("1.1", "1.10", "m2", ["1.1", "1.10"]),
        ("2024-03-01T10:00:00", "2024-03-01 10:00", "m2", ["2024-03-01 10:00"]),
    ],
)
def test_spellings_of_a_frame(read, first, second, pair, frames):
    assert read(f"frame,a,b,tdoa\n{first},m1,m2,0\n{second},m1,{pair},0\n").measurements.frames == frames


def test_two_whole_frames_that_differ_in_case_stay_two(read):
    with pytest.warns(InputWarning, match="two frames"):
        assert read("frame,a,b,tdoa\nq,m1,m2,0\nQ,m1,m2,0\n").measurements.frames == ["Q", "q"]


def test_spellings_of_a_receiver(read):
    array = "receiver,x,y\n1,0,0\n01,1,0\n002,2,0\n1.1,3,0\nab,4,0\nAB,5,0\n"
    assert [name for _, name, _ in heard(read("mic,time\n1.0,0\n01,1\n2,2\n", array))] == ["1", "01", "002"]
    for name, message in (("1.10", "unknown receiver"), ("Ab", "could be 'ab' or 'AB'")):
        with pytest.raises(InputError, match=message):
            read(f"mic,time\n{name},0\n", array)


def test_delays_in_metres_with_a_reference_and_a_miss(read):
    table = "frame,sensor,reference,tdoa (m)\n1,m1,m1,0\n1,m2,m1,1\n1,m3,m1,\n2,m1,m1,0\n"
    for rows in (read(table).measurements, read(table.replace(" (m)", ""), unit="m").measurements):
        assert (rows.frames, rows.pairs.tolist(), rows.delays.tolist()) == (["1", "2"], [[0, 1], [0, 2]], [-0.002])
        assert [each.tolist() for each in rows.listed] == [[0], [1]]


def test_a_frames_time_is_read_only_when_asked_for(read):
    table = pd.read_csv(io.StringIO(DELAYS))
    assert read(table).measurements.frame_times is None
    assert read(table.assign(time=[5, None, 7.5, 7.5])).measurements.frame_times.tolist() == [5, 7.5]
    stamps = pd.to_datetime(table["frame"], unit="D")
    named = read(table.assign(frame=stamps)).measurements
    assert (named.frame_times.tolist(), named.frame_values()) == ([86400, 172800], [stamps[0], stamps[2]])
    torn = read(table.assign(time=[5, 8, 7, 7])).measurements
    with pytest.raises(InputError, match="row 1: time '8' is a second time for frame '1'"):
        _ = torn.frame_times


@pytest.mark.parametrize(
    ("header", "row", "point", "geographic"),
    [
        ("Station,Easting,Northing,Elevation", "512300,4871200,610", [512300, 4871200, 610], False),
        ("serial,X (m),Y (m),Depth (m)", "1,2,3", [1, 2, -3], False),
        ("id,x,y,Depth（m）", "1,2,3", [1, 2, -3], False),
        ("name,x,y", "1,2", [1, 2, 0], False),
        ("id,lng,lat,alt", "200,-10,5", [-10, -160, 5], True),
        ("id,Latitude (°S),Longitude (deg W)", "10,20", [-10, -20, 0], True),
        ("id,lat,long,depth", "25°30'36″N,W80 45.0,2", [25.51, -80.75, -2], True),
    ],
)
def test_receivers_in_the_fields_terms(read, header, row, point, geographic):
    array = read("mic,time\na,0\n", f"{header}\na,{row}\nb,{row}\n").receivers
    assert array.coordinates[0].tolist() == pytest.approx(point)
    assert (array.geographic, array.has_height) == (geographic, header.count(",") == 3)


@pytest.mark.parametrize(
    ("header", "message", "point"),
    [
        ("id,x_feet,y (ft),z [km]", "converted", [0.3048, 0.6096, -3000]),
        ("id,x,y,depth", "positive down", [1, 2, 3]),
        ("id,x,y,Hoehe", "--column z=Hoehe", [1, 2, 0]),
    ],
)
def test_receivers_that_deserve_a_second_look(read, header, message, point):
    with pytest.warns(InputWarning, match=message):
        array = read("mic,time\na,0\n", f"{header}\na,1,2,-3\nb,4,5,-6\n").receivers
    assert array.coordinates[0].tolist() == point


@pytest.mark.parametrize(
    ("receivers", "message"),
    [
        (GLOBE.replace("25.5,-80.75", "-120,35"), "line 2: latitude '-120' .*swapped"),
        (GLOBE.replace("25.5,-80.75", "80W,25N"), "line 2: .*swapped"),
        (GLOBE.replace("25.5", "2530.5"), "line 2: .*decimal degrees"),
        (GLOBE.replace("25.5,-80.75", "0,0"), "line 2: .*no GPS fix"),
        (GLOBE.replace("lat", "lat (rad)"), "needs degrees"),
        (GLOBE.replace(",3\n", ",\n"), "line 2: .* is empty"),
        (ARRAY + "Total,6,1,1\n", "line 6: is the sum"),
        (ARRAY.replace("x,", "x (deg),"), "latitude and longitude"),
        ("name,id,x,y\na,1,0,0\nb,2,1,1\n", "--column receiver=name"),
        ("id,x,y,elevation,depth\na,0,0,1,1\nb,1,1,1,1\n", "--column z=elevation"),
        ("id,east,north,lat,lon\na,0,0,1,1\nb,1,1,1,1\n", "--column x=east or --column latitude=lat"),
    ],
)
def test_doubtful_receivers_are_refused(read, receivers, message):
    with pytest.raises(InputError, match=f"r.csv.*{message}"):
        read(receivers=receivers)


def test_any_heading_can_be_named(read):
    columns = parse_columns(["receiver=Ort", "receiver=Wer", "time=Zeit", "depth=Tiefe"])
    tables = LONG.replace("receiver,time", "Wer,Zeit (s)"), ARRAY.replace("receiver,x,y,z", "Ort,x,y,Tiefe")
    inputs = read(*tables, columns=columns)
    assert (heard(inputs), inputs.receivers.coordinates[-1].tolist()) == (HEARD, [3, 0, -1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"frame": "Shot"}}, "no table has 'Shot'"),
        ({"columns": {"fram": "frame"}}, "did you mean 'frame'"),
        ({"columns": {"track": "x"}}, "has no use for it"),
        ({"sheet": "Day 2"}, "--sheet"),
        ({"flip_sign": True}, "is for delays"),
        ({"unit": "1e999"}, "--tdoa-unit"),
    ],
)
def test_an_option_that_does_nothing_is_refused(read, options, message):
    with pytest.raises(InputError, match=message):
        read(**options)


def test_truth_tells_no_source_from_no_row(read):
    truth = read(LONG + "3,m1,30\n", truth="frame,id,time,x,y\n2.0,cod,20,1,2\n1,,,,\n").truth
    assert (truth.known.tolist(), truth.frame_of.tolist(), truth.has_height) == ([True, True, False], [1], False)
    assert (truth.times.tolist(), truth.ids) == ([20], ["cod"])


@pytest.mark.parametrize("cell", ["1700000000.5", "1700000000500", "2023-11-14T22:13:20.5Z"])
def test_a_streams_truth_is_on_its_clock(read, cell):
    truth = read(stream(1700000000600, 1700000000700), truth=f"event,time,x,y\n9,{cell},1,2\n", unit="ms").truth
    assert (truth.frames, truth.times.tolist()) == (["0"], [1700000000.5])


@pytest.mark.parametrize(("header", "message"), [("frame,lon,lat", "swapped"), ("frame,x,y", "in one way")])
def test_truth_in_other_coordinates_is_refused(read, header, message):
    with pytest.raises(InputError, match=message):
        read(receivers=GLOBE, truth=f"{header}\n1,26,-80\n")


@pytest.mark.skipif(not Path("/dev/fd").is_dir(), reason="pipes have no paths here")
def test_a_pipe_is_read_once():
    reading, writing = os.pipe()
    os.write(writing, WIDE.encode())
    os.close(writing)
    assert heard(read_inputs(f"/dev/fd/{reading}", pd.read_csv(io.StringIO(ARRAY)), None, ReadOptions(), 343)) == HEARD
    os.close(reading)


def book(**sheets):
    made, file = openpyxl.Workbook(), io.BytesIO()
    made.active.append(["Notes on the dive"])
    for title, rows in sheets.items():
        sheet = made.create_sheet(title)
        for row in [line.split(",") for line in rows.split()] if isinstance(rows, str) else rows:
            sheet.append(row)
    made.save(file)
    return file.getvalue()


def test_one_workbook_holds_every_table(read):
    data = book(array=ARRAY, monday=LONG, tuesday=LONG.replace("\n2,", "\n3,"), truth="frame,x,y,z 1,5,6,7")
    with pytest.warns(InputWarning, match="'tuesday' with the same columns was not"):
        assert heard(read(data, data)) == HEARD
    inputs = read(data, data, data, sheet="Tuesday")
    assert (inputs.measurements.frames, inputs.truth.coordinates.tolist()) == (["1", "3"], [[5, 6, 7]])


@pytest.mark.parametrize("at", [lambda *clock: datetime(2024, 3, 1, *clock), time])
def test_a_workbooks_dates_keep_more_than_milliseconds(read, at):
    rows = [["Dive 7"], [], ["mic", "time"], ["m1", at(10, 0, 0, 1000)], ["m2", at(10, 0, 0, 1250)]]
    assert read(book(picks=rows)).measurements.times.tolist() == pytest.approx([0, 250e-6], abs=1.1e-6)


def test_a_bad_workbook_is_refused_with_its_place(read, monkeypatch):
    with pytest.raises(InputError, match="sheet 'picks', row 3: time '#REF!'"):
        read(book(picks=LONG.replace("10.25", "#REF!")))
    data, torn = book(picks=LONG), io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as whole, zipfile.ZipFile(torn, "w") as archive:
        for name in whole.namelist():
            archive.writestr(name, whole.read(name)[: -150 if name.endswith("sheet2.xml") else None])
    for damaged in (data[:-50], torn.getvalue()):
        with pytest.raises(InputError, match="damaged"):
            read(damaged)
    monkeypatch.setattr(workbook, "MOST_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more"):
        read(data)


def test_a_formula_with_no_stored_value_is_no_miss(read):
    with pytest.raises(InputError, match=r"row 3: .*formula"):
        read(book(picks=LONG.replace("10.25", "=C2-0.25")))


def test_geojson_points(tmp_path):
    columns = {"latitude": [1, 2], "longitude": [190, np.nan], "altitude": [3, 4], "std": [np.inf, 1]}
    write_points(tmp_path / "p.json", pd.DataFrame({**columns, "frame": ['</"ü', None], "time": Decimal("1.10")}))
    first, second = json.loads((tmp_path / "p.json").read_text())["features"]
    assert first["geometry"] == {"type": "Point", "coordinates": [-170, 1, 3]}
    assert first["properties"] == {"std": None, "frame": '</"ü', "time": "1.10"}
    assert second["geometry"] is None


def test_geojson_lines_are_cut_at_the_180th_meridian(tmp_path):
    table = {"track": [0, 1, 0, 2, 2], "longitude": [179, 5, -177, 180, -179], "latitude": [0, 5, 4, 0, 1]}
    write_lines(tmp_path / "l.json", pd.DataFrame(table))
    assert [feature["geometry"] for feature in json.loads((tmp_path / "l.json").read_text())["features"]] == [
        {"type": "MultiLineString", "coordinates": [[[179, 0], [180, 1]], [[-180, 1], [-177, 4]]]},
        {"type": "Point", "coordinates": [5, 5]},
        {"type": "LineString", "coordinates": [[-180, 0], [-179, 1]]},
    ]
