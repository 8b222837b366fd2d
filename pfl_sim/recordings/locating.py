"""`locate`: from delays or arrival times in files, data frames or arrays to sources."""

from collections.abc import Mapping, Sequence
from typing import Any

from pfl_sim.parallel.interrupts import safe_interrupts
from pfl_sim.recordings.calibration.fit import fit as calibrate
from pfl_sim.recordings.checking import check
from pfl_sim.recordings.estimating import estimate
from pfl_sim.recordings.located import Located, tabulate
from pfl_sim.recordings.request import read_request


def locate(
    tdoas: Any,
    receivers: Any,
    *,
    speed: float,
    noise_std: float | None = None,
    region: Any = None,
    p_d: float | None = None,
    clutter_mean: float | None = None,
    model: str = "auto",
    method: str | Mapping[str, Any] = "PFL-R",
    truth: Any = None,
    cutoff: float = 30.0,
    order: float = 1.0,
    tdoa_unit: str | float | None = None,
    flip_sign: bool = False,
    checks: bool = True,
    fit: str | Sequence[str] = (),
    encoding: str | None = None,
    columns: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    select: Mapping[str, Any] | None = None,
    crs: Any = None,
    timezone: str | None = None,
    band: Any = None,
    timing: str = "auto",
    detections: Any = None,
    seed: int = 1,
    jobs: int = 1,
    progress: bool = False,
) -> Located:
    """Find the sources in measured delays or arrival times. Whatever is left at None is fitted to them.

    Args:
        tdoas: a file's path, a data frame, or an array. Delays have the columns frame (optional), receiver_a,
            receiver_b and tdoa: the arrival at a minus the arrival at b. Arrivals have frame (optional), receiver
            and time, or a column for each receiver. A list of paths or data frames is read as one table, and files with
            no receiver column are named after their receivers. A masked entry is missing. Paths of WAV or FLAC files
            are audio, whose sounds are found first; the receivers then need the columns file and channel.
        receivers: the same, with receiver and x, y, z in metres or latitude, longitude, altitude; or a mapping of
            names to positions; or an (n, 3) array, whose receivers are named 0 to n - 1.
        speed: of propagation, in m/s.
        noise_std: of one delay, or of one arrival, in seconds whatever `tdoa_unit` is.
        region: (x0, x1, y0, y1, z0, z1), or the same of latitude, longitude and altitude. Equal bounds fix one.
        p_d: the probability that a pair, or with arrivals a receiver, detects a source.
        clutter_mean: the false measurements of a pair or receiver in each frame, or in each second of a stream.
        model: "arrivals" if errors belong to receivers, "delays" if to pairs, or "auto" to tell from the data.
        method: a name, or a mapping as in a config's `method`. PFL-R is not from the paper.
        truth: a table with frame and the coordinates. It is used only to score the result.
        cutoff: OSPA's cutoff, in metres.
        order: OSPA's order.
        tdoa_unit: "s", "ms", "us", "ns", "m", a sample rate such as "48000Hz", or the unit in seconds.
        flip_sign: the delays are the arrival at b minus the arrival at a.
        checks: refuse input that looks misread, test a stated noise, and correct clocks and wind.
        fit: what to fit together with the sources, of "speed", "positions", "clocks" and "wind".
        encoding: of files that have no byte-order mark.
        columns: your headings by our names, as in {"frame": "Shot"}.
        sheet: of a workbook.
        select: the rows to use, by a column's value or values, as in {"phase": "P"}.
        crs: the projected system of x and y, such as "EPSG:32617". Results then have latitude and longitude too.
        timezone: of timestamps that state none, such as "Europe/Berlin".
        band: (low, high) in Hz, for audio.
        timing: of sounds in audio: "correlation", "onsets", or "auto" to tell from the data.
        detections: a table with start and end, and perhaps low, high and label. Only these sounds are located.
        seed: of the estimator's random numbers.
        jobs: worker processes. With more than one, a script needs `if __name__ == "__main__":`.
        progress: show a progress bar.

    Raises:
        InputError: for bad input. What is merely doubtful gives an `InputWarning`.
    """
    with safe_interrupts():
        request = read_request(
            tdoas, receivers, truth, speed=speed, noise_std=noise_std, region=region, p_d=p_d,
            clutter_mean=clutter_mean, model=model, method=method, cutoff=cutoff, order=order, tdoa_unit=tdoa_unit,
            flip_sign=flip_sign, checks=checks, encoding=encoding, columns=columns, sheet=sheet, select=select, crs=crs,
            timezone=timezone, band=band, timing=timing, detections=detections, progress=progress, seed=seed, jobs=jobs,
            fit=fit,
        )  # fmt: skip
        return request.described(tabulate(check(estimate(calibrate(request), progress))))
