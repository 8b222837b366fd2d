"""Each correction against its own Jacobian, and the one mechanism that chooses between them."""

import numpy as np
import pytest

from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Region
from pfl_sim.model.propagation import Propagation
from pfl_sim.model.space import Space
from pfl_sim.recordings.calibration import diagnosis, regression
from pfl_sim.recordings.corrections import CORRECTIONS
from pfl_sim.recordings.corrections.base import Correction, Corrections, Description
from tests.field import ROOM, ROOM_REGION, listen, points_in, record


@pytest.mark.parametrize("correction", CORRECTIONS, ids=lambda correction: correction.name)
def test_the_columns_are_the_derivative_of_what_is_applied(correction):
    array = Array(ROOM, Space(Region(np.zeros(3), np.array([6.0, 4, 3]))), Propagation(343.0))
    points, times, prior = points_in(ROOM_REGION, 20), np.arange(20.0), correction.prior_std(array, 1e-7)
    values = prior * np.random.default_rng(0).standard_normal((len(ROOM) if correction.per_receiver else 1, len(prior)))
    shifts = Corrections({correction: values}).lags(array, points, times) - Corrections().lags(array, points, times)
    np.testing.assert_allclose((correction.columns(array, points, times) * values).sum(axis=-1), shifts, atol=1e-10)
    assert 1e-9 < np.abs(shifts).mean() < 1e-6


def test_a_new_correction_needs_only_its_own_class(monkeypatch):
    class Ramp(Correction):
        name, per_receiver, automatic = "ramp", True, True

        def columns(self, array, points, times):
            return np.broadcast_to(times[:, None, None] / 100, (len(times), len(array.receivers), 1))

        def prior_std(self, array, seconds):
            return np.array([seconds])

        def lateness(self, values, receivers, times):
            return values[receivers, 0] * times / 100

        def describe(self, values, receiver, array, site):
            return Description("a ramp", f"gains {1e3 * values[receiver, 0]:.1f} ms")

    extended = (*CORRECTIONS, Ramp())
    for module in (diagnosis, regression):
        monkeypatch.setattr(module, "CORRECTIONS", extended)
    arrivals, truth = record(ROOM, points_in(ROOM_REGION, 45))
    arrivals["time"] += 1e-5 * arrivals["time"] * (arrivals["receiver"] == 2)
    located, heard = listen(arrivals, ROOM, region=ROOM_REGION, truth=truth)
    assert (heard.count("receiver '"), "receiver '2' gains 1.0 ms" in heard) == (1, True)
    assert located.assignments["residual"].std() < 5e-5


@pytest.mark.parametrize("count", [6, 8])
def test_a_slightly_misplaced_receiver_is_not_blamed_on_clocks(count):
    stated = ROOM[:count] + np.outer(np.arange(count) == 4, [0.09, -0.06, 0.03])
    arrivals, _ = record(ROOM[:count], points_in(ROOM_REGION, 60, 501), seed=501)
    located, heard = listen(arrivals, stated, region=ROOM_REGION)
    assert "receiver '4' seems to stand 0.1" in heard
    assert not located.receivers["clock"].any()


def test_two_swapped_receivers_are_named():
    arrivals, _ = record(ROOM, points_in(ROOM_REGION, 30))
    faults = listen(arrivals, ROOM[[1, 0, *range(2, 8)]], region=ROOM_REGION)[0].receivers["fault"]
    assert (faults != "").tolist() == [True] * 2 + [False] * 6
