"""Stone Soup's GNN and JPDA trackers, each followed by its Kalman smoother.

A run has each frame's fixes, with their `positions` and `covariances`. An answer has a row of label, frame, x, y and z
for each point. A track ends after `patience` misses, needs `fewest` detections, and is cut at its last one.
"""

import datetime
from typing import Any

import numpy as np
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.dataassociator.probability import JPDA
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.initiator.simple import SimpleMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.smoother.kalman import KalmanSmoother
from stonesoup.tracker.simple import MultiTargetMixtureTracker, MultiTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.types.update import GaussianStateUpdate, Update
from stonesoup.updater.kalman import KalmanUpdater

from benchmarks.peers.models import Method, Task

_START, _POSITION, _SIZE = datetime.datetime(2020, 1, 1), (0, 2, 4), 6


def gnn(task: Task) -> Method:
    predictor, updater = _kalman(task)
    hypothesiser = DistanceHypothesiser(predictor, updater, Mahalanobis(), task["gate"])
    return _tracker(task, MultiTargetTracker, GNNWith2DAssignment(hypothesiser))


def jpda(task: Task) -> Method:
    hypothesiser = PDAHypothesiser(*_kalman(task), task["clutter_density"], task["p_d"], task["gate_probability"])
    return _tracker(task, MultiTargetMixtureTracker, JPDA(hypothesiser))


def _kalman(task: Task) -> tuple[KalmanPredictor, KalmanUpdater]:
    transition = CombinedLinearGaussianTransitionModel([ConstantVelocity(task["acceleration_std"] ** 2)] * 3)
    return KalmanPredictor(transition), KalmanUpdater(LinearGaussian(_SIZE, _POSITION, np.eye(3)))


def _as_update(state: Any) -> Any:
    """The smoother carries nothing back across a bare prediction, so a miss becomes an update that changes nothing."""
    if isinstance(state, Update):
        return state
    return GaussianStateUpdate(state.state_vector, state.covar, SingleHypothesis(state, None), state.timestamp)


def _tracker(task: Task, tracker_type: Any, associator: Any) -> Method:
    period = datetime.timedelta(seconds=task["frame_period"])
    updater, smoother = (
        associator.hypothesiser.updater,
        KalmanSmoother(associator.hypothesiser.predictor.transition_model),
    )
    prior = GaussianState(np.zeros(_SIZE), np.diag([0, task["speed_std"] ** 2] * 3))

    def detections(frame: int, fixes: dict[str, Any]) -> tuple[datetime.datetime, set[Detection]]:
        when, pairs = _START + frame * period, zip(fixes["positions"], fixes["covariances"], strict=True)
        return when, {Detection(point, when, LinearGaussian(_SIZE, _POSITION, spread)) for point, spread in pairs}

    def rows(run: dict[str, Any]) -> Any:
        tracker = tracker_type(
            initiator=SimpleMeasurementInitiator(prior, updater.measurement_model),
            deleter=UpdateTimeStepsDeleter(task["patience"]),
            detector=(detections(*each) for each in enumerate(run["frames"])),
            data_associator=associator,
            updater=updater,
        )
        found = []
        for label, track in enumerate(dict.fromkeys(track for _, tracks in tracker for track in tracks)):
            detected = [place for place, state in enumerate(track) if isinstance(state, Update)]
            if len(detected) >= task["fewest"]:
                track.states[:] = map(_as_update, track.states[: detected[-1] + 1])
                for state in smoother.smooth(track):
                    frame = round((state.timestamp - _START) / period)
                    found.append([label, frame, *map(float, state.state_vector[_POSITION, 0])])
        return found

    return rows
