"""FilterPy's Kalman filters, and the bootstrap filter of Chopin's `particles`."""

from typing import Any

import numpy as np

from benchmarks.peers.models import Method, Task, jacobian, measurement


def filterpy_ekf(task: Task) -> Method:
    from filterpy.kalman import ExtendedKalmanFilter

    h, H = measurement(task), jacobian(task)

    def means(run: dict[str, Any]) -> Any:
        ekf, found = ExtendedKalmanFilter(len(task["Q"]), len(task["R"])), []
        ekf.x, ekf.P, ekf.F, ekf.Q, ekf.R = run["mean"], run["covariance"], task["F"], task["Q"], task["R"]
        for value in run["measurements"]:
            ekf.update(value, H, h)
            found.append(ekf.x)
            ekf.predict()
        return found

    return means


def filterpy_ukf(task: Task) -> Method:
    """With pflsim's sigma points, which are drawn again after the prediction as pflsim's are."""
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    h, F, n = measurement(task), task["F"], len(task["Q"])
    points = MerweScaledSigmaPoints(n, alpha=min(3 / n, 1) ** 0.5, beta=2, kappa=0)

    def means(run: dict[str, Any]) -> Any:
        ukf, found = UnscentedKalmanFilter(n, len(task["R"]), 1.0, h, lambda x, dt: F @ x, points), []
        ukf.x, ukf.P, ukf.Q, ukf.R = run["mean"], run["covariance"], task["Q"], task["R"]
        for value in run["measurements"]:
            ukf.sigmas_f = points.sigma_points(ukf.x, ukf.P)
            ukf.update(value)
            found.append(ukf.x)
            ukf.predict()
        return found

    return means


def filterpy_enkf(task: Task) -> Method:
    from filterpy.kalman import EnsembleKalmanFilter

    h, F = measurement(task), task["F"]

    def means(run: dict[str, Any]) -> Any:
        np.random.seed(run["seed"])  # noqa: NPY002 (it draws from the global generator)
        enkf = EnsembleKalmanFilter(
            run["mean"], run["covariance"], len(task["R"]), 1.0, task["samples"], h, lambda x, dt: F @ x
        )
        enkf.Q, enkf.R, found = task["Q"], task["R"], []
        for value in run["measurements"]:
            enkf.update(value)
            found.append(enkf.x)
            enkf.predict()
        return found

    return means


def particles_bootstrap(task: Task) -> Method:
    """As a Feynman-Kac model, which is quicker than the library's distributions."""
    import particles
    from particles.collectors import Moments

    h, root, precisions = measurement(task), np.linalg.cholesky(task["Q"]), 1 / np.diag(task["R"])

    class Bootstrap(particles.FeynmanKac):
        def __init__(self, run: dict[str, Any]) -> None:
            self.run, self.T, self.rng = run, len(run["measurements"]), np.random.default_rng(run["seed"])

        def M0(self, count: int) -> Any:
            return self.rng.multivariate_normal(self.run["mean"], self.run["covariance"], count, method="cholesky")

        def M(self, step: int, before: Any) -> Any:
            return before @ task["F"].T + self.rng.standard_normal(before.shape) @ root.T

        def logG(self, step: int, before: Any, states: Any) -> Any:
            return -0.5 * precisions @ (self.run["measurements"][step][:, None] - h(states.T.copy())) ** 2

    def means(run: dict[str, Any]) -> Any:
        np.random.seed(run["seed"])  # noqa: NPY002 (its resampling draws from the global generator)
        smc = particles.SMC(fk=Bootstrap(run), N=task["samples"], collect=[Moments(mom_func=np.dot)])
        smc.run()
        return smc.summaries.moments

    return means
