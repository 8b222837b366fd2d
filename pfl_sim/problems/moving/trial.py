"""One run: draw moving sources, track them from their delays alone, then score against their truth."""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from pfl_sim.experiment.problem import Scene
from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Delays, Floats, Setup
from pfl_sim.model.metric import coverage
from pfl_sim.model.space import Space
from pfl_sim.model.track_metric import Paths, score_tracks
from pfl_sim.problems.moving.case import MovingCase, MovingScenario, TrackingMethod
from pfl_sim.problems.moving.limit import known_association
from pfl_sim.problems.moving.simulator import Traffic, simulate_moving
from pfl_sim.recordings.models.delays import DelayModel
from pfl_sim.recordings.tracks.mirrors import with_mirror_images
from pfl_sim.tracking import warm_up as kernels
from pfl_sim.tracking.delays import DelayScans
from pfl_sim.tracking.motion import Stated
from pfl_sim.tracking.tracker import Tracker, Tracks

_MOST_TIMES = 120  # of a record's series and paths; a longer run is stored more coarsely
_PATH_STRIDE = 3  # stored times to each point of a path
_TIME_DIGITS, _SCORE_DIGITS = 12, 4


class Recording(NamedTuple):
    """All that the tracker is told."""

    setup: Setup
    times: Floats
    delays: list[Delays]
    motion: Stated


def warm_up(case: MovingCase) -> None:
    kernels.warm_up(case.method.name)


def traffic_of(scenario: MovingScenario) -> Traffic:
    return Traffic(*(getattr(scenario, field.name) for field in fields(Traffic)))


def draw(scenario: MovingScenario, rng: np.random.Generator) -> Scene:
    setup = scenario.build()
    truth = simulate_moving(setup, traffic_of(scenario), rng, scenario.source_box())
    motion = Stated(scenario.acceleration_std, scenario.speed_std)
    return Scene(truth, Recording(setup, truth.times, [frame.delays for frame in truth.frames], motion))


def estimate(recording: Recording, method: TrackingMethod, rng: np.random.Generator) -> Tracks:
    setup, stated = recording.setup, Stated() if method.fit_motion else recording.motion
    frames = DelayScans(setup, recording.delays.__getitem__, method, int(rng.integers(2**63)))
    tracker = Tracker(frames, recording.times, setup.region, stated)
    model = DelayModel(Array(setup.receivers, Space(setup.region), setup.propagation), setup.pairs, setup.noise_std)
    return with_mirror_images(model, tracker.causal() if method.causal else tracker.whole())[0]


def score(case: MovingCase, scene: Scene, found: Tracks) -> dict[str, Any]:
    truth, setup, times = scene.truth.truth, scene.measurements.setup, scene.truth.times
    cutoff, order, paths = case.ospa.cutoff, case.ospa.order, Paths(found.track, found.frame, found.positions)
    known = known_association(setup, traffic_of(case.scenario), scene.truth, cutoff)
    own, filtered, smoothed = (score_tracks(truth, each, len(times), cutoff, order) for each in (paths, *known))
    covered = coverage(truth.positions, paths.positions, found.spreads, own.matches)
    series = {
        "ospa": own.ospa,
        "limit_ospa": smoothed.ospa,
        "filter_ospa": filtered.ospa,
        "gospa": own.gospa,
        "gospa_position": own.position,
        "gospa_missed": own.missed * cutoff**order / 2,
        "gospa_false": own.false * cutoff**order / 2,
        "gospa_switches": own.switches * cutoff**order,
        "limit_gospa": smoothed.gospa,
        "filter_gospa": filtered.gospa,
    }
    stride = -(-len(times) // _MOST_TIMES)
    return {
        **{name: values.mean() for name, values in series.items()},
        "n_true": case.scenario.sources,
        "n_tracks": len(np.unique(found.track)),
        "followed": own.followed,
        "false_tracks": own.false_tracks,
        "intervals": covered[:, setup.region.free].size,
        "covered": int(covered[:, setup.region.free].sum()),
        "acceleration_std": found.motion.acceleration_std,
        "times": _block_means(times, stride, _TIME_DIGITS),
        "series": {name: _block_means(values, stride, _SCORE_DIGITS) for name, values in series.items()},
        "truth": _rows(truth, _PATH_STRIDE * stride),
        "tracks": _rows(paths, _PATH_STRIDE * stride),
    }


def _block_means(values: Floats, stride: int, digits: int) -> list[float]:
    return [float(f"{values[first : first + stride].mean():.{digits}g}") for first in range(0, len(values), stride)]


def _rows(paths: Paths, stride: int) -> list[list[float]]:
    """Enough of the paths to draw them."""
    rows = np.column_stack(paths)[paths.frames % stride == 0]
    return [[float(f"{value:.10g}") for value in row] for row in np.round(rows, 3).tolist()]
