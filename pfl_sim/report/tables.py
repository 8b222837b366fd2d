"""The tables and sentences that any problem can have."""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from pfl_sim.experiment.labels import NOT_FROM_PAPER
from pfl_sim.experiment.problem import Case
from pfl_sim.experiment.results import Results
from pfl_sim.report.markup import Table
from pfl_sim.report.statistics import (
    best_case,
    column,
    comparable_groups,
    intervals,
    mean_column,
    mean_of,
    paired_difference,
)

_ALL_PAIRS_UP_TO = 6  # methods; past it, each is compared with the best only
_VALUES_IN_WORDS = 4  # of a sweep
_FINEST_SHARE = 1 / 5  # of an error: what is smaller needs no more digits


def name(case: Case) -> str:
    """The label, which says so if the method is not the paper's, even where the user chose the label."""
    needs_mark = not case.method.kind.from_paper and NOT_FROM_PAPER not in case.label
    return f"{case.label} {NOT_FROM_PAPER}" if needs_mark else case.label


def paired_differences(results: Results) -> Table:
    pairs: list[tuple[Case, Case]] = []
    for group in comparable_groups(results.started_cases):
        best = best_case(results, group)
        against_best = [(case, best) for case in group if case is not best]
        pairs += itertools.combinations(group, 2) if len(group) <= _ALL_PAIRS_UP_TO else against_best
    errors = (mean_of(results, case).value for case in results.started_cases)
    finest = min((error for error in errors if error > 0), default=0) * _FINEST_SHARE
    gaps = [paired_difference(results, *pair) for pair in pairs]
    columns = {
        "A": [name(first) for first, _ in pairs],
        "B": [name(second) for _, second in pairs],
        "A - B": mean_column(gaps, finest),
        "95% interval": intervals(gaps, finest=finest),
        "Better": [("B" if gap.value > 0 else "A") if gap.is_clear else "unclear" for gap in gaps],
    }
    note = (
        f"Differences in {results.measure.name} on the same scenes. "
        "The intervals are not adjusted for the number of comparisons."
    )
    return Table.of_columns("Paired differences", columns, note, text_columns=2)


def accuracy_table(results: Results, title: str, more: Mapping[str, Sequence[str]] = {}, note: str = "") -> Table:
    """Each started case's error and time, then the columns of `more`. Lost runs are counted, if there are any."""
    cases, measure = results.started_cases, results.measure
    means, done = [mean_of(results, case) for case in cases], [len(results.runs_of(case)) for case in cases]
    lost = [count - mean.count for count, mean in zip(done, means, strict=True)]
    columns = {
        "Method": [name(case) for case in cases],
        "Runs": [str(n) if n == case.runs else f"{n} of {case.runs}" for n, case in zip(done, cases, strict=True)],
        **({"Lost": [str(count) for count in lost]} if any(lost) else {}),
        measure.name: mean_column(means),
        "SE": column([mean.standard_error for mean in means]),
        "95% interval": intervals(means, lowest=0),
    }
    if measure.limit_column:
        columns["Limit"] = column([mean_of(results, case, measure.limit_column).value for case in cases])
    columns["s/run"] = column([mean_of(results, case, "seconds").value for case in cases])
    if any(lost):
        note = f"{note} Lost runs are left out of the {measure.name}.".strip()
    return Table.of_columns(title, {**columns, **more}, note)


def _error_in_words(results: Results, case: Case) -> str:
    mean = mean_of(results, case)
    numbers = [mean.value, mean.standard_error] if mean.count > 1 else [mean.value]
    words = " ± ".join(column(numbers, like=[mean.value * _FINEST_SHARE]))
    words = f"{words} {case.measure.unit}".strip()
    lost = len(results.runs_of(case)) - mean.count
    if lost:
        return f"{words} with {lost} of its {lost + mean.count} runs lost"
    return f"{words} from only {mean.count} of the scenes" if mean.count < results.runs["run"].nunique() else words


def _winners(results: Results, groups: list[list[Case]]) -> str:
    """For a sweep of the scenes, whose errors cannot be ranked against each other."""
    key, values = str(results.manifest.sweep_key).rpartition(".")[2], [case.sweep_value for case in results.cases]
    groups = sorted(groups, key=lambda group: values.index(group[0].sweep_value))
    winners = [best_case(results, group) for group in groups]
    if len(winners) > _VALUES_IN_WORDS:
        ((series, wins),) = Counter(case.series for case in winners).most_common(1)
        return f"{series} has the lowest mean {results.measure.name} at {wins} of the {len(winners)} values of {key}."
    places = []
    for best, group in zip(winners, groups, strict=True):
        close = "" if len(group) == 1 or _lead(results, best, group).clear else ", with no clear lead"
        places.append(f"at {key} = {best.sweep_value} ({_error_in_words(results, best)}{close})")
    if len({best.series for best in winners}) == 1:
        return f"{winners[0].series} has the lowest mean {results.measure.name} {_listed(places)}."
    each = (f"{best.series} {place}" for best, place in zip(winners, places, strict=True))
    return f"The lowest mean {results.measure.name} is that of {_listed(each)}."


def _listed(parts: Iterable[str]) -> str:
    *others, last = parts
    return f"{', '.join(others)} and {last}"


class _Lead(NamedTuple):
    runner_up: Case
    clear: bool  # on the scenes that both have done


def _lead(results: Results, best: Case, group: list[Case]) -> _Lead:
    second = best_case(results, [case for case in group if case is not best])
    gap = paired_difference(results, second, best)
    return _Lead(second, gap.is_clear and gap.value > 0)


def findings(results: Results) -> str:
    """Which method has the lowest error, and whether its lead is more than chance."""
    measure, cases = results.measure, [case for case in results.started_cases if mean_of(results, case).count]
    if not cases:
        return "Every run was lost." if results.started_cases else "No run has finished."

    error = partial(_error_in_words, results)
    groups = comparable_groups(cases)
    if 1 < len(groups) < len(cases):
        return _winners(results, groups)
    best = best_case(results, cases)
    seconds = f"in {mean_of(results, best, 'seconds').value:.3g} s a run"
    if len(cases) == 1:
        return f"{name(best)} has a mean {measure.name} of {error(best)}, {seconds}."
    sentence = f"{name(best)} has the lowest mean {measure.name}, {error(best)}, {seconds}."
    if len(groups) > 1:
        worst = max(cases, key=lambda case: mean_of(results, case).value)
        return f"{sentence} The highest is that of {name(worst)}, {error(worst)}."
    second, clear = _lead(results, best, cases)
    verdict = "the gap is clear" if clear else "these runs do not tell the two apart"
    return f"{sentence} Next on the same scenes is {name(second)}, with {error(second)}; {verdict} at the 95% level."
