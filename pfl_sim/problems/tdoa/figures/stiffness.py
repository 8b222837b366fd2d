"""The paper's trade-off: a larger diffusion buys a better-conditioned drift."""

from typing import Any

import numpy as np

from pfl_sim import paper
from pfl_sim.experiment.results import Results
from pfl_sim.flow.compiled.update import tdoa_problem
from pfl_sim.flow.diffusion import OptimizedDiffusion, gromov_diffusion
from pfl_sim.flow.migration import flow_steps
from pfl_sim.flow.schedule import Schedule
from pfl_sim.report.figures.style import METHOD_COLOURS, Chart, new_figure

_LINES = ("--", "-", ":", "-.", (0, (8, 2)), (0, (3, 1, 1, 1, 1, 1)))


def alpha_style(place: int) -> dict[str, Any]:
    return {"color": METHOD_COLOURS["PFL-OS"], "linestyle": _LINES[place]}


def stiffness(results: Results) -> Chart:
    cases = results.started_cases
    own = {(case.method.alpha, case.method.diffusion_scale) for case in cases if "alpha" in case.method.kind.defaults}
    scales = {scale for _, scale in own} or {OptimizedDiffusion().scale}
    if len(own) < 2:
        own |= {(alpha, scale) for alpha in paper.ALPHAS for scale in scales}
    diffusions = {
        f"PFL-OS, α = {alpha:g}" + (f", scale {scale:g}" if len(scales) > 1 else ""): OptimizedDiffusion(alpha, scale)
        for alpha, scale in sorted(own)[: len(_LINES)]
    }

    # One birth kernel, and a measurement from a point a little way off its centre.
    setup = cases[0].scenario.build().centred
    sides, sensor = setup.region.sides, setup.sensors[0]
    measured = float(setup.range_differences(sides * (0.2, 0.1, -0.15))[0])
    kernel = sides * (-0.1, 0.2, 0.1), np.diag(sides**2 / 12)
    prior, measurement = tdoa_problem(setup.region, *kernel, sensor, measured, setup.range_std)
    schedule = Schedule(1.2, min(1e-3 * (setup.range_std / sides.max()) ** 2, 1e-3), "end")

    chart = new_figure(9, 3.8)
    left, right = chart.subplots(1, 2)
    for place, (label, diffusion) in enumerate(diffusions.items()):
        steps = [
            step for step in flow_steps(prior, measurement, schedule, diffusion) if np.isfinite(step.drift_matrix).all()
        ]
        times, style = [step.time for step in steps], alpha_style(place)
        magnitudes = np.abs(np.linalg.eigvals([step.drift_matrix for step in steps]))
        left.loglog(times, magnitudes.max(axis=1) / np.maximum(magnitudes.min(axis=1), 1e-16), **style)
        right.loglog(times, [np.linalg.norm(step.diffusion_matrix, 2) for step in steps], label=label, **style)
    gromov = list(flow_steps(prior, measurement, schedule, gromov_diffusion))
    norms = [np.linalg.norm(step.diffusion_matrix, 2) for step in gromov]
    right.loglog([step.time for step in gromov], norms, color=METHOD_COLOURS["PFL-S"], label="PFL-S")
    for axes, quantity in ((left, "condition number κ(A)"), (right, "‖Q‖₂ (m²)")):
        axes.set(xlabel="pseudo-time λ", ylabel=quantity)
        axes.grid(alpha=0.25)
    chart.legend(loc="outside lower center", ncols=4, frameon=False)
    caption = (
        "One birth kernel and the first sensor, on fine steps. κ is the ratio of A's extreme eigenvalue magnitudes. "
        "For PFL-D and PFL-S, A has rank one and κ is infinite; PFL-D has Q = 0."
    )
    return Chart(chart, "Stiffness against diffusion", caption)
