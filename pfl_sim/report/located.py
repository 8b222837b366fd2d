"""What `pflsim locate` prints."""

from pfl_sim.experiment.labels import method_label
from pfl_sim.recordings.located import Located
from pfl_sim.recordings.request import Request
from pfl_sim.report.markup import Table
from pfl_sim.report.statistics import Mean, figure


def located_table(located: Located) -> Table:
    header = ["frame", "x", "y", "z", "existence", "std_x", "std_y", "std_z", "pairs", "flags"]
    rows = [
        [
            str(frame),
            *(f"{value:.3f}" for value in (x, y, z, existence)),
            *(f"{std:.3g}" for std in stds),
            str(pairs),
            flags,
        ]
        for frame, x, y, z, existence, *stds, pairs, flags in located.sources[header].itertuples(index=False)
    ]
    return Table("Sources, in metres", header, rows)


def located_summary(request: Request, located: Located) -> Table:
    assigned = located.assignments["source"] >= 0
    rows = [
        ["Frames", str(len(request.recording.frames))],
        ["Sources", str(len(located.sources))],
        ["Delays given to a source", f"{assigned.sum()} of {len(assigned)}"],
    ]
    if (scores := located.scores) is not None:
        ospa, right = Mean.of(scores["ospa"]), scores["n_true"] == scores["n_estimated"]
        rows += [
            [f"Mean OSPA (cutoff {request.ospa.cutoff:g} m, order {request.ospa.order:g})", f"{ospa.value:.4g} m"],
            ["Its standard error", figure(ospa.standard_error)],
            ["Frames with the right number of sources", f"{right.sum()} of {len(right)}"],
            ["95% intervals that hold the truth", f"{scores['covered'].sum()} of {scores['intervals'].sum()}"],
        ]
    return Table(f"Summary of {method_label(request.method)}", ["Quantity", "Value"], rows)
