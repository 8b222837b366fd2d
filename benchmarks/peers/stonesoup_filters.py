"""Stone Soup's extended Kalman filter, its bootstrap filter, and its Gromov flow of particles."""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
from stonesoup.models.measurement.nonlinear import NonLinearGaussianMeasurement
from stonesoup.models.transition.linear import LinearGaussianTimeInvariantTransitionModel
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.predictor.particle import ParticleFlowKalmanPredictor, ParticlePredictor
from stonesoup.resampler.particle import ESSResampler
from stonesoup.types.array import StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.prediction import GaussianStatePrediction, ParticleStatePrediction
from stonesoup.updater.kalman import ExtendedKalmanUpdater
from stonesoup.updater.particle import GromovFlowKalmanParticleUpdater, ParticleUpdater

from benchmarks.peers.models import Method, Task, jacobian, measurement

_START, _STEP = datetime.datetime(2020, 1, 1), datetime.timedelta(seconds=1)


def _sensor(task: Task) -> Any:
    h, H, n = measurement(task), jacobian(task), len(task["Q"])

    class Sensor(NonLinearGaussianMeasurement):
        ndim_meas = len(task["R"])

        def function(self, state: Any, noise: bool = False, **kwargs: Any) -> Any:
            return StateVectors(h(np.asarray(state.state_vector)))

        def jacobian(self, state: Any, **kwargs: Any) -> Any:
            return H(np.asarray(state.state_vector).ravel())

    return Sensor(ndim_state=n, mapping=tuple(range(n)), noise_covar=task["R"])


def _filter(task: Task, start: Callable[[dict[str, Any]], Any], predictor_type: Any, updater: Any) -> Method:
    def means(run: dict[str, Any]) -> Any:
        np.random.seed(run["seed"])  # noqa: NPY002 (it draws from the global generator)
        motion = LinearGaussianTimeInvariantTransitionModel(transition_matrix=task["F"], covariance_matrix=task["Q"])
        predictor, state, found = predictor_type(motion), start(run), []
        for step, value in enumerate(run["measurements"]):
            when = _START + step * _STEP
            predicted = predictor.predict(state, timestamp=when) if step else state
            state = updater.update(SingleHypothesis(predicted, Detection(value, timestamp=when)))
            found.append(np.asarray(state.mean, float).ravel())
        return found

    return means


def _cloud(count: int) -> Callable[[dict[str, Any]], Any]:
    def start(run: dict[str, Any]) -> Any:
        points = np.random.default_rng(run["seed"]).multivariate_normal(run["mean"], run["covariance"], count)
        return ParticleStatePrediction(
            StateVectors(points.T), log_weight=np.full(count, -np.log(count)), timestamp=_START
        )

    return start


def ekf(task: Task) -> Method:
    def start(run: dict[str, Any]) -> Any:
        return GaussianStatePrediction(run["mean"], run["covariance"], _START)

    return _filter(task, start, KalmanPredictor, ExtendedKalmanUpdater(_sensor(task)))


def bootstrap(task: Task) -> Method:
    return _filter(task, _cloud(task["samples"]), ParticlePredictor, ParticleUpdater(_sensor(task), ESSResampler()))


def gromov_flow(task: Task) -> Method:
    updater = GromovFlowKalmanParticleUpdater(_sensor(task))
    return _filter(task, _cloud(task["samples"]), ParticleFlowKalmanPredictor, updater)
