"""Which heading stands for which column: our own name, the user's choice, or what the field usually writes."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache

from pfl_sim.errors import InputError, quoted
from pfl_sim.files.units import SPELLINGS

# Our name for a column, and the user's headings for it. An empty heading says that there is no such column.
Choices = Mapping[str, Sequence[str]]

_SHORT_UNITS = ("s", "ms", "us", "µs", "ns", "samples", "m", "cm", "mm", "km", "ft")
_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")
_R_UNIT = re.compile(r"\.\.([a-zµ]+)\.$")  # what R makes of ` (ms)`
_WITH_UNIT = re.compile(rf"(.*?)\s*(?:[(\[]\s*(.*?)\s*[)\]]|[_ /]({'|'.join(_SHORT_UNITS)}))")


class Match(IntEnum):
    """How surely a heading is a column's. The surest wins."""

    CHOSEN = 0
    OWN = 1
    USUAL = 2
    POSSIBLE = 3


def _words(text: str, *forms: str) -> frozenset[str]:
    return frozenset(form.format(word) for word in text.split() for form in ("{}", *forms))


_NUMBERED = ("{}id", "{}no", "{}nr", "{}num", "{}number", "{}index", "{}idx", "{}name", "{}label")
_DEVICES = "receiver station sensor mic microphone hydrophone hydro geophone anchor node recorder rx"
_RECEIVER = _words(_DEVICES + " serial", *_NUMBERED, "{}serial", "{}sn", "{}code")
_LABEL = _words("name id label sn channel chan ch site device unit", *_NUMBERED)
_COORDINATE = ("{}pos", "pos{}", "{}position", "position{}", "{}coord", "{}coordinate", "utm{}", "{}utm", "true{}")
_DEGREES = ("gps{}", "decimal{}", "deploy{}", "station{}", "receiver{}", "true{}")
_ARRIVAL = _words("toa arrival arrivaltime timeofarrival onset onsettime picktime detectiontime rxtime")
_INSTANT = _words("time timestamp datetime dateandtime utc utctime epoch unixtime epochtime gpstime")
_DEPTH = _words("depth", "receiver{}", "sensor{}", "hydrophone{}", "instrument{}", "deploy{}")
_HEIGHT = _words("z", *_COORDINATE) | _words("altitude alt elevation elev ele height up", "gps{}")
_WHEN = ("{}time", "{}date", "{}datetime", "{}timestamp", "deploy{}", "deployment{}", "valid{}", "date{}", "time{}")
TIME_WORDS = _ARRIVAL | _INSTANT | {"t"}


def _paired(ends: str) -> frozenset[str]:
    return frozenset(device + end for device in _words(_DEVICES + " channel ch id") for end in ends)


# Headings are compared in lower case, without their unit and without anything but letters and digits.
_USUAL = {
    "receiver": _RECEIVER,
    "receiver_a": _paired("a1i"),
    "receiver_b": _paired("b2j") | _words("reference ref", "{}id", *("{}" + device for device in _DEVICES.split())),
    "tdoa": _words("tdoa delay timedelay timedifference timediff rangedifference"),
    "frame": _words("frame event shot ping call click chirp burst blink message msg transmission", *_NUMBERED),
    "time": _ARRIVAL | _INSTANT | _words("frametime eventtime emissiontime origintime"),
    "date": _words("date", "{}utc"),
    "fraction": _words("frac fraction subsecond millisecond microsecond nanosecond msec usec nsec ms us ns", "{}s"),
    "x": _words("x", *_COORDINATE) | _words("easting east eastings", "utm{}") | {"utme"},
    "y": _words("y", *_COORDINATE) | _words("northing north northings", "utm{}") | {"utmn"},
    "z": _HEIGHT | _DEPTH,
    "latitude": _words("latitude lat", *_DEGREES),
    "longitude": _words("longitude lon long lng", *_DEGREES),
    "track": _words("track target", *_NUMBERED),
    "start": _words("start begin from deploy deployed deployment", *_WHEN) - {"deployment"},
    "file": _words("file filename filepath path audio audiofile wav"),
    "channel": _words("channel chan ch", *_NUMBERED),
    "file_start": _words("filestart recordingstart audiostart", "{}time", "{}utc"),
    "position_std": _words("positionstd posstd positionsd positionerror positionaccuracy"),
    "stop": _words("stop end until to recover recovered recovery retrieve retrieved retrieval", *_WHEN),
}
_POSSIBLE = {
    "receiver": _LABEL,
    "receiver_a": _RECEIVER | {"a", "i"},
    "receiver_b": frozenset("bj"),
    "tdoa": _words("lag dt tau deltat"),
    "time": _words("t ts sec secs seconds sample samples") | _words("begin start", "{}time"),
    "track": _words("id source tag animal", *_NUMBERED),
}
_SIGNAL_WORDS = re.compile(
    r"(snr|spl|rssi?|db|amp|amplitude|level|power|gain|energy|strength|peak|rank|score|quality|confidence|weight|"
    r"corr|correlation|coherence|freq|frequency|bandwidth|duration|noise|sigma|std|error|uncertainty|residual|"
    r"temp|temperature|speed|rate|battery|voltage|sensitivity)\d*"
)
_VERTICAL = ("z", "altitude", "depth")
COLUMN_NAMES = (*_USUAL, *_VERTICAL[1:])


@dataclass(frozen=True)
class Layout:
    """The columns of a kind of table. `frame`, the height and the extras may be absent."""

    names: tuple[str, ...]
    numbers: tuple[str, ...]
    extras: tuple[str, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names + self.numbers

    @property
    def required(self) -> tuple[str, ...]:
        return tuple(column for column in self.columns if column != "frame" and column not in _VERTICAL)


@dataclass
class Placement:
    """Where a layout's columns are in a header. A height is placed as `z`, or as `depth` if it points down."""

    layout: Layout
    places: dict[str, int] = field(default_factory=dict)
    matches: dict[str, Match] = field(default_factory=dict)
    ties: dict[str, list[int]] = field(default_factory=dict)  # columns that several headings fit equally
    declined: set[str] = field(default_factory=set)  # columns that the user says are not there

    @property
    def chosen(self) -> list[str]:
        """The placed columns whose headings the user gave."""
        chosen = {_aliases(column)[0] for column, match in self.matches.items() if match is Match.CHOSEN}
        return [column for column in self.places if _aliases(column)[0] in chosen]

    @property
    def missing(self) -> list[str]:
        return [column for column in self.layout.required if column not in self.matches]


def column_name(heading: str) -> tuple[str, str | None]:
    """The name that a heading stands for, and the unit in it: `TDOA (ms)` is tdoa, in ms."""
    heading, unit = heading.strip().lstrip("#").strip().lower()[:100].translate(_WIDE_BRACKETS), None
    heading = _R_UNIT.sub(r" (\1)", heading)
    if match := _WITH_UNIT.fullmatch(heading):
        heading, unit = match[1], match[2] or match[3]
    return re.sub(r"[\s.-]+", "_", re.sub(r"^receiver(?=[ab]$)", "receiver_", heading)), unit


@lru_cache(maxsize=4096)
def plain_name(heading: str) -> tuple[str, str | None]:
    """Like `column_name`, with a unit in any spelling and no punctuation: `Elevation_feet` is elevation, in feet."""
    name, unit = column_name(heading)
    stem, _, last = name.rpartition("_")
    if stem and unit is None and last in SPELLINGS:
        name, unit = stem, last
    return re.sub(r"[\W_]", "", name), unit


def is_heading(heading: str, chosen: str) -> bool:
    """Whether a user who typed `chosen` meant this heading. Its letter case and its unit may be left off."""
    typed, unit = column_name(chosen)
    return bool(typed) and column_name(heading)[0] == typed and unit in (None, column_name(heading)[1])


def chosen_places(headings: Sequence[str], chosen: Iterable[str]) -> list[int]:
    for typed in filter(None, chosen):
        exact = [place for place, heading in enumerate(headings) if heading == typed.strip()]
        if places := exact or [place for place, heading in enumerate(headings) if is_heading(heading, typed)]:
            return places
    return []


def place_columns(headings: Sequence[str], layout: Layout, choices: Choices) -> Placement:
    placement, taken = Placement(layout), set[int]()
    placement.declined = {name for name in COLUMN_NAMES if any("" in choices.get(n, ()) for n in _aliases(name))}
    wanted = [column for column in layout.columns + layout.extras if column not in placement.declined]
    for match in Match:
        for column in wanted:
            if column in placement.matches:
                continue
            places = [place for place in _fitting(headings, column, match, layout, choices) if place not in taken]
            if not places:
                continue
            placement.matches[column] = match
            if len(places) > 1:
                placement.ties[column] = places
            else:
                taken.add(places[0])
                placement.places[_placed_as(column, headings[places[0]], match, choices)] = places[0]
    if "receiver" in wanted and "receiver" not in placement.matches and "channel" in placement.places:
        placement.places["receiver"], placement.matches["receiver"] = placement.places["channel"], Match.USUAL
    return placement


def _aliases(column: str) -> tuple[str, ...]:
    return _VERTICAL if column in _VERTICAL else (column,)


def _fitting(headings: Sequence[str], column: str, match: Match, layout: Layout, choices: Choices) -> list[int]:
    if match is Match.CHOSEN:
        return chosen_places(headings, [typed for name in _aliases(column) for typed in choices.get(name, ())])
    if match is Match.OWN:
        return [place for place, heading in enumerate(headings) if column_name(heading)[0] == column]
    words = (_USUAL if match is Match.USUAL else _POSSIBLE).get(_aliases(column)[0], frozenset())
    if column == "receiver" and "time" not in layout.columns:
        # In a list of receivers, `name` or `id` is as likely as `station` to be what the measurements use.
        words |= _LABEL
    return [place for place, heading in enumerate(headings) if plain_name(heading)[0] in words]


def _placed_as(column: str, heading: str, match: Match, choices: Choices) -> str:
    if column not in _VERTICAL:
        return column
    if match is Match.CHOSEN:
        return "depth" if chosen_places([heading], choices.get("depth", ())) else "z"
    return "depth" if plain_name(heading)[0] in _DEPTH else "z"


def column_option(column: str, heading: str) -> str:
    """The option that makes this heading that column, ready to be typed."""
    if column in _VERTICAL and plain_name(heading)[0] in _DEPTH:
        column = "depth"
    return f"--column {column}={as_typed(heading)}"


def as_typed(text: str) -> str:
    return text if re.fullmatch(r"[A-Za-z0-9_.-]{1,60}", text) else quoted(text)


def tie_fault(column: str, rivals: Sequence[str], place: str) -> InputError:
    if len({column_name(heading) for heading in rivals}) == 1:
        return InputError(f"{place}: the column {column} appears twice")
    return InputError(
        f"{place}: {' and '.join(map(quoted, rivals[:4]))} could each be the column {column}; "
        f"say which, as in {column_option(column, rivals[0])}"
    )


def heading_words(heading: str) -> list[str]:
    return re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading[:100]).lower())


def describes_signal(heading: str) -> bool:
    """Whether a heading names a property of the signal or the instrument, such as `snr_db`."""
    return any(map(_SIGNAL_WORDS.fullmatch, heading_words(heading)))


def is_frame_word(heading: str) -> bool:
    return plain_name(heading)[0] in _USUAL["frame"]
