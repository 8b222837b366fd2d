"""The GNN tracker and the smoother of the Tracker Component Library's port. `stonesoup_trackers` describes a run."""

from collections import defaultdict
from typing import Any

import numpy as np
from pytcl.dynamic_estimation import kf_smooth
from pytcl.trackers import MultiTargetTracker

from benchmarks.peers.models import Method, Task


def gnn(task: Task) -> Method:
    T, H = task["frame_period"], np.eye(3, 6)
    F = np.kron([[1, T], [0, 1]], np.eye(3))
    Q = task["acceleration_std"] ** 2 * np.kron([[T**3 / 3, T**2 / 2], [T**2 / 2, T]], np.eye(3))

    def rows(run: dict[str, Any]) -> Any:
        # A new track cannot be given its own fix's covariance, so it has the usual one.
        usual = np.median([np.trace(spread) / 3 for fixes in run["frames"] for spread in fixes["covariances"]])
        first = np.diag([usual] * 3 + [task["speed_std"] ** 2] * 3)
        settings = {"gate_probability": task["gate_probability"], "max_misses": task["patience"]}
        tracker = MultiTargetTracker(6, 3, F, H, Q, usual * np.eye(3), init_covariance=first, **settings)
        histories, found = defaultdict(list), []
        for frame, fixes in enumerate(run["frames"]):
            for track in tracker.process(fixes["positions"], T, fixes["covariances"]):
                histories[track.id].append((frame, track))
        for label, history in histories.items():
            while history[-1][1].misses:
                history.pop()
            frame, last = history.pop()
            if last.hits >= task["fewest"]:
                x, P = last.state, last.covariance
                found.append([label, frame, *H @ x])
                for frame, own in reversed(history):
                    x, P = kf_smooth(own.state, own.covariance, F @ own.state, F @ own.covariance @ F.T + Q, x, P, F)
                    found.append([label, frame, *H @ x])
        return found

    return rows
