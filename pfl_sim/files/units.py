"""Units of time and length, as headings and `--tdoa-unit` spell them. Factors are exact."""

from fractions import Fraction

from pfl_sim.errors import InputError, quoted


def _spelt(*units: tuple[str, str]) -> dict[str, Fraction]:
    return {spelling: Fraction(factor) for factor, spellings in units for spelling in spellings.split()}


DURATIONS = "durations"  # the unit of a column whose cells were spans of time, and were read as seconds
SECONDS_IN = _spelt(
    ("1", f"s sec secs second seconds {DURATIONS}"),
    ("1e-3", "ms msec millisecond milliseconds"),
    ("1e-6", "us µs μs usec microsecond microseconds"),
    ("1e-9", "ns nsec nanosecond nanoseconds"),
    ("1e-12", "ps picoseconds"),
    ("60", "minutes"),
    ("3600", "hours"),
    ("86400", "days"),
)
METRES_IN = _spelt(
    ("1", "m metre metres meter meters"),
    ("1e-2", "cm"),
    ("1e-3", "mm"),
    ("1e3", "km"),
    ("0.3048", "ft feet foot"),
    ("0.0254", "in inch inches"),
)
DEGREES = ("deg", "degree", "degrees", "°", "dd", "wgs84")
CLOCKS = ("utc", "gmt", "unix", "epoch")  # say which clock, and leave the unit open
SPELLINGS = frozenset((*SECONDS_IN, *METRES_IN, *DEGREES, *CLOCKS, "samples")) - {"in", DURATIONS}


def asked_unit(unit: str | float | None, speed: float) -> Fraction | None:
    """The seconds in one of `--tdoa-unit`. A length is that of the path, and a rate says that samples are counted."""
    if unit is None:
        return None
    text = str(unit).strip().lower()
    if known := _seconds_in(text, speed):
        return known
    try:
        if text.endswith("hz"):
            seconds = 1 / (_exactly(text[:-3]) * 1000 if text.endswith("khz") else _exactly(text[:-2]))
        else:
            seconds = _exactly(text)
    except (ValueError, ZeroDivisionError):
        seconds = Fraction(0)
    if not 1e-18 <= float(seconds) <= 1e6:
        raise InputError(
            f"--tdoa-unit: should be s, ms, us, ns, a length such as m, or a sample rate such as 48000Hz; "
            f"got {quoted(unit)}"
        )
    return seconds


def time_unit(source: str, column: str, stated: str | None, asked: Fraction | None, speed: float) -> Fraction:
    """The seconds in one unit of a column, from what its heading states and what the user asked for."""
    if stated == DURATIONS:
        return Fraction(1)
    if stated is None or stated in CLOCKS:
        return asked or Fraction(1)
    in_header = _seconds_in(stated, speed)
    if in_header is None and asked is None:
        raise InputError(f"{source}: the header gives {column} in {quoted(stated)}; say what that is with --tdoa-unit")
    if in_header and asked and in_header != asked:
        raise InputError(f"{source}: the header gives {column} in {stated}, which --tdoa-unit contradicts")
    return asked or in_header or Fraction(1)


def _seconds_in(unit: str, speed: float) -> Fraction | None:
    return METRES_IN[unit] / _exactly(speed) if unit in METRES_IN else SECONDS_IN.get(unit)


def _exactly(number: str | float) -> Fraction:
    value = float(number)
    if not 1e-30 < value < 1e30:
        raise ValueError(number)
    return Fraction(repr(value))
