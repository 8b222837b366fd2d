"""Other people's recordings, which are not part of this project. docs/recordings.md says where they are from."""

import pytest

from benchmarks.recorded import RECORDINGS, data_folder, measure


@pytest.mark.filterwarnings("ignore::pfl_sim.InputWarning")
@pytest.mark.parametrize("name", RECORDINGS)
def test_pfl_r_counts_the_sources_and_matches_the_baseline(name):
    if not (data_folder() / name).is_dir():
        pytest.skip("the recordings are absent; PFLSIM_DATA names their folder")
    located, baseline = measure(name)
    assert (located.scores["n_true"] == located.scores["n_estimated"]).mean() >= 0.98
    # Both find the same least-squares points, so they can differ by rounding and by a borderline delay.
    assert located.scores["ospa"].mean() <= 1.01 * baseline.mean()
    assert located.noise_std == RECORDINGS[name]["noise_std"]
