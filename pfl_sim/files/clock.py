"""The clock of a table of arrivals: where each frame starts on it, and how its times are written."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta, tzinfo
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pfl_sim.files.dates import DAY, as_written
from pfl_sim.files.times import TimeKind
from pfl_sim.model.geometry import Floats, Indices

FLOAT_SECONDS = 2**19  # up to here a float holds a tenth of a nanosecond


@dataclass(frozen=True, eq=False)
class Clock:
    """A frame's origin is its first arrival, or NaN if it has none."""

    whole: Indices
    fraction: Floats
    kind: TimeKind
    zone: tzinfo | None = None
    decimals: int | None = None  # of seconds that are too long for a float
    leaps: Indices = field(default_factory=lambda: np.empty(0, np.int64))  # that it counts, as `Times.leaps`
    written: Mapping[int, str] = field(default_factory=dict)  # as `Times.written`

    def seconds(self, frame: Any) -> Any:
        """The origin of a frame, or of each of an array of them, in float seconds on the common clock."""
        return self.whole[frame] + self.fraction[frame]

    def restore(self, frame: ArrayLike, whole: ArrayLike, fraction: ArrayLike) -> Any:
        """A column of the times that lie `whole + fraction` seconds after their frames' origins, in the input's kind.

        That is floats, Decimals where floats would lose digits, pandas timestamps, or text: times of day, and dates
        whose order of day and month is unknown. A leap second repeats the second before it, as in Unix time.
        `fraction` may be any float, and NaN gives an empty value.
        """
        frames = np.atleast_1d(np.asarray(frame, np.int64))
        part = self.fraction[frames] + np.asarray(fraction, float)
        seconds, part = np.broadcast_arrays(self.whole[frames] + np.asarray(whole, np.int64), part)
        if self.kind is TimeKind.SECONDS and self.decimals is None:
            # The sum's own rounding would turn 2.381 into 2.3810000000000002.
            total = seconds + part
            short = np.round(total, 9)
            return np.where(np.abs(short - total) <= 2 * np.spacing(np.abs(total) + 1), short, total)
        known = np.isfinite(part)
        carry, part = np.divmod(np.where(known, part, 0.0), 1.0)
        places = self.decimals or 9
        seconds, ticks = seconds + carry.astype(np.int64), np.round(part * 10**places).astype(np.int64)
        seconds = seconds - np.searchsorted(self.leaps + np.arange(len(self.leaps)), seconds, side="right")
        if self.written:
            texts = [
                self._as_written(second, tick) for second, tick in zip(seconds.tolist(), ticks.tolist(), strict=True)
            ]
            return np.where(known, np.array(texts, object), np.array(None))
        if self.kind in (TimeKind.LOCAL, TimeKind.ZONED):
            import pandas as pd

            stamps = np.where(known, (seconds * 10**9 + ticks).astype("datetime64[ns]"), np.datetime64("NaT", "ns"))
            index = pd.DatetimeIndex(stamps)
            return (index.tz_localize("UTC").tz_convert(self.zone) if self.zone else index).array
        counts = (second * 10**places + tick for second, tick in zip(seconds.tolist(), ticks.tolist(), strict=True))
        values = [Decimal(f"{n}e-{places}") if self.kind is TimeKind.SECONDS else _time_of_day(n) for n in counts]
        return np.where(known, np.array(values, object), np.array(None))

    def _as_written(self, second: int, nanoseconds: int) -> str:
        zone = ""
        if self.zone is not None:
            moment = datetime.fromtimestamp(second, self.zone)
            second, zone = second + int((moment.utcoffset() or timedelta()).total_seconds()), f"{moment:%z}"
        count = second * 10**9 + nanoseconds
        return f"{as_written(count // (DAY * 10**9), self.written)} {_time_of_day(count)}{zone}"


def _time_of_day(nanoseconds: int) -> str:
    second, rest = divmod(nanoseconds % (DAY * 10**9), 10**9)
    return f"{second // 3600:02}:{second // 60 % 60:02}:{second % 60:02}.{rest:09}"
