"""The tables of a results folder."""

import itertools

from pfl_sim.experiment.config import Case
from pfl_sim.experiment.labels import NOT_FROM_PAPER
from pfl_sim.experiment.results import Results
from pfl_sim.report.grid import Grid, schedule_grid
from pfl_sim.report.markup import Table
from pfl_sim.report.published import published
from pfl_sim.report.statistics import best_case, comparable_groups, figure, mean_of, paired_difference

_ALL_PAIRS_UP_TO = 6  # methods; past it, each is compared with the best only


def name(case: Case) -> str:
    """The label, which says so if the method is not the paper's, even where the user chose the label."""
    needs_mark = not case.method.kind.from_paper and NOT_FROM_PAPER not in case.label
    return f"{case.label} {NOT_FROM_PAPER}" if needs_mark else case.label


def headline_tables(results: Results) -> list[Table]:
    grid = schedule_grid(results.started_cases)
    return [_accuracy(results), *([_by_schedule(results, grid)] if grid else [])]


def all_tables(results: Results) -> list[Table]:
    tables = [*headline_tables(results), _error_split(results), _differences(results), _diagnostics(results)]
    return [table for table in tables if table.rows]


def _accuracy(results: Results) -> Table:
    cases, rows = results.started_cases, []
    for case in cases:
        ospa, paper = mean_of(results, case), published(case)
        rows.append(
            [
                name(case),
                str(ospa.count) if ospa.count == case.runs else f"{ospa.count} of {case.runs}",
                figure(ospa.value),
                figure(ospa.standard_error),
                ospa.interval(lowest=0),
                figure(mean_of(results, case, "limit_ospa").value),
                f"{mean_of(results, case, 'seconds').value:.3g}",
                figure(paper.ospa) if paper else "-",
                f"{paper.seconds:.1f}" if paper and paper.seconds else "-",
            ]
        )
    header = ["Method", "Runs", "OSPA", "SE", "95% interval", "Limit", "s/run"]
    note = "Limit: maximum likelihood with the true association, on the same scenes."
    if any(map(published, cases)):
        header += ["Paper OSPA", "Paper s/run"]
        note += " Paper: as printed in arXiv 2412.09778; its times are from other hardware."
    scores = {(case.ospa.cutoff, case.ospa.order) for case in cases}
    score = " (cutoff {:g}, order {:g})".format(*scores.pop()) if len(scores) == 1 else ""
    return Table(f"Mean OSPA in metres{score}", header, [row[: len(header)] for row in rows], note)


def _by_schedule(results: Results, grid: Grid) -> Table:
    def cell(case: Case) -> str:
        ospa, paper = mean_of(results, case), published(case)
        return f"{figure(ospa.value)} {ospa.interval(lowest=0)}" + (f" / {figure(paper.ospa)}" if paper else "")

    limit = figure(mean_of(results, grid.cells[0][0], "limit_ospa").value)
    with_paper = " / the paper's value" if any(map(published, results.started_cases)) else ""
    rows = [[row, *map(cell, cases)] for row, cases in zip(grid.rows, grid.cells, strict=True)]
    note = f"Mean [95% interval]{with_paper}. The known-association limit is {limit}."
    return Table("Mean OSPA in metres by schedule (beta, first step)", ["Method", *grid.columns], rows, note)


def _error_split(results: Results) -> Table:
    columns = ("ospa", "ospa_position", "ospa_cardinality", "missed", "false", "crb_rms")
    rows = []
    for case in results.started_cases:
        runs = results.runs_of(case)
        coverage = f"{runs['covered'].sum() / runs['intervals'].sum():.1%}" if runs["intervals"].any() else "-"
        rows.append([name(case), *(figure(runs[column].mean()) for column in columns), coverage])
    header = ["Method", "OSPA", "Position", "Missed or false", "Missed/run", "False/run", "CRB", "Coverage"]
    note = (
        "OSPA is the sum of the next two columns. An estimate beyond the cutoff counts as one missed and one "
        "false source. CRB: the Cramer-Rao bound on RMS position error. Coverage: how often the 95% interval of "
        "a found source's coordinate holds the truth."
    )
    return Table("Where the error comes from", header, rows, note)


def _differences(results: Results) -> Table:
    rows = []
    for group in comparable_groups(results.started_cases):
        best = best_case(results, group)
        against_best = [(case, best) for case in group if case is not best]
        for first, second in itertools.combinations(group, 2) if len(group) <= _ALL_PAIRS_UP_TO else against_best:
            gap = paired_difference(results, first, second)
            clear = gap.count > 1 and abs(gap.value) > gap.margin
            verdict = ("B" if gap.value > 0 else "A") if clear else "unclear"
            rows.append([name(first), name(second), figure(gap.value), gap.interval(), verdict])
    note = "Differences in OSPA on the same scenes. The intervals are not adjusted for the number of comparisons."
    return Table("Paired differences", ["A", "B", "A - B", "95% interval", "Better"], rows, note, text_columns=2)


def _diagnostics(results: Results) -> Table:
    rows = []
    for case in results.started_cases:
        runs = results.runs_of(case)
        diverged = f"{runs['diverged'].sum() / runs['flows'].sum():.1%}" if runs["flows"].any() else "-"
        steps, flows, ess = (f"{runs[column].mean():.0f}" for column in ("steps", "flows", "ess"))
        rows.append([name(case), steps, flows, diverged, ess, str(runs["bp_iterations"].max())])
    header = ["Method", "Steps", "Flows/run", "Diverged", "Mean ESS", "Most BP iterations"]
    return Table("Diagnostics", header, rows)
