"""The last stage: what `locate` returns, and how its tables are put together."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pfl_sim.model.geometry import Floats, Indices
from pfl_sim.recordings.calibration.fit import Fitted
from pfl_sim.recordings.checking import faults
from pfl_sim.recordings.corrections.clock import Clock
from pfl_sim.recordings.corrections.position import Position
from pfl_sim.recordings.corrections.speed import Speed
from pfl_sim.recordings.estimating import Findings
from pfl_sim.recordings.flags import FLAGS
from pfl_sim.recordings.inputs import ArrivalRows, DelayRows
from pfl_sim.recordings.models.pieces import frame_starts
from pfl_sim.recordings.scoring import score_table
from pfl_sim.recordings.uncertainty import with_uncertain_array


@dataclass(frozen=True, eq=False)
class Located:
    """The result of `locate`. docs/recordings.md describes the columns.

    Attributes:
        sources: one row for each declared source.
        assignments: one row for each delay or arrival, with the source that it went to.
        scores: one row for each frame if the truth was given, and otherwise None.
        noise_std: the noise of one row of the input that was used, in s.
        settings: the model and every value that it was given, stated or fitted.
        receivers: one row for each receiver in use, with what was fitted for it.
    """

    sources: pd.DataFrame
    assignments: pd.DataFrame
    scores: pd.DataFrame | None
    noise_std: float
    settings: dict[str, Any] = field(default_factory=dict)
    receivers: pd.DataFrame = field(default_factory=pd.DataFrame)


class Timing(NamedTuple):
    residuals: Floats  # for each measurement, in s; NaN for clutter
    whole: Indices  # for each source: its emission is `whole + fraction` s after its frame's origin
    fraction: Floats


def tabulate(findings: Findings) -> Located:
    findings = with_uncertain_array(findings)
    fitted, timing = findings.fitted, timing_of(findings)
    frame_of, emissions = findings.sources.frame_of, timing.whole + timing.fraction
    # Within a frame, sources are numbered by their time if they have one, and else by their position.
    order = np.lexsort((*findings.sources.positions.T[::-1], emissions, frame_of))
    numbers = order.argsort() - np.searchsorted(frame_of, frame_of)
    return Located(
        sources=source_table(findings, timing, numbers).iloc[order].reset_index(drop=True),
        assignments=assignment_table(findings, timing, numbers),
        scores=None if fitted.request.truth is None else score_table(findings, emissions),
        noise_std=fitted.noise_std,
        settings=settings_of(fitted),
        receivers=receiver_table(fitted),
    )


def timing_of(findings: Findings) -> Timing:
    model, rows, count = findings.fitted.model, findings.fitted.request.rows, len(findings.sources.positions)
    assigned = np.flatnonzero(findings.source_of >= 0)
    source_of, local = findings.source_of[assigned], model.array.space.to_local(findings.sources.positions)

    def lag(receivers: Indices, times: Floats) -> Floats:
        ranges = model.array.propagation.ranges(local[source_of], model.array.receivers[receivers, None])[:, 0]
        return ranges / (model.array.speed * model.corrections.pace(times)) + model.corrections.lateness(
            receivers, times
        )

    residuals, whole = np.full(len(findings.source_of), np.nan), np.zeros(count, np.int64)
    if isinstance(rows, DelayRows):
        a, b = rows.pairs[rows.sensor_of[assigned]].T
        times = frame_starts(rows)[rows.frame_of[assigned]]
        residuals[assigned] = rows.delays[assigned] - lag(a, times) + lag(b, times)
        return Timing(residuals, whole, np.zeros(count))
    whole[source_of] = rows.whole[assigned]
    lags = lag(rows.receiver_of[assigned], rows.clock.seconds(rows.frame_of[assigned]) + rows.times[assigned])
    emitted = (rows.whole[assigned] - whole[source_of]) + rows.fraction[assigned] - lags
    fraction = pd.Series(emitted).groupby(source_of).mean().reindex(range(count)).to_numpy()
    residuals[assigned] = emitted - fraction[source_of]
    return Timing(residuals, whole, fraction)


def _frames(findings: Findings, frame_of: Indices) -> Any:
    return pd.Series(findings.fitted.request.rows.frame_values()).to_numpy()[frame_of]


def source_table(findings: Findings, timing: Timing, numbers: Indices) -> pd.DataFrame:
    request, sources = findings.fitted.request, findings.sources
    site, rows, assigned = request.site, request.rows, findings.source_of >= 0
    covariances = site.true_covariances(sources.positions, sources.covariances)
    counts = np.bincount(findings.source_of[assigned], minlength=len(numbers))
    squares = np.bincount(findings.source_of[assigned], timing.residuals[assigned] ** 2, len(numbers))
    table = {
        "frame": _frames(findings, sources.frame_of),
        **dict(zip(site.axes, site.to_coordinates(sources.positions).T, strict=True)),
        "existence": sources.existence,
        **{f"std_{axis}": np.sqrt(covariances[:, i, i].clip(0)) for i, axis in enumerate("xyz")},
        "source": numbers,
        **{f"cov_{'xyz'[i]}{'xyz'[j]}": covariances[:, i, j] for i, j in ((0, 1), (0, 2), (1, 2))},
        "pairs": counts,
        "residual_rms": np.sqrt(squares / counts.clip(1)),
        "flags": pd.Series([" ".join(np.compress(own, list(FLAGS))) or "ok" for own in sources.flags], dtype=str),
        **{
            f"alt_{axis}": own for axis, own in zip(site.axes, site.to_coordinates(sources.alternatives).T, strict=True)
        },
    }
    if isinstance(rows, ArrivalRows):
        table["time"] = rows.clock.restore(sources.frame_of, timing.whole, timing.fraction)
    return pd.DataFrame(table | site.projected(sources.positions))


def assignment_table(findings: Findings, timing: Timing, numbers: Indices) -> pd.DataFrame:
    """In the input's order, with each pair, and so each sign, as the input has it."""
    request = findings.fitted.request
    rows, residuals = request.rows, timing.residuals
    if isinstance(rows, DelayRows):
        measured = {name: np.array(rows.table.names(name), object)[rows.rows] for name in ("receiver_a", "receiver_b")}
        measured["tdoa"], residuals = rows.delays * rows.signs, residuals * rows.signs
    else:
        measured = {"receiver": np.array(request.site.receivers.names, object)[rows.receiver_of]}
        measured["time"] = rows.clock.restore(rows.frame_of, rows.whole, rows.fraction)
    table = {
        "frame": _frames(findings, rows.frame_of),
        **measured,
        "source": np.append(numbers, -1)[findings.source_of],
        "residual": residuals,
        "line": np.asarray(rows.table.lines)[rows.rows],
    }
    if rows.table.grid.files:
        table["file"] = np.asarray(rows.table.grid.files, object)[rows.rows]
    return pd.DataFrame(table).iloc[np.argsort(rows.rows, kind="stable")].reset_index(drop=True)


def settings_of(fitted: Fitted) -> dict[str, Any]:
    options, model = fitted.request.options, fitted.model
    settings: dict[str, Any] = {
        "model": model.name,
        "speed": options.speed,
        "region": fitted.request.site.bounds(model.array.space),
        "noise_std": fitted.noise_std,
        "p_d": options.p_d or float(fitted.rates.p_d.mean()),
        "clutter_mean": float(fitted.rates.clutter_mean.mean())
        if options.clutter_mean is None
        else options.clutter_mean,
        **model.details(),
    }
    for correction, values in model.corrections.values.items():
        settings |= correction.settings(values, fitted.request.array(model.array.space))
        if isinstance(correction, Speed):
            settings["speed_error"] = correction.std(fitted.diagnosis.posterior.roots[correction]) * settings["speed"]
    return settings


def receiver_table(fitted: Fitted) -> pd.DataFrame:
    names, said = fitted.request.site.receivers.names, faults(fitted)
    table = {
        "receiver": names,
        **fitted.rates._asdict(),
        "clock": np.zeros(len(names)),
        "fault": [said.get(receiver, "") for receiver in range(len(names))],
    }
    for correction, values in fitted.model.corrections.values.items():
        if isinstance(correction, Clock):
            table["clock"] = values[:, 0]
            if values[:, 1:].any():
                table["drift"] = correction.drift(values)
        elif isinstance(correction, Position):
            site, array = fitted.request.site, fitted.model.array
            table |= dict(zip(site.axes, site.to_coordinates(array.on_map).T, strict=True)) | site.projected(
                array.on_map
            )
    return pd.DataFrame(table).sort_values("receiver", ignore_index=True)
