"""`track`: from delays or arrival times in files, data frames or arrays to tracks."""

import inspect
from typing import Any

from pfl_sim.parallel.interrupts import safe_interrupts
from pfl_sim.recordings.calibration.fit import fit
from pfl_sim.recordings.locating import locate
from pfl_sim.recordings.request import read_request
from pfl_sim.recordings.tracks.following import follow
from pfl_sim.recordings.tracks.schedule import read_schedule
from pfl_sim.recordings.tracks.tracked import Tracked, tabulate


def track(
    tdoas: Any,
    receivers: Any,
    *,
    frame_period: float | None = None,
    acceleration_std: float | None = None,
    speed_std: float | None = None,
    longest_gap: float | None = None,
    causal: bool = False,
    progress: bool = False,
    **options: Any,
) -> Tracked:
    """Follow moving sources through measured delays or arrival times. Whatever is left at None is fitted to them.

    Args:
        tdoas: delays or arrival times, as `locate` takes them. A column `time` gives the time of a frame of delays.
        receivers: as `locate` takes them.
        frame_period: in seconds. A frame's time is then this times its number.
        acceleration_std: over a time T, the variance of a source's velocity grows by T times its square.
        speed_std: of a new source on each axis, in m/s.
        longest_gap: the silence that ends a track, in seconds.
        causal: make each row from its own frame and the earlier ones alone.
        progress: show a progress bar.
        options: every other keyword of `locate`, of which `speed` is required.

    Raises:
        InputError: for bad input. What is merely doubtful gives an `InputWarning`.
    """
    inspect.signature(locate).bind(tdoas, receivers, **options)  # a wrong keyword is a TypeError, as it is there
    request = read_request(tdoas, receivers, **options, windows_apart=True, progress=progress)
    schedule = read_schedule(
        request, frame_period=frame_period, acceleration_std=acceleration_std, speed_std=speed_std,
        longest_gap=longest_gap, causal=causal,
    )  # fmt: skip
    with safe_interrupts():
        return request.described(tabulate(follow(fit(request), schedule, progress)))
