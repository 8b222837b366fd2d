"""FilterPy's extended Kalman filter, and the bootstrap filter of Chopin's `particles`."""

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
