"""Other people's recordings, which are not part of this project. docs/evidence.md says where they are from."""

import pytest

from benchmarks.field import pflsim_sources
from benchmarks.field_sets import LABELLED, UNLABELLED, baseline_sources, score_labelled, score_shots
from benchmarks.recorded import RECORDINGS, baseline_ospa, data_folder, measure

pytestmark = [
    pytest.mark.filterwarnings("ignore::pfl_sim.InputWarning"),
    pytest.mark.skipif(not data_folder().is_dir(), reason="the recordings are absent; PFLSIM_DATA names their folder"),
]


@pytest.mark.parametrize("name", RECORDINGS)
def test_delays_give_the_right_count_and_match_the_baseline(name):
    stated = measure(name, model="delays", **RECORDINGS[name])
    baseline = baseline_ospa(name).mean()
    assert stated.noise_std == RECORDINGS[name]["noise_std"]
    # As delays, both find the same least-squares points, and differ only by rounding and by a borderline delay.
    for scores, ratio in ((stated.scores, 1.01), (measure(name).scores, 1.1)):
        assert (scores["n_true"] == scores["n_estimated"]).mean() >= 0.98
        assert scores["ospa"].mean() <= ratio * baseline


@pytest.mark.parametrize("name", LABELLED)
def test_labelled_arrivals_give_one_source_as_near_as_the_baseline(name):
    score = score_labelled(LABELLED[name], pflsim_sources)
    assert score.one_source >= 0.97
    assert score.median_miss <= 1.1 * score_labelled(LABELLED[name], baseline_sources).median_miss


def test_shots_are_found_among_echoes():
    score = score_shots(UNLABELLED, pflsim_sources)
    assert score.found >= 0.97
    assert score.others_per_shot <= 0.1
