"""A sweep as the paper's Table II where it has that shape, and else as curves."""

import numpy as np

from pfl_sim.experiment.results import Results
from pfl_sim.problems.tdoa.comparison import reading_lines
from pfl_sim.problems.tdoa.grid import Grid, schedule_grid
from pfl_sim.problems.tdoa.published import published
from pfl_sim.report.figures.accuracy import sweep_curves
from pfl_sim.report.figures.style import Chart, literal, new_figure
from pfl_sim.report.statistics import column, figure, mean_of


def sweep_chart(results: Results) -> Chart | None:
    grid = schedule_grid(results.started_cases)
    return _heat_map(results, grid) if grid else sweep_curves(results)


def _heat_map(results: Results, grid: Grid) -> Chart:
    values = np.array([[mean_of(results, case).value for case in row] for row in grid.cells])
    cutoff = grid.cells[0][0].ospa.cutoff
    chart = new_figure(min(3.6 + 1.6 * len(grid.columns), 24), min(1.2 + 0.62 * len(grid.rows), 24))
    axes = chart.subplots()
    image = axes.imshow(values, cmap="Blues", vmin=0, vmax=cutoff, aspect="auto")
    for ((row, place), value), text in zip(np.ndenumerate(values), column(values.ravel().tolist()), strict=True):
        if paper := published(grid.cells[row][place]):
            text += f"\npaper {figure(paper.ospa)}"
        axes.text(place, row, text, ha="center", va="center", color="white" if value > 0.55 * cutoff else "black")
    axes.set_xticks(range(len(grid.columns)), grid.columns)
    axes.set_yticks(range(len(grid.rows)), map(literal, grid.rows))
    axes.set_xlabel("schedule: the growth β of the steps, and the first step Δ₁")
    chart.colorbar(image, label="mean OSPA (m)")
    caption = " ".join([f"Paler is better. At {cutoff:g} m, no source is found.", *reading_lines(results)])
    return Chart(chart, "OSPA by method and schedule", caption)
