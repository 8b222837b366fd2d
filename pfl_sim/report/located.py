"""What `pflsim locate` prints."""

import re

from pfl_sim.experiment.labels import method_label
from pfl_sim.recordings.calibration.fit import Fitted
from pfl_sim.recordings.durations import duration
from pfl_sim.recordings.inputs import DelayRows
from pfl_sim.recordings.located import Located, settings_of
from pfl_sim.recordings.request import Request
from pfl_sim.report.markup import Table
from pfl_sim.report.statistics import Mean, figure


def _time(time: object) -> str:
    """To the microsecond; the files keep every digit."""
    return f"{time:.6f}" if isinstance(time, float) else re.sub(r"(\.\d{6})\d+", r"\1", str(time))


def located_table(request: Request, located: Located) -> Table:
    sources, axes = located.sources, request.site.axes
    columns = {} if request.is_stream else {"frame": sources["frame"].map(str)}
    columns |= {name: sources[name].map(_time) for name in ("time", "end", "label") if name in sources}
    for name in (*axes, "existence"):
        columns[name] = sources[name].map(("{:.7f}" if name in ("latitude", "longitude") else "{:.3f}").format)
    columns |= {name: sources[name].map("{:.3g}".format) for name in ("std_x", "std_y", "std_z")}
    columns["pairs" if isinstance(request.rows, DelayRows) else "arrivals"] = sources["pairs"].map(str)
    title = "Sources, in metres" if axes[0] == "x" else "Sources, in degrees and metres"
    return Table.of_columns(title, columns | {"flags": sources["flags"]})


def settings_table(fitted: Fitted) -> Table:
    request, settings, rates = fitted.request, settings_of(fitted), fitted.rates
    options, sensor = request.options, "receiver" if fitted.model.timed else "pair"

    def rate(name: str) -> list[str]:
        if getattr(options, name) is not None:
            return [f"{settings[name]:g}", "stated"]
        if not fitted.pieces:
            return ["unknown", "nothing was heard"]
        low, high = (f"{bound:.2g}" for bound in (getattr(rates, name).min(), getattr(rates, name).max()))
        return [f"{settings[name]:.2g}" + (f" ({low} to {high})" if low != high else ""), "fitted"]

    model = "arrival times" if fitted.model.timed else "independent delays"
    reason = "from the file" if not isinstance(request.rows, DelayRows) else "their errors are their own"
    if fitted.model.timed and isinstance(request.rows, DelayRows):
        reason = "the delays close their loops or share a reference"
    digits = 9 if request.site.geography is None else 8
    region = ",".join(f"{bound:.{digits if request.space else digits - 1}g}" for bound in settings["region"])
    rows = [
        ["Model", model, reason if options.model == "auto" else "stated"],
        ["Region", region, "stated" if request.space else "chosen from the array"],
        [f"Noise of one {request.noun}", duration(fitted.noise_std), fitted.noise_origin],
        [f"Detection rate of a {sensor}", *rate("p_d")],
        [f"Clutter of a {sensor}, in a {'second' if request.is_stream else 'frame'}", *rate("clutter_mean")],
    ]
    if fitted.model.timed and fitted.pieces:
        rows.append(["Wrong peaks", f"{settings['wrong_share']:.1%}", "fitted"])
        if options.p_d is None:
            rows.append(["Odds of detection at twice the range", f"{2 ** -settings['falloff']:.2g} times", "fitted"])
        if options.clutter_mean is None:
            rows.append(["Echoes of a pulse", f"{settings['echoes']:.2f}", "fitted"])
    for correction, values in fitted.model.corrections.values.items():
        name, finding = (
            correction.name.capitalize(),
            correction.summary(values, request.surrounding_array, request.site),
        )
        if correction.name == "speed":
            finding += f", with a standard error of {settings['speed_error']:.2g}"
        rows.append([f"{name}s corrected" if correction.per_receiver else name, finding, "fitted"])
    if listening := request.listening:
        band, stated = listening.band, listening.options
        rows[:1] = [
            ["Band", f"{band.low:g} to {band.high:g} Hz", "from the sample rate" if stated.band is None else "stated"],
            ["Timing", listening.sounds.way, "chosen from the audio" if stated.timing == "auto" else "stated"],
        ]
    return Table("Settings", ["Setting", "Value", "Origin"], rows, text_columns=3)


def located_summary(request: Request, located: Located) -> Table:
    assigned = located.assignments["source"] >= 0
    rows = [] if request.is_stream else [["Frames", str(len(request.rows.frames))]]
    rows += [
        ["Sources", str(len(located.sources))],
        [f"{request.noun.capitalize()}s given to a source", f"{assigned.sum()} of {len(assigned)}"],
    ]
    rows += [[f"Left out: {reason}", str(count)] for reason, count in request.left_out.items()]
    if (scores := located.scores) is not None:
        ospa, right = Mean.of(scores["ospa"]), scores["n_true"] == scores["n_estimated"]
        known, groups = scores[scores["has_truth"]], "Events" if request.is_stream else "Frames"
        rows += [
            [f"Mean OSPA (cutoff {request.ospa.cutoff:g} m, order {request.ospa.order:g})", f"{ospa.value:.4g} m"],
            ["Its standard error", figure(ospa.standard_error)],
        ]
        if 0 < len(known) < len(scores):
            rows.append([f"Mean OSPA of the {len(known)} frames that have truth", f"{known['ospa'].mean():.4g} m"])
        rows += [
            [f"{groups} with the right number of sources", f"{right.sum()} of {len(right)}"],
            ["95% intervals that hold the truth", f"{scores['covered'].sum()} of {scores['intervals'].sum()}"],
        ]
    return Table(f"Summary of {method_label(request.method)}", ["Quantity", "Value"], rows)
